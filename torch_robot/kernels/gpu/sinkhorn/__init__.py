"""Sinkhorn for small problems: one program runs all the iterations of one problem."""

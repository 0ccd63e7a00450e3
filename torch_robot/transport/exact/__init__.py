"""Exact solvers: one file for each method, and the arrays that they share."""

"""Exact solvers: the line, assignment, and general weights."""

"""Exact solvers that stay on the GPU."""

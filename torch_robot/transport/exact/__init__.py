"""Exact solvers: the line, assignment, and general weights."""

from torch_robot.transport.exact.route import solve_exact

__all__ = ["solve_exact"]

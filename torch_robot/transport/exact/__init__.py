"""Exact solvers: the line, assignment, and general weights."""

from torch_robot.transport.exact.route import TooLargeError, is_line, solve_exact

__all__ = ["TooLargeError", "is_line", "solve_exact"]

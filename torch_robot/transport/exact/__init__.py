"""Exact solvers: one file for each way to a plan, and the arrays that they share."""

from torch_robot.transport.exact.batches import solve_exact

__all__ = ["solve_exact"]

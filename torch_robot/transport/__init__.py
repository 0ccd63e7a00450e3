"""Capped optimal transport: one `Problem`, one solver, one differentiable step."""

from torch_robot.transport.api import solve, solve_cost
from torch_robot.transport.result import Transport

__all__ = ["Transport", "solve", "solve_cost"]

"""Capped optimal transport: one `Problem`, one solver, one differentiable step."""

from torch_robot.transport.api import solve, solve_cost
from torch_robot.transport.barycentres import barycenter
from torch_robot.transport.one_to_one import match
from torch_robot.transport.result import Transport

__all__ = ["Transport", "barycenter", "match", "solve", "solve_cost"]

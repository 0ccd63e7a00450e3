"""The entropic solver: one Sinkhorn loop over interchangeable back ends."""

from torch_robot.transport.entropic.setup import solve_entropic

__all__ = ["solve_entropic"]

"""Modules for training loops."""

from torch_robot.nn.loss import RobustWassersteinLoss
from torch_robot.nn.schedule import LambdaSchedule

__all__ = ["LambdaSchedule", "RobustWassersteinLoss"]

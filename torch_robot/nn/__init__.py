"""Modules for training loops."""

from torch_robot.nn.critics import BoundedCritic, clip_weights, gradient_penalty
from torch_robot.nn.lipschitz import LipschitzConvNet, LipschitzMLP
from torch_robot.nn.loss import RobustWassersteinLoss
from torch_robot.nn.schedule import LambdaSchedule

__all__ = [
    "BoundedCritic",
    "LambdaSchedule",
    "LipschitzConvNet",
    "LipschitzMLP",
    "RobustWassersteinLoss",
    "clip_weights",
    "gradient_penalty",
]

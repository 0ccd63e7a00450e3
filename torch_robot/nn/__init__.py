"""Modules for training loops."""

from torch_robot.nn.critics import BoundedCritic, clip_weights, gradient_penalty
from torch_robot.nn.lipschitz import LipschitzConvNet, LipschitzMLP
from torch_robot.nn.loss import RobustWassersteinLoss
from torch_robot.nn.matching import RobustMatching
from torch_robot.nn.minibatch import MinibatchRobustLoss
from torch_robot.nn.schedule import LambdaSchedule
from torch_robot.nn.sliced import SlicedRobustLoss

__all__ = [
    "BoundedCritic",
    "LambdaSchedule",
    "LipschitzConvNet",
    "LipschitzMLP",
    "MinibatchRobustLoss",
    "RobustMatching",
    "RobustWassersteinLoss",
    "SlicedRobustLoss",
    "clip_weights",
    "gradient_penalty",
]

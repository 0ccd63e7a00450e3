"""Outlier-robust optimal transport for PyTorch."""

from torch_robot import data, nn
from torch_robot._checks import ConvergenceWarning, ZeroGradientWarning
from torch_robot.nn import RobustWassersteinLoss
from torch_robot.transport import Transport, solve, solve_cost

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "RobustWassersteinLoss",
    "Transport",
    "ZeroGradientWarning",
    "data",
    "nn",
    "solve",
    "solve_cost",
]

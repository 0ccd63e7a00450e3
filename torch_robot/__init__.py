"""Outlier-robust optimal transport for PyTorch."""

from torch_robot import data, gan, nn, plot, stats
from torch_robot._checks import ConvergenceWarning, ZeroGradientWarning
from torch_robot.nn import RobustWassersteinLoss
from torch_robot.stats import select_lambda
from torch_robot.transport import Transport, solve, solve_cost

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "RobustWassersteinLoss",
    "Transport",
    "ZeroGradientWarning",
    "data",
    "gan",
    "nn",
    "plot",
    "select_lambda",
    "solve",
    "solve_cost",
    "stats",
]

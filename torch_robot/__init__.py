"""Outlier-robust optimal transport for PyTorch."""

from torch_robot import _released, data, gan, nn, plot, stats
from torch_robot._checks import ConvergenceWarning, ZeroGradientWarning
from torch_robot.nn import RobustWassersteinLoss
from torch_robot.stats import select_lambda
from torch_robot.transport import Transport, barycenter, match, solve, solve_cost

__version__ = "0.1.0"
_released.restore_names()

__all__ = [
    "ConvergenceWarning",
    "RobustWassersteinLoss",
    "Transport",
    "ZeroGradientWarning",
    "barycenter",
    "data",
    "gan",
    "match",
    "nn",
    "plot",
    "select_lambda",
    "solve",
    "solve_cost",
    "stats",
]

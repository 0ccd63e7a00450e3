"""Robust inference: choosing lam, bounds, estimators, outliers, regression and adaptation."""

from torch_robot.stats.adaptation import DomainAdapter
from torch_robot.stats.bounds import capped_spread, concentration_bound, mean_rate, talagrand_bound
from torch_robot.stats.curves import LambdaPath, lambda_path, sensitivity_curve
from torch_robot.stats.estimators import Estimate, Interval, bootstrap, merwe, mrwe
from torch_robot.stats.outliers import Outliers, find_outliers
from torch_robot.stats.regression import RobustRegressor
from torch_robot.stats.selection import ConcentrationCurves, concentration_curves, select_lambda
from torch_robot.stats.simulators import LognormalSum, Stable

__all__ = [
    "ConcentrationCurves",
    "DomainAdapter",
    "Estimate",
    "Interval",
    "LambdaPath",
    "LognormalSum",
    "Outliers",
    "RobustRegressor",
    "Stable",
    "bootstrap",
    "capped_spread",
    "concentration_bound",
    "concentration_curves",
    "find_outliers",
    "lambda_path",
    "mean_rate",
    "merwe",
    "mrwe",
    "select_lambda",
    "sensitivity_curve",
    "talagrand_bound",
]

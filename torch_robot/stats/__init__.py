"""Robust inference: lam, bounds, estimators, scores, tests, outliers and regression."""

from torch_robot.stats.adaptation import DomainAdapter
from torch_robot.stats.bounds import capped_spread, concentration_bound, mean_rate, talagrand_bound
from torch_robot.stats.curves import LambdaPath, lambda_path, sensitivity_curve
from torch_robot.stats.estimators import Estimate, Interval, merwe, mrwe
from torch_robot.stats.goodness import GoodnessOfFit, goodness_of_fit
from torch_robot.stats.intervals import bootstrap
from torch_robot.stats.outliers import OutlierDetector, Outliers, find_outliers
from torch_robot.stats.regression import RobustRegressor
from torch_robot.stats.scoring import Divergence, divergence
from torch_robot.stats.selection import ConcentrationCurves, concentration_curves, select_lambda
from torch_robot.stats.simulators import LognormalSum, Stable
from torch_robot.stats.two_sample import TwoSampleTest, two_sample_test

__all__ = [
    "ConcentrationCurves",
    "Divergence",
    "DomainAdapter",
    "Estimate",
    "GoodnessOfFit",
    "Interval",
    "LambdaPath",
    "LognormalSum",
    "OutlierDetector",
    "Outliers",
    "RobustRegressor",
    "Stable",
    "TwoSampleTest",
    "bootstrap",
    "capped_spread",
    "concentration_bound",
    "concentration_curves",
    "divergence",
    "find_outliers",
    "goodness_of_fit",
    "lambda_path",
    "mean_rate",
    "merwe",
    "mrwe",
    "select_lambda",
    "sensitivity_curve",
    "talagrand_bound",
    "two_sample_test",
]

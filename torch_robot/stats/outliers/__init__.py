"""Outlier detection. Stored results name `Outliers` in this module."""

from torch_robot.stats.outliers.detector import OutlierDetector
from torch_robot.stats.outliers.finding import find_outliers
from torch_robot.stats.outliers.result import Outliers

__all__ = ["OutlierDetector", "Outliers", "find_outliers"]

"""Readers for your own files, and data sets with known outliers."""

from torch_robot.data.fashion import fashion_mnist
from torch_robot.data.files import load
from torch_robot.data.sample import Sample
from torch_robot.data.synthetic import (
    domain_shift,
    gaussian_clouds,
    linear_regression,
    lognormal_sums,
    stable,
    toy_line,
)
from torch_robot.data.tables import read_table

__all__ = [
    "Sample",
    "domain_shift",
    "fashion_mnist",
    "gaussian_clouds",
    "linear_regression",
    "load",
    "lognormal_sums",
    "read_table",
    "stable",
    "toy_line",
]

"""Data with known outliers: the paper's synthetic sets, and Fashion-MNIST with negatives."""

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

__all__ = [
    "Sample",
    "domain_shift",
    "fashion_mnist",
    "gaussian_clouds",
    "linear_regression",
    "load",
    "lognormal_sums",
    "stable",
    "toy_line",
]

"""The paper's two models, as simulators for `merwe`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_robot import _checks, _random


class Reparametrised(ABC):
    """A simulator that transforms noise, which `merwe` then needs to draw only once."""

    @abstractmethod
    def noise(self, theta: Tensor, m: int) -> Tensor:
        """The noise for `m` draws. It depends on the shape, type and device of `theta` alone."""

    @abstractmethod
    def transform(self, theta: Tensor, noise: Tensor) -> Tensor:
        """The draws that `noise` gives at `theta`."""

    def __call__(self, theta: Tensor | float, m: int) -> Tensor:
        theta = torch.as_tensor(theta)
        theta = theta if theta.is_floating_point() else theta.to(torch.get_default_dtype())
        if theta.numel() not in (1, 2):
            raise ValueError(f"theta must hold one or two numbers; got {theta.numel()}.")
        return self.transform(theta.flatten(), self.noise(theta.flatten(), _checks.count("m", m)))


@dataclass(frozen=True)
class LognormalSum(Reparametrised):
    """A simulator of sums of log-normal variables, for `merwe`.

    Call it as `simulate(theta, m)` for m sums. theta is the log-mean, or (log-mean, log-deviation).

    Args:
        terms: The number of variables in each sum. Default: 10.

    Example:
        >>> LognormalSum()(0.0, 5).shape
        torch.Size([5])
    """

    terms: int = 10

    def noise(self, theta: Tensor, m: int) -> Tensor:
        normal = torch.randn(m, _checks.count("terms", self.terms), device="cpu").to(theta)
        return normal if len(theta) == 2 else normal.exp().sum(1)

    def transform(self, theta: Tensor, noise: Tensor) -> Tensor:
        return theta[0].exp() * ((theta[1] * noise).exp().sum(1) if len(theta) == 2 else noise)


@dataclass(frozen=True)
class Stable(Reparametrised):
    """A simulator of stable variables, for `merwe`.

    Call it as `simulate(theta, m)` for m draws. theta is the location, or (location, scale).

    Args:
        alpha: The index, above 0 and at most 2. One gives the Cauchy distribution.
        beta: The skew, from -1 to 1. Default: 0.

    Example:
        >>> Stable(alpha=1.5)(0.0, 5).shape
        torch.Size([5])
    """

    alpha: float
    beta: float = 0.0

    def noise(self, theta: Tensor, m: int) -> Tensor:
        return _random.stable_noise(m, self.alpha, self.beta, theta)

    def transform(self, theta: Tensor, noise: Tensor) -> Tensor:
        return theta[0] + (theta[1] * noise if len(theta) == 2 else noise)

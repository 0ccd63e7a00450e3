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
        """Noise (m, ...) that depends on the shape, type and device of `theta` alone."""

    @abstractmethod
    def transform(self, theta: Tensor, noise: Tensor) -> Tensor: ...

    def __call__(self, theta: Tensor | float, m: int) -> Tensor:
        theta = torch.as_tensor(theta)
        theta = theta if theta.is_floating_point() else theta.to(torch.get_default_dtype())
        if theta.numel() not in (1, 2):
            raise ValueError(f"theta must hold one or two numbers; got {theta.numel()}.")
        return self.transform(theta.flatten(), self.noise(theta.flatten(), _checks.count("m", m)))


@dataclass(frozen=True)
class LognormalSum(Reparametrised):
    """Sums (m,) of `terms` log-normals. theta is the log-mean, or (log-mean, log-deviation)."""

    terms: int = 10

    def noise(self, theta: Tensor, m: int) -> Tensor:
        normal = torch.randn(m, _checks.count("terms", self.terms), device="cpu").to(theta)
        return normal if len(theta) == 2 else normal.exp().sum(1)

    def transform(self, theta: Tensor, noise: Tensor) -> Tensor:
        return theta[0].exp() * ((theta[1] * noise).exp().sum(1) if len(theta) == 2 else noise)


@dataclass(frozen=True)
class Stable(Reparametrised):
    """Stable variables (m,) of index `alpha` and skew `beta`, moved and scaled by theta.

    theta is the location, or (location, scale).
    """

    alpha: float
    beta: float = 0.0

    def noise(self, theta: Tensor, m: int) -> Tensor:
        return _random.stable_noise(m, self.alpha, self.beta, theta)

    def transform(self, theta: Tensor, noise: Tensor) -> Tensor:
        return theta[0] + (theta[1] * noise if len(theta) == 2 else noise)

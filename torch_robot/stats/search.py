"""Minimising the distance between data and a model's points over the model's parameters.

The objective is flat wherever the points are beyond the cap. So a search that starts far away
first probes widely under a cap that reaches the data, and then narrows the cap in stages.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_robot import _scale
from torch_robot._devices import in_double
from torch_robot.kernels.cpu.jit import Array
from torch_robot.transport import solve

# A unit step of the search moves the model's points by about this share of the data's radius.
_STEP = 0.3
_NARROWING, _PROBES = 4, 12
# The search has converged when a step of this length gains less than this share of the radius.
_CHECK, _GAIN = 0.05, 1e-4


class OutOfEvaluationsError(Exception):
    """The search has used up its evaluations."""


def distance(points: Tensor, data: Tensor, lam: float) -> Tensor:
    """The mean distance from the clouds `points` (K, M, D) to `data`."""
    # In double precision, because heavy tails bury the changes that matter in a large value.
    # The points are known to be finite, and a trial beyond the cap needs no warning.
    return solve(in_double(points), data, lam, validate=False).value.mean()


class Search:
    """`model` maps parameters (P,) to points (K, M, D), the same ones each time."""

    def __init__(
        self,
        model: Callable[[Tensor], Tensor],
        data: Tensor,
        start: Tensor,
        bounds: Array,
        budget: int,
    ) -> None:
        self._model, self._data, self._bounds, self._budget = model, in_double(data), bounds, budget
        self._like, self.theta = start, in_double(start).numpy(force=True).copy()
        self._centre, radius = self._bulk(data)
        self._radius = radius or 1.0  # A resample of a few points can be constant.
        self.evaluations, self.value, self._lam = 0, math.inf, math.inf
        self._differentiable = self._has_gradient()

    @staticmethod
    def _bulk(points: Tensor) -> tuple[Tensor, float]:
        points = points.detach().cpu().double()
        centre = points.median(0).values
        return centre, _scale.bulk_radius(_scale.distances_to(points, centre), 0.5)

    def _tensor(self, theta: Array) -> Tensor:
        return torch.tensor(theta, dtype=self._like.dtype, device=self._like.device)

    def _has_gradient(self) -> bool:
        theta = self._tensor(self.theta).requires_grad_()
        try:
            with torch.enable_grad():
                points = self._model(theta)
                weights = (
                    torch.linspace(1, 2, points.numel(), device="cpu").to(points).view_as(points)
                )
                (gradient,) = torch.autograd.grad(points, theta, weights)
        except (RuntimeError, TypeError):  # It left torch, or never used theta's graph.
            return False
        return bool((gradient.isfinite() & (gradient != 0)).all())

    def _points(self, theta: Tensor) -> Tensor | None:
        """The model's points, or None where it is not defined, as at a negative scale."""
        try:
            points = self._model(theta)
        except (ValueError, RuntimeError):  # It ran at the start, so theta is what it objects to.
            return None
        return points if points.isfinite().all() else None

    def _evaluate(self, theta: Array, gradient: bool = False) -> tuple[float, Array]:
        """The objective and its gradient or zeros. Remembers the best point."""
        if self.evaluations >= self._budget:
            raise OutOfEvaluationsError
        self.evaluations += 1
        theta, slope = np.clip(theta, *self._bounds), np.zeros_like(theta)
        leaf = self._tensor(theta).requires_grad_(gradient)
        with torch.set_grad_enabled(gradient):
            if (points := self._points(leaf)) is None:
                return self.value + 10 * self._radius, slope
            value = (graph := distance(points, self._data, self._lam)).item()
            if gradient:
                slope = in_double(torch.autograd.grad(graph, leaf)[0]).numpy(force=True)
        if value < self.value:
            self.theta, self.value = theta, value
        return value, np.nan_to_num(slope)

    @torch.no_grad()
    def _steps(self, reach: float) -> Array:
        """For each parameter, a change that moves the points by about `reach`."""
        here, steps = self._model(self._tensor(self.theta)), 0.01 * np.maximum(abs(self.theta), 1)
        for k, axis in enumerate(np.eye(len(steps))):
            up = self._bounds[1, k] - self.theta[k] >= self.theta[k] - self._bounds[0, k]
            for _ in range(_PROBES):
                theta = np.clip(self.theta + (1 if up else -1) * steps[k] * axis, *self._bounds)
                there, moved = self._points(self._tensor(theta)), 8 * reach
                if there is not None:
                    moved = in_double(there - here).norm(dim=-1).clamp(max=8 * reach).mean().item()
                if reach / 2 < moved < 2 * reach:
                    break
                steps[k] *= min(reach / moved, 8) if moved else 8
        return np.minimum(steps, (self._bounds[1] - self._bounds[0]) / 2)

    def _probe(self, steps: Array, lengths: list[float]) -> float:
        """Try each axis at the given multiples of its step. Returns what that gained."""
        before = self.value
        for axis in np.diag(steps):
            origin = self.theta
            for length in lengths:
                self._evaluate(origin + length * axis)
                self._evaluate(origin - length * axis)
        return before - self.value

    def _descend(self, steps: Array, unit: float, gradient: bool, precision: float) -> None:
        from scipy.optimize import minimize  # Slow to import.

        origin, level, zero = self.theta, self.value, np.zeros_like(steps)
        bounds = ((self._bounds - origin) / steps).T

        def objective(z: Array) -> float | tuple[float, Array]:
            value, slope = self._evaluate(origin + z * steps, gradient)
            value = (value - level) / unit
            return (value, slope * steps / unit) if gradient else value

        options: dict[str, object]
        if gradient:
            options = {"ftol": precision**2, "gtol": precision / 10, "maxls": 8}
            minimize(objective, zero, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        else:
            simplex = np.vstack([zero, np.diag(np.where(bounds[:, 1] >= 1, 1.0, -1.0))])
            options = {"initial_simplex": simplex, "xatol": 3 * precision, "fatol": math.inf}
            minimize(objective, zero, method="Nelder-Mead", bounds=bounds, options=options)

    def _begin(self, lam: float) -> None:
        self._lam, self.value = lam, math.inf
        self._evaluate(self.theta)

    @torch.no_grad()
    def _gap(self) -> float:
        """How far the bulk of the model's points is from that of the data, in place and in size."""
        centre, radius = self._bulk(self._model(self._tensor(self.theta))[0])
        return float((centre - self._centre).norm()) + abs(radius - self._radius)

    def _approach(self, lam: float) -> None:
        """Come within about a radius of the data, then narrow the cap to `lam`."""
        gap = math.inf
        while (last := gap) / 1.5 > (gap := self._gap()) > 2 * self._radius:
            self._begin(max(gap + self._radius, lam))
            self._probe(self._steps(_STEP * gap), [2.0**power for power in range(-2, 4)])
            self._descend(self._steps(_STEP * gap), gap, self._differentiable, 1e-2)
        wide = min(gap, last) + self._radius
        while wide > 2 * lam:
            self._begin(wide)
            self._descend(self._steps(_STEP * self._radius), wide, self._differentiable, 1e-2)
            wide /= _NARROWING

    def run(self, lam: float) -> bool:
        """Search, and tell whether it ended at a minimum within reach of the data."""
        with contextlib.suppress(OutOfEvaluationsError):
            self._approach(lam)
            self._begin(lam)
            unit, gradient = min(self._radius, 2 * lam), self._differentiable
            while True:
                steps = self._steps(_STEP * unit)
                self._descend(steps, unit, gradient, 2e-3)
                if self._probe(steps, [_CHECK]) <= _GAIN * unit:
                    return self.value < 2 * lam * (1 - 1e-6)
                # A gradient can mislead, as when only part of the simulator has one.
                gradient = False
        if self._lam != lam or self.value == math.inf:
            self._budget += 1
            self._begin(lam)
        return False

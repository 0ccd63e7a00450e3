"""Minimising the distance between data and a model's points over the model's parameters.

The objective is flat wherever the points are beyond the cap. So a search that starts far away
first probes widely under a cap that reaches the data, and then narrows the cap in stages.
"""

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_robot import _robust
from torch_robot._devices import in_double
from torch_robot._types import Array
from torch_robot.stats import objectives
from torch_robot.stats.models import Model, suppressing
from torch_robot.stats.steps import Steps, steps_at

# A unit step of the search moves the model's points by about this share of the data's radius.
_STEP = 0.3
_NARROWING = 4
# The number of evaluations for finding the floor of a valley.
_ACROSS = 6
_CHECKS = (0.05, 0.3, 1.0)  # The lengths of the steps that check for convergence.
_GAIN = 1e-4  # The search has converged when none of them gains this share of the radius.
_POLISH = 0.03  # The precision of a descent whose steps are standard errors.
_WIDE_SIMPLEX = 3
# The other sign fits about as well if it loses under this share of what a value of zero loses.
_AS_WELL = 0.5
_ROUNDS = 4  # The most times that a debiased search chooses which data to leave out.


class OutOfEvaluationsError(Exception):
    """The search has used up its evaluations."""


class Search:
    """A search from `start`, which is shaped as `model` takes it.

    `theta` (P,) is the best point so far.
    """

    def __init__(
        self, model: Model, data: Tensor, start: Tensor, bounds: Array, budget: int, debias: bool
    ) -> None:
        self._model, self._data, self._bounds, self._budget = model, data, bounds, budget
        self._like, self.theta = start, in_double(start).numpy(force=True).flatten()
        self._start, self._debias = self.theta, debias
        self._objective = (objectives.debiased if debias else objectives.plain)(data)
        self._centre, radius = self._bulk(data)
        self._radius = radius or 1.0  # A resample of a few points can be constant.
        self.evaluations, self.value, self._lam = 0, math.inf, math.inf

    @staticmethod
    def _bulk(points: Tensor) -> tuple[Tensor, float]:
        points = points.detach().cpu().double()
        centre = points.median(0).values
        return centre, _robust.bulk_radius(_robust.distances_to(points, centre), 0.5)

    def _tensor(self, theta: Array) -> Tensor:
        return self._like.new_tensor(theta).view_as(self._like)

    @cached_property
    def differentiable(self) -> bool:
        theta = self._tensor(self.theta).requires_grad_()
        # The simulator may leave torch, or never use theta's graph.
        with suppressing(RuntimeError, TypeError), torch.enable_grad():
            points = self._model(theta)
            weights = torch.linspace(1, 2, points.numel(), device="cpu").to(points).view_as(points)
            (gradient,) = torch.autograd.grad(points, theta, weights)
            return bool((gradient.isfinite() & (gradient != 0)).all())
        return False

    def _points(self, theta: Tensor) -> Tensor | None:
        """The model's points, or None where it is not defined, as at a negative scale."""
        with suppressing(ValueError, RuntimeError, ArithmeticError):
            points = self._model(theta)
            return points if points.isfinite().all() else None
        # The model ran at this point before. If it fails here too, theta is not the cause.
        self._model(self._tensor(self.theta))
        return None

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
            value = (graph := self._objective(points, self._lam)).item()
            if gradient:
                slope = in_double(torch.autograd.grad(graph, leaf)[0]).numpy(force=True).ravel()
        if value < self.value:
            self.theta, self.value = theta, value
        return value, np.nan_to_num(slope)

    @torch.no_grad()
    def steps(self, reach: float | None = None) -> Steps:
        """Changes of `theta` that move the points by about `reach`, or by a unit step."""
        reach = _STEP * self._radius if reach is None else reach
        return steps_at(lambda at: self._points(self._tensor(at)), self.theta, self._bounds, reach)

    def _probe(self, directions: Array, lengths: Sequence[float]) -> None:
        for direction in directions:
            origin = self.theta
            for length in lengths:
                self._evaluate(origin + length * direction)
                self._evaluate(origin - length * direction)

    def _come_back(self, steps: Steps) -> None:
        """Try points on the way back, for a parameter that ran off to where it has no effect."""
        gone = self.theta - self._start
        for k in np.flatnonzero(
            (steps.lengths > abs(gone) / 4) & (abs(gone) > 2 * abs(self._start))
        ):
            origin = self.theta.copy()
            for share in (*4.0 ** -np.arange(1, 8), 0):
                origin[k] = self._start[k] + share * gone[k]
                self._evaluate(origin)

    def _round_the_bend(self, steps: Steps) -> None:
        """Follow a curved valley, which straight steps leave.

        It takes long steps, and looks for the floor again after each.
        """
        from scipy.optimize import minimize_scalar  # Slow to import.

        origin, options = self.theta, {"maxiter": _ACROSS}
        along, across = steps.valleys[0], steps.valleys[-1]
        # A scale fits as well with the other sign, so no long step may cross zero.
        signs = np.sign(origin) * (abs(origin) > steps.lengths)
        for length in (-3, -1, 1, 3):

            def objective(shift: float, length: int = length) -> float:
                theta = origin + length * (along + shift * across)
                return self._evaluate(np.where(theta * signs < 0, 0, theta))[0]

            minimize_scalar(objective, bounds=(-1.5, 1.5), method="bounded", options=options)

    def _gains_nearby(self, steps: Steps) -> float:
        before = self.value
        self._probe(np.diag(steps.lengths), _CHECKS)
        if len(self.theta) > 1:
            self._probe(steps.valleys, _CHECKS)
            self._round_the_bend(steps)
        self._come_back(steps)
        return before - self.value

    def _descend(self, sized: Steps, unit: float, gradient: bool, precision: float) -> None:
        from scipy.optimize import minimize  # Slow to import.

        steps = sized.lengths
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
            edges = sized.valleys / steps
            inside = ((bounds[:, 0] <= edges) & (edges <= bounds[:, 1])).all(1)
            opposite = ((bounds[:, 0] <= -edges) & (-edges <= bounds[:, 1])).all(1)
            if (inside | opposite).all():
                edges = np.where(inside[:, None], edges, -edges)
            else:
                edges = np.diag(np.where(bounds[:, 1] >= 1, 1.0, -1.0))
            simplex = np.vstack([zero, edges])
            options = {"initial_simplex": simplex, "xatol": 3 * precision, "fatol": math.inf}
            minimize(objective, zero, method="Nelder-Mead", bounds=bounds, options=options)

    def begin(self, lam: float) -> None:
        """Take `lam` from now on, and evaluate the present point, even beyond the budget."""
        self._lam, self.value = lam, math.inf
        self._budget = max(self._budget, self.evaluations + 1)
        self._evaluate(self.theta)

    @torch.no_grad()
    def _offset(self) -> float:
        """How far the bulk of the model's points is from that of the data, in place and in size."""
        centre, radius = self._bulk(self._model(self._tensor(self.theta))[0])
        return float((centre - self._centre).norm()) + abs(radius - self._radius)

    def _approach(self, lam: float) -> None:
        """Come within about a radius of the data, then narrow the cap to `lam`."""
        offset = math.inf
        while (last := offset) / 1.5 > (offset := self._offset()) > 2 * self._radius:
            self.begin(max(offset + self._radius, lam))
            self._probe(np.diag(self.steps(_STEP * offset).lengths), (0.25, 0.5, 1, 2, 4, 8))
            self._descend(self.steps(_STEP * offset), offset, self.differentiable, 1e-2)
        wide = min(offset, last) + self._radius
        while wide > 2 * lam:
            self.begin(wide)
            self._descend(self.steps(), wide, self.differentiable, 1e-2)
            wide /= _NARROWING

    @property
    def _unit(self) -> float:
        return min(self._radius, 2 * self._lam)

    def _is_in_reach(self) -> bool:
        return self.value < 2 * self._lam * (1 - 1e-6)

    def settle(self) -> bool:
        """Descend until no probe gains, and return whether that ended near the data.

        Call `begin` first.
        """
        unit, gradient = self._unit, self.differentiable
        with contextlib.suppress(OutOfEvaluationsError):
            while True:
                steps, origin = self.steps(_STEP * unit), self.theta
                self._descend(steps, unit, gradient, 2e-3)
                if (abs(self.theta - origin) > steps.lengths / 2).any():
                    steps = self.steps(_STEP * unit)  # The probes must suit the place reached.
                if self._gains_nearby(steps) <= _GAIN * unit:
                    return self._is_in_reach()
                # A gradient can mislead, as when only part of the simulator has one.
                gradient = False
        return False

    def restore_signs(self) -> bool:
        """Give a parameter its first sign again if that fits about as well, as it does for a scale.

        For a location, the other sign fits worse than zero does. A restored sign is then kept by a
        bound. Returns whether any sign changed.
        """
        restored = False
        for axis in np.eye(len(self.theta))[self.theta * self._start < 0]:
            origin, best = self.theta, self.value
            mirrored = (origin * (1 - 2 * axis)).clip(*self._bounds)
            with contextlib.suppress(OutOfEvaluationsError):
                at_zero, value = (self._evaluate(at)[0] for at in (origin * (1 - axis), mirrored))
                if at_zero > best and value - best < _AS_WELL * (at_zero - best):
                    self.theta, self.value, restored = mirrored, value, True
                    self._bounds = np.where(
                        axis * mirrored * np.sign(self._bounds) < 0, 0, self._bounds
                    )
        return restored

    def sampling_steps(self) -> Steps:
        """Steps that are about as long as the standard errors."""
        return self.steps(self._radius / math.sqrt(len(self._data)))

    def polish(self, steps: Steps, gradient: bool) -> bool:
        """After `begin`, make one descent to a minimum that is a few `sampling_steps` away."""
        if not gradient:  # A wide simplex steps over the roughness of the objective.
            steps = Steps(_WIDE_SIMPLEX * steps.lengths, _WIDE_SIMPLEX * steps.valleys)
        with contextlib.suppress(OutOfEvaluationsError):
            self._descend(steps, self._radius / math.sqrt(len(self._data)), gradient, _POLISH)
            return self._is_in_reach()
        return False

    def _settle_debiased(self, lam: float) -> bool:
        """Settle the debiased fit without the data out of the model's reach, which would widen it.

        The first to go are chosen by the plain fit, which is too narrow to explain them as a tail.
        """
        self._descend(self.steps(_STEP * self._unit), self._unit, self.differentiable, 1e-2)
        left_out, converged = None, False
        for _ in range(_ROUNDS):
            with torch.no_grad():
                found = objectives.out_of_reach(
                    self._model(self._tensor(self.theta)), self._data, lam
                )
            if left_out is not None and torch.equal(found, left_out):
                break
            left_out, self._objective = found, objectives.debiased(self._data[~found])
            self.begin(lam)
            converged = self.settle()
            if self.restore_signs():
                converged = self.settle()
        self._objective = objectives.plain(self._data)
        self.begin(lam)
        return converged and self._is_in_reach()

    @torch.no_grad()
    def debiased_value(self) -> float:
        """The debiased objective at `theta`, for all the data."""
        points = self._model(self._tensor(self.theta))
        return objectives.debiased(self._data)(points, self._lam).item()

    def run(self, lam: float) -> bool:
        """Search from afar, and tell whether it ended at a minimum within reach of the data."""
        self._objective, converged = objectives.plain(self._data), False
        with contextlib.suppress(OutOfEvaluationsError):
            self._approach(lam)
            self.begin(lam)
            converged = self._settle_debiased(lam) if self._debias else self.settle()
        if self._lam != lam:
            self.begin(lam)
        return converged

"""The Numba back end: costs, exponentials and sums in one threaded pass."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import as_array
from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry import softmin
from torch_robot.kernels.cpu.support.simd import LANES
from torch_robot.kernels.cpu.support.threads import spread
from torch_robot.transport.cost.gradient import gradient_in_x
from torch_robot.transport.cost.products import PRODUCT_DIMENSION
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.entropic.backends.interface import Backend, Moments, Scaling
from torch_robot.transport.entropic.backends.plain import Plain

# Kept terms are cut off at 2 ** -100, so they can be reused only while v has moved by less than
# this.
_DRIFT = 16


class _Pass(NamedTuple):
    """For each problem, the arguments of its last full pass and the rows' largest exponents."""

    v: Array
    beta: Array
    top: Array


def padded_to_lanes(values: Array, filler: float, dtype: np.dtype) -> Array:
    """`values` with their last axis filled up to whole vectors."""
    size = values.shape[-1]
    out = np.empty((*values.shape[:-1], size + -size % LANES), dtype)
    out[..., :size], out[..., size:] = values, filler
    return out


def masses_of(costs: Array, u: Array, v: Array, beta: Array, cap: Array, kept: bool) -> Array:
    """The plan (B, N, M) for arrays of one type. `v` is padded to whole vectors."""
    out = np.empty((len(u), *costs.shape[1:]), costs.dtype)
    task = partial(softmin.matrix_masses, costs, u, v, beta, cap, kept, out)
    spread(task, len(u) * costs.shape[1], out.size / 2)
    return out


class Fused(Backend):
    """The back end on Numba. If the costs may be stored, so are the terms of the last full pass."""

    def __init__(self, costs: CostTiles) -> None:
        super().__init__(costs)
        problem, (batch, n, m) = self.problem, self.problem.shape
        self._cap = as_array(self.cap)
        self._simple = problem.is_metric and problem.p in (1, 2)
        self._terms = np.empty((batch * costs.stored, n, m + -m % LANES), self._cap.dtype)
        v = np.zeros((batch, self._terms.shape[2]), self._cap.dtype)
        self._last = _Pass(v, np.full_like(self._cap, np.nan), np.zeros((batch, n)))
        self._points: tuple[Array, Array] | None = None
        # In few dimensions a cost is made again about as quickly as it is read from memory.
        if self._simple and problem.dimension < PRODUCT_DIMENSION:
            x, y = map(as_array, problem.points)
            self._points = x, padded_to_lanes(y.swapaxes(1, 2), 0, y.dtype)

    def _arguments(self, v: Tensor, beta: Tensor) -> tuple[Array, Array, Array]:
        dtype = self._cap.dtype
        return padded_to_lanes(v.numpy(), -np.inf, dtype), beta.numpy().astype(dtype), self._cap

    def _full_pass(self, v: Array, beta: Array, cap: Array, chosen: Array) -> Array:
        """The two parts (B, N, 2) of the log-sum-exp. Fills `_terms`, if they are kept."""
        (batch, n, m), given = self.problem.shape, (v, beta, cap, self._terms, chosen)
        if self._points is not None:
            out, metric = np.empty((batch, n, 2)), (self.problem.norm, self.problem.p)
            task = partial(softmin.points_logsumexp, *self._points, *metric, *given, out)
            spread(task, batch * n, batch * n * m / 2)
            return out
        whole, parts = self.costs.matrix(), []
        for _, costs in self.costs if whole is None else [(slice(None), whole)]:
            parts.append(out := np.empty((*costs.shape[:2], 2)))
            task = partial(softmin.matrix_logsumexp, as_array(costs), *given, out)
            spread(task, out.size // 2, costs.numel() / 2)
        return np.concatenate(parts, axis=1)

    def logsumexp(self, v: Tensor, beta: Tensor) -> Tensor:
        """The log-sum-exp.

        It takes only one matrix product for a problem whose last full pass was for a similar v.
        """
        (logs, rate, cap), last = self._arguments(v, beta), self._last
        if not self.costs.stored:
            return torch.from_numpy(
                self._full_pass(logs, rate, cap, np.ones(len(cap), bool)).sum(2)
            )
        drift = np.subtract(logs, last.v, out=np.zeros_like(logs), where=logs > -np.inf)
        highest, result = drift.max(1, keepdims=True), np.ones(last.top.shape)
        similar = (rate == last.beta) & (drift.min(1) >= highest[:, 0] - _DRIFT)
        if similar.any():
            task = partial(softmin.matrix_times, self._terms, np.exp(drift - highest), similar)
            spread(partial(task, result), result.size, self._terms.size / 4)
            result = last.top + highest + np.log(result)
        if not similar.all():
            parts = self._full_pass(logs, rate, cap, fresh := ~similar)[fresh]
            last.v[fresh] = logs[fresh]
            last.beta[fresh] = rate[fresh]
            last.top[fresh] = parts[..., 0]
            result[fresh] = parts.sum(2)
        return torch.from_numpy(result)

    def dense(self, plan: Scaling, kept: bool) -> Tensor:
        given, u = self._arguments(plan.v, plan.beta), plan.u.to(self.dtype)

        def strip(rows: slice, costs: Tensor) -> Tensor:
            return torch.from_numpy(masses_of(as_array(costs), as_array(u[:, rows]), *given, kept))

        return self.costs.map(strip)

    def moments(self, plan: Scaling, gradient: bool = False) -> Moments:
        problem, given = self.problem, self._arguments(plan.v, plan.beta)
        euclidean = self._simple and problem.norm == 2
        if gradient and not euclidean:
            return Plain(self.costs).moments(plan, gradient)
        (batch, n, m), u = problem.shape, plan.u.to(self.dtype)
        if self._points is not None and euclidean:
            out = np.empty((batch, n, 3 + self._points[0].shape[2]))
            task = partial(softmin.points_moments, *self._points, problem.p, as_array(u), *given)
            spread(partial(task, out), batch * n, batch * n * m)
            sums = torch.from_numpy(out)
            return Moments(sums[..., 0], sums[..., 1], sums[..., 2], sums[..., 3:])
        parts, gradients = [], []
        for rows, costs in self.costs:
            parts.append(out := np.empty((*costs.shape[:2], 3)))
            weights = np.empty((*costs.shape[:2], given[0].shape[1]), self._cap.dtype)
            task = partial(softmin.matrix_moments, as_array(costs), problem.p, as_array(u[:, rows]))
            spread(partial(task, *given, weights, out), out.size // 3, weights.size)
            if gradient:
                part = problem.restrict(rows, slice(None))
                gradients.append(gradient_in_x(part, torch.from_numpy(weights)[..., :m]))
        kept, lost, cost = torch.from_numpy(np.concatenate(parts, axis=1)).unbind(2)
        return Moments(kept, lost, cost, torch.cat(gradients, dim=1) if gradient else None)

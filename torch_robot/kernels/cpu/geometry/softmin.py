"""Row sums of exp(v[j] - beta * cost[i, j]) with capped costs, fused and vectorised.

Costs come from a matrix, or are made on the spot from points (p = 1 or 2). Rows `start:stop` are
counted through the batch. `beta` and `cap` have shape (B,). Every array with an axis M, but for a
cost matrix, is padded to whole vectors: `v` with -inf.
"""

import math

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry.distances import pick
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.jit import inline, kernel
from torch_robot.kernels.cpu.support.simd import LANES

_LOG2_E = math.log2(math.e)


@inline
def _distances(point: Array, axes: Array, start: int, norm: int, p: float) -> simd.Vector:
    """Costs, before the cap, from `point` to the columns of `axes` (D, M) from `start` on."""
    zero = total = simd.splat(0, point)
    for d in range(len(point)):
        difference = simd.splat(point[d], point) - simd.load(axes[d], start)
        total = total + (
            difference * difference if norm == 2 else simd.maximum(difference, zero - difference)
        )
    if norm == p:
        return total
    return simd.sqrt(total) if norm == 2 else total * total


@inline
def _exponentiate(exponents: Array, peaks: simd.Vector, out: Array) -> None:
    """Replace `exponents` by exp(exponents - top). Writes top, and the log of the sum, to `out`."""
    top = simd.highest(peaks)
    sums, shift, scale = simd.splat(0, peaks), simd.splat(top, peaks), simd.splat(_LOG2_E, peaks)
    for j in range(0, len(exponents), LANES):
        terms = simd.exp2((simd.load(exponents, j) - shift) * scale)
        simd.store(exponents, j, terms)
        sums = sums + terms
    out[0], out[1] = top, np.log(simd.total(sums))


@kernel
def matrix_logsumexp(
    costs: Array,
    v: Array,
    beta: Array,
    cap: Array,
    terms: Array,
    chosen: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Compute the log-sum-exp of each row of `costs` (B, N, M).

    The two entries in each row of `out` (B, N, 2) add up to the result.

    `terms` (B, N, M) keeps what was summed, unless it is empty. Only the problems that are
    `chosen` (B,) are visited.
    """
    scratch = empty(v.shape[1], v.dtype)
    for row in range(start, stop):
        k, i = divmod(row, costs.shape[1])
        if not chosen[k]:
            continue
        rate, limit, peaks = simd.splat(beta[k], v), simd.splat(cap[k], v), simd.splat(-np.inf, v)
        line, logs, exponents = costs[k, i], v[k], terms[k, i] if len(terms) else scratch
        for j in range(0, len(logs), LANES):
            exponent = simd.load(logs, j) - rate * simd.minimum(simd.fetch(line, j, 0), limit)
            simd.store(exponents, j, exponent)
            peaks = simd.maximum(exponent, peaks)
        _exponentiate(exponents, peaks, out[k, i])


@kernel
def points_logsumexp(
    x: Array,
    axes: Array,
    norm: int,
    p: float,
    v: Array,
    beta: Array,
    cap: Array,
    terms: Array,
    chosen: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Do as `matrix_logsumexp` for the points `x` (B, N, D) and the columns of `axes` (B, D, M)."""
    scratch = empty(v.shape[1], v.dtype)
    for row in range(start, stop):
        k, i = divmod(row, x.shape[1])
        if not chosen[k]:
            continue
        rate, limit, peaks = simd.splat(beta[k], v), simd.splat(cap[k], v), simd.splat(-np.inf, v)
        point, columns = pick(x, k)[i], pick(axes, k)
        logs, exponents = v[k], terms[k, i] if len(terms) else scratch
        for j in range(0, len(logs), LANES):
            cost = simd.minimum(_distances(point, columns, j, norm, p), limit)
            exponent = simd.load(logs, j) - rate * cost
            simd.store(exponents, j, exponent)
            peaks = simd.maximum(exponent, peaks)
        _exponentiate(exponents, peaks, out[k, i])


@kernel
def matrix_times(
    terms: Array, factors: Array, chosen: Array, out: Array, start: int, stop: int
) -> None:
    """Multiply `terms` (B, N, M) by `factors` (B, M).

    BLAS would wake threads that compete with ours.
    """
    for row in range(start, stop):
        k, i = divmod(row, terms.shape[1])
        if not chosen[k]:
            continue
        line, scale, sums = terms[k, i], factors[k], simd.splat(0, terms)
        for j in range(0, len(line), LANES):
            sums = sums + simd.load(line, j) * simd.load(scale, j)
        out[k, i] = simd.total(sums)


@inline
def _moments(
    costs: Array,
    u: float,
    logs: Array,
    beta: float,
    cap: float,
    p: float,
    weights: Array,
    out: Array,
) -> None:
    """Write a row's kept mass, lost mass and cost to `out`.

    `weights` gets mass * cost'(d) / d under the cap, for a Euclidean distance d and p = 1 or 2.
    """
    zero = kept = lost = spent = simd.splat(0, logs)
    rate, limit, offset = simd.splat(beta, logs), simd.splat(cap, logs), simd.splat(u, logs)
    for j in range(0, len(costs), LANES):
        cost = simd.minimum(simd.fetch(costs, j, 0), limit)
        mass = simd.exp2((offset + (simd.load(logs, j) - rate * cost)) * simd.splat(_LOG2_E, logs))
        near = simd.where_less(cost, limit, mass, zero)
        kept, lost, spent = kept + near, lost + (mass - near), spent + mass * cost
        gradient_term = near + near if p == 2 else simd.where_less(zero, cost, near / cost, zero)
        simd.store(weights, j, gradient_term)
    out[0], out[1], out[2] = simd.total(kept), simd.total(lost), simd.total(spent)


@kernel
def matrix_moments(
    costs: Array,
    p: float,
    u: Array,
    v: Array,
    beta: Array,
    cap: Array,
    weights: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Compute the `_moments` of the plan exp(u + v - beta * cost) into `out` (B, N, 3).

    `weights` is (B, N, M), padded.
    """
    for row in range(start, stop):
        k, i = divmod(row, costs.shape[1])
        _moments(costs[k, i], u[k, i], v[k], beta[k], cap[k], p, weights[k, i], out[k, i])


@kernel
def points_moments(
    x: Array,
    axes: Array,
    p: float,
    u: Array,
    v: Array,
    beta: Array,
    cap: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """For Euclidean points: `out` (B, N, 3 + D) gets the `_moments`, then the gradient in x."""
    costs, weights = empty(v.shape[1], v.dtype), empty(v.shape[1], v.dtype)
    for row in range(start, stop):
        k, i = divmod(row, x.shape[1])
        point, columns = pick(x, k)[i], pick(axes, k)
        for j in range(0, len(costs), LANES):
            simd.store(costs, j, _distances(point, columns, j, 2, p))
        _moments(costs, u[k, i], v[k], beta[k], cap[k], p, weights, out[k, i])
        for d in range(len(point)):
            gradient_term, coordinate, axis = simd.splat(0, v), simd.splat(point[d], v), columns[d]
            for j in range(0, len(costs), LANES):
                gradient_term = gradient_term + simd.load(weights, j) * (
                    coordinate - simd.load(axis, j)
                )
            out[k, i, 3 + d] = simd.total(gradient_term)


@kernel
def near_logsumexp(
    first: Array,
    column: Array,
    cost: Array,
    v: Array,
    share: Array,
    beta: Array,
    far: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Compute the log-sum-exp from the pairs under the cap.

    Those of row r are listed in `first[r]:first[r + 1]`.

    `v` and its softmax `share` are flat. `far` (B,) is the result for a row with no such pair.
    """
    for row in range(start, stop):
        k, i = divmod(row, out.shape[1])
        top, far_share, total = far[k], 1.0, 0.0
        for e in range(first[row], first[row + 1]):
            top = max(top, v[column[e]] - beta[k] * cost[e])
            far_share -= share[column[e]]
        for e in range(first[row], first[row + 1]):
            exponent = v[column[e]] - beta[k] * cost[e] - top
            if exponent > -40:
                total += np.exp(exponent)
        out[k, i] = top + np.log(total + max(far_share, 0.0) * np.exp(far[k] - top))


@kernel
def matrix_masses(
    costs: Array,
    u: Array,
    v: Array,
    beta: Array,
    cap: Array,
    kept: bool,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Write the plan exp(u + v - beta * cost), or only its `kept` part, to `out` (B, N, M)."""
    zero, scale, m = simd.splat(0, v), simd.splat(_LOG2_E, v), costs.shape[2]
    for row in range(start, stop):
        k, i = divmod(row, costs.shape[1])
        rate, limit, offset = simd.splat(beta[k], v), simd.splat(cap[k], v), simd.splat(u[k, i], v)
        line, logs, masses = pick(costs, k)[i], v[k], out[k, i]
        for j in range(0, m, LANES):
            cost = simd.minimum(simd.fetch(line, j, 0), limit)
            mass = simd.exp2_in_full((offset + (simd.load(logs, j) - rate * cost)) * scale)
            mass = simd.where_less(cost, limit, mass, zero) if kept else mass
            if j + LANES <= m:
                simd.store(masses, j, mass)
            else:
                simd.store_tail(masses, j, mass)

"""Costs between points: `distance ** p`, with the distance in the 1-norm or the 2-norm.

Sums are in double precision, so a far outlier in single precision does not overflow. A side with
a batch size of one is shared by all problems.
"""

import numpy as np
from numba import float64

from torch_robot._types import Array
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.arrays import empty, limits_of
from torch_robot.kernels.cpu.support.jit import inline, kernel, reduction, routine, step
from torch_robot.kernels.cpu.support.powers import power, raise_to
from torch_robot.kernels.cpu.support.record import MASS
from torch_robot.kernels.cpu.support.simd import LANES

_STRIP = 256
_CACHED_ROWS = 16  # This many long points stay in the cache while the other side passes by.
# A plan's points lie anywhere in memory, so they are prefetched this many pairs early.
_LOOK_AHEAD = 12
# If a cloud is within this many of its widths from the origin, few pairs lose digits to
# cancellation.
_FAR_OUT = 3


@routine
def pick(batch: Array, k: int) -> Array:
    return batch[k if len(batch) > 1 else 0]


@reduction
def distance(u: Array, v: Array, norm: int) -> float:
    total = 0.0
    if norm == 1:
        for d in range(len(u)):
            total += abs(float64(u[d]) - v[d])
        return total
    for d in range(len(u)):
        difference = float64(u[d]) - v[d]
        total += difference * difference
    return np.sqrt(total)


@kernel
def all_finite(values: Array) -> bool:
    zero = total = simd.splat(0, values)
    whole = len(values) // LANES * LANES
    for start in range(0, whole, LANES):
        total = total + simd.load(values, start) * zero  # NaN for NaN and for infinities.
    return simd.total(total + simd.load_tail(values, whole, 0) * zero) == 0


@inline
def _clear(values: Array) -> None:
    for k in range(len(values)):
        values[k] = 0


@inline
def distances_to(
    point: Array, axes: Array, start: int, norm: int, total: Array, out: Array
) -> None:
    """Write the distances from `point` to the columns of `axes` (D, M), from `start` on, to `out`.

    `total` is scratch space.
    """
    _clear(total[: len(out)])
    for d in range(len(point)):
        axis, coordinate = axes[d, start:], point[d]
        if norm == 1:
            for j in range(len(out)):
                total[j] += abs(coordinate - axis[j])
        else:
            for j in range(len(out)):
                total[j] += (coordinate - axis[j]) * (coordinate - axis[j])
    if norm == 1:
        for j in range(len(out)):
            out[j] = total[j]
    else:
        for j in range(len(out)):
            out[j] = np.sqrt(total[j])


@kernel
def direct_costs(
    x: Array, axes: Array, norm: int, p: float, out: Array, start: int, stop: int
) -> None:
    """Fill rows `start:stop` of `out` (B, N, M), counted through the batch. `axes`: (B, D, M)."""
    _, n, m = out.shape
    total = empty(_STRIP, np.float64)
    for k in range(start // n, (stop - 1) // n + 1):
        points, columns = pick(x, k), pick(axes, k)
        for left in range(0, m, _STRIP):
            for i in range(max(start - k * n, 0), min(stop - k * n, n)):
                costs = out[k, i, left : left + _STRIP]
                distances_to(points[i], columns, left, norm, total, costs)
                raise_to(costs, p)


@inline
def _is_tame(points: Array, k: int) -> bool:
    """Whether all squares of differences with such points are within the range of their type."""
    limits, wild = limits_of(points), 0
    least, most = 4 * np.sqrt(limits.tiny) / limits.eps, np.sqrt(limits.max / points.shape[2]) / 4
    cloud = points[k if len(points) > 1 else 0]
    for i in range(cloud.shape[0]):
        for d in range(cloud.shape[1]):
            wild += (cloud[i, d] != 0) & (not least < abs(cloud[i, d]) < most)
    return wild == 0


@kernel
def tame_costs(x: Array, y: Array, p: float, out: Array, start: int, stop: int) -> bool:
    """Do as `direct_costs` for the 2-norm, but in the points' own type, which is quicker.

    False, with `out` unfinished, if a coordinate is too large or small for that, or is not finite.
    """
    (_, n, m), dim = out.shape, x.shape[2]
    axes = empty((dim, -(-m // LANES) * LANES), y.dtype)
    for d in range(dim):
        _clear(axes[d])
    for k in range(start // n, (stop - 1) // n + 1):
        if not (_is_tame(x, k) and _is_tame(y, k)):
            return False
        points, columns = pick(x, k), pick(y, k)
        for j in range(m):
            for d in range(dim):
                axes[d, j] = columns[j, d]
        for i in range(max(start - k * n, 0), min(stop - k * n, n)):
            for left in range(0, m, LANES):
                total = simd.splat(0, out)
                for d in range(dim):
                    difference = simd.load(axes[d], left) - simd.splat(points[i, d], out)
                    total = total + difference * difference
                total = total if p == 2 else simd.sqrt(total)
                if left + LANES <= m:
                    simd.store(out[k, i], left, total)
                else:
                    simd.store_tail(out[k, i], left, total)
            if p != 2:
                raise_to(out[k, i], p)
    return True


@reduction
def _sums_to_four(point: Array, others: Array, first: int, norm: int, out: Array) -> None:
    """Compute the distances from `point` to four of `others`, to the power `norm`.

    The four start at `first`, and are done together so that they share their loads.
    """
    last = len(others) - 1
    p, q = others[first], others[min(first + 1, last)]
    r, s = others[min(first + 2, last)], others[min(first + 3, last)]
    to_p = to_q = to_r = to_s = point.dtype.type(0)
    for d in range(len(point)):
        a, b, c, e = point[d] - p[d], point[d] - q[d], point[d] - r[d], point[d] - s[d]
        if norm == 1:
            to_p, to_q, to_r, to_s = to_p + abs(a), to_q + abs(b), to_r + abs(c), to_s + abs(e)
        else:
            to_p, to_q, to_r, to_s = to_p + a * a, to_q + b * b, to_r + c * c, to_s + e * e
    out[0], out[1], out[2], out[3] = to_p, to_q, to_r, to_s


@inline
def _coincide(u: Array, v: Array) -> bool:
    same = True
    for d in range(len(u)):
        same &= u[d] == v[d]
    return same


@kernel
def few_long_costs(x: Array, y: Array, p: float, out: Array, start: int, stop: int) -> None:
    """Euclidean costs for problems `start:stop`, each of a few points in many dimensions."""
    limits, squares = limits_of(out), empty(4, out.dtype)
    for k in range(start, stop):
        rows, columns = pick(x, k), pick(y, k)
        for i in range(len(rows)):
            for first in range(0, len(columns), 4):
                _sums_to_four(rows[i], columns, first, 2, squares)
                for j in range(first, min(first + 4, len(columns))):
                    square = squares[j - first]
                    in_range = not (square < limits.tiny / limits.eps or square > limits.max)
                    in_range = in_range or (square == 0 and _coincide(rows[i], columns[j]))
                    out[k, i, j] = np.sqrt(square) if in_range else distance(rows[i], columns[j], 2)
            raise_to(out[k, i], p)


@kernel
def long_manhattan_costs(x: Array, y: Array, p: float, out: Array, start: int, stop: int) -> None:
    """Do as `direct_costs` for the 1-norm in many dimensions, but in the points' own type."""
    (_, n, m), sums = out.shape, empty(4, out.dtype)
    for k in range(start // n, (stop - 1) // n + 1):
        rows, columns, end = pick(x, k), pick(y, k), min(stop - k * n, n)
        for top in range(max(start - k * n, 0), end, _CACHED_ROWS):
            for first in range(0, m, 4):
                for i in range(top, min(top + _CACHED_ROWS, end)):
                    _sums_to_four(rows[i], columns, first, 1, sums)
                    for j in range(first, min(first + 4, m)):
                        out[k, i, j] = sums[j - first]
            for i in range(top, min(top + _CACHED_ROWS, end)):
                raise_to(out[k, i], p)


@inline
def _median(a: Array, b: Array, c: Array, out: Array) -> None:
    for d in range(len(out)):
        out[d] = max(min(a[d], b[d]), min(max(a[d], b[d]), c[d]))


@step
def _robust_centre(points: Array, middle: Array, centre: Array) -> None:
    """A point amid a cloud (N, D) that a few outliers do not move: a median of medians."""
    n = len(points)
    for t in range(3):
        first, second, third = t * n // 9, (t + 3) * n // 9, (t + 6) * n // 9
        _median(points[first], points[second], points[third], middle[t])
    _median(middle[0], middle[1], middle[2], centre)


@reduction
def _square(point: Array) -> float:
    total = point.dtype.type(0)
    for d in range(len(point)):
        total += point[d] * point[d]
    return total


@kernel
def squared_norms(points: Array, out: Array) -> bool:
    """Write the squared norms of `points` (B, N, D) to `out` (B, N). True if all are finite."""
    finite = True
    for k in range(len(points)):
        for i in range(points.shape[1]):
            out[k, i] = _square(points[k, i])
            finite &= out[k, i] < np.inf
    return finite


@kernel
def lies_far_out(points: Array, centre: Array) -> bool:
    """Whether some cloud is farther from the origin than it is wide, judged by a few points.

    The clouds are (B, N, D), and their centres are written to `centre` (B, D).
    """
    (_, n, dim), far = points.shape, False
    middle = empty((3, dim), points.dtype)
    for k in range(len(points)):
        _robust_centre(points[k], middle, centre[k])
        width, offset = np.inf, np.sqrt(_square(centre[k]))
        for t in range(3):
            width = min(width, distance(points[k, (2 * t + 1) * n // 6], centre[k], 2))
        far |= offset > _FAR_OUT * width
    return far


@step
def _expand(products: Array, square: float, squares: Array, trust: float, tiny: float) -> bool:
    """Turn inner products into distances, or into -1 where too many digits cancel. True if any."""
    doubtful, mark = False, products.dtype.type(-1)
    for j in range(len(products)):
        both = square + squares[j]
        squared = both - products[j] - products[j]
        accurate = squared > trust * both + tiny
        root = np.sqrt(squared)
        products[j] = root if accurate else mark
        doubtful |= not accurate
    return doubtful


@kernel
def costs_from_products(
    x: Array,
    y: Array,
    x_squares: Array,
    y_squares: Array,
    p: float,
    sound_share: float,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Turn rows `start:stop` of the points' inner products (B, N, M) into costs.

    Where a squared distance is under `sound_share` of the two squares, the points are subtracted.
    """
    n, limits = out.shape[1], limits_of(out)
    trust = out.dtype.type(sound_share)
    for row in range(start, stop):
        k, i = divmod(row, n)
        costs = out[k, i]
        if _expand(
            costs, pick(x_squares, k)[i], pick(y_squares, k), trust, limits.tiny / limits.eps
        ):
            for j in range(len(costs)):
                if costs[j] < 0:
                    costs[j] = distance(pick(x, k)[i], pick(y, k)[j], 2)
        raise_to(costs, p)


@kernel
def listed_costs(
    x: Array, y: Array, rows: Array, columns: Array, norm: int, p: float, out: Array
) -> None:
    """The costs of some pairs between one problem's clouds (N, D) and (M, D)."""
    for e in range(len(out)):
        out[e] = distance(x[rows[e]], y[columns[e]], norm)
    raise_to(out, p)


@inline
def _pull(u: Array, v: Array, norm: int, strength: float, out: Array) -> None:
    if norm == 1:
        for d in range(len(u)):
            out[d] += strength * np.sign(u[d] - v[d])
    else:
        for d in range(len(u)):
            out[d] += strength * (float64(u[d]) - v[d])


@kernel
def pair_costs(
    x: Array,
    y: Array,
    pairs: Array,
    real: Array,
    norm: int,
    p: float,
    totals: Array,
    grad_x: Array,
    grad_y: Array,
    start: int,
    stop: int,
) -> None:
    """Add the cost of plans `start:stop` to `totals` (B,). `pairs` and `real` are as in `plan`.

    The gradients are added to `grad_x` (B, N, D) and `grad_y` (B, M, D), unless they are empty.
    """
    for k in range(start, stop):
        rows, columns, dim, last = pick(x, k), pick(y, k), x.shape[2], pairs.shape[2] - 1
        total = 0.0
        for e in range(pairs.shape[2]):
            if not real[k, MASS, e]:
                continue
            ahead = min(e + _LOOK_AHEAD, last)
            simd.prefetch(rows, pairs[k, 0, ahead] * dim)
            simd.prefetch(columns, pairs[k, 1, ahead] * dim)
            simd.prefetch(grad_x, k * rows.size + pairs[k, 0, ahead] * dim)
            i, j = pairs[k, 0, e], pairs[k, 1, e]
            point, partner = rows[i], columns[j]
            length = distance(point, partner, norm)
            if length == 0:
                continue
            cost = real[k, MASS, e] * power(length, p)
            total += cost
            strength = p * cost / length / (length if norm == 2 else 1.0)
            if len(grad_x):
                _pull(point, partner, norm, strength, grad_x[k, i])
            if len(grad_y):
                _pull(partner, point, norm, strength, grad_y[k, j])
        totals[k] += total

"""Exact capped transport in 1-D with cost |x - y| ** p, for p above one.

Kept mass is matched in order, so without a cap the sorted plan is optimal. With one, let R[k] be
the net mass rejected before interval k between neighbouring places, as in `absolute`. No optimal
pair passes over rejected mass, so what crosses an interval, and where it ends, depends on R[k]
alone. The plan then minimises  sum cost_k(R[k]) + cap / 2 * sum |R[k] - R[k - 1]|,  where each
cost_k is convex.

Invariant: some optimal R lies within the range of every stretch still to be done. One sweep with
the slopes of cost_k at a level tells which intervals have R above it, and halves their ranges.
These end at kinks of the costs, so there are about log(n) sweeps, however fine the quanta of mass.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from torch_robot._types import Array
from torch_robot.kernels.cpu.line.absolute import match_in_order, share_out
from torch_robot.kernels.cpu.support import record, simd
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.budget import exhausted
from torch_robot.kernels.cpu.support.jit import inline, kernel, routine, step
from torch_robot.kernels.cpu.support.powers import power

# A sweep in sorted order jumps about in memory, so it asks for points this many steps ahead.
_AHEAD = 16


class _Line(NamedTuple):
    """The distinct places in order, and the mass of each side up to and including each."""

    place: Array
    supply: Array
    demand: Array
    p: float
    cap: float


@step
def _match_sorted(points: Array, order: Array, p: float, plan: record.Plan) -> float:
    """The plan that moves all mass in order. Returns the least cap that its potentials respect.

    Its pairs form a staircase, along which each potential follows from the last. Where a row and a
    column end together, the two ways round the corner are both feasible, and so is their mean.
    """
    n, count, potential = plan.rows, len(order), plan.potential
    left, right, f, g = 0, n, 0.0, 0.0
    i, j = order[left], order[right]
    supply, demand, most_f, most_g = plan.quanta[i], plan.quanta[j], 0.0, -np.inf
    cost = g = power(abs(points[i] - points[j]), p)
    while True:
        potential[i], potential[j], most_f, most_g = f, g, max(most_f, f), max(most_g, g)
        amount = min(supply, demand)
        record.move(plan, i, j - n, amount, cost)
        supply, demand = supply - amount, demand - amount
        left, right = left + (supply == 0), right + (demand == 0)
        if left == n or right == count:
            return most_f + most_g
        for coming in (order[min(left + _AHEAD, n - 1)], order[min(right + _AHEAD, count - 1)]):
            simd.prefetch(points, coming)
            simd.prefetch(plan.quanta, coming)
            simd.prefetch(potential, coming)
        last_i, last_j, i, j = i, j, order[left], order[right]
        cost = power(abs(points[i] - points[j]), p)
        if supply == 0 and demand == 0:
            by_row = power(abs(points[i] - points[last_j]), p) - g
            by_column = cost - (power(abs(points[last_i] - points[j]), p) - f)
            f = (by_row + by_column) / 2
        elif supply == 0:
            f = cost - g
        g = cost - f
        supply, demand = supply or plan.quanta[i], demand or plan.quanta[j]


@inline
def _first_above(masses: Array, level: int, guess: int) -> int:
    """The first place with more than `level` of mass up to it, which is not before `guess`."""
    stride, last = 1, len(masses) - 1
    while guess + stride <= last and masses[guess + stride - 1] <= level:
        guess, stride = guess + stride, 2 * stride
    stop = min(guess + stride - 1, last)
    while guess < stop:
        middle = (guess + stop) >> 1
        guess, stop = (middle + 1, stop) if masses[middle] <= level else (guess, middle)
    return guess


@inline
def _slope(
    line: _Line, k: int, level: int, to_x: int, to_y: int
) -> tuple[float, int, int, int, int]:
    """The slope of cost_k between R = level and level + 1, and the kinks on either side of that.

    The first unit to cross the interval ends at the place `to_y` if it is of x, and else at `to_x`.
    They are given as guesses, and returned. The slope is infinite where that pair would pass the
    cap.
    """
    supply, demand, far = line.supply[k], line.demand[k], np.iinfo(np.int64).max
    if supply - demand > level:
        to_y = end = _first_above(line.demand, supply - level - 1, max(to_y, k + 1))
        if line.demand[end] < supply - level:
            return -np.inf, -far, supply - line.demand[end], to_x, to_y
        sign, below, above = -1.0, supply - line.demand[end], supply - line.demand[end - 1]
    else:
        to_x = end = _first_above(line.supply, demand + level, max(to_x, k + 1))
        if line.supply[end] <= demand + level:
            return np.inf, line.supply[end] - demand, far, to_x, to_y
        sign, below, above = 1.0, line.supply[end - 1] - demand, line.supply[end] - demand
    whole = power(line.place[end] - line.place[k], line.p)
    slope = whole - power(line.place[end] - line.place[k + 1], line.p)
    return sign * (slope if whole <= line.cap else np.inf), below, above, to_x, to_y


@routine
def _net_rejected(line: _Line, budget: Array) -> Array:
    """R for each interval, and zero after the last place. It is unfinished if the budget ends."""
    intervals, half, total = len(line.place) - 1, line.cap / 2, line.supply[-1]
    # The range of an interval. Stretches are runs of equal ranges, and they are done from the left.
    low, high = np.full(intervals + 1, -total), np.full(intervals + 1, total)
    low[intervals] = high[intervals] = 0
    extra, stops, depth = empty(intervals, np.float64), empty(intervals + 1, np.int64), 0
    start, stop = 0, intervals
    while start < intervals and not exhausted(budget):
        least, most = low[start], high[start]
        if least == most:
            start, depth = stop, depth - 1
            stop = stops[depth] if depth >= 0 else intervals
            continue
        # The ends of the line hold R at zero, which is therefore the first kink to split at.
        level = least + (most - least) // 2 if least > 0 or most < 0 else (0 if most > 0 else -1)
        below, above, to_x, to_y = least, most, int64(0), int64(0)
        # How much more it costs, up to interval k, to have R above the level there than not.
        ahead = -half if (low[start - 1] if start else 0) > level else half
        for k in range(start, stop):
            slope, kink_below, kink_above, to_x, to_y = _slope(line, k, level, to_x, to_y)
            below, above = max(below, kink_below), min(above, kink_above)
            extra[k] = ahead + slope
            ahead = min(max(extra[k], -half), half)
        below, above = (0 if level == 0 else below), (0 if level == -1 else above)
        is_above, first_stop = low[stop] > level, stop
        for k in range(stop - 1, start - 1, -1):
            flips = extra[k] > half if is_above else extra[k] < -half
            if flips and k + 1 < stop:
                stops[depth], depth, first_stop = first_stop, depth + 1, k + 1
            is_above ^= flips
            low[k], high[k] = (above, most) if is_above else (least, below)
        stop = first_stop
    return low


@routine
def _heights(line: _Line, rejected: Array) -> Array:
    """For each place, f of the mass that leaves it to the right, and -g of the mass awaited there.

    Across an interval the height changes by a slope of its cost, and it is at the cap where x is
    rejected, and zero where y is. A sweep finds the interval open to each, and a sweep back picks.
    """
    count, cap = len(line.place), line.cap
    low, high = empty(count, np.float64), empty(count, np.float64)
    fall, rise = np.zeros(count), np.zeros(count)
    floor, ceiling = 0.0, cap
    for k in range(count):
        change = rejected[k] - (rejected[k - 1] if k else 0)
        low[k] = cap if change > 0 else 0.0 if change < 0 else min(max(floor, 0.0), cap)
        high[k] = cap if change > 0 else 0.0 if change < 0 else min(max(ceiling, 0.0), cap)
        if k + 1 < count:
            fall[k] = _slope(line, k, rejected[k] - 1, int64(0), int64(0))[0]
            rise[k] = _slope(line, k, rejected[k], int64(0), int64(0))[0]
        floor, ceiling = low[k] + fall[k], high[k] + rise[k]
    height = low[count - 1]
    for k in range(count - 1, -1, -1):
        height = min(max(height, height - rise[k]), height - fall[k])
        low[k] = height = min(max(height, low[k]), high[k])
    return low


@routine
def _solve_capped(
    points: Array, sides: Array, p: float, cap: float, plan: record.Plan, budget: Array
) -> None:
    n, count = plan.rows, len(sides)
    order, position, spot = empty(count, np.int64), empty(count, np.float64), empty(count, np.int64)
    place, supply, demand = empty(count, np.float64), empty(count, np.int64), empty(count, np.int64)
    left, right, places, given, taken = 0, n, 0, 0, 0
    for k in range(count):
        from_x = right == count or (left < n and points[sides[left]] <= points[sides[right]])
        order[k] = point = sides[left] if from_x else sides[right]
        left, right, position[k] = left + from_x, right + (not from_x), points[point]
        given, taken = (
            given + from_x * plan.quanta[point],
            taken + (not from_x) * plan.quanta[point],
        )
        places += k == 0 or position[k] != position[k - 1]
        spot[point] = last = places - 1
        place[last], supply[last], demand[last] = position[k], given, taken
    line = _Line(place[:places], supply[:places], demand[:places], p, cap)
    by_place = _net_rejected(line, budget)
    if exhausted(budget):
        return
    rejected, kept = empty(count, np.int64), empty(count, np.int64)
    for k in range(count):
        rejected[k] = by_place[spot[order[k]]]
    share_out(order, rejected, kept, plan)
    match_in_order(position, order, kept, p, cap, plan)
    height, potential = _heights(line, by_place), plan.potential
    for point in range(count):
        potential[point] = height[spot[point]] if point < n else -height[spot[point]]
    # The right end of a pair takes its potential from the left end.
    for e in range(count):
        if plan.mass[e] == 0:
            break
        i, j = plan.pairs[0, e], n + plan.pairs[1, e]
        first, second = (i, j) if points[i] <= points[j] else (j, i)
        potential[second] = power(points[second] - points[first], p) - potential[first]


@kernel
def solve_in_order(
    points: Array,
    sides: Array,
    n: int,
    p: float,
    quanta: Array,
    pairs: Array,
    real: Array,
    summary: Array,
) -> bool:
    """Solve those of a batch whose cap does not bind. True if some are still pending.

    `points` is (B, n + m) with the rows first, and `sides` sorts the rows and then the columns.
    """
    again = False
    for b in range(len(points)):
        plan = record.open_plan(pairs[b], real[b], summary[b], quanta[b], n)
        summary[b, record.PENDING] = (
            not _match_sorted(points[b], sides[b], p, plan) < summary[b, record.WORKING_CAP]
        )
        again |= summary[b, record.PENDING] != 0
    return again


@kernel
def solve_capped(
    points: Array,
    sides: Array,
    n: int,
    p: float,
    quanta: Array,
    pairs: Array,
    real: Array,
    summary: Array,
    budget: Array,
) -> None:
    """Solve the problems that are still pending, whose caps must be finite."""
    for b in range(len(points)):
        while summary[b, record.PENDING]:
            plan = record.open_plan(pairs[b], real[b], summary[b], quanta[b], n)
            cap = summary[b, record.WORKING_CAP]
            _solve_capped(points[b], sides[b], p, cap, plan, budget[b])
            record.close_plan(plan, cap)

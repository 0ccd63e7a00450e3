"""Exact capped transport in 1-D with cost |x - y| ** p, for p above one.

Kept mass is matched in order, so without a cap the sorted plan is optimal. With one, let R[k] be
the net mass rejected before interval k between neighbouring places, as in `absolute`. No optimal
pair passes over rejected mass, so what crosses an interval, and where it ends, depends on R[k]
alone. The plan then minimises  sum cost_k(R[k]) + cap / 2 * sum |R[k] - R[k - 1]|,  where each
cost_k is convex.

Invariant: some optimal R lies within the range of every stretch still to be done. One sweep with
the slopes of cost_k at a level tells which intervals have R above it, and halves their ranges.
These end at kinks of the costs, so there are about log(n) sweeps, however fine the quanta of mass.
Levels on either side of a coarser line's result save about half of them.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint64

from torch_robot._types import Array
from torch_robot.kernels.cpu.line.absolute import allowed_height, match_in_order, share_out
from torch_robot.kernels.cpu.support import record, simd
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.budget import charge, exhausted
from torch_robot.kernels.cpu.support.jit import inline, kernel, routine, step
from torch_robot.kernels.cpu.support.powers import power

# A sweep in sorted order jumps about in memory, so it asks for points this many steps ahead.
_AHEAD = 16
_STRIDE = 32  # A coarse line with one place in this many gives a guess at R.
_LEAST_COARSE = 16  # It is used only if it has at least this many places.
_DOUBT = 4  # The guess is first tried with the mass of this many points to either side.


class _Index(NamedTuple):
    """For equal steps of one side's mass, the first place at which each can be reached."""

    first: Array
    steps_per_quantum: float


class _Line(NamedTuple):
    """The distinct places in order, and the mass of each side up to and including each."""

    place: Array
    supply: Array
    demand: Array
    p: float
    cap: float
    of_supply: _Index
    of_demand: _Index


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
def _step_of(level: int, steps_per_quantum: float) -> int:
    return int64((level + 0.5) * steps_per_quantum)


@routine
def _new_index(masses: Array, steps: int) -> _Index:
    """With one step for each point of equal mass, the index needs no search after it."""
    index = _Index(empty(steps + 2, np.int32), steps / masses[-1])
    done = 0
    for k in range(len(masses)):
        reached = _step_of(masses[k] - 1, index.steps_per_quantum) + (masses[k] > 0)
        index.first[done] = k
        for slot in range(done + 1, reached):
            index.first[slot] = k
        done = max(done, reached)
    for slot in range(done, len(index.first)):
        index.first[slot] = len(masses) - 1
    return index


@inline
def _first_above(masses: Array, index: _Index, level: int) -> int:
    """The first place with more than `level` of mass up to it, or else the last."""
    slot = min(_step_of(level, index.steps_per_quantum), len(index.first) - 1)
    guess = int64(index.first[uint64(slot)])
    if masses[uint64(guess)] > level:
        return guess
    stride, last = 1, len(masses) - 1
    while guess + stride <= last and masses[guess + stride - 1] <= level:
        guess, stride = guess + stride, 2 * stride
    stop = min(guess + stride - 1, last)
    while guess < stop:
        middle = (guess + stop) >> 1
        guess, stop = (middle + 1, stop) if masses[middle] <= level else (guess, middle)
    return guess


@inline
def _slope(line: _Line, k: int, level: int) -> tuple[float, int, int]:
    """The slope of cost_k between R = level and level + 1, and the kinks on either side of that.

    It is that of the first unit to cross the interval, and infinite if its pair would pass the cap.
    """
    supply, demand, far = line.supply[uint64(k)], line.demand[uint64(k)], np.iinfo(np.int64).max
    if supply - demand > level:
        end = uint64(_first_above(line.demand, line.of_demand, supply - level - 1))
        sign, below = -1.0, supply - line.demand[end]
        if below > level:
            return -np.inf, -far, below
        above = supply - line.demand[end - uint64(1)]
    else:
        end = uint64(_first_above(line.supply, line.of_supply, demand + level))
        sign, above = 1.0, line.supply[end] - demand
        if above <= level:
            return np.inf, above, far
        below = line.supply[end - uint64(1)] - demand
    whole = power(line.place[end] - line.place[uint64(k)], line.p)
    slope = whole - power(line.place[end] - line.place[uint64(k + 1)], line.p)
    return sign * (slope if whole <= line.cap else np.inf), below, above


@routine
def _new_line(
    place: Array, supply: Array, demand: Array, n: int, m: int, p: float, cap: float
) -> _Line:
    return _Line(place, supply, demand, p, cap, _new_index(supply, n), _new_index(demand, m))


@routine
def _coarse(line: _Line) -> _Line:
    """Make the coarse line, each of whose places gathers `_STRIDE` of the given ones."""
    count = -(-len(line.place) // _STRIDE)
    place, supply, demand = empty(count, np.float64), empty(count, np.int64), empty(count, np.int64)
    for k in range(count):
        last = min((k + 1) * _STRIDE, len(line.place)) - 1
        place[k] = line.place[(k * _STRIDE + last) // 2]
        supply[k], demand[k] = line.supply[last], line.demand[last]
    return _new_line(place, supply, demand, count, count, line.p, line.cap)


@inline
def _level(least: int, most: int, guess: int, doubt: int) -> int:
    """The level at which to split a range. Without `doubt` there is no guess."""
    # The ends of the line hold R at zero, which is therefore the first kink to split at.
    if least <= 0 <= most and abs(guess) <= doubt:
        return 0 if most > 0 else -1
    if doubt and least <= guess + doubt < most - doubt:
        return guess + doubt
    if doubt and least + doubt <= guess - doubt < most:
        return guess - doubt
    return least + (most - least) // 2


@routine
def _net_rejected(line: _Line, coarse: Array, budget: Array) -> Array:
    """R for each interval, and zero after the last place. It is unfinished if the budget ends.

    `coarse` is R on the coarse line, or empty. It only chooses the levels.
    """
    intervals, half, total = len(line.place) - 1, line.cap / 2, line.supply[-1]
    # The range of an interval. Stretches are runs of equal ranges, and they are done from the left.
    low, high = np.full(intervals + 1, -total), np.full(intervals + 1, total)
    low[intervals] = high[intervals] = 0
    extra, stops, depth = empty(intervals, np.float64), empty(intervals + 1, np.int64), 0
    start, stop = 0, intervals
    doubt = 2 * _DOUBT * (total // len(line.place) + 1)
    while start < intervals and not exhausted(budget):
        least, most = low[start], high[start]
        if least == most:
            start, depth = stop, depth - 1
            stop = stops[depth] if depth >= 0 else intervals
            continue
        level = _level(least, most, int64(0), int64(0))
        if len(coarse) and stop - start > _STRIDE:
            level = _level(least, most, coarse[(start + stop) // 2 // _STRIDE], doubt)
        below, above = least, most
        charge(budget, 5 * (stop - start))
        # The extra cost, up to interval k, of having R above the level in that interval.
        before = low[start - 1] if start else 0
        ahead = -half if before > level else half
        for k in range(start, stop):
            slope, kink_below, kink_above = _slope(line, k, level)
            below, above = max(below, kink_below), min(above, kink_above)
            extra[k] = ahead + slope
            ahead = min(max(extra[k], -half), half)
        if level == 0:
            below = 0
        elif level == -1:
            above = 0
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
        low[k], high[k] = allowed_height(floor, change, cap), allowed_height(ceiling, change, cap)
        if k + 1 < count:
            fall[k] = _slope(line, k, rejected[k] - 1)[0]
            rise[k] = _slope(line, k, rejected[k])[0]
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
    line = _new_line(place[:places], supply[:places], demand[:places], n, count - n, p, cap)
    guess = empty(0, np.int64)
    if places >= _STRIDE * _LEAST_COARSE:
        guess = _net_rejected(_coarse(line), guess, budget)
    by_place = _net_rejected(line, guess, budget)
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
        own, order, cap = points[b], sides[b], summary[b, record.WORKING_CAP]
        # Outliers lie at the ends, where one look can show that the cap binds.
        first, last = own[order[0]] - own[order[n]], own[order[n - 1]] - own[order[-1]]
        if cap == np.inf or power(max(abs(first), abs(last)), p) < cap:
            plan = record.open_plan(pairs[b], real[b], summary[b], quanta[b], n)
            summary[b, record.PENDING] = not _match_sorted(own, order, p, plan) < cap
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

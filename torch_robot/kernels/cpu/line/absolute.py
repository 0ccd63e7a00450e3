"""Exact capped transport in 1-D with cost |x - y|, in O(n log n).

Merge the clouds in order, with rows as positive mass and columns as negative. Let S[k] be the
net mass up to point k and R[k] the net mass rejected up to it, so that S[k] - R[k] crosses the
interval after k. The plan minimises  sum interval[k] |S[k] - R[k]| + cap / 2 * sum |R[k] - R[k -
1]|.

Invariant: the least cost up to k is convex and piecewise linear in R[k], and the weights of its
kinks add up to the cap. An interval adds a kink at S[k], and trims its own length from both ends.
"""

import numpy as np
from numba import int64

from torch_robot._types import Array
from torch_robot.kernels.cpu.support import heap, record
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.jit import inline, kernel, routine, step
from torch_robot.kernels.cpu.support.powers import power

_FAR = np.iinfo(np.int64).max


@inline
def _trim(keys: Array, items: Array, size: int, weight: Array, length: float) -> tuple[int, int]:
    """Take `length` of weight from one end. Returns the heap's size and the key at the cut."""
    while size > 1 and weight[items[0]] < length:
        length -= weight[items[0]]
        weight[items[0]] = 0.0
        size = heap.pop(keys, items, size)
    weight[items[0]] = max(weight[items[0]] - length, 0.0)
    return size, keys[0]


@routine
def _sweep_by_heaps(position: Array, net: Array, cap: float, low: Array, high: Array) -> None:
    """Write the range within which each R[k - 1] must lie.

    The kinks are kept in two heaps, one for each end.
    """
    count = len(position)
    keys, items = empty((2, count), np.int64), empty((2, count), np.int32)
    weight = empty(count, np.float64)
    left = right = int64(0)
    for k in range(count):
        interval = min(position[k] - position[k - 1], cap) if k else cap
        kink = net[k - 1] if k else 0
        low[k], high[k] = -_FAR, _FAR
        if interval == 0:
            continue
        if interval == cap:  # Nothing crosses, so earlier kinks no longer matter.
            left = right = int64(0)
        weight[k] = cap if interval == cap else 2 * interval
        left = heap.push(keys[0], items[0], left, kink, k)
        right = heap.push(keys[1], items[1], right, -kink, k)
        if interval == cap:
            low[k] = high[k] = kink
        else:
            left, low[k] = _trim(keys[0], items[0], left, weight, interval)
            right, negated = _trim(keys[1], items[1], right, weight, interval)
            high[k] = -negated


@inline
def _trim_levels(weight: Array, end: int, other_end: int, length: float) -> int:
    """Take `length` of weight from the `end` of a range of levels, and return its new end."""
    while end != other_end and weight[end] < length:
        length, weight[end] = length - weight[end], 0.0
        end += 1 if end < other_end else -1
    weight[end] = max(weight[end] - length, 0.0)
    return end


@routine
def _sweep_by_levels(position: Array, net: Array, cap: float, low: Array, high: Array) -> None:
    """Do as `_sweep_by_heaps` in linear time, for points of equal mass.

    The kinks then lie on multiples of that mass.
    """
    count, unit = len(position), abs(net[0])
    weight, level = np.zeros(2 * count + 1), count
    weight[level], left, right, low[0], high[0] = cap, level, level, 0, 0
    for k in range(1, count):
        level += 1 if net[k - 1] > (level - count) * unit else -1
        interval, low[k], high[k] = min(position[k] - position[k - 1], cap), -_FAR, _FAR
        if interval > 0:
            weight[level] += 2 * interval
            left, right = min(left, level), max(right, level)
            if interval == cap:
                for earlier in range(left, right + 1):
                    weight[earlier] = 0.0
                left, right, weight[level] = level, level, cap
            else:
                left = _trim_levels(weight, left, right, interval)
                right = _trim_levels(weight, right, left, interval)
            low[k], high[k] = (left - count) * unit, (right - count) * unit


@routine
def _net_rejected(position: Array, net: Array, cap: float, even: bool) -> Array:
    """Find R. One sweep finds the range of each R[k], and a sweep back picks from those."""
    count = len(position)
    low, high = empty(count, np.int64), empty(count, np.int64)
    if even:
        _sweep_by_levels(position, net, cap, low, high)
    else:
        _sweep_by_heaps(position, net, cap, low, high)
    rejected, value = low, int64(0)
    for k in range(count - 1, -1, -1):
        rejected[k], value = value, min(max(value, low[k]), high[k])
    return rejected


@step
def share_out(order: Array, rejected: Array, kept: Array, plan: record.Plan) -> None:
    """Give each step of R to the points of its sign at that place, and note what they keep."""
    given = 0
    for k in range(len(order)):
        point = order[k]
        sign = 1 if point < plan.rows else -1
        amount = min(max(sign * (rejected[k] - given), 0), plan.quanta[point])
        given += sign * amount
        kept[k] = plan.quanta[point] - amount
        if amount:
            record.reject(plan, point, amount)


@step
def match_in_order(
    position: Array, order: Array, kept: Array, p: float, cap: float, plan: record.Plan
) -> None:
    n, count = plan.rows, len(order)
    left = right = 0
    while True:
        while left < count and (order[left] >= n or kept[left] == 0):
            left += 1
        while right < count and (order[right] < n or kept[right] == 0):
            right += 1
        if left == count or right == count:
            break
        amount, cost = min(kept[left], kept[right]), abs(position[left] - position[right])
        cost = power(cost, p)
        kept[left] -= amount
        kept[right] -= amount
        if cost < cap:
            record.move(plan, order[left], order[right] - n, amount, cost)
        else:
            record.reject(plan, order[left], amount)
            record.reject(plan, order[right], amount)
    for k in range(count):  # Left over only where rounding swallowed an interval.
        if kept[k]:
            record.reject(plan, order[k], kept[k])


@inline
def allowed_height(height: float, change: int, cap: float) -> float:
    """The nearest allowed height at a place where the net rejected mass has this `change`."""
    if change > 0:
        return cap
    if change < 0:
        return 0.0
    return min(max(height, 0.0), cap)


@routine
def _potentials(
    position: Array, order: Array, net: Array, rejected: Array, cap: float, plan: record.Plan
) -> None:
    """A 1-Lipschitz height of range `cap` that falls along every flow: f on rows, -g on columns.

    A sweep finds the interval open to each height, and a sweep back picks from them.
    """
    count = len(order)
    low, high = empty(count, np.float64), empty(count, np.float64)
    floor, ceiling = 0.0, cap
    for k in range(count):
        change = rejected[k] - (rejected[k - 1] if k else 0)
        low[k], high[k] = allowed_height(floor, change, cap), allowed_height(ceiling, change, cap)
        interval, flow = position[min(k + 1, count - 1)] - position[k], net[k] - rejected[k]
        floor = low[k] + (interval if flow < 0 else -interval)
        ceiling = high[k] + (-interval if flow > 0 else interval)
    height = low[count - 1]
    for k in range(count - 1, -1, -1):
        interval, flow = position[min(k + 1, count - 1)] - position[k], net[k] - rejected[k]
        height = min(max(height + np.sign(flow) * interval, low[k]), high[k])
        plan.potential[order[k]] = height if order[k] < plan.rows else -height


@kernel
def pack(bits: Array, keys: Array) -> None:
    """Make keys that sort like the float32 numbers with these `bits`, and end in the index."""
    for b in range(len(bits)):
        for k in range(bits.shape[1]):
            word = int64(bits[b, k])
            keys[b, k] = (word if word >= 0 else -(word & 0x7FFFFFFF)) << 32 | k


@kernel
def solve_sorted(
    points: Array, orders: Array, n: int, quanta: Array, pairs: Array, real: Array, summary: Array
) -> None:
    """Solve a batch. `points` is (B, n + m) with the rows first, and `orders` sorts it."""
    count = points.shape[1]
    position, net, kept = empty(count, np.float64), empty(count, np.int64), empty(count, np.int64)
    for b in range(len(points)):
        order, running, even = orders[b], 0, True
        for k in range(count):
            running += quanta[b, order[k]] if order[k] < n else -quanta[b, order[k]]
            position[k], net[k] = points[b, order[k]], running
            even &= quanta[b, k] == quanta[b, 0]
        span = position[-1] - position[0]
        while summary[b, record.PENDING]:
            plan = record.open_plan(pairs[b], real[b], summary[b], quanta[b], n)
            cap = min(summary[b, record.WORKING_CAP], 2 * span if span else 1.0)
            rejected = (
                _net_rejected(position, net, cap, even) if cap <= span else np.zeros_like(net)
            )
            share_out(order, rejected, kept, plan)
            match_in_order(position, order, kept, 1.0, cap, plan)
            _potentials(position, order, net, rejected, cap, plan)
            record.close_plan(plan, cap)

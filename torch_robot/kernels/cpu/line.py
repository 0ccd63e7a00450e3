"""Exact capped transport on the line with cost |x - y|, in O(n log n).

Merge the clouds in order, with rows as positive mass and columns as negative. Let S[k] be the
net mass up to point k and R[k] the net mass rejected up to it, so that S[k] - R[k] crosses the gap
after k. The plan minimises  sum gap[k] |S[k] - R[k]| + cap / 2 * sum |R[k] - R[k - 1]|.

Invariant: the least cost up to k is convex and piecewise linear in R[k], and the weights of its
kinks add up to the cap. A gap adds a kink at S[k], and trims its own length from both ends.
"""

import numpy as np
from numba import int64

from torch_robot.kernels.cpu import heap
from torch_robot.kernels.cpu.arrays import empty
from torch_robot.kernels.cpu.jit import Array, inline, kernel, routine, step
from torch_robot.kernels.cpu.plan import (
    PENDING,
    WORKING_CAP,
    Plan,
    close_plan,
    move,
    open_plan,
    reject,
)

_FAR = np.iinfo(np.int64).max


@inline
def power(distance: float, p: float) -> float:
    return distance if p == 1 else distance * distance if p == 2 else distance**p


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
def _net_rejected(position: Array, net: Array, cap: float) -> Array:
    """R, from a sweep that finds the interval each R[k] keeps to, and a sweep back."""
    count = len(position)
    low, high = empty(count, np.int64), empty(count, np.int64)
    keys, items = empty((2, count), np.int64), empty((2, count), np.int32)
    weight = empty(count, np.float64)
    left = right = int64(0)
    for k in range(count):
        gap = min(position[k] - position[k - 1], cap) if k else cap
        kink = net[k - 1] if k else 0
        low[k], high[k] = -_FAR, _FAR
        if gap == 0:
            continue
        if gap == cap:  # Nothing crosses, so earlier kinks no longer matter.
            left = right = int64(0)
        weight[k] = cap if gap == cap else 2 * gap
        left = heap.push(keys[0], items[0], left, kink, k)
        right = heap.push(keys[1], items[1], right, -kink, k)
        if gap == cap:
            low[k] = high[k] = kink
        else:
            left, low[k] = _trim(keys[0], items[0], left, weight, gap)
            right, negated = _trim(keys[1], items[1], right, weight, gap)
            high[k] = -negated
    rejected, value = low, int64(0)
    for k in range(count - 1, -1, -1):
        rejected[k], value = value, min(max(value, low[k]), high[k])
    return rejected


@step
def share_out(order: Array, rejected: Array, kept: Array, plan: Plan) -> None:
    """Give each step of R to the points of its sign at that place, and note what they keep."""
    given = 0
    for k in range(len(order)):
        point = order[k]
        sign = 1 if point < plan.rows else -1
        amount = min(max(sign * (rejected[k] - given), 0), plan.units[point])
        given += sign * amount
        kept[k] = plan.units[point] - amount
        if amount:
            reject(plan, point, amount)


@step
def match_in_order(
    position: Array, order: Array, kept: Array, p: float, cap: float, plan: Plan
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
            move(plan, order[left], order[right] - n, amount, cost)
        else:
            reject(plan, order[left], amount)
            reject(plan, order[right], amount)
    for k in range(count):  # Left over only where rounding swallowed a gap.
        if kept[k]:
            reject(plan, order[k], kept[k])


@routine
def _potentials(
    position: Array, order: Array, net: Array, rejected: Array, cap: float, plan: Plan
) -> None:
    """A 1-Lipschitz height of range `cap` that falls along every flow: f on rows, -g on columns.

    A sweep finds the interval open to each height, and a sweep back picks from them.
    """
    count = len(order)
    low, high = empty(count, np.float64), empty(count, np.float64)
    floor, ceiling = 0.0, cap
    for k in range(count):
        change = rejected[k] - (rejected[k - 1] if k else 0)
        low[k] = cap if change > 0 else 0.0 if change < 0 else min(max(floor, 0.0), cap)
        high[k] = cap if change > 0 else 0.0 if change < 0 else min(max(ceiling, 0.0), cap)
        gap, flow = position[min(k + 1, count - 1)] - position[k], net[k] - rejected[k]
        floor = low[k] + (gap if flow < 0 else -gap)
        ceiling = high[k] + (-gap if flow > 0 else gap)
    height = low[count - 1]
    for k in range(count - 1, -1, -1):
        gap, flow = position[min(k + 1, count - 1)] - position[k], net[k] - rejected[k]
        height = min(max(height + np.sign(flow) * gap, low[k]), high[k])
        plan.potential[order[k]] = height if order[k] < plan.rows else -height


@kernel
def pack(bits: Array, keys: Array) -> None:
    """Keys in the order of the float32 numbers with these `bits` (B, N), ending in the index."""
    for b in range(len(bits)):
        for k in range(bits.shape[1]):
            word = int64(bits[b, k])
            keys[b, k] = (word if word >= 0 else -(word & 0x7FFFFFFF)) << 32 | k


@kernel
def solve_sorted(
    points: Array, orders: Array, n: int, units: Array, pairs: Array, real: Array, summary: Array
) -> None:
    """Solve a batch. `points` is (B, n + m) with the rows first, and `orders` sorts it."""
    count = points.shape[1]
    position, net, kept = empty(count, np.float64), empty(count, np.int64), empty(count, np.int64)
    for b in range(len(points)):
        order, running = orders[b], 0
        for k in range(count):
            running += units[b, order[k]] if order[k] < n else -units[b, order[k]]
            position[k], net[k] = points[b, order[k]], running
        span = position[-1] - position[0]
        while summary[b, PENDING]:
            plan = open_plan(pairs[b], real[b], summary[b], units[b], n)
            cap = min(summary[b, WORKING_CAP], 2 * span if span else 1.0)
            rejected = _net_rejected(position, net, cap) if cap <= span else np.zeros_like(net)
            share_out(order, rejected, kept, plan)
            match_in_order(position, order, kept, 1.0, cap, plan)
            _potentials(position, order, net, rejected, cap, plan)
            close_plan(plan, cap)

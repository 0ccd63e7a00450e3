"""Each point's best partners among a cloud in few dimensions, found through a k-d tree.

A cloud is put in an order in which every aligned block of 2 ** h points is a cell of the tree. So
the tree needs no links, and the centroids of groups of four are again in that order. Node t has the
children 2t and 2t + 1, and a leaf is one vector of points.

A node is skipped if no point in it can have a low enough `cost - potential`. Its box and its
highest potential give one bound. Potentials slope, as much as costs do, so a plane above them and
the tangent under a convex cost give another, whose error is of second order.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry.best import Best, offer
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.jit import inline, kernel, step
from torch_robot.kernels.cpu.support.powers import power
from torch_robot.kernels.cpu.support.simd import LANES

# A node is (CENTRE, HALF_WIDTH, SLOPE) for each axis, and then the heights (HIGHEST, PLANE).
CENTRE, HALF_WIDTH, SLOPE = range(3)
HIGHEST, PLANE = range(2)
_FIT_POINTS, _FIT_SWEEPS = 128, 3
# Points are searched for in runs, so that the result does not depend on the threads.
RUN = 128


class Tree(NamedTuple):
    axes: Array  # (D, M), padded to whole vectors with the last point.
    potential: Array  # (M,), padded with -inf.
    nodes: Array  # (2 * leaves, D + 1, 3)


@step
def _select(points: Array, order: Array, start: int, stop: int, split: int) -> None:
    """Rearrange `start:stop` so that those before `split` are lowest on the widest axis."""
    axis, widest = 0, -1.0
    for d in range(points.shape[1]):
        low = high = points[start, d]
        for k in range(start, stop):
            low, high = min(low, points[k, d]), max(high, points[k, d])
        axis, widest = (d, high - low) if high - low > widest else (axis, widest)
    low, high = start, stop - 1
    while low < high:
        first, middle, last = points[low, axis], points[(low + high) >> 1, axis], points[high, axis]
        pivot, left, right = max(min(first, middle), min(max(first, middle), last)), low, high
        while left <= right:
            while points[left, axis] < pivot:
                left += 1
            while points[right, axis] > pivot:
                right -= 1
            if left <= right:
                order[left], order[right] = order[right], order[left]
                for d in range(points.shape[1]):
                    points[left, d], points[right, d] = points[right, d], points[left, d]
                left, right = left + 1, right - 1
        low, high = (left if right < split else low), (right if split < left else high)


@kernel
def arrange(points: Array, order: Array) -> None:
    """Put `points` (N, D) in the tree's order, and `order` (N,) along with them."""
    size = 2
    while 2 * size < len(points):
        size *= 2
    while size >= 2:
        for start in range(0, len(points) - size, 2 * size):
            _select(points, order, start, min(start + 2 * size, len(points)), start + size)
        size //= 2


@step
def _fit(tree: Tree, node: Array, start: int, stop: int, rest: Array) -> None:
    """Describe the points `start:stop`. Any slope is valid, and a few sweeps make a good one."""
    dim, stride = len(tree.axes), max((stop - start) // _FIT_POINTS, 1)
    count = min((stop - start) // stride, len(rest))
    for k in range(count):
        rest[k] = tree.potential[start + k * stride]
    for d in range(dim):
        low = high = tree.axes[d, start]
        for j in range(start, stop):
            low, high = min(low, tree.axes[d, j]), max(high, tree.axes[d, j])
        node[d, CENTRE], node[d, HALF_WIDTH], node[d, SLOPE] = (low + high) / 2, (high - low) / 2, 0
    for turn in range(_FIT_SWEEPS * dim):
        axis, d = tree.axes[turn % dim, start:], turn % dim
        mean = level = square = product = 0.0
        for k in range(count):
            mean, level = mean + axis[k * stride], level + rest[k]
        for k in range(count):
            offset = axis[k * stride] - mean / count
            square, product = square + offset**2, product + offset * (rest[k] - level / count)
        change = product / square if square > 0 else 0.0
        node[d, SLOPE] += change
        for k in range(count):
            rest[k] -= change * (axis[k * stride] - node[d, CENTRE])
    highest = plane = -np.inf
    for j in range(start, stop):
        height = tree.potential[j]
        highest = max(highest, height)
        for d in range(dim):
            height -= node[d, SLOPE] * (tree.axes[d, j] - node[d, CENTRE])
        plane = max(plane, height)
    node[dim, HIGHEST], node[dim, PLANE] = highest, plane


@kernel
def describe(tree: Tree, size: int, first: int, last: int) -> None:
    """Fill in the nodes `first:last`, for a cloud of `size` points and its potentials."""
    leaves, rest = len(tree.nodes) // 2, empty(_FIT_POINTS, np.float64)
    for t in range(first, last):
        leaf, width = max(t, 1), LANES
        while leaf < leaves:
            leaf, width = 2 * leaf, 2 * width
        start = (leaf - leaves) * LANES
        if start < size:
            _fit(tree, tree.nodes[t], start, min(start + width, size), rest)
        else:
            tree.nodes[t, -1, HIGHEST] = -np.inf


@inline
def _cost(total: float, norm: int, p: float) -> float:
    """From the sum over the axes."""
    return power(total, p / norm)


@inline
def _bound(point: Array, node: Array, norm: int, p: float, enough: float) -> float:
    """No point of the node has a lower `cost - potential`."""
    dim, outside, total = len(point), 0.0, 0.0
    for d in range(dim):
        difference = abs(node[d, CENTRE] - point[d])
        beyond = max(difference - node[d, HALF_WIDTH], 0.0)
        outside += beyond * beyond if norm == 2 else beyond
        total += difference * difference if norm == 2 else difference
    by_box = _cost(outside, norm, p) - node[dim, HIGHEST]
    if by_box >= enough or p < 1 or total == 0:
        return by_box
    cost = _cost(total, norm, p)
    by_plane, scale = cost - node[dim, PLANE], p * cost / total
    for d in range(dim):
        difference = node[d, CENTRE] - point[d]
        tangent = scale * (difference if norm == 2 else np.sign(difference))
        by_plane -= abs(tangent - node[d, SLOPE]) * node[d, HALF_WIDTH]
    # The second term allows for rounding in the plane's sums.
    by_plane -= 2.0**-48 * (cost + abs(node[dim, PLANE]))
    return by_plane if by_plane > by_box else by_box


@inline
def _visit(point: Array, tree: Tree, start: int, norm: int, p: float, best: Best, i: int) -> None:
    zero = total = simd.splat(0, point)
    for d in range(len(point)):
        difference = simd.splat(point[d], point) - simd.load(tree.axes[d], start)
        total = total + (
            difference * difference if norm == 2 else simd.maximum(difference, zero - difference)
        )
    room = simd.load(tree.potential, start) + simd.splat(best.worst[i], point)
    if p == norm:
        reach = room
    elif 2 * p == norm or 4 * p == norm:
        reach = room * simd.maximum(room, zero - room)
        reach = reach if 2 * p == norm else reach * simd.maximum(reach, zero - reach)
    else:
        reach = simd.splat(max(simd.highest(room), 0.0) ** (norm / p), point)
    lanes = simd.lanes_at_most(total, reach)
    while lanes:
        lane = simd.first_lane(lanes)
        lanes &= lanes - 1
        known = False
        for k in range(best.partner.shape[1]):
            known |= best.partner[i, k] == start + lane
        if not known:
            cost = _cost(simd.lane(total, lane), norm, p)
            offer(best, i, start + lane, cost, cost - tree.potential[start + lane])


@inline
def _try(point: Array, tree: Tree, norm: int, p: float, j: int, best: Best, i: int) -> None:
    total = 0.0
    for d in range(len(point)):
        difference = point[d] - tree.axes[d, j]
        total += difference * difference if norm == 2 else abs(difference)
    cost = _cost(total, norm, p)
    offer(best, i, j, cost, cost - tree.potential[j])


@kernel
def search(
    points: Array, tree: Tree, norm: int, p: float, slack: float, best: Best, start: int, stop: int
) -> None:
    """Offer `best` partners for the runs `start:stop` of `points`, if they gain at least `slack`.

    The first of a point's values is then lowered to a bound on all that were passed over.
    """
    leaves, stack, bounds = len(tree.nodes) // 2, empty(64, np.int64), empty(64, np.float64)
    for i in range(start * RUN, min(stop * RUN, len(points))):
        point, depth, floor = points[i], int64(1), np.inf
        # The last point's partners are nearly as good, and spare most of the tree.
        for k in range(best.partner.shape[1] if i % RUN else 0):
            if best.partner[i - 1, k] >= 0:
                _try(point, tree, norm, p, best.partner[i - 1, k], best, i)
        stack[0], bounds[0] = 1, _bound(point, tree.nodes[1], norm, p, best.worst[i])
        while depth:
            depth -= 1
            t, enough = stack[depth], best.worst[i] - slack
            if bounds[depth] >= enough:
                floor = min(floor, bounds[depth])
            elif t >= leaves:
                _visit(point, tree, (t - leaves) * LANES, norm, p, best, i)
            else:
                left = _bound(point, tree.nodes[2 * t], norm, p, enough)
                right = _bound(point, tree.nodes[2 * t + 1], norm, p, enough)
                stack[depth], bounds[depth] = 2 * t + (left <= right), max(left, right)
                stack[depth + 1], bounds[depth + 1] = 2 * t + (left > right), min(left, right)
                depth += 2
        best.value[i, 0] = min(best.value[i, 0], floor)

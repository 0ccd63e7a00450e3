"""Each point's best partners among a cloud in few dimensions, found through a k-d tree.

A cloud is put in an order in which every aligned block of 2 ** h points is a cell of the tree. So
the tree needs no links, and the centroids of groups of four are again in that order. The search
uses only every fifth level: a leaf is one vector of points, and a node has one vector of children.

A node is skipped if no point in it can have a low enough `cost - potential`. Its box and its
highest potential give one bound. Potentials slope, as much as costs do, so a plane above them and
the tangent under a convex cost give another, whose error is of second order.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import boolean, int64

from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry.best import Best, offer
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.jit import inline, kernel, step
from torch_robot.kernels.cpu.support.powers import power, power_of_lanes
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
    nodes: Array  # (G, D + 1, 3, LANES): groups of siblings, level by level from the leaves up.
    first: Array  # (levels + 1,): the first group of each level, and then G.


def blank_tree(cloud: Array, potential: Array) -> Tree:
    """Allocate the tree of a `cloud` (M, D) that is in tree order, for `describe` to fill in."""
    (size, dim), first = cloud.shape, [0]
    count = -(-size // LANES)
    axes, padded = np.empty((dim, count * LANES), cloud.dtype), np.full(count * LANES, -np.inf)
    axes[:, :size], axes[:, size:], padded[:size] = cloud.T, cloud[-1, :, None], potential
    while count > 1 or len(first) == 1:
        count = -(-count // LANES)
        first.append(first[-1] + count)
    return Tree(axes, padded, np.zeros((first[-1], dim + 1, 3, LANES)), np.array(first))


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
        if right < split:
            low = left
        if split < left:
            high = right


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
    """Fit a node's box and plane to the points `start:stop`.

    Any slope is valid, and a few sweeps make a good one.
    """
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
    rest = empty(_FIT_POINTS, np.float64)
    for t in range(first, last):
        level, width, node = 0, LANES, tree.nodes[t // LANES, :, :, t % LANES]
        while tree.first[level + 1] <= t // LANES:
            level, width = level + 1, width * LANES
        start = (t - tree.first[level] * LANES) * width
        if start < size:
            _fit(tree, node, start, min(start + width, size), rest)
        else:
            node[-1, HIGHEST] = -np.inf


@inline
def _cost(total: float, norm: int, p: float) -> float:
    """Turn the `total` over the axes into a cost."""
    return power(total, p / norm)


@inline
def _bounds(point: Array, group: Array, norm: int, p: float) -> Any:
    """For each node of a group, a lower bound on `cost - potential` over its points."""
    dim, one = len(point), simd.splat(1, group)
    zero = outside = total = simd.splat(0, group)
    for d in range(dim):
        distance = simd.absolute(simd.load(group[d, CENTRE], 0) - simd.splat(point[d], group))
        beyond = simd.maximum(distance - simd.load(group[d, HALF_WIDTH], 0), zero)
        outside = outside + (beyond * beyond if norm == 2 else beyond)
        total = total + (distance * distance if norm == 2 else distance)
    by_box = power_of_lanes(outside, p / norm) - simd.load(group[dim, HIGHEST], 0)
    if p < 1:
        return by_box
    cost, plane = power_of_lanes(total, p / norm), simd.load(group[dim, PLANE], 0)
    scale = simd.splat(p, group) * cost / total
    # The last term allows for rounding in the plane's sums.
    by_plane = cost - plane - simd.splat(2.0**-48, group) * (cost + simd.absolute(plane))
    for d in range(dim):
        difference = simd.load(group[d, CENTRE], 0) - simd.splat(point[d], group)
        direction = difference if norm == 2 else simd.where_less(difference, zero, zero - one, one)
        tilt = simd.absolute(scale * direction - simd.load(group[d, SLOPE], 0))
        by_plane = by_plane - tilt * simd.load(group[d, HALF_WIDTH], 0)
    # This gives the bound of the box if that of the plane is NaN.
    return simd.maximum(by_plane, by_box)


@inline
def _visit(point: Array, tree: Tree, start: int, norm: int, p: float, best: Best, i: int) -> None:
    total = simd.splat(0, point)
    for d in range(len(point)):
        difference = simd.splat(point[d], point) - simd.load(tree.axes[d], start)
        total = total + (difference * difference if norm == 2 else simd.absolute(difference))
    room = simd.load(tree.potential, start) + simd.splat(best.worst[i], point)
    if 2 * p == norm:  # This saves a square root.
        lanes = simd.lanes_at_most(total, room * simd.absolute(room))
    else:
        lanes = simd.lanes_at_most(power_of_lanes(total, p / norm), room)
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
    """Offer `best` the partners that gain at least `slack`, for the runs `start:stop` of `points`.

    The first of a point's values is then lowered to a bound on all that were passed over.
    """
    # For each level on the way down: its group's number there, and the bounds of unvisited nodes.
    top = len(tree.first) - 2
    groups, bounds = empty(top + 1, np.int64), empty((top + 1, LANES), np.float64)
    for i in range(start * RUN, min(stop * RUN, len(points))):
        point, floor = points[i], np.inf
        # The last point's partners are nearly as good for this one, and rule out most of the tree.
        for k in range(best.partner.shape[1] if i % RUN else 0):
            if best.partner[i - 1, k] >= 0:
                _try(point, tree, norm, p, best.partner[i - 1, k], best, i)
        level, node, descends = top + 1, int64(0), boolean(True)
        while level <= top + descends:
            if descends:
                level -= 1
                groups[level], group = node, tree.nodes[tree.first[level] + node]
                simd.store(bounds[level], 0, _bounds(point, group, norm, p))
            unvisited = simd.load(bounds[level], 0)
            least = simd.lowest(unvisited)
            if least >= best.worst[i] - slack:
                floor, level, descends = min(floor, least), level + 1, False
            else:
                lane = simd.first_lane(simd.lanes_at_most(unvisited, simd.splat(least, bounds)))
                bounds[level, lane] = np.inf
                node, descends = groups[level] * LANES + lane, level > 0
                if not descends:
                    _visit(point, tree, node * LANES, norm, p, best, i)
        best.value[i, 0] = min(best.value[i, 0], floor)

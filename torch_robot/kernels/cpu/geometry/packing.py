"""Packing the problems of a batch: padding is dropped, and equal points are merged into one.

A packed problem has sizes of its own, which are in its summary, and fills the front of its arrays.
It is transposed if that makes it much taller, as the solvers prefer. `place` (B, N + M) has each
point's number in its packed problem, or -1 for padding.
"""

import numpy as np
from numba import int64

from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry.distances import pick
from torch_robot.kernels.cpu.support import record
from torch_robot.kernels.cpu.support.arrays import empty, leading
from torch_robot.kernels.cpu.support.jit import inline, kernel, step
from torch_robot.kernels.cpu.support.record import COLUMNS, COUNT, MASS, POTENTIAL, REJECTED, ROWS

WIDE = 2  # A problem is transposed if it has over this many times as many columns as rows.
_MAX_PAIR_FRACTION = 0.6  # Merge only if at most this fraction of the pairs remains.
_MAX_PAIR_FRACTION_OF_ASSIGNMENT = 0.15  # An assignment has quicker solvers, which merging loses.


@step
def _number(group: Array, quanta: Array, place: Array, scratch: Array) -> int:
    """Number the groups of one side that have mass, and count them.

    If there are no groups, each point is a group of its own.
    """
    count = 0
    for point in range(len(quanta)):
        scratch[point] = -1
    for point in range(len(quanta)):
        own = group[point] if len(group) else point
        if quanta[point] and scratch[own] < 0:
            scratch[own], count = count, count + 1
        place[point] = scratch[own] if quanta[point] else -1
    return count


@inline
def _are_equal(quanta: Array) -> bool:
    """Whether all points have the same mass, apart from the padding."""
    least, most = np.iinfo(np.int64).max, 0
    for mass in quanta:
        least, most = (min(least, mass) if mass else least), max(most, mass)
    return least == most


@kernel
def place_points(
    groups: Array, n: int, quanta: Array, place: Array, packed: Array, summary: Array, even: Array
) -> None:
    """Fill in `place`, the `packed` quanta, the sizes, and which problems are assignments.

    Equal points of a side have the same number in `groups`, which is (B, N + M) or (B, 0).
    """
    scratch = empty(quanta.shape[1], np.int64)
    for k in range(len(quanta)):
        of_x, of_y, none = (quanta[k, :n], place[k, :n]), (quanta[k, n:], place[k, n:]), scratch[:0]
        rows, columns = _number(none, *of_x, scratch), _number(none, *of_y, scratch)
        if groups.shape[1]:
            assignment = rows == columns and _are_equal(quanta[k])
            most = _MAX_PAIR_FRACTION_OF_ASSIGNMENT if assignment else _MAX_PAIR_FRACTION
            most *= rows * columns
            for x_groups, y_groups in ((groups[k, :n], groups[k, n:]), (none, none)):
                rows, columns = _number(x_groups, *of_x, scratch), _number(y_groups, *of_y, scratch)
                if rows * columns <= most:
                    break
        flipped = columns > WIDE * rows
        first_x, first_y = (columns, 0) if flipped else (0, rows)
        for point in range(quanta.shape[1]):
            if place[k, point] >= 0:
                place[k, point] += first_x if point < n else first_y
                packed[k, place[k, point]] += quanta[k, point]
        summary[k, ROWS], summary[k, COLUMNS] = (columns, rows) if flipped else (rows, columns)
        even[k] = rows == columns and _are_equal(packed[k])


@inline
def _list_members(place: Array, first: Array, following: Array) -> None:
    """Link the points of each place, from `first[place]` through `following`, up to a -1."""
    for point in range(len(place)):
        first[point] = -1
    for point in range(len(place) - 1, -1, -1):
        if place[point] >= 0:
            first[place[point]], following[point] = point, first[place[point]]


@kernel
def pack_costs(costs: Array, place: Array, summary: Array, out: Array) -> None:
    """Copy what the packed problems need of `costs` (B or 1, N, M) to the front of `out`."""
    n, (first, following) = costs.shape[1], empty((2, place.shape[1]), np.int64)
    for k in range(len(out)):
        _list_members(place[k], first, following)
        rows, columns, given = int(summary[k, ROWS]), int(summary[k, COLUMNS]), pick(costs, k)
        matrix, partners = leading(out[k], rows, columns), first[rows:]
        for i in range(rows):
            if first[i] < n and partners[columns - 1] - n == columns - 1:  # Padding comes last.
                source, target = given[first[i]], matrix[i]
                for j in range(columns):
                    target[j] = source[j]
            elif first[i] < n:
                for j in range(columns):
                    matrix[i, j] = given[first[i], partners[j] - n]
            else:
                for j in range(columns):
                    matrix[i, j] = given[partners[j], first[i] - n]


@inline
def _split(
    ends: tuple[int, int], flow: int, turn: Array, following: Array, left: Array, plan: record.Plan
) -> None:
    """Share a `flow` between two packed points among the given points, which are filled in turn."""
    while flow > 0:
        i, j, amount = turn[ends[0]], turn[ends[1]], flow
        for point in (i, j):  # The last point of a place also takes what rounding has added.
            amount = min(amount, left[point]) if following[point] >= 0 else amount
        record.move(plan, min(i, j), max(i, j) - plan.rows, amount, 0.0)
        flow -= amount
        for end in ends:
            left[turn[end]] -= amount
            if left[turn[end]] == 0 and following[turn[end]] >= 0:
                turn[end] = following[turn[end]]


@kernel
def unpack(
    place: Array,
    n: int,
    packed_quanta: Array,
    packed_pairs: Array,
    packed_real: Array,
    packed_summary: Array,
    quanta: Array,
    pairs: Array,
    real: Array,
    summary: Array,
) -> None:
    """Write the plans of the packed problems in terms of the points that were given.

    For example, flows of 3 and 1 from a place with two points of 2 become flows of 2, 1 and 1.
    """
    turn, following, left = empty((3, place.shape[1]), np.int64)
    for k in range(len(place)):
        plan = record.open_plan(pairs[k], real[k], summary[k], quanta[k], n)
        rows, total = int(packed_summary[k, ROWS]), 0
        for i in range(rows):
            total += packed_quanta[k, i]
        _list_members(place[k], turn, following)
        for point in range(len(left)):
            left[point] = quanta[k, point]
        for e in range(int(packed_summary[k, COUNT])):
            ends = packed_pairs[k, 0, e], rows + packed_pairs[k, 1, e]
            _split(ends, int64(packed_real[k, MASS, e] * total + 0.5), turn, following, left, plan)
        for point, own in enumerate(place[k]):
            if own >= 0:
                plan.potential[point] = packed_real[k, POTENTIAL, own]
                if packed_quanta[k, own] == quanta[k, point]:
                    plan.rejected[point] = packed_real[k, REJECTED, own]
                elif packed_real[k, REJECTED, own] and left[point] > 0:
                    record.reject(plan, point, left[point])
        for entry in range(ROWS):
            summary[k, entry] = summary[k, entry] if entry == COUNT else packed_summary[k, entry]

"""Listing the pairs under the cap without forming the cost matrix."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_robot._devices import as_array
from torch_robot._types import Array
from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.cost.samples import evenly, sample
from torch_robot.transport.problem import Problem

# Past this dimension a k-d tree visits most pairs anyway.
TREE_DIMENSION = 8
_TILE, _TREE_ROWS = 2048, 2**15
_SAMPLED_ROWS = 64
# The first list for a given mass is this many times longer than the shortest that could do. Each
# further list grows by the second factor. Without a tree, each list takes a pass over all pairs.
_GROWTH_BY_TREE, _GROWTH_BY_TILES = (4, 2), (8, 8)


class NearPairs(NamedTuple):
    row: Array
    column: Array
    cost: Array


class TooManyPairsError(Exception):
    """More pairs lie under the cap than the caller can hold."""


def has_tree(problem: Problem) -> bool:
    """Whether the near pairs can be found without visiting all the others."""
    return problem.is_metric and problem.dimension <= TREE_DIMENSION


def _some_rows(problem: Problem) -> Array:
    return cost_array(problem.restrict(evenly(problem.shape[1], _SAMPLED_ROWS), slice(None)))[0]


def _least_cap(costs: Array, mass: float, total: float) -> float:
    """A lower bound on the cap at which a mass can move.

    A point moves only if its nearest partner is under the cap.
    """
    share = min(mass / total, 1) if 0 < mass < np.inf else 1
    return float(np.sort(costs.min(1))[int(share * (len(costs) - 1))])


def _least_for_mass(problem: Problem) -> tuple[Array, float]:
    """A sample of one problem's costs, and the least share of them that its mass can need."""
    problem = problem.map(Tensor.detach)
    of_x, of_y = (float(total) for total in problem.totals(problem.like.dtype))
    mass = float(problem.required_share()) * min(of_x, of_y)
    cap = _least_cap(_some_rows(problem.transposed()), mass, of_y)
    cap = max(cap, _least_cap(costs := _some_rows(problem), mass, of_x))
    return costs.ravel(), max(int(np.count_nonzero(costs <= cap)), len(costs) / 2) / costs.size


def _growth(problem: Problem) -> tuple[int, int]:
    return _GROWTH_BY_TREE if has_tree(problem) else _GROWTH_BY_TILES


def trial_caps(problem: Problem, most_share: float) -> Iterator[float]:
    """Rising caps under which to list the pairs of one problem whose mass is given.

    The last has about `most_share` of the pairs under it, unless the first has more.
    """
    costs, share = _least_for_mass(problem)
    first, further = _growth(problem)
    share *= first
    while True:
        rank = min(int(share * len(costs)), len(costs) - 1)
        costs.partition(rank)
        if not np.isfinite(costs[rank]):
            return
        yield float(costs[rank])
        if share >= most_share:
            return
        share = min(share * further, most_share)


def estimate_share(problem: Problem) -> float:
    """An estimate of the share of pairs under the cap, in the problem that has most.

    With a given mass, the first problem stands for the batch.
    """
    if problem.mass is not None:
        return _growth(problem)[0] * _least_for_mass(problem.select(0, 1))[1]
    size = min(max(min(problem.shape[1:]) // 32, 32), 2048)
    part = sample(problem, size, by_mass=False)
    costs = cost_array(part)
    lams = as_array(problem.lam) if isinstance(problem.lam, Tensor) else [problem.lam]
    each = zip(costs, itertools.cycle(lams))
    return max(np.count_nonzero(one < 2 * np.float64(lam)) for one, lam in each) / costs[0].size


def _from_tree(problem: Problem, cap: float) -> Iterator[NearPairs]:
    from scipy.spatial import cKDTree  # Slow to import, and most problems do without.

    x, y = (as_array(points[0]).astype(np.float64) for points in problem.points)
    radius, tree = cap ** (1 / problem.p), cKDTree(y, balanced_tree=False)
    # Rows that lie together make a tight tree, and small steps let Ctrl-C through.
    order = cKDTree(x, balanced_tree=False).indices if len(x) > _TREE_ROWS else np.arange(len(x))
    for start in range(0, len(x), _TREE_ROWS):
        rows = order[start : start + _TREE_ROWS]
        part = cKDTree(x[rows], balanced_tree=False)
        found = part.sparse_distance_matrix(tree, radius, problem.norm, output_type="ndarray")
        yield NearPairs(rows[found["i"]], found["j"], found["v"] ** problem.p)


def _from_tiles(problem: Problem, cap: float) -> Iterator[NearPairs]:
    _, n, m = problem.shape
    for top in range(0, n, _TILE):
        for left in range(0, m, _TILE):
            tile = cost_array(problem.restrict(slice(top, top + _TILE), slice(left, left + _TILE)))
            row, column = np.nonzero(tile[0] <= cap)
            yield NearPairs(row + top, column + left, tile[0, row, column])


def list_pairs(problem: Problem, cap: float, limit: int) -> NearPairs:
    """All pairs of one problem that cost less than `cap`, if there are at most `limit`."""
    searchable = has_tree(problem) and max(t.abs().max().item() for t in problem.points) < 1e150
    parts, count = [], 0
    for row, column, cost in _from_tree(problem, cap) if searchable else _from_tiles(problem, cap):
        cost = cost.astype(np.float64, copy=False)
        near = cost < cap
        parts.append((row[near].astype(np.int32), column[near].astype(np.int32), cost[near]))
        count += len(parts[-1][0])
        if count > limit:
            raise TooManyPairsError
    return NearPairs(*(np.concatenate(field) for field in zip(*parts, strict=True)))

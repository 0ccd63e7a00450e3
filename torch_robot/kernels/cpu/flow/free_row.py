"""The network simplex on listed pairs with a given mass, by way of the capped problems near it.

`column_generation` describes the free row. Most columns hang from it, so a pivot that moves it is
slow, and a cold start makes one such pivot for each point that moves. If the free row may send its
mass to the root for nothing, it stays idle, and the problem is the capped one. So the cap is first
brought near the right one. That way then gets a rising price, until the free row leaves it.
"""

import numpy as np
from numba import float64

from torch_robot._types import Array
from torch_robot.kernels.cpu.flow.simplex import Tree, optimise, recompute_heights
from torch_robot.kernels.cpu.support.graph import ROUNDING, Edges
from torch_robot.kernels.cpu.support.jit import step

_SPARE_POINTS = 100  # The capped plan may move the mass of this many points too many.
_FIRST_TRIAL = 0.7  # As a share of the highest cap.
_MOST_TRIALS = 6
# The free row's price for going to the root, as shares of the cap, and how fast it rises.
_TIE_BREAK, _FIRST_PRICE, _RISE = 2.0**-30, 1 / 256, 3


@step
def _set_costs(tree: Tree, arcs: Edges, count: int, of_rows: float, of_free_row: float) -> None:
    """Change the costs of the arcs to the root."""
    root, free_row = len(tree.parent) - 1, tree.rows - 1
    for e in range(count):
        if arcs.column[e] == root:
            i = arcs.row[e]
            arcs.cost[e] = of_free_row if i == free_row else of_rows
            tree.cost[i] = arcs.cost[e] if tree.parent[i] == root else tree.cost[i]
    recompute_heights(tree)


@step
def _moved_under(tree: Tree, arcs: Edges, count: int, cap: float, budget: Array) -> float:
    """Solve under `cap`, and return the quanta that move."""
    _set_costs(tree, arcs, count, cap, float64(0))
    optimise(tree, arcs, count, ROUNDING / 2 * cap, budget)
    root, free_row, moved = len(tree.parent) - 1, tree.rows - 1, 0.0
    for node in range(root):
        if tree.parent[node] != root and node != free_row and tree.parent[node] != free_row:
            moved += tree.flow[node]
    return moved


@step
def _least_cap(
    tree: Tree, arcs: Edges, count: int, cap: float, wanted: int, budget: Array
) -> float:
    """Solve under a cap at which the `wanted` quanta or a few more move, and return that cap.

    It is infinite if they do not move under `cap`.
    """
    spare = _SPARE_POINTS * float64(wanted) / tree.rows
    low, high, trial = 0.0, np.inf, _FIRST_TRIAL * cap
    short, over, trials = wanted + spare / 2, 0.0, 0
    while True:
        excess = _moved_under(tree, arcs, count, trial, budget) - (wanted + spare / 2)
        if excess >= -spare / 2 and (excess <= spare / 2 or trials >= _MOST_TRIALS):
            return trial
        # Halving the other end's error keeps the secant from creeping up from one side.
        if excess > 0:
            high, short, over = trial, short / 2, excess
        elif trial < cap and trials <= _MOST_TRIALS:
            low, short, over = trial, -excess, over / 2
        else:
            return np.inf
        trials += 1
        trial = min(high, cap)
        if high < np.inf and trials < _MOST_TRIALS:
            trial = low + (high - low) * short / (short + over)


@step
def solve(tree: Tree, arcs: Edges, count: int, cap: float, wanted: int, budget: Array) -> bool:
    """Move the `wanted` quanta at the least cost. False if they do not move under `cap`."""
    least, root = _least_cap(tree, arcs, count, cap, wanted, budget), len(tree.parent) - 1
    if least == np.inf:
        return False
    # The first price only breaks ties. Each further one drives out some of the surplus.
    price = _TIE_BREAK * cap
    while tree.parent[tree.rows - 1] == root and price < 2 * _RISE * cap:
        _set_costs(tree, arcs, count, least, price)
        optimise(tree, arcs, count, ROUNDING / 2 * cap, budget)
        price = max(_RISE * price, _FIRST_PRICE * least)
    return True

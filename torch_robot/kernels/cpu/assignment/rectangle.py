"""One-to-one matching in a rectangle, by the shortest paths of `dense_paths`.

Every row of the short side takes a column, at the cap if at nothing less. Columns start at a
potential of zero and only fall once they are taken, so those left over are rightly the most
expensive.
"""

import numpy as np
from numba import int64

from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment import dense_paths
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.detail import TOO_FINE, is_sharp
from torch_robot.kernels.cpu.support.jit import kernel, step
from torch_robot.kernels.cpu.support.scans import transpose

# The match of a row with no cost under the cap.
_HOPELESS = -2


@step
def _start(matrix: Array, cap: float, state: dense_paths.State) -> int:
    """Match the rows whose best column is free. Returns the count of those left to search for."""
    columns, left = matrix.shape[1], 0
    dense_paths.free_all(state)
    for j in range(len(state.g)):
        state.open_g[j] = state.g[j] = 0.0 if j < columns else -np.inf
    for i in range(len(matrix)):
        least = state.f[i] = dense_paths.least_of(matrix[i], cap, state)
        state.size[i], best = abs(least), dense_paths.nearest(state, least)
        if least >= cap:
            state.match[i], state.size[i] = _HOPELESS, 0.0
        elif state.owner[best] < 0:
            state.owner[best], state.match[i] = i, best
            dense_paths.take(state, best)
        else:
            left += 1
    return left


@step
def _solve(matrix: Array, cap: float, state: dense_paths.State, budget: Array) -> bool:
    """False if the paths grew long, found no way, or rounded away the costs' detail."""
    patience = dense_paths.PATIENCE if len(matrix) > dense_paths.SHORT_ROW else np.inf
    if not dense_paths.assign(matrix, cap, _start(matrix, cap, state), patience, state, budget):
        return False
    for i in range(len(matrix)):
        if state.match[i] >= 0:
            state.size[i] = max(state.size[i], abs(state.f[i]))
            if 0 < abs(matrix[i, state.match[i]]) < TOO_FINE * state.size[i]:
                return False
        state.reached[i] = max(state.match[i], 0)
    return is_sharp(matrix, cap, state.reached[: len(matrix)], state.size)


@kernel
def match_batch(costs: Array, cap: float, out: Array, solved: Array, budget: Array) -> None:
    """From `costs` (B, N, M), write matched rows' columns to `out` (B, N), where `solved` (B,)."""
    _, n, m = costs.shape
    state, flipped = dense_paths.new_state(max(n, m)), empty((m * (n > m), n), costs.dtype)
    for k in range(len(costs)):
        if n > m:
            transpose(costs[k], flipped, int64(0), m)
        matrix = flipped if n > m else costs[k]
        solved[k] = _solve(matrix, cap, state, budget[k])
        for i in range(len(matrix) if solved[k] else 0):
            j = state.match[i]
            if j >= 0 and matrix[i, j] < cap:
                out[k, j if n > m else i] = i if n > m else j

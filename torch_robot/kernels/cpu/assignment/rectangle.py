"""One-to-one matching in a rectangle, by the shortest paths of `dense_paths`.

Every row of the short side takes a column, at the cap if at nothing less. Columns start at a
potential of zero and only fall once they are taken, so those left over are rightly the most
expensive.
"""

import numpy as np
from numba import int64

from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment import dense_paths
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.arrays import empty
from torch_robot.kernels.cpu.support.detail import TOO_FINE, is_sharp
from torch_robot.kernels.cpu.support.jit import kernel, step
from torch_robot.kernels.cpu.support.scans import transpose
from torch_robot.kernels.cpu.support.simd import LANES

# The match of a row with no cost under the cap.
_HOPELESS = -2
UNSOLVED = -2


@step
def _start(matrix: Array, cap: float, state: dense_paths.State) -> int:
    """Match the rows whose best column is free. Returns the count of those left to search for."""
    columns, left = matrix.shape[1], 0
    dense_paths.free_all(state)
    for j in range(len(state.g)):
        state.open_g[j] = state.g[j] = 0.0 if j < columns else -np.inf
    for i in range(len(matrix)):
        least = state.f[i] = dense_paths.least_of(matrix[i], cap, state)
        state.size[i] = abs(least)
        if least >= cap:
            state.match[i], state.size[i] = _HOPELESS, 0.0
        elif not dense_paths.take_best(i, least, state):
            left += 1
    return left


@step
def _solve(matrix: Array, cap: float, state: dense_paths.State, budget: Array) -> bool:
    """Match all rows.

    False if paths grew long, none was found, or rounding hid the costs' detail.
    """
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


@step
def _least_of_columns(matrix: Array, least: Array) -> bool:
    """Write each column's least cost to `least`. False if a cost is NaN or minus infinity."""
    lowest, valid = simd.splat(-np.inf, matrix), -1
    for start in range(0, len(least), LANES):
        simd.store(least, start, simd.splat(np.inf, matrix))
    for top in range(0, len(matrix), LANES):
        for start in range(0, matrix.shape[1], LANES):
            so_far = simd.load(least, start)
            for i in range(top, min(top + LANES, len(matrix))):
                costs = simd.load_tail(matrix[i], start, np.inf)
                so_far, valid = simd.minimum(costs, so_far), valid & simd.lanes_below(lowest, costs)
            simd.store(least, start, so_far)
    return simd.count_lanes(valid) == LANES


@kernel
def match_batch(costs: Array, cap: float, out: Array, budget: Array) -> bool:
    """From `costs` (B, N, M), write each row's column or -1 to `out` (B, N).

    A problem that is invalid or needs more care gets `UNSOLVED` instead. True if there is none.
    """
    (_, n, m), all_solved = costs.shape, True
    state, flipped = dense_paths.new_state(max(n, m)), empty((m * (n > m), n), costs.dtype)
    least = empty(-(-m // LANES) * LANES, costs.dtype)
    for k in range(len(costs)):
        matrix, solved = costs[k], _least_of_columns(costs[k], least)
        if n > m:
            width = m
            while width > 1 and least[width - 1] >= cap:  # Such columns are padding.
                width -= 1
            transpose(matrix, flipped, int64(0), width)
            matrix = flipped[:width]
        solved = solved and _solve(matrix, cap, state, budget)
        for i in range(n):
            out[k, i] = -1 if solved else UNSOLVED
        for i in range(len(matrix) if solved else 0):
            j = state.match[i]
            if j >= 0 and matrix[i, j] < cap:
                row, column = (j, i) if n > m else (i, j)
                out[k, row] = column
        all_solved &= solved
    return all_solved

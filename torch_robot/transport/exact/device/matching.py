"""`match` on the device of its costs, in double precision.

Shortest paths serve matrices with a short side, and the auction serves the others.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import as_array, download
from torch_robot.kernels.cpu.support.detail import TOO_FINE
from torch_robot.transport.checks import self_test
from torch_robot.transport.cost import torch_matrix
from torch_robot.transport.exact.device.auction import UnfinishedError, default_budget
from torch_robot.transport.exact.matrix.rectangular import match_arrays
from torch_robot.transport.problem import Problem

_GAP = 2.0**-46  # The auction runs until what is left of its gap is rounding.
_BUDGET_FACTOR = 16  # That takes more phases than the gap of a loss does.


def _scaled(matrix: Tensor, limit: float) -> tuple[Tensor, Tensor]:
    """Costs (B, N, M) under one in size, or infinite where forbidden, and caps (B,) to match."""
    costs = matrix.double()
    allowed = (costs < limit) & (costs > -math.inf)
    largest = costs.where(allowed, 0).abs_().amax((1, 2))
    # Multiplying by a power of two changes no digit.
    factor = (-1 - largest.where(largest > 0, 1).log2().floor()).clamp_(-1000, 1000).exp2_()
    costs = (costs * factor[:, None, None]).masked_fill_(~allowed, math.inf)
    # One more match is worth more than any chain of exchanges can cost. If only padding is
    # forbidden, any free row can take any free column, and no chain is needed.
    complete = allowed.sum((1, 2)) == allowed.any(1).sum(1) * allowed.any(2).sum(1)
    worth = torch.where(complete, 2, 2 * (costs.shape[1] + 1)) * (largest * factor).clamp_(min=1)
    return costs, worth.minimum(limit * factor)


def _match_short_side(matrix: Tensor, limit: float, by_paths: bool) -> tuple[Tensor, Tensor]:
    """For N <= M: the row (B, M) of each column or -1, and whether that is exact (B,)."""
    from torch_robot.kernels.gpu import auction, shortest_paths

    (costs, caps), (_, n, m) = _scaled(matrix, limit), matrix.shape
    finished: Tensor | bool
    if by_paths:
        rows, finished = shortest_paths.match_columns(costs, caps), True
    else:
        found = auction.on_matrices(costs, caps, _GAP, _BUDGET_FACTOR * default_budget(m))
        rows = found.rows
        finished = found.gap <= _GAP * found.typical + 4 * (n + m) * found.least_tolerance
    # Beside huge costs that stand for forbidden pairs, the small ones may have been rounded away.
    paid = costs.gather(1, rows.clamp(min=0)[:, None])[:, 0].abs_()
    finest = paid.where((rows >= 0) & (paid > 0), math.inf).amin(1)
    return rows, (finest >= TOO_FINE * caps.clamp(min=1)) & finished


def _match(matrix: Tensor, limit: float, by_paths: bool) -> tuple[Tensor, Tensor]:
    batch, n, m = matrix.shape
    if n >= m:
        return _match_short_side(matrix.mT, limit, by_paths)
    rows, exact = _match_short_side(matrix, limit, by_paths)
    columns = torch.arange(m, device=rows.device).expand_as(rows)
    # Unmatched columns go to one more row, which is dropped.
    spare = rows.new_full((batch, n + 1), -1).scatter_(1, rows.where(rows >= 0, n), columns)
    return spare[:, :n].contiguous(), exact


def _check(problem: Problem, by_paths: bool) -> None:
    matrix = torch_matrix.pairwise(problem.restrict(slice(0, 20), slice(None)))
    found = _match(matrix, 0.9, by_paths)[0]
    np.testing.assert_array_equal(as_array(found), match_arrays(as_array(matrix), 0.9))


def _check_paths(problem: Problem) -> None:
    _check(problem, by_paths=True)


def _check_auction(problem: Problem) -> None:
    _check(problem, by_paths=False)


def match_on_device(matrix: Tensor, limit: float, by_paths: bool, validate: bool) -> Tensor:
    """Shapes: (B, N, M) -> (B, N). Only `validate` reads from the device.

    It raises `UnfinishedError` for costs that are invalid or that need the CPU's care.
    """
    like = Problem((0, 0, 0), limit, matrix=matrix.new_empty(0, dtype=torch.float64))
    if by_paths:  # The test must run the kernel that is compiled for this size.
        size = 1 << (max(*matrix.shape[1:], 32) - 1).bit_length()
        self_test.require("triton", _check_paths, like, size=size // 2 + 1)
    else:
        self_test.require("triton", _check_auction, like)
    found, exact = _match(matrix, limit, by_paths)
    if validate and not download([exact.all() & (matrix > -math.inf).all()])[0]:
        raise UnfinishedError
    return found

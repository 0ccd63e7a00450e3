"""`match` on the device of its costs, in double precision.

Shortest paths serve matrices with a short side, and the auction serves the others. A very thin
matrix is first narrowed to the columns that can matter.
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
from torch_robot.transport.route import Method, Route

_GAP = 2.0**-46  # The auction runs until what is left of its gap is rounding.
_BUDGET_FACTOR = 16  # That takes more phases than the gap of a loss does.


def _scaled(matrix: Tensor, limit: float) -> tuple[Tensor, Tensor]:
    """Costs (B, N, M) under one in size, or infinite where forbidden, and caps (B,) to match."""
    costs = matrix.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
    forbidden = (costs < limit).logical_and_(costs > -math.inf).logical_not_()
    costs.masked_fill_(forbidden, 0)
    largest = torch.maximum(costs.amax((1, 2)), -costs.amin((1, 2)))
    # Multiplying by a power of two changes no digit.
    factor = (-1 - largest.where(largest > 0, 1).log2().floor()).clamp_(-1000, 1000).exp2_()
    costs.mul_(factor[:, None, None]).masked_fill_(forbidden, math.inf)
    # One more match is worth more than any chain of exchanges can cost. If only padding is
    # forbidden, any free row can take any free column, and no chain is needed.
    padding = forbidden.all(1, keepdim=True) | forbidden.all(2, keepdim=True)
    complete = padding.eq_(forbidden).flatten(1).all(1)
    worth = torch.where(complete, 2, 2 * (costs.shape[1] + 1)) * (largest * factor).clamp_(min=1)
    return costs, worth.minimum(limit * factor)


def _candidates(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's N cheapest columns (B, N * N), and their costs with every repeat forbidden.

    Some best matching uses no other column, because the other rows cannot take all N from a row.
    """
    batch, n, _ = matrix.shape
    allowed = matrix.nan_to_num(math.inf, math.inf, math.inf)
    columns = allowed.topk(n, largest=False, sorted=False).indices.flatten(1).sort().values
    costs = allowed.gather(2, columns[:, None].expand(batch, n, -1))
    costs[..., 1:].masked_fill_((columns[:, 1:] == columns[:, :-1])[:, None], math.inf)
    return columns, costs


def _match_wide(matrix: Tensor, limit: float, by_paths: bool) -> tuple[Tensor, Tensor]:
    """Match a matrix with N <= M.

    Returns the column (B, N) of each row or -1, and whether each matching is exact (B,).
    """
    from torch_robot.kernels.gpu import auction, shortest_paths

    (costs, caps), (_, n, m) = _scaled(matrix, limit), matrix.shape
    finished: Tensor | bool
    if by_paths:
        columns, finished = shortest_paths.match_rows(costs, caps), True
    else:
        found = auction.on_matrices(costs, caps, _GAP, _BUDGET_FACTOR * default_budget(m))
        columns = found.columns
        finished = found.gap <= _GAP * found.typical + 4 * (n + m) * found.least_tolerance
    # Beside huge costs that stand for forbidden pairs, the small ones may have been rounded away.
    paid = costs.gather(2, columns.clamp(min=0)[..., None])[..., 0].abs_()
    finest = paid.where((columns >= 0) & (paid > 0), math.inf).amin(1)
    return columns, (finest >= TOO_FINE * caps.clamp(min=1)) & finished


def _inverted(partners: Tensor, size: int) -> Tensor:
    """The same matching from its other side, which has `size` points."""
    own = torch.arange(partners.shape[1], device=partners.device).expand_as(partners)
    # Unmatched points go to one more partner, which is dropped.
    spare = partners.new_full((len(partners), size + 1), -1)
    return spare.scatter_(1, partners.where(partners >= 0, size), own)[:, :size]


def _match(matrix: Tensor, limit: float, by_paths: bool, narrowed: bool) -> tuple[Tensor, Tensor]:
    _, n, m = matrix.shape
    if n > m:
        rows, exact = _match(matrix.mT, limit, by_paths, narrowed)
        return _inverted(rows, n), exact
    if not narrowed:
        return _match_wide(matrix, limit, by_paths)
    candidates, costs = _candidates(matrix)
    chosen, exact = _match_wide(costs, limit, by_paths)
    return candidates.gather(1, chosen.clamp(min=0)).where(chosen >= 0, -1), exact


def _check(problem: Problem, by_paths: bool) -> None:
    matrix = torch_matrix.pairwise(problem.restrict(slice(0, 20), slice(None)))
    found = _match(matrix, 0.9, by_paths, narrowed=False)[0]
    np.testing.assert_array_equal(as_array(found), match_arrays(as_array(matrix), 0.9))


def _check_paths(problem: Problem) -> None:
    _check(problem, by_paths=True)


def _check_auction(problem: Problem) -> None:
    _check(problem, by_paths=False)


def match_on_device(matrix: Tensor, limit: float, route: Route, validate: bool) -> Tensor:
    """The column (B, N) of each row of `matrix` (B, N, M), or -1.

    Only `validate` reads from the device.

    It raises `UnfinishedError` for costs that are invalid or that need the CPU's care.
    """
    like = Problem((0, 0, 0), limit, matrix=matrix.new_empty(0, dtype=torch.float64))
    by_paths, (short, long) = route.method is Method.DEVICE_PATHS, sorted(matrix.shape[1:])
    if by_paths:  # The test must run the kernel that is compiled for this size.
        size = 1 << (max(short**2 if route.narrowed else long, 32) - 1).bit_length()
        self_test.require("triton", _check_paths, like, size=size // 2 + 1)
    else:
        self_test.require("triton", _check_auction, like)
    found, exact = _match(matrix, limit, by_paths, route.narrowed)
    if validate and not download([exact.all() & (matrix > -math.inf).all()])[0]:
        raise UnfinishedError
    return found.contiguous()

"""Cost matrices in plain torch, for any device."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robot._devices import no_autocast, widest_float
from torch_robot._precision import exact_factors, factors_for_long_sums
from torch_robot.transport.checks import self_test
from torch_robot.transport.cost.pair import given_costs
from torch_robot.transport.cost.products import (
    ACCURATE_SHARE,
    PRODUCT_DIMENSION,
    lengths,
    listed_differences,
    robust_centre,
    uses_products,
)
from torch_robot.transport.problem import Problem

# A strip's mended pairs are kept for later passes, if there are at most this many for each point.
# With more, later products are in double precision.
_KEPT_PER_POINT = 64
_MOST_MENDED = 2**28  # A product is widened at once if mending would take more differences.
_ACCURATE_WHEN_WIDENED = (
    2.0**-24
)  # It is then doubtful only under this share of the points' squares.
# A tile of differences is as large as three matrices and four copies of the points, up to this many
# numbers.
_DIFFERENCES_AT_ONCE = 2**26


def _by_subtraction(x: Tensor, y: Tensor, norm: int) -> Tensor:
    """Distances (B, N, M). Euclidean ones are wrong where their squares are out of range."""
    if x.is_cpu and x.shape[2] >= PRODUCT_DIMENSION:
        # On CUDA this takes a thread block for each pair, and on MPS all differences at once.
        return torch.cdist(x, y, norm, "donot_use_mm_for_euclid_dist")
    batch, (n, dim), m = max(len(x), len(y)), x.shape[1:], y.shape[1]
    at_once = min(batch * (3 * n * m + 4 * (n + m) * dim), _DIFFERENCES_AT_ONCE)
    height = max(at_once // max(batch * m * dim, 1), 1)
    tiles = [
        torch.linalg.vector_norm(rows[:, :, None] - y[:, None], norm, dim=3)
        for rows in x.split(height, 1)
    ]
    return torch.cat(tiles, 1) if len(tiles) > 1 else tiles[0]


def _least_square(like: Tensor) -> float:
    """The least sum of squares that has lost no digits to underflow."""
    return torch.finfo(like.dtype).tiny / torch.finfo(like.dtype).eps


def _powered(distances: Tensor, problem: Problem) -> Tensor:
    costs = distances if problem.p == 1 else distances.pow_(problem.p)
    return costs.expand(problem.shape[0], -1, -1)


class TorchCosts:
    """The costs of a problem, not capped, a strip of rows at a time.

    Squared distances lose their digits to cancellation in a product, or out of range. Those pairs
    are mended by subtracting their points. Finding them synchronises the device, once for each
    strip. Unless it `may_wait`, a Triton kernel finds and mends them there.
    """

    def __init__(self, problem: Problem, may_wait: bool = True) -> None:
        self._problem, self._may_wait = problem, may_wait
        self._mended: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}
        self._factors: tuple[Tensor, Tensor] | None = None
        if problem.is_metric and uses_products(problem):
            self._factorise(problem.like.dtype)

    def _factorise(self, dtype: torch.dtype) -> None:
        """Give each side two more columns, so that one product gives the squared distances."""
        centre = robust_centre(self._problem.points[1])
        x, y = (points.to(dtype) - centre for points in self._problem.points)
        of_x, of_y = (points.square().sum(2, keepdim=True) for points in (x, y))
        crossed = factors_for_long_sums(x.mul_(-2), y.mT)
        squares = exact_factors(pad(of_x, (0, 1), value=1), pad(of_y, (1, 0), value=1).mT)
        self._factors = (
            torch.cat([crossed[0], squares[0]], 2),
            torch.cat([crossed[1].mT, squares[1].mT], 2).mT,
        )
        # A square under the sum of its row's and its column's floor has lost too many digits.
        widened = dtype != self._problem.like.dtype
        share = _ACCURATE_WHEN_WIDENED if widened else ACCURATE_SHARE[x.element_size()]
        self._floors = (
            share * of_x[..., 0] + _least_square(self._problem.like),
            share * of_y[..., 0],
        )

    def _widen(self) -> bool:
        """Take later products in the device's widest type. False if they are already."""
        widest = widest_float(self._problem.like.device)
        if self._factors is None or self._floors[0].dtype == widest:
            return False
        self._factorise(widest)
        return True

    def _unmended(self, rows: slice) -> Tensor:
        x, y = self._problem.points
        if self._factors is None:
            return _by_subtraction(x[:, rows], y, 2)
        with no_autocast(x.device):
            return (self._factors[0][:, rows] @ self._factors[1]).to(x.dtype).sqrt_()

    def _doubtful(self, rows: slice, squares: Tensor) -> Tensor:
        if self._factors is None:  # A zero is true, unless all of them are tiny.
            tiny = squares.amax(2, keepdim=True) < _least_square(squares) ** 0.5
            floor = torch.where(tiny, 1.0, -1.0)
        else:
            floor = self._floors[0][:, rows, None] + self._floors[1][:, None]
        return (~((squares > floor) & (squares < torch.inf))).nonzero()

    def _mended_on_device(self, rows: slice) -> Tensor:
        from torch_robot.kernels.gpu.mending import mend

        x, y = self._problem.points
        if self._factors is None:
            floors = torch.full_like(x[..., 0], _least_square(x)), torch.zeros_like(y[..., 0])
        else:
            floors = self._floors
        return mend(self._unmended(rows), x[:, rows], y, floors[0][:, rows], floors[1])

    def _euclidean(self, rows: slice) -> Tensor:
        (x, y), distances = self._problem.points, self._unmended(rows)
        if (mended := self._mended.get(key := (rows.start, rows.stop))) is None:
            pairs = self._doubtful(rows, distances.square())
            few = len(pairs) <= _KEPT_PER_POINT * distances[..., 0].numel()
            if not few and self._widen() and len(pairs) * x.shape[2] > _MOST_MENDED:
                return self._euclidean(rows)
            found = [
                lengths(differences, 2)
                for *_, differences in listed_differences(x[:, rows], y, pairs)
            ]
            mended = pairs, torch.cat(found) if found else distances.new_empty(0)
            if few:
                self._mended[key] = mended
        return distances.index_put_(mended[0].unbind(1), mended[1]) if len(mended[1]) else distances

    def strip(self, rows: slice) -> Tensor:
        """Shape: (B, rows, M). It may share the caller's memory."""
        problem = self._problem
        if not problem.is_metric:
            return given_costs(problem.restrict(rows, slice(None)))
        if problem.norm == 2:
            euclidean = self._euclidean if self._may_wait else self._mended_on_device
            return _powered(euclidean(rows), problem)
        return _powered(_by_subtraction(problem.points[0][:, rows], problem.points[1], 1), problem)


def _check_mending(problem: Problem) -> None:
    near = problem._replace(x=problem.points[1] * (1 + 2.0**-12))
    ours, plain = (TorchCosts(near, may_wait).strip(slice(None)) for may_wait in (False, True))
    torch.testing.assert_close(ours, plain, rtol=1e-4, atol=0)


def trusted_costs(problem: Problem, may_wait: bool) -> TorchCosts:
    """Make `TorchCosts`, after any kernel that they need has passed its test."""
    if not may_wait and problem.is_metric and problem.norm == 2:
        self_test.require("triton", _check_mending, problem)
    return TorchCosts(problem, may_wait)


def pairwise(problem: Problem, may_wait: bool = True) -> Tensor:
    """The whole cost matrix (B, N, M), not capped."""
    return trusted_costs(problem, may_wait).strip(slice(None))

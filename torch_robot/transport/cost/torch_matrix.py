"""Cost matrices in plain torch, for any device."""

import torch
from torch import Tensor

from torch_robot._devices import no_autocast, widest_float
from torch_robot._precision import product_type
from torch_robot.transport.cost.pair import given_costs
from torch_robot.transport.cost.products import (
    PRODUCT_DIMENSION,
    SOUND_SHARE,
    lengths,
    listed_gaps,
    robust_centre,
    uses_products,
)
from torch_robot.transport.problem import Problem

# A strip's mended pairs are kept for later passes, if there are at most this many for each point.
_KEPT_A_POINT = 64
# With more, later products are in double precision. So is this one, if mending would take more
# differences than this. That leaves doubt only under the second share of the points' squares.
_MOST_MENDED, _SOUND_WHEN_WIDENED = 2**28, 2.0**-24
# Points are subtracted this many coordinates at a time, which takes as many strips of memory.
_AXES_AT_ONCE = 4


def _by_subtraction(x: Tensor, y: Tensor, norm: int) -> Tensor:
    """Distances (B, N, M). Euclidean ones are wrong where their squares are out of range."""
    if x.shape[2] >= PRODUCT_DIMENSION:
        return torch.cdist(x, y, norm, "donot_use_mm_for_euclid_dist")
    total = None
    for left, right in zip(x.split(_AXES_AT_ONCE, 2), y.split(_AXES_AT_ONCE, 2), strict=True):
        part = torch.linalg.vector_norm(left[:, :, None] - right[:, None], norm, dim=3)
        total = part if total is None else total.add_(part) if norm == 1 else total.hypot_(part)
    assert total is not None
    return total


def _powered(distances: Tensor, problem: Problem) -> Tensor:
    costs = distances if problem.p == 1 else distances.pow_(problem.p)
    return costs.expand(problem.shape[0], -1, -1)


class TorchCosts:
    """The costs of a problem, not capped, a strip of rows at a time.

    Squared distances lose their digits to cancellation in a product, or out of range. Those pairs
    are mended by subtracting their points. Finding them makes a GPU wait, once for each strip.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._mended: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}
        self._factors: tuple[Tensor, Tensor] | None = None
        if problem.is_metric and uses_products(problem):
            self._factorise(product_type(problem.like))

    def _factorise(self, dtype: torch.dtype) -> None:
        """With two more columns, one product gives the squared distances."""
        centre = robust_centre(self._problem.points[1])
        x, y = (points.to(dtype) - centre for points in self._problem.points)
        of_x, of_y = (points.square().sum(2, keepdim=True) for points in (x, y))
        self._factors = (
            torch.cat([-2 * x, of_x, torch.ones_like(of_x)], 2),
            torch.cat([y, torch.ones_like(of_y), of_y], 2).mT,
        )

    def _widen(self) -> bool:
        """Take later products in the device's widest type. False if they are already."""
        widest = widest_float(self._problem.like.device)
        if self._factors is None or self._factors[0].dtype == widest:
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
        limits = torch.finfo(squares.dtype)
        least = limits.tiny / limits.eps
        if self._factors is None:  # A zero is true, unless all of them are tiny.
            floor = torch.where(squares.amax(2, keepdim=True) < least**0.5, 1.0, -1.0)
        else:
            left, right = self._factors
            same = left.dtype == squares.dtype
            share = SOUND_SHARE[left.element_size()] if same else _SOUND_WHEN_WIDENED
            floor = (share * left[:, rows, -2:-1] + least) + share * right[:, -1:]
        return (~((squares > floor) & (squares < torch.inf))).nonzero()

    def _euclidean(self, rows: slice) -> Tensor:
        (x, y), distances = self._problem.points, self._unmended(rows)
        if (mended := self._mended.get(key := (rows.start, rows.stop))) is None:
            pairs = self._doubtful(rows, distances.square())
            few = len(pairs) <= _KEPT_A_POINT * distances[..., 0].numel()
            if not few and self._widen() and len(pairs) * x.shape[2] > _MOST_MENDED:
                return self._euclidean(rows)
            found = [lengths(gaps, 2) for *_, gaps in listed_gaps(x[:, rows], y, pairs)]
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
            return _powered(self._euclidean(rows), problem)
        return _powered(_by_subtraction(problem.points[0][:, rows], problem.points[1], 1), problem)


def pairwise(problem: Problem, may_wait: bool = True) -> Tensor:
    """The whole (B, N, M). Unless it `may_wait`, squared distances must be within range."""
    if may_wait or not problem.is_metric or problem.norm == 1:
        return TorchCosts(problem).strip(slice(None))
    return _powered(_by_subtraction(*problem.points, 2), problem)

"""Searching in many dimensions, where bounds from principal axes rule out most pairs.

A point's first value stays a true lower bound, because a pair is passed over only if its own bound
is too high. Where the bounds rule out too little, these searches compute all costs.
"""

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import as_array, no_autocast
from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry import sifting
from torch_robot.kernels.cpu.geometry.best import Best, blank_best
from torch_robot.kernels.cpu.support.threads import spread
from torch_robot.transport.cost.listed import costs_of_pairs
from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.cost.samples import evenly
from torch_robot.transport.cost.tiles import strips
from torch_robot.transport.exact.axes.bounds import EXTRA_COLUMNS, Projection
from torch_robot.transport.exact.multiscale.device_search import DeviceSearch
from torch_robot.transport.exact.multiscale.host_search import TileSearch
from torch_robot.transport.exact.multiscale.partner_search import Both
from torch_robot.transport.problem import Problem

# The widths that are tried for the factors whose product gives the bounds.
_WIDTHS = 16, 32, 64, 128
_LEAST_SAVING = 3  # The points must have this many times more dimensions than the factors.
_SAMPLED_ROWS, _SAMPLED_COLUMNS = 32, 4096
# The size of a tile on the host, such that the points of its columns stay in the cache.
_HEIGHT, _WIDTH = 2048, 128
_LONE_PAIR = 5  # A cost that is computed alone takes this many times longer than in a product.
_WORTH = 0.7  # The bounds must promise to take at most this share of the time.
# A device computes the true costs of this share of each row, and of at least so many columns.
_MEASURED_SHARE, _LEAST_MEASURED = 1 / 256, 64
# A device gives the bounds up if they leave more than this share of a strip's rows to do in full.
_MOST_UNPROVEN = 1 / 4


def _widths(problem: Problem) -> list[int]:
    return [width for width in _WIDTHS if _LEAST_SAVING * width <= problem.dimension]


def can_bound(problem: Problem) -> bool:
    return problem.is_metric and problem.norm == 2 and bool(_widths(problem))


def _lower_costs(left: Tensor, right: Tensor, unit: float, p: float) -> Tensor:
    with no_autocast(left.device):
        return ((left @ right).clamp_(min=0).sqrt_() * unit) ** p


class BoundedTileSearch(TileSearch):
    """The bounded search on the host.

    Before each pass a sample chooses how many axes to take, if any.
    """

    def __init__(self, problem: Problem, cap: float) -> None:
        super().__init__(problem, cap)
        self._projection = Projection(problem, _widths(problem)[-1] - EXTRA_COLUMNS)
        self._pays = True

    def partners(self, nearly_done: bool) -> int:
        if not self._pays:
            return super().partners(nearly_done)
        return 4 if nearly_done else 20  # Each further partner lets more pairs through.

    def _plan(self, g: Array, count: int, sides: int) -> tuple[tuple[Tensor, Tensor] | None, float]:
        """The factors that pay best, and the range of values that `count` partners tend to span."""
        problem, chosen = self.problem, evenly(self.problem.shape[1], _SAMPLED_ROWS)
        values, limit = cost_array(problem.restrict(chosen, slice(None)))[0] - g, self._limit(g)
        best = np.minimum(np.sort(values, 1)[:, :count], limit)
        spans = (best[:, -1] - best[:, 0])[best[:, 0] < limit]
        span = float(np.median(spans)) if len(spans) else np.inf
        columns = evenly(len(g), _SAMPLED_COLUMNS)
        room = np.minimum(best[:, :1] + span, limit) + torch.from_numpy(g)[columns].numpy()
        least, choice = _WORTH * problem.dimension, None
        for width in _widths(problem):
            left, right = self._projection.factors(width - EXTRA_COLUMNS, chosen, columns)
            lower = _lower_costs(left, right, self._projection.unit, problem.p).numpy()
            work = width + sides * (lower < room).mean() * _LONE_PAIR * problem.dimension
            if work < least:
                least, choice = work, width - EXTRA_COLUMNS
        self._pays = choice is not None
        return None if choice is None else self._projection.factors(choice), span

    def _sift(self, factors: tuple[Tensor, Tensor], f: Array, g: Array, both: list[Best]) -> None:
        problem, (rows, columns), unit = self.problem, both, self._projection.unit
        (x, y), terms = (as_array(t[0]) for t in problem.points), np.zeros((2, 2, _HEIGHT))
        column, cost = np.empty((_HEIGHT, _WIDTH), np.int32), np.empty((_HEIGHT, _WIDTH))
        for top in range(0, len(f), _HEIGHT):
            for left in range(0, len(g), _WIDTH):
                i, j = slice(top, top + _HEIGHT), slice(left, left + _WIDTH)
                with no_autocast(problem.like.device):
                    squares = (factors[0][i] @ factors[1][:, j]).numpy()
                height, width = squares.shape
                terms[0, :, :height] = f[i], rows.worst[i]
                terms[1, :, :width] = g[j], columns.worst[j]
                found = sifting.Survivors(np.empty(height, np.int64), column, cost)
                spread(
                    partial(sifting.sift, squares, unit, problem.p, terms, found),
                    height,
                    squares.size,
                )
                if _LONE_PAIR * (count := found.length.sum()) > squares.size:
                    tile = cost_array(problem.restrict(i, j))[0]
                    self._offer_tile(tile, top, left, g, rows, f, columns)
                else:
                    task = partial(sifting.measure, x[i], y[j], problem.p, found)
                    spread(task, height, count * problem.dimension / 4)
                    sifting.offer_all(found, top, left, f, g, rows, columns)

    def of_rows(self, g: Array, count: int, slack: float = 0.0) -> Best:
        factors, n = self._plan(g, count, sides=1)[0], self.problem.shape[1]
        if factors is None:
            return super().of_rows(g, count, slack)
        rows, no_columns = self._blank(n, count, g), blank_best(len(g), 1, -np.inf)
        self._sift(factors, np.zeros(n), g, [rows, no_columns])
        return rows

    def of_both(self, f: Array, g: Array, count: int, slack: float) -> Both:
        factors, span = self._plan(g, count, sides=2)
        if factors is None:
            return super().of_both(f, g, count, slack)
        # A point's own potential tells about where its best partners lie, before any is found.
        rows = blank_best(len(f), min(count, len(g)), np.minimum(f + span, self._limit(g)))
        columns = blank_best(len(g), min(count, len(f)), np.minimum(g + span, self._limit(f)))
        self._sift(factors, f, g, [rows, columns])
        return rows, f, lambda: columns


class BoundedDeviceSearch(DeviceSearch):
    """The bounded search on a device.

    It computes the true costs of each row's lowest bounds, and leaves any row in doubt to `whole`.
    """

    def __init__(self, problem: Problem, cap: float, whole: type[DeviceSearch]) -> None:
        super().__init__(problem, cap)
        self._whole, count = whole, _widths(problem)[-1] - EXTRA_COLUMNS
        projection = Projection(problem, count)
        self._factors, self._unit = projection.factors(count), projection.unit

    @cached_property
    def _mirror(self) -> DeviceSearch:
        return BoundedDeviceSearch(self.problem.transposed(), self.cap, self._whole)

    def _of_strip(self, rows: slice, g: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """The candidates and their costs, and which rows may have a better one."""
        problem, (left, right) = self.problem, self._factors
        measured = min(max(int(_MEASURED_SHARE * len(g)), _LEAST_MEASURED, count), len(g))
        lower = _lower_costs(left[rows], right, self._unit, problem.p).to(g.dtype) - g
        floors, columns = lower.topk(measured, largest=False)
        own = torch.arange(len(columns), device=g.device).repeat_interleave(measured) + rows.start
        costs = costs_of_pairs(problem, own, columns.flatten()).view_as(columns)
        values, best = (costs - g[columns]).topk(count, largest=False)
        proven = floors[:, -1] >= values[:, 0].minimum(self.cap - g.max())
        return columns.gather(1, best), costs.gather(1, best), ~proven

    def candidates(self, g: Tensor, count: int) -> tuple[Tensor, Tensor]:
        first, *others = strips(self.problem)
        parts = [self._of_strip(first, g, count)]
        if parts[0][2].float().mean() > _MOST_UNPROVEN:
            return self._whole(self.problem, self.cap).candidates(g, count)
        parts += [self._of_strip(rows, g, count) for rows in others]
        partners, costs, unproven = (torch.cat(field) for field in zip(*parts, strict=True))
        if len(rows := unproven.nonzero()[:, 0]):
            rest = self._whole(self.problem.restrict(rows, slice(None)), self.cap)
            partners[rows], costs[rows] = rest.candidates(g, count)
        return partners, costs

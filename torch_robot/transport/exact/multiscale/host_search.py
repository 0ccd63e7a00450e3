"""Searching on the CPU: through a tree in few dimensions, and else in tiles."""

import math
from functools import partial

import numpy as np

from torch_robot import _memory
from torch_robot._devices import as_array
from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry import best, kdtree
from torch_robot.kernels.cpu.geometry.best import Best
from torch_robot.kernels.cpu.support.simd import LANES
from torch_robot.kernels.cpu.support.threads import spread
from torch_robot.transport.checks.numbers import overflow_error
from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.exact.multiscale.partner_search import Both, Search
from torch_robot.transport.problem import Problem

# A search in a tree returns to Python after this many rows, so that Ctrl-C gets through.
_TREE_ROWS = 2**15
_TILE = 2**22  # A search in tiles does so after this many entries.
_TILE_WIDTH = 2048
# Tiles are kept for later rounds up to this many bytes, and an eighth of the free memory. So a
# problem that is just too large for the methods on a matrix does not compute all its costs again.
_KEPT_BYTES = 2**28


class TreeSearch(Search):
    """Searches a k-d tree, for points in few dimensions.

    The columns must be in tree order, and for `of_both` the rows too.
    """

    is_slow = False

    def _among(self, points: Array, cloud: Array, g: Array, count: int, slack: float) -> Best:
        problem, tree = self.problem, kdtree.blank_tree(cloud, g)
        spread(partial(kdtree.describe, tree, len(g)), len(tree.nodes) * LANES, 80 * cloud.size)
        found = self._blank(len(points), count, g)
        for top in range(0, len(points), _TREE_ROWS):
            rows = slice(top, top + _TREE_ROWS)
            part = Best(*(field[rows] for field in found))
            task = partial(kdtree.search, points[rows], tree, problem.norm, problem.p, slack, part)
            spread(task, -(-len(part.worst) // kdtree.RUN), 2000 * len(part.worst))
        return found

    def _clouds(self) -> list[Array]:
        return [as_array(points[0]) for points in self.problem.points]

    def of_rows(self, g: Array, count: int, slack: float = 0.0) -> Best:
        x, y = self._clouds()
        return self._among(x, y, g, count, slack)

    def of_both(self, f: Array, g: Array, count: int, slack: float) -> Both:
        rows, (x, y) = self.of_rows(g, count, slack), self._clouds()
        f = rows.value[:, 0].copy()
        return rows, f, lambda: self._among(y, x, f, count, slack)


class TileSearch(Search):
    """Searches the tiles of the matrix, for any costs. One pass serves both sides."""

    def __init__(self, problem: Problem, cap: float) -> None:
        super().__init__(problem, cap)
        self._kept: dict[tuple[int, int], Array] = {}
        size = min(math.prod(problem.shape) * problem.like.element_size(), _KEPT_BYTES)
        self._room = size if problem.matrix is None and _memory.fits(8 * size) else 0

    def _tile(self, rows: slice, columns: slice, keep: bool) -> Array:
        if (tile := self._kept.get(corner := (rows.start, columns.start))) is None:
            tile = cost_array(self.problem.restrict(rows, columns))[0]
            if keep and tile.nbytes <= self._room:
                self._kept[corner], self._room = tile, self._room - tile.nbytes
        return tile

    @staticmethod
    def _offer_tile(
        tile: Array,
        top: int,
        left: int,
        g: Array,
        rows: Best,
        f: Array | None,
        columns: Best | None,
    ) -> None:
        spread(partial(best.scan_rows, tile, top, left, g, rows), len(tile), tile.size)
        if columns is not None:
            task = partial(best.scan_columns, tile, top, left, f, columns)
            spread(task, -(-tile.shape[1] // LANES), tile.size)

    def _scan(
        self, g: Array, rows: Best, f: Array | None = None, columns: Best | None = None
    ) -> None:
        _, n, m = self.problem.shape
        width = min(m, max(_TILE_WIDTH, _TILE // n))
        for top in range(0, n, height := _TILE // width):
            for left in range(0, m, width):
                place = slice(top, top + height), slice(left, left + width)
                tile = self._tile(*place, keep=columns is not None)  # Rounds search both sides.
                self._offer_tile(tile, top, left, g, rows, f, columns)
        if self.cap == np.inf and (rows.partner[:, 0] < 0).any():
            raise overflow_error(self.problem.like.dtype)

    def of_rows(self, g: Array, count: int, slack: float = 0.0) -> Best:
        self._scan(g, rows := self._blank(self.problem.shape[1], count, g))
        return rows

    def of_both(self, f: Array, g: Array, count: int, slack: float) -> Both:
        rows, columns = self._blank(len(f), count, g), self._blank(len(g), count, f)
        self._scan(g, rows, f, columns)
        return rows, f, lambda: columns

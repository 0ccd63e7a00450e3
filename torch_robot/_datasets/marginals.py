"""Making generated numbers look like a table's own: in distribution, in digits and in range."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robot import _robust
from torch_robot._devices import made_on_cpu
from torch_robot._types import Array

_STORED_QUANTILES = 2**17  # For all columns together.
_MOST_DECIMALS = 6
# A column repeats its values if fewer than this share of its quantiles differ.
_DISTINCT = 0.8
_FEWEST_FOR_RANGE = 10  # A category with fewer values says too little about their range.


def _at_ranks(ranks: Array, real: Array) -> Array:
    """The quantiles of the sorted `real` values at `ranks` from 0 to 1, with no more decimals.

    If the real values repeat, as counts and ratings do, the results are among them.
    """
    if len(np.unique(real)) < _DISTINCT * len(real):
        return real[(ranks * len(real)).astype(int).clip(max=len(real) - 1)]
    moved = np.interp(ranks, np.linspace(0, 1, len(real)), real)
    for decimals in range(_MOST_DECIMALS + 1):
        if (real.round(decimals) == real).all():
            return moved.round(decimals)
    return moved


def _reflected(ranks: Array, real: Array, low: Array, high: Array) -> Array:
    """Mirror the `ranks` whose values would lie outside their bounds, at the bound that they pass.

    Clipping alone would pile those values up on the bound.
    """
    least = np.searchsorted(real, low, "left") / len(real)
    most = np.searchsorted(real, high, "right") / len(real)
    mirrored = ranks + 2 * (least - ranks).clip(min=0) - 2 * (ranks - most).clip(min=0)
    return mirrored.clip(least, most)


def _quantiles(table: Tensor) -> Tensor:
    count = min(len(table), max(_STORED_QUANTILES // table.shape[1], 64), _robust.MOST_POINTS)
    ordered, quantiles = table.sort(0).values, table.new_full((count, table.shape[1]), torch.nan)
    sizes = (~table.isnan()).sum(0)  # Sorting has put the gaps last.
    for size in sizes.unique().tolist():
        places = torch.linspace(0, size - 1, min(size, count)).round().long()
        quantiles[: len(places), sizes == size] = ordered[places][:, sizes == size]
    return quantiles


def _numeric(width: int, discrete: Collection[int]) -> list[int]:
    return [k for k in range(width) if k not in discrete]


def _ranges(table: Tensor, discrete: Collection[int]) -> tuple[Tensor, Tensor]:
    numbers = table[:, _numeric(table.shape[1], discrete)]
    levels, ranges = [table.new_empty(0, 2)], [table.new_empty(0, 2, numbers.shape[1])]
    for k in discrete:
        rows = numbers[known := ~table[:, k].isnan()]
        values, places = table[known, k].unique(return_inverse=True)
        index, empty = places[:, None].expand_as(rows), rows.new_zeros(len(values), rows.shape[1])
        few = empty.scatter_add(0, index, (~rows.isnan()).to(rows)) < _FEWEST_FOR_RANGE
        ends = []
        for reduction, unbounded in (("amin", -torch.inf), ("amax", torch.inf)):
            given = rows.masked_fill(rows.isnan(), -unbounded)
            end = empty.scatter_reduce(0, index, given, reduction, include_self=False)
            ends.append(end.masked_fill(few, unbounded))
        levels.append(torch.stack([torch.full_like(values, k), values], 1))
        ranges.append(torch.stack(ends, 1))
    return torch.cat(levels), torch.cat(ranges)


class Marginals(NamedTuple):
    """The distribution of each column among the kept rows. A checkpoint stores these tensors."""

    quantiles: Tensor  # (Q, D). A column with fewer than Q values is padded with NaN.
    levels: Tensor | None = None  # (L, 2): the column and the value of each category.
    ranges: Tensor | None = None  # (L, 2, C): its range in each of the C columns of numbers.

    @classmethod
    @made_on_cpu()
    def of(cls, table: Tensor, discrete: Collection[int]) -> "Marginals":
        """Measure a `table` (N, D) on the CPU, which has NaN in its gaps."""
        return cls(_quantiles(table), *_ranges(table, discrete))

    def _bounds(self, table: Array, count: int) -> tuple[Array, Array]:
        """The range (N, count) of each number that all the categories of its row allow."""
        low, high = np.full((len(table), count), -np.inf), np.full((len(table), count), np.inf)
        if self.levels is None or self.ranges is None:
            return low, high
        for (k, value), ends in zip(self.levels.tolist(), self.ranges.numpy(), strict=True):
            members = table[:, int(k)] == value
            low[members] = low[members].clip(min=ends[0])
            high[members] = high[members].clip(max=ends[1])
        return low, high

    def matched(self, table: Tensor, typical: Tensor, discrete: Collection[int]) -> Tensor:
        """Move each number of a generated `table` to the real value of the same rank.

        Ranks are taken among `typical`, which are more rows from the same generator. Both are in
        double precision on the CPU.
        """
        result, generated = table.numpy().copy(), typical.sort(0).values.numpy()
        numeric = _numeric(table.shape[1], discrete)
        lows, highs = self._bounds(result, len(numeric))
        for place, k in enumerate(numeric):
            real = self.quantiles[:, k].double().numpy()
            real, known = real[~np.isnan(real)], generated[~np.isnan(generated[:, k]), k]
            if not len(real):
                continue
            present = ~np.isnan(result[:, k])
            values, low, high = result[present, k], lows[present, place], highs[present, place]
            known = known if len(known) else np.zeros(1)  # The column is nearly always a gap.
            ranks = np.interp(values, known, np.linspace(0, 1, len(known)))
            result[present, k] = _at_ranks(_reflected(ranks, real, low, high), real).clip(low, high)
        return torch.from_numpy(result)

"""Filling the gaps of a table, so that a gap neither makes a row an outlier nor excuses one.

A gap is filled from a donor: a row that is nearby in the columns that both have. A column's centre
would not do, because it can lie between clusters, or far from the value that the other columns
imply. A donor may itself be an outlier in the missing column, so its value counts only if it is
usual among the neighbours.
"""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from torch_robot._devices import made_on_cpu
from torch_robot._robust.categories import Categories, discrete_columns
from torch_robot._robust.samples import subsample
from torch_robot._robust.spreads import MAD_TO_DEVIATION, observed_spreads

_MOST_DONORS = 4096
_NEIGHBOURS = 64  # The donors that are considered for each row.
# In each column, the nearest neighbours that have a value vote on what is usual there. A very few
# voters could all be outliers, so the column's centre is then taken instead.
_MOST_VOTERS, _FEWEST_VOTERS = 15, 5
_USUAL = 1.5  # A usual value is within this many robust deviations of the voters' median.
# Values this many robust deviations from the majority's are outliers, unless this many of the
# nearest neighbours all have such values.
_FAR, _SMALLEST_CLUSTER = 5, 7
_FARTHEST = 1e6  # Coordinates are clamped to this many deviations, so that squares keep digits.
_NUMBERS_AT_ONCE = 2**22


def _first_present(values: Tensor, gaps: Tensor) -> Tensor:
    """For each row and column, the value of the nearest neighbour that has one."""
    return values.gather(1, values.isnan().byte().argmin(1, keepdim=True))[:, 0]


def _within(values: Tensor, votes: Tensor, deviations: float) -> Tensor:
    """Which `values` (N, K, C) lie within so many robust `deviations` of the median of `votes`."""
    centre = votes.nanmedian(1, keepdim=True).values
    spread = MAD_TO_DEVIATION * (votes - centre).abs().nanmedian(1, keepdim=True).values
    return (values - centre).abs() <= deviations * spread


def _of_own_group(values: Tensor) -> Tensor:
    """Make gaps of the neighbours' `values` (N, K, C) that are far from those of the majority.

    If the nearest neighbours all have such values, the row belongs to a small cluster of its own,
    and the majority's values become gaps instead.
    """
    of_majority = _within(values, values, _FAR)
    nearest = (~values.isnan()).cumsum(1) <= _SMALLEST_CLUSTER
    joins_majority = (of_majority & nearest).any(1, keepdim=True)
    return values.masked_fill(of_majority != joins_majority, torch.nan)


def _first_usual(values: Tensor, gaps: Tensor) -> Tensor:
    """For each row and column, the value of the nearest neighbour that has a usual one.

    Neighbours that can fill more of a row's `gaps` go first, so that the values fit together.
    """
    values = _of_own_group(values)
    counts = (~values.isnan()).cumsum(1)
    votes = values.masked_fill(counts > _MOST_VOTERS, torch.nan)
    usual = _within(values, votes, _USUAL) & (counts[:, -1:] >= _FEWEST_VOTERS)
    gaps_filled = (usual & gaps[:, None]).sum(2, keepdim=True)
    best = (usual * (1 + gaps_filled)).argmax(1, keepdim=True)
    return values.masked_fill(~usual, torch.nan).gather(1, best)[:, 0]


def _from_neighbours(
    values: Tensor,
    points: Tensor,
    donor_values: Tensor,
    donor_points: Tensor,
    choose: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """Fill `values` (N, C) from the donors that are nearest to each row's `points` (N, D).

    `choose` gets the neighbours' values (N, K, C), nearest first, and the mask (N, C) of the gaps.
    """
    if not (gaps := values.isnan()).any():
        return values
    donor_values, donor_points = (
        subsample(side)[:_MOST_DONORS] for side in (donor_values, donor_points)
    )
    centre, spreads = donor_points.nanmedian(0).values, observed_spreads(donor_points)
    x, y = (((p - centre) / spreads).clamp(-_FARTHEST, _FARTHEST) for p in (points, donor_points))
    # A donor's own gap counts as a value of unit variance at the centre.
    y_squares, y = y.square().nan_to_num(1.0), y.nan_to_num()
    random, result = torch.Generator().manual_seed(0), values.clone()
    rows_at_once = _NUMBERS_AT_ONCE // max(len(y), _NEIGHBOURS * values.shape[1]) + 1
    for rows in gaps.any(1).nonzero()[:, 0].split(rows_at_once):
        distances = (~x[rows].isnan()).double() @ y_squares.T - 2 * x[rows].nan_to_num() @ y.T
        # Without noise to break ties, rows that have few values would all share one donor.
        distances += 1e-6 * torch.rand(distances.shape, generator=random)
        nearest = distances.topk(min(_NEIGHBOURS, len(y)), largest=False).indices
        result[rows] = choose(donor_values[nearest], gaps[rows]).where(gaps[rows], values[rows])
    return result.where(~result.isnan(), donor_values.nanmedian(0).values.nan_to_num())


@made_on_cpu()
def filled(table: Tensor, text: Collection[int], donors: Tensor | None = None) -> Tensor:
    """Replace each NaN of `table` (N, D) by a value that suits the rest of its row.

    The `text` columns hold the codes of categories. The values come from `donors` (M, D), which may
    have gaps too, and are by default the table's own rows.
    """
    if not (gaps := table.isnan()).any():
        return table
    rows = table.cpu().double()
    pool = rows if donors is None else donors.cpu().double()
    discrete = discrete_columns(pool, text)
    numeric = [k for k in range(table.shape[1]) if k not in discrete]
    numbers, pool_numbers, result = rows[:, numeric], pool[:, numeric], rows.clone()
    if not discrete:
        result = _from_neighbours(rows, rows, pool, pool, _first_usual)
        return result.to(table).where(gaps, table)

    def codes_of(side: Tensor) -> Tensor:
        given = side[:, discrete], side[:, numeric], pool[:, discrete], pool_numbers
        return _from_neighbours(*given, _first_present)

    # Categories go first, so that a number can be filled relative to those of its own row.
    result[:, discrete] = codes = codes_of(rows)
    if numbers.isnan().any():
        pool_codes = codes if donors is None else codes_of(pool)
        effects = Categories.of(pool_numbers, pool_codes)
        own, theirs = effects.remove(numbers, codes), effects.remove(pool_numbers, pool_codes)
        own = _from_neighbours(own, own, theirs, theirs, _first_usual)
        result[:, numeric] = effects.restore(own, codes)
    return result.to(table).where(gaps, table)

"""Judging samples within their categories, so that rarity alone never makes an outlier.

A sample is split into its numbers and its categories: the codes of its text columns, the values of
its yes/no columns, and its label. The numbers are then shifted, and if need be shrunk, so that each
category lies where the whole sample does. Distances between the results ignore the categories.
"""

from collections.abc import Collection, Iterator

import torch
from torch import Tensor, nn

from torch_robot._robust.samples import MOST_POINTS, subsample
from torch_robot._robust.spreads import MAD_TO_DEVIATION, column_spreads, observed_spreads

_FEWEST_FOR_CENTRE = 5  # A category with fewer rows keeps the common centre.
_FEWEST_FOR_SPREAD = 15  # A category with fewer rows keeps the common spread.
_WIDER = 1.25  # A category of a table is shrunk to at most this many times the whole's width.
_VOUCHED = 1.5  # New rows are near known ones within this many radii of the known data.
_SWEEPS = 2  # The rounds of backfitting, in which each column's categories are centred in turn.
_MOST_FLAGS = 64  # More yes/no columns than this, in rows that mostly differ, are a bit pattern.
# With this many other columns in the range of the yes/no ones, the rows are images.
_FEWEST_PIXELS = 48
# With this many other columns, the rows are images whatever their range.
_FEWEST_PIXELS_IN_ANY_RANGE = 500
_MOST_MEASURED = 2**23  # At most this many numbers of one category are measured.


def _is_flattened_image(numbers: int, low: Tensor, high: Tensor, flags: list[int]) -> bool:
    """Whether the yes/no columns `flags` are really pixels at the edge of an image.

    Such a pixel is 0 in all images but the outliers.

    As a category, such a pixel would shield those outliers. `numbers` counts the other columns.
    """
    same_range = bool(low.min() == low[flags].min() and high.max() == high[flags].max())
    return numbers >= (_FEWEST_PIXELS if same_range else _FEWEST_PIXELS_IN_ANY_RANGE)


def discrete_columns(
    table: Tensor, text: Collection[int] = (), numbers: Collection[int] = ()
) -> list[int]:
    """The `text` columns of `table`, and those with just two codes, such as 0 and 1 or 1 and 2.

    The columns that are declared to be `numbers` are never among them. Gaps are ignored.
    """
    if table.ndim != 2:
        return []
    if (gaps := table.isnan()).any():
        table = table.where(~gaps, table.nanmedian(0).values.nan_to_num())
    low, high = table.aminmax(dim=0)
    codes = (low % 1 == 0) & (low.abs() <= 1) & ((high - low == 1) | (high == -low) & (high == 1))
    candidates = codes.nonzero()[:, 0]
    values = table[:, candidates]
    flags = candidates[((values == low[candidates]) | (values == high[candidates])).all(0)].tolist()
    if len(flags) > _MOST_FLAGS and mostly_unique(table[:MOST_POINTS, flags]):
        flags = []
    if flags and not text and _is_flattened_image(table.shape[1] - len(flags), low, high, flags):
        flags = []
    return sorted({*flags, *text} - set(numbers))


def mostly_unique(rows: Tensor) -> bool:
    counts = rows.cpu().unique(dim=0, return_counts=True)[1]
    return int((counts == 1).sum()) > len(rows) / 2


def fills_in(known: tuple[Tensor, Tensor], new: tuple[Tensor, Tensor]) -> Tensor:
    """Choose the `new` rows that may help to measure a category that is rare among the `known`.

    Each is the numbers (N, D) and the categories (N, F). The new rows of a category must lie near
    its known rows, or near all known rows if it has none. Else they would vouch for themselves.
    """
    (numbers, discrete), (new_numbers, new_discrete) = known, new
    sample = subsample(numbers)
    units, centre = column_spreads(sample), sample.median(0).values
    reach = _VOUCHED * ((sample - centre) / units).norm(dim=1).quantile(0.9)
    scarce, unvouched = torch.zeros(2, len(new_numbers), dtype=torch.bool, device=numbers.device)
    for theirs, own in zip(discrete.T, new_discrete.T, strict=True):
        values, counts = theirs.unique(return_counts=True)
        for value in own[~torch.isin(own, values[counts >= _FEWEST_FOR_SPREAD])].unique():
            members, trusted = own == value, numbers[theirs == value]
            place = subsample(trusted).median(0).values if len(trusted) else centre
            offset = subsample(new_numbers[members]).median(0).values - place
            scarce |= members
            unvouched |= members & bool((offset / units).norm() > reach)
    return scarce & ~unvouched


def _some(members: Tensor, width: int) -> Tensor:
    """The places of the true `members` (N,), thinned out evenly if they hold many numbers."""
    places = members.nonzero()[:, 0]
    return places[:: len(places) * width // _MOST_MEASURED + 1]


def _spread(residuals: Tensor, is_table: bool) -> Tensor:
    """A robust deviation for each column of a table, or a single radius for images."""
    if is_table:
        return MAD_TO_DEVIATION * residuals.abs().nanmedian(0).values
    return torch.linalg.vector_norm(residuals, dim=1).median()


class Categories(nn.Module):
    """The centre and spread of each of L levels, which belong to F discrete columns.

    The effects of a sample's levels add up: the `offsets` (L, D), and the `log_spreads` (L, D).
    """

    column: Tensor  # (L,): the discrete column that each level belongs to.
    value: Tensor  # (L,): the level's value in that column.
    centre: Tensor  # (D,): the centre of the whole sample.
    offsets: Tensor
    log_spreads: Tensor

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__()
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor)

    @classmethod
    def of(cls, numbers: Tensor, discrete: Tensor, neutral: Collection[int] = ()) -> "Categories":
        """Measure `numbers` (N, ...), which may have gaps, within the `discrete` columns (N, F).

        The levels of the `neutral` columns get no effect.
        """
        is_table, discrete = numbers.ndim == 2, discrete.cpu()
        levels = [(k, value) for k, own in enumerate(discrete.T) for value in own.unique().tolist()]
        flat = numbers.reshape(len(numbers), -1).cpu()
        centre, width = subsample(flat).nanmedian(0).values.nan_to_num().to(flat), flat.shape[1]
        residuals = flat - centre
        offsets, log_spreads = flat.new_zeros(2, len(levels), width)

        def groups(effects: Tensor, fewest: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
            """For each level with enough members: its effect, its members and their residuals.

            A column in which they have too few values counts as zero, which has no effect.
            """
            for effect, (k, value) in zip(effects, levels, strict=True):
                if k not in neutral and (members := discrete[:, k] == value).sum() >= fewest:
                    own = residuals[_some(members, width)]
                    too_few = (~own.isnan()).sum(0) < min(fewest, len(own)) / 2
                    yield effect, members, own.masked_fill(too_few, 0)

        for _ in range(_SWEEPS if discrete.shape[1] - len(neutral) > 1 else 1):
            for offset, members, own in groups(offsets, _FEWEST_FOR_CENTRE):
                offset += (step := own.nanmedian(0).values)
                residuals[members] -= step
        whole = subsample(residuals)
        widest = _WIDER * observed_spreads(whole) if is_table else _spread(whole, False)
        for log_spread, members, own in groups(log_spreads, _FEWEST_FOR_SPREAD):
            if widest.all():
                log_spread += (_spread(own, is_table) / widest).clamp(min=1).log()
                residuals[members] /= log_spread.exp()
        return cls(
            column=torch.tensor([k for k, _ in levels], device="cpu"),
            value=flat.new_tensor([value for _, value in levels]),
            centre=centre,
            offsets=offsets,
            log_spreads=log_spreads,
        ).to(numbers.device)

    def one_hot(self, discrete: Tensor) -> Tensor:
        """Encode categories (N, F) as one-hot vectors (N, L). An unknown value sets no level."""
        return (discrete[:, self.column] == self.value).to(self.value.dtype)

    def _effects(self, discrete: Tensor) -> tuple[Tensor, Tensor]:
        rows = max(_MOST_MEASURED // len(self.value), 1)
        both = torch.cat([self.offsets, self.log_spreads], 1)
        effects = torch.cat([self.one_hot(part) @ both for part in discrete.split(rows)])
        offsets, logs = effects.chunk(2, 1)
        return self.centre + offsets, logs.exp()

    def remove(self, numbers: Tensor, discrete: Tensor) -> Tensor:
        """Remove the effects of their categories from `numbers` (N, ...)."""
        centres, spreads = self._effects(discrete)
        flat = numbers.reshape(len(numbers), -1)
        return ((flat - centres) / spreads + self.centre).view(numbers.shape)

    def restore(self, numbers: Tensor, discrete: Tensor) -> Tensor:
        """The inverse of `remove`."""
        centres, spreads = self._effects(discrete)
        flat = numbers.reshape(len(numbers), -1)
        return ((flat - self.centre) * spreads + centres).view(numbers.shape)

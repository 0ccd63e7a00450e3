"""Training within categories, so that a rare category costs the networks nothing.

The networks never learn how common a category is. They model only a row's numbers, from which the
centre of its categories has been removed, and they are told the categories as a one-hot vector.
Each fake batch gets the categories of its real batch. To sample, categories are drawn from the rows
that the model kept.

The flags that mark gaps are told and drawn in the same way, so generated gaps have the data's rates
and company. But a flag has no centre of its own, or outliers that share a gap would hide in it.
"""

import logging
import math

import torch
from torch import Tensor, nn

from torch_robot._datasets.schema import Schema, with_gaps
from torch_robot._devices import made_on_cpu
from torch_robot._robust.categories import Categories, mostly_unique

_log = logging.getLogger(__name__)
# Two rows that differ in all their categories are this far apart, times the square root of the
# dimension. That is half the data's radius, which is enough for transport to prefer a row's own
# category, and is below the cap.
_CATEGORY_DISTANCE = 0.14
_ABSENT = 1e-6  # The count of a combination that only earlier data had.


def _split(rows: Tensor, numeric: Tensor, discrete: Tensor) -> tuple[Tensor, Tensor]:
    flat = rows.reshape(len(rows), -1)
    if len(numeric):
        return flat[:, numeric], flat[:, discrete]
    # A table of categories alone gives the networks a stand-in, which sampling throws away.
    stand_in = torch.linspace(-1, 1, len(flat), dtype=flat.dtype, device=flat.device)
    return stand_in[:, None], flat[:, discrete]


def _warn_of_copies(categories: Tensor, numeric_columns: int) -> None:
    if not numeric_columns:
        _log.warning("All columns are categories, so the samples will repeat rows of the data.")
    elif categories.numel() and mostly_unique(categories):
        _log.warning(
            "Most rows have a combination of categories of their own. Samples repeat those "
            "combinations, and only their numbers are new."
        )


class Conditions(nn.Module):
    """The categories of the training data, and the K combinations of them that occur."""

    numeric: Tensor  # The columns of a flattened row that the networks model.
    discrete: Tensor  # The F columns that they are told.
    combinations: Tensor  # (K, F)
    totals: Tensor  # (K,): how many rows have each combination.
    kept: Tensor  # (K,): how many of those rows the model keeps.
    gaps: tuple[int, ...] = ()  # As in `Schema`. Pickles of the third release lack it.

    def __init__(self, schema: Schema, tensors: dict[str, Tensor]) -> None:
        """Restore the conditions from `tensors`, which is their state dict."""
        super().__init__()
        inner = {n.partition(".")[2]: tensor for n, tensor in tensors.items() if "." in n}
        self.categories = Categories(**inner)
        for name in ("numeric", "discrete", "combinations", "totals", "kept"):
            self.register_buffer(name, tensors[name].clone())
        self.sample_shape, self.gaps = schema.shape, schema.gaps
        self.shape = (max(len(self.numeric), 1),) if schema.discrete else schema.shape

    @classmethod
    @made_on_cpu()
    def of(cls, schema: Schema, rows: Tensor, weights: Tensor) -> "Conditions":
        """Count and measure the categories of `rows` on the CPU.

        Row i stands for `weights[i]` rows of the data.
        """
        size = math.prod(schema.shape)
        numeric = torch.tensor(sorted(set(range(size)) - set(schema.discrete)), dtype=torch.long)
        discrete = torch.tensor([*schema.discrete, *range(size, math.prod(schema.row_shape))])
        numbers, values = _split(rows, numeric, discrete)
        numbers = numbers.view(-1, *schema.shape) if len(schema.shape) > 1 else numbers
        combinations, places = values.unique(dim=0, return_inverse=True)
        totals = torch.bincount(places, weights).to(rows.dtype)
        flags = range(len(schema.discrete), len(schema.discrete) + len(schema.gaps))
        _warn_of_copies(values[:, [k not in flags for k in range(len(discrete))]], len(numeric))
        tensors = Categories.of(numbers, values, neutral=flags).state_dict(prefix="categories.")
        tensors |= {"numeric": numeric, "discrete": discrete, "combinations": combinations}
        return cls(schema, tensors | {"totals": totals, "kept": totals})

    @property
    def levels(self) -> int:
        return len(self.categories.value)

    def split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Split `rows` into numbers without their categories' effects, and categories (N, F)."""
        numbers, values = _split(rows, self.numeric, self.discrete)
        return self.categories.remove(numbers.view(-1, *self.shape), values), values

    def join(self, numbers: Tensor, values: Tensor, gaps: bool = True) -> Tensor:
        """Undo `split`. The samples have NaN in their gaps if `gaps` is set."""
        numbers = self.categories.restore(numbers, values).reshape(len(values), -1)
        rows = numbers.new_empty(len(values), len(self.numeric) + len(self.discrete))
        rows[:, self.numeric], rows[:, self.discrete] = numbers[:, : len(self.numeric)], values
        if gaps and self.gaps:
            return with_gaps(rows, self.gaps, self.sample_shape)
        return rows[:, : math.prod(self.sample_shape)].reshape(-1, *self.sample_shape)

    def attach(self, samples: Tensor, one_hot: Tensor) -> Tensor:
        """Join the flattened `samples` and their categories, for an objective to compare."""
        weight = _CATEGORY_DISTANCE * math.sqrt(math.prod(self.shape) / (2 * len(self.discrete)))
        return torch.cat([samples.reshape(len(samples), -1), weight * one_hot.to(samples)], 1)

    def detach(self, joined: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `attach`."""
        size = math.prod(self.shape)
        return joined[:, :size].reshape(-1, *self.shape), (joined[:, size:] > 0).to(joined.dtype)

    def values_of(self, one_hot: Tensor) -> Tensor:
        """The categories (N, F) that one-hot vectors (N, L) stand for."""
        levels = (one_hot > 0) * self.categories.value
        values = levels.new_zeros(len(one_hot), len(self.discrete))
        return values.index_add(1, self.categories.column, levels)

    def draw(self, n: int, codes: Tensor | None = None) -> Tensor:
        """Draw categories (n, F) with their shares among the kept rows.

        `codes` (n,) fixes their labels.
        """
        weights = self.kept + 1e-9 * self.totals  # A class that was left out can still be chosen.
        if codes is None:
            return self.combinations[torch.multinomial(weights, n, replacement=True)]
        drawn, codes = self.combinations.new_empty(n, len(self.discrete)), codes.to(weights.device)
        for code in codes.unique().tolist():
            within, places = weights * (self.combinations[:, -1] == code), codes == code
            picks = torch.multinomial(within, int(places.sum()), replacement=True)
            drawn[places] = self.combinations[picks]
        return drawn

    def draw_evenly(self, n: int) -> Tensor:
        """Draw categories (n, F), half of them spread evenly over the levels, however rare."""
        rarity = torch.zeros_like(self.totals)
        for values in self.combinations.T:
            places = values.unique(return_inverse=True)[1]
            rarity += 1 / torch.zeros_like(rarity).index_add(0, places, self.totals)[places]
        even = self.totals * rarity
        weights = even / even.sum() + self.totals / self.totals.sum()
        return self.combinations[torch.multinomial(weights, n, replacement=True)]

    def values_in(self, rows: Tensor) -> Tensor:
        """The categories (N, F) of `rows` on the CPU."""
        return rows.reshape(len(rows), -1)[:, self.discrete.cpu()].to(self.totals.dtype)

    def _with_known(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """All combinations that are known or occur in `rows`, and the places of both among them."""
        known = self.combinations.cpu()
        every, places = torch.cat([known, self.values_in(rows)]).unique(dim=0, return_inverse=True)
        return every, places[: len(known)], places[len(known) :]

    def keep(self, rows: Tensor, kept: Tensor) -> None:
        """Set `self.kept` from a sample of `rows`, of which the mask `kept` is kept."""
        every, own, sampled = self._with_known(rows)
        seen = torch.bincount(sampled, minlength=len(every))[own]
        lost = torch.bincount(sampled[~kept], minlength=len(every))[own]
        self.kept = self.totals * (1 - lost / seen.clamp(min=1)).to(self.totals)

    def first_unknown(self, rows: Tensor) -> tuple[int, int] | None:
        """The row and the column of a category that the networks have no input for, if any."""
        columns, known = self.categories.column.cpu(), self.categories.value.cpu()
        for k, values in enumerate(self.values_in(rows).T):
            if (unknown := ~torch.isin(values, known[columns == k])).any():
                return int(unknown.nonzero()[0]), int(self.discrete[k])
        return None

    def recount(self, rows: Tensor, weights: Tensor) -> None:
        """Count the combinations in new `rows`. Those that the rows lack can still be asked for."""
        every, _, places = self._with_known(rows)
        totals = torch.bincount(places, weights, len(every)).to(self.totals).clamp(min=_ABSENT)
        if len(totals) != len(self.totals) or not torch.allclose(totals, self.totals):
            self.combinations, self.totals, self.kept = every.to(self.totals), totals, totals

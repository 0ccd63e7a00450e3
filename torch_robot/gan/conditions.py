"""Training within categories, so that a rare category costs the networks nothing.

The networks never learn how common a category is. They model only a row's numbers, from which the
centre of its categories has been removed, and they are told the categories as a one-hot vector.
Each fake batch gets the categories of its real batch. To sample, categories are drawn from the rows
that the model kept.
"""

import math

import torch
from torch import Tensor, nn

from torch_robot._categories import Categories
from torch_robot.gan.schema import Schema

# Rows that differ in all their categories are this far apart for each root of a dimension. That is
# half the data's radius: enough for transport to prefer a row's own category, and below the cap.
_CATEGORY_DISTANCE = 0.14


def _split(rows: Tensor, numeric: Tensor, discrete: Tensor) -> tuple[Tensor, Tensor]:
    flat = rows.reshape(len(rows), -1)
    if len(numeric):
        return flat[:, numeric], flat[:, discrete]
    # A table of categories alone gives the networks a stand-in, which sampling throws away.
    stand_in = torch.linspace(-1, 1, len(flat), dtype=flat.dtype, device=flat.device)
    return stand_in[:, None], flat[:, discrete]


class Conditions(nn.Module):
    """The categories of the training data, and the K combinations of them that occur."""

    numeric: Tensor  # The columns of a flattened row that the networks model,
    discrete: Tensor  # and the F columns that they are told.
    combinations: Tensor  # (K, F)
    totals: Tensor  # (K,): how many rows have each,
    kept: Tensor  # (K,): and how many of those the model keeps.

    def __init__(self, schema: Schema, tensors: dict[str, Tensor]) -> None:
        """`tensors` is a state dict."""
        super().__init__()
        inner = {n.partition(".")[2]: tensor for n, tensor in tensors.items() if "." in n}
        self.categories = Categories(**inner)
        for name in ("numeric", "discrete", "combinations", "totals", "kept"):
            self.register_buffer(name, tensors[name].clone())
        self.sample_shape = schema.shape
        self.shape = (max(len(self.numeric), 1),) if schema.discrete else schema.shape

    @classmethod
    def of(cls, schema: Schema, rows: Tensor, weights: Tensor) -> "Conditions":
        """From `rows` on the CPU, each of which stands for `weights` (N,) rows of the data."""
        size = math.prod(schema.shape)
        numeric = torch.tensor(sorted(set(range(size)) - set(schema.discrete)), dtype=torch.long)
        discrete = torch.tensor([*schema.discrete, *([] if schema.classes is None else [size])])
        numbers, values = _split(rows, numeric, discrete)
        numbers = numbers.view(-1, *schema.shape) if len(schema.shape) > 1 else numbers
        combinations, places = values.unique(dim=0, return_inverse=True)
        totals = torch.bincount(places, weights).to(rows.dtype)
        tensors = Categories.of(numbers, values).state_dict(prefix="categories.")
        tensors |= {"numeric": numeric, "discrete": discrete, "combinations": combinations}
        return cls(schema, tensors | {"totals": totals, "kept": totals})

    @property
    def levels(self) -> int:
        return len(self.categories.value)

    def split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The numbers of `rows` without the effects of their categories, and those (N, F)."""
        numbers, values = _split(rows, self.numeric, self.discrete)
        return self.categories.remove(numbers.view(-1, *self.shape), values), values

    def join(self, numbers: Tensor, values: Tensor) -> Tensor:
        """The samples that `split` into these."""
        numbers = self.categories.restore(numbers, values).reshape(len(values), -1)
        rows = numbers.new_empty(len(values), len(self.numeric) + len(self.discrete))
        rows[:, self.numeric], rows[:, self.discrete] = numbers[:, : len(self.numeric)], values
        return rows[:, : math.prod(self.sample_shape)].reshape(-1, *self.sample_shape)

    def attach(self, samples: Tensor, one_hot: Tensor) -> Tensor:
        """What an objective compares: the flattened `samples`, and then their categories."""
        weight = _CATEGORY_DISTANCE * math.sqrt(math.prod(self.shape) / (2 * len(self.discrete)))
        return torch.cat([samples.reshape(len(samples), -1), weight * one_hot.to(samples)], 1)

    def detach(self, joined: Tensor) -> tuple[Tensor, Tensor]:
        """The samples and their categories (N, F), from the result of `attach`."""
        size, categories = math.prod(self.shape), self.categories
        levels = (joined[:, size:] > 0) * categories.value
        values = levels.new_zeros(len(joined), len(self.discrete))
        return joined[:, :size].reshape(-1, *self.shape), values.index_add(
            1, categories.column, levels
        )

    def draw(self, n: int, codes: Tensor | None = None) -> Tensor:
        """Categories (n, F), as common as among the kept rows. `codes` (n,) fixes their labels."""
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
        """Categories (n, F), half of which are spread evenly over the levels, however rare."""
        rarity = torch.zeros_like(self.totals)
        for values in self.combinations.T:
            places = values.unique(return_inverse=True)[1]
            rarity += 1 / torch.zeros_like(rarity).index_add(0, places, self.totals)[places]
        even = self.totals * rarity
        weights = even / even.sum() + self.totals / self.totals.sum()
        return self.combinations[torch.multinomial(weights, n, replacement=True)]

    def keep(self, values: Tensor, kept: Tensor) -> None:
        """Set `self.kept` from a sample of categories (N, F), of which the mask `kept` is kept."""
        known = self.combinations.cpu()
        every, places = torch.cat([known, values.cpu()]).unique(dim=0, return_inverse=True)
        own, sampled = places.split([len(known), len(values)])
        seen, lost = (
            torch.bincount(each, minlength=len(every))[own] for each in (sampled, sampled[~kept])
        )
        self.kept = self.totals * (1 - lost / seen.clamp(min=1)).to(self.totals)

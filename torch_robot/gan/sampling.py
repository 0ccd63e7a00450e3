"""The way from the data to the networks, and from noise back to samples and tables."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_robot import _checks, _frames
from torch_robot._frames import Column
from torch_robot.gan.conditions import Conditions
from torch_robot.gan.profile import Profile
from torch_robot.gan.units import Units

_MOST_DECIMALS = 6
# A column repeats its values if fewer than this share of its quantiles differ.
_DISTINCT = 0.8


def for_networks(
    rows: Tensor, units: Units | None, conditions: Conditions | None
) -> tuple[Tensor, Tensor | None]:
    """The numbers of `rows` in the networks' units, and their categories if they have any."""
    numbers, values = (rows, None) if conditions is None else conditions.split(rows)
    return numbers if units is None else units.inverse(numbers), values


class ConditionalSampler(nn.Module):
    """From noise to samples. It draws their categories, with the labels' `codes` if given."""

    def __init__(self, generator: nn.Module, units: Units, conditions: Conditions) -> None:
        super().__init__()
        self.generator, self.units, self.conditions = generator, units, conditions

    def forward(self, noise: Tensor, codes: Tensor | None = None) -> Tensor:
        values = self.conditions.draw(len(noise), codes)
        one_hot = self.conditions.categories.one_hot(values).to(noise.dtype)
        return self.conditions.join(self.units(self.generator(noise, one_hot)), values)


def _at_same_quantiles(values: Any, generated: Any, real: Any) -> Any:
    """`values` of one column, moved from the sorted `generated` values to the sorted `real` ones.

    The results lie within the range of the real values, and have no more decimals than those. If
    the real values repeat, as counts and ratings do, the results are among them.
    """
    ranks = np.interp(values, generated, np.linspace(0, 1, len(generated)))
    if len(np.unique(real)) < _DISTINCT * len(real):
        return real[(ranks * len(real)).astype(int).clip(max=len(real) - 1)]
    moved = np.interp(ranks, np.linspace(0, 1, len(real)), real)
    for decimals in range(_MOST_DECIMALS + 1):
        if (real.round(decimals) == real).all():
            return moved.round(decimals)
    return moved


def as_table(samples: Tensor, typical: Tensor, profile: Profile | None) -> Any:
    """A DataFrame of `samples`. `typical` are others, which show the generator's distribution."""
    _checks.require("pandas", "tables")
    if samples.ndim > 2:
        raise ValueError(
            f"sample_table is for tables, and the samples have shape {tuple(samples.shape[1:])}. "
            "Use sample."
        )
    table, typical = (rows.reshape(len(rows), -1).cpu().double() for rows in (samples, typical))
    dtype = str(samples.dtype).removeprefix("torch.")
    columns = [Column(k, dtype) for k in range(table.shape[1])]
    if profile is not None and profile.quantiles is not None:
        columns, generated = profile.schema.columns or columns, typical.sort(0).values.numpy()
        for k, real in enumerate(profile.quantiles.double().numpy().T):
            if k not in profile.schema.discrete:
                moved = _at_same_quantiles(table[:, k].numpy(), generated[:, k], real)
                table[:, k] = torch.from_numpy(moved)
    return _frames.decode(table, columns)

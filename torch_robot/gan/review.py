"""Which samples a trained model leaves out: those that it generates nothing near to.

"Near" is the cap, or else a fence beyond the usual distance from a real sample to the nearest
generated one. The fence matters in many dimensions, where even good samples are far apart.
"""

import logging
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_robot import _checks, _random, _samples
from torch_robot.gan import batches
from torch_robot.gan.objectives import WGAN, Objective
from torch_robot.gan.profile import Profile
from torch_robot.gan.sampling import for_networks
from torch_robot.gan.schema import Schema
from torch_robot.gan.units import Units

_log = logging.getLogger(__name__)
_CHUNK = 1024
_REVIEWED_TABLE_ROWS = 2**15
_NARROW = 64  # A table has at most this many columns for so many of its rows to be reviewed.
_STORED_QUANTILES = 2**17  # Of all columns together.
_FEWEST_FOR_FENCE = 50
_FENCE_IN_MEDIANS = 1.8  # The fence is this many times the median distance.
_CAP_IN_RADII = 1.3  # For objectives that have no lam.
_WORTH_A_WARNING = 0.01  # From this share on, what was left out is logged as a warning.


class Judge:
    """A fixed sample of `generator`, in the networks' units, and the rows' distances from it."""

    @torch.no_grad()
    def __init__(
        self,
        generator: nn.Module,
        noise: Callable[[int], Tensor],
        objective: Objective,
        units: Units | None,
        profile: Profile | None,
    ) -> None:
        self.units, self.profile = units, profile or Profile(Schema())
        self.conditions, like = self.profile.conditions, next(generator.parameters())
        self.like = like if units is None else units.centre

        def generated(n: int) -> Tensor:
            if self.conditions is None:
                return generator(noise(n))
            one_hot = self.conditions.categories.one_hot(self.conditions.draw_evenly(n))
            return generator(noise(n), one_hot.to(like.dtype))

        with _random.seeded(0, like.device):
            self.shape = generated(2).shape[1:]
            count = batches.part_size(math.prod(self.shape))
            sizes = [min(_CHUNK, count - start) for start in range(0, count, _CHUNK)]
            fakes = torch.cat([generated(size) for size in sizes]).reshape(count, -1).float()
        self.centre = fakes.mean(0)
        self.fakes = fakes - self.centre
        if type(objective) is WGAN or (self.conditions and not len(self.conditions.numeric)):
            self.cap = math.inf
        elif objective.lam is None:
            self.cap = _CAP_IN_RADII * self.fakes.norm(dim=1).median().item()
        else:
            self.cap = 2 * objective.lam

    def _check(self, rows: Tensor) -> None:
        schema = self.profile.schema
        shape = self.shape if self.conditions is None else schema.shape
        if schema.classes is not None:
            fits = rows.shape[1] == math.prod(shape) + 1
        else:
            fits = rows.shape[1:] == shape
        if not fits:
            raise ValueError(f"data must hold samples of shape {tuple(shape)}, as in the training.")

    @torch.no_grad()
    def distances(self, rows: Tensor) -> Tensor:
        """To the nearest generated sample: (N,), on the CPU. Infinite if the reference objects."""
        self._check(rows)
        nearest = []
        for part in rows.split(_CHUNK):
            part = batches.beside(self.like, _samples.checked_sample("data", part))
            points = for_networks(part, self.units, self.conditions)[0].reshape(len(part), -1)
            nearest.append(torch.cdist(points.float() - self.centre, self.fakes).amin(1))
        return torch.cat(nearest).cpu().masked_fill(self.profile.dropped(rows), math.inf)

    def fence(self, distances: Tensor) -> float:
        finite = distances[distances.isfinite()]
        usual = finite.median().item() if len(finite) >= _FEWEST_FOR_FENCE else 0
        return max(self.cap, _FENCE_IN_MEDIANS * usual)

    def left_out(self, distances: Tensor) -> Tensor:
        return (distances > (self.profile.fence or self.fence(distances))) | distances.isinf()


def reviewed_rows(sample: Tensor) -> Tensor:
    """As many of the rows in `sample` as are quick to judge, on the CPU."""
    size = sample[0].numel()
    count = _REVIEWED_TABLE_ROWS if size <= _NARROW else batches.part_size(size)
    return sample[batches.fixed_order(len(sample))[:count].to(sample.device)].cpu()


def keep(profile: Profile, rows: Tensor, kept: Tensor) -> None:
    """Have sampling follow the `kept` ones of the reviewed `rows`."""
    if (conditions := profile.conditions) is not None:
        values = rows.reshape(len(rows), -1)[:, conditions.discrete.cpu()]
        conditions.keep(values.to(conditions.totals.dtype), kept)
    if len(profile.schema.shape) < 2 and kept.any():
        table = profile.schema.samples(rows[kept]).reshape(int(kept.sum()), -1)
        count = min(len(table), max(_STORED_QUANTILES // table.shape[1], 64), _samples.MOST_POINTS)
        places = torch.linspace(0, len(table) - 1, count, device="cpu").round().long()
        profile.quantiles = table.sort(0).values[places]


def review(judge: Judge, rows: Tensor) -> Tensor:
    """Bring the judge's profile up to date. Returns which of the reviewed `rows` are left out."""
    judge.profile.fence = judge.fence(distances := judge.distances(rows))
    keep(judge.profile, rows, ~(left_out := judge.left_out(distances)))
    return left_out


def _hit_hard(profile: Profile, rows: Tensor, left_out: Tensor) -> list[str]:
    """The categories that lost far more than the other rows did, and more than chance explains."""
    if (conditions := profile.conditions) is None:
        return []
    values, found = rows.reshape(len(rows), -1)[:, conditions.discrete.cpu()], {}
    categories = conditions.categories
    for column, value in zip(categories.column.tolist(), categories.value.tolist(), strict=True):
        members = values[:, column] == value
        own, others = (left_out[group].float().mean().item() for group in (members, ~members))
        if members.any() and own > 2 * others + 0.1 + int(members.sum()) ** -0.5:
            found[profile.schema.name_of(column, value)] = own
    worst = sorted(found, key=found.__getitem__, reverse=True)[:5]
    return [f"{found[name]:.0%} of those with {name}" for name in worst]


def report(profile: Profile, rows: Tensor, left_out: Tensor) -> None:
    share = left_out.float().mean().item()
    message = (
        f"The model left out {share:.1%} of the samples as outliers; left_out(data) marks them."
    )
    if share >= _WORTH_A_WARNING and profile.schema.classes is None:
        message += " If they are a rare class that you want, pass labels to fit."
    _log.log(logging.WARNING if share >= _WORTH_A_WARNING else logging.INFO, message)
    if hit := _hit_hard(profile, rows, left_out):
        _checks.warn(
            f"The model left out {share:.1%} of all samples, but {', and '.join(hit)}. Look at "
            "trainer.left_out(data). If those samples are good, raise lam or lower contamination."
        )

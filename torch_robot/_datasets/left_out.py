"""Which samples a trained model leaves out: those that it generates nothing near to.

"Near" is the cap, or else a fence beyond the usual distance from a real sample to the nearest
generated one. The fence matters in many dimensions, where even good samples are far apart.
"""

import logging
import math

import torch
from torch import Tensor

from torch_robot import _checks, _robust
from torch_robot._datasets.batches import beside
from torch_robot._datasets.encoder import Encoder
from torch_robot._datasets.schema import Schema

_log = logging.getLogger(__name__)
_CHUNK = 1024
_FEWEST_FOR_FENCE = 50
_FENCE_IN_MEDIANS = 1.8  # The fence is this many times the median distance.
_WORTH_A_WARNING = 0.01  # From this share on, what was left out is logged as a warning.


class Coverage:
    """The region that a model covers, as some of its samples `fakes` in the networks' units.

    Args:
        cap: A row within this distance of a generated sample is never left out.
    """

    def __init__(self, encoder: Encoder, fakes: Tensor, cap: float) -> None:
        self._encoder, self._cap = encoder, cap
        self._schema = encoder.schema or Schema(tuple(fakes.shape[1:]))
        self._like = fakes if encoder.units is None else encoder.units.centre
        flat = fakes.reshape(len(fakes), -1).float()
        self._centre = flat.mean(0)
        self._fakes = flat - self._centre

    @torch.no_grad()
    def distances(self, rows: Tensor) -> Tensor:
        """The distance (N,) from each row to the nearest generated sample, on the CPU.

        It is infinite for a row that the reference spoke against.
        """
        self._schema.check_shape(rows)
        nearest = []
        for part in rows.split(_CHUNK):
            numbers, _ = self._encoder.encode(
                beside(self._like, _robust.checked_sample("data", part))
            )
            points = numbers.reshape(len(part), -1).float() - self._centre
            nearest.append(torch.cdist(points, self._fakes).amin(1))
        return torch.cat(nearest).cpu().masked_fill(self._encoder.is_dropped(rows), math.inf)

    def fence(self, distances: Tensor) -> float:
        """The fence that suits training rows at these `distances`."""
        finite = distances[distances.isfinite()]
        usual = finite.median().item() if len(finite) >= _FEWEST_FOR_FENCE else 0
        return max(self._cap, _FENCE_IN_MEDIANS * usual)

    def excludes(self, distances: Tensor) -> Tensor:
        # Some files of earlier releases have no fence. The rows themselves must then set one.
        fence = self._encoder.fence or self.fence(distances)
        return (distances > fence) | distances.isinf()

    def review(self, rows: Tensor) -> Tensor:
        """Update the encoder from training `rows`, and return which of them are left out."""
        self._encoder.fence = self.fence(distances := self.distances(rows))
        left_out = self.excludes(distances)
        self._encoder.follow(rows, ~left_out)
        return left_out


def _hit_hard(encoder: Encoder, rows: Tensor, left_out: Tensor) -> list[str]:
    """The categories that lost far more than the other rows did, and more than chance explains."""
    if encoder.conditions is None or encoder.schema is None:
        return []
    values, categories = encoder.conditions.values_in(rows), encoder.conditions.categories
    found = {}
    for column, value in zip(categories.column.tolist(), categories.value.tolist(), strict=True):
        members = values[:, column] == value
        own, others = (left_out[group].float().mean().item() for group in (members, ~members))
        fewer = min(int(members.sum()), int((~members).sum()))
        if fewer and own > 2 * others + 0.1 + fewer**-0.5:
            found[encoder.schema.name_of(column, value)] = own
    worst = sorted(found, key=found.__getitem__, reverse=True)[:5]
    return [f"{found[name]:.0%} of those with {name}" for name in worst]


def report(encoder: Encoder, rows: Tensor, left_out: Tensor) -> None:
    """Log the share of `rows` that is `left_out`, and warn of categories that lost too many."""
    share = left_out.float().mean().item()
    message = (
        f"The model left out {share:.1%} of the samples as outliers; left_out(data) marks them."
    )
    if share >= _WORTH_A_WARNING and not encoder.classes:
        message += " If they are a rare class that you want, pass labels to fit."
    _log.log(logging.WARNING if share >= _WORTH_A_WARNING else logging.INFO, message)
    if hit := _hit_hard(encoder, rows, left_out):
        _checks.warn(
            f"The model left out {share:.1%} of all samples, but {', and '.join(hit)}. Look at "
            "trainer.left_out(data). If those samples are good, raise lam or lower contamination."
        )

"""What `fit` knows about the training data, apart from its units. Checkpoints carry it along."""

import logging
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robot._devices import made_on_cpu
from torch_robot._frames import Column
from torch_robot.gan import batches
from torch_robot.gan.conditions import Conditions
from torch_robot.gan.schema import Schema
from torch_robot.gan.trusted import Verdicts

_log = logging.getLogger(__name__)
_FEWEST_OF_A_CLASS = 16  # A sample of a Dataset is filled up to this many of each class.
_MOST_REPEATS = 8  # A rare class is shown to the networks up to this many times as often.


class Prepared(NamedTuple):
    """Data that are ready for the training."""

    source: Any
    sample: Tensor | None = None  # Rows that stand for all of it, also for any that were dropped.
    places: Tensor | None = None  # Of the rows to train on, with repeats. By default all, once.


def _with_every_class(source: Any, sample: Tensor) -> tuple[Tensor, Tensor]:
    """A larger `sample` of a labelled Dataset, and how many rows each of its own stands for."""
    totals = torch.bincount(source.codes)
    seen = torch.bincount(sample[:, -1].long(), minlength=len(totals))
    for code in (seen < totals.clamp(max=_FEWEST_OF_A_CLASS)).nonzero()[:, 0]:
        picks = (source.codes == code).nonzero()[:_FEWEST_OF_A_CLASS, 0]
        sample = torch.cat([sample[sample[:, -1] != code], batches.take(source, picks)])
    codes = sample[:, -1].long()
    return sample, (totals / torch.bincount(codes))[codes]


@made_on_cpu()
def conditions_of(schema: Schema, source: Any, sample: Tensor) -> Conditions | None:
    """None if the data have no categories."""
    if schema.classes is None and not schema.discrete:
        return None
    sample = sample.cpu().to(torch.promote_types(sample.dtype, torch.float32))
    weights = torch.ones(len(sample))
    if schema.classes is not None and not isinstance(source, Tensor):
        sample, weights = _with_every_class(source, sample)
    conditions = Conditions.of(schema, sample, weights)
    if not len(conditions.numeric):
        _log.warning("All columns are categories, so the samples will repeat rows of the data.")
    elif (conditions.totals == 1).sum() > len(sample) / 2:
        _log.warning(
            "Most rows have a combination of categories of their own. Samples repeat those "
            "combinations, and only their numbers are new."
        )
    return conditions


@dataclass
class Profile:
    schema: Schema
    conditions: Conditions | None = None
    verdicts: Verdicts | None = None  # If the data were cleaned against a reference.
    # The last review sets these two.
    fence: float | None = None  # A row is left out if no generated one is within this distance.
    quantiles: Tensor | None = None  # (Q, D): of each column of a table, among the kept rows.

    def stored(self) -> dict[str, Any]:
        """As plain values and tensors."""
        columns = [tuple(column) for column in self.schema.columns or ()] or None
        return {
            "schema": asdict(replace(self.schema, columns=None)) | {"columns": columns},
            "conditions": None if self.conditions is None else dict(self.conditions.state_dict()),
            "verdicts": None if self.verdicts is None else self.verdicts._asdict(),
            "fence": self.fence,
            "quantiles": self.quantiles,
        }

    @classmethod
    def from_stored(cls, state: dict[str, Any]) -> "Profile":
        columns = state["schema"]["columns"] and [Column(*c) for c in state["schema"]["columns"]]
        schema = Schema(**state["schema"] | {"columns": columns})
        conditions = state["conditions"] and Conditions(schema, state["conditions"])
        verdicts = state["verdicts"] and Verdicts(**state["verdicts"])
        return cls(schema, conditions, verdicts, state["fence"], state["quantiles"])

    def dropped(self, rows: Tensor) -> Tensor:
        """Whether the reference speaks against each of the `rows`: (N,), on the CPU."""
        if self.verdicts is None:
            return torch.zeros(len(rows), dtype=torch.bool, device="cpu")
        return self.verdicts.of(self.schema.samples(rows))

    def prepared(self, source: Any, sample: Tensor | None) -> Prepared:
        """Without the rows that the reference speaks against, and with rare classes repeated."""
        if self.verdicts is None and self.schema.classes is None:
            return Prepared(source, sample)
        source = batches.indexed(source, "reference")
        places = torch.arange(len(source), device="cpu")
        if self.verdicts is not None:
            places = places[~batches.for_each_row(source, self.dropped)]
        if self.schema.classes is not None:
            codes = source[:, -1].cpu().long() if isinstance(source, Tensor) else source.codes
            counts = torch.bincount(codes := codes[places])
            repeats = (counts.max() // counts[codes]).clamp(max=_MOST_REPEATS)
            places = places.repeat_interleave(repeats)
        return Prepared(source, sample, places)

    def prepare(self, data: Any, labels: Any, seed: int) -> Prepared:
        source = self.schema.source(data, labels)
        once = isinstance(source, Iterator)
        return self.prepared(source, None if once else batches.sample_of(source, seed, 1)[0])

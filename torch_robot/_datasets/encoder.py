"""The one object between the user's data and the tensors that a training loop sees."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_robot import _checks
from torch_robot._datasets import sources, trusted
from torch_robot._datasets.conditions import Conditions
from torch_robot._datasets.labels import with_every_class, with_rare_classes_repeated
from torch_robot._datasets.marginals import Marginals
from torch_robot._datasets.sampler import ConditionalSampler
from torch_robot._datasets.schema import Schema
from torch_robot._datasets.trusted import DroppedRows
from torch_robot._datasets.units import Geometry, Units, skew_aware_spreads, standardizes
from torch_robot._devices import made_on_cpu, widest_float
from torch_robot._types import plain
from torch_robot.data import frames
from torch_robot.data.columns import Column, by_name, is_frame
from torch_robot.stats.pairs import Features

USUAL_CONTAMINATION = 0.1


class TrainingSet(NamedTuple):
    """Rows that are ready to be drawn in batches."""

    source: Any  # A tensor, a Dataset, or an iterable of batches.
    sample: Tensor | None = None  # Rows that stand for all of it, the dropped ones included.
    places: Tensor | None = None  # The rows to train on, with repeats. By default each one, once.
    batch_size: int | None = None  # The size of a loader's own batches.
    geometry: Geometry | None = None  # What `Encoder.fit` has measured of the encoded samples.


def opened(
    schema: Schema, data: Any, labels: Any, seed: int
) -> tuple[TrainingSet, tuple[int, ...]]:
    """Open `data` as rows with a sample of them, and also return the shape of one sample."""
    source = schema.unlabelled("data", data)
    sample, batch_size = sources.sample_of(source, seed)
    if sample.ndim > 4:
        raise ValueError(f"data must have at most 4 axes, (N, C, H, W); got {tuple(sample.shape)}.")
    shape = schema.shape if schema.gaps else tuple(sample.shape[1:])
    if (labelled := schema.with_labels(source, data, labels)) is not source:
        sample = sources.sample_of(labelled, seed)[0]
    return TrainingSet(labelled, sample, batch_size=batch_size), shape


@made_on_cpu()
def _weighted(source: Any, sample: Tensor) -> tuple[Tensor, Tensor]:
    """Rows on the CPU from which to count categories, and how many rows each one stands for."""
    sample = sample.cpu().to(torch.promote_types(sample.dtype, torch.float32))
    return with_every_class(source, sample)


def _on_cpu(value: Any) -> Any:
    return value.cpu() if isinstance(value, Tensor) else value


@dataclass(eq=False)
class Encoder:
    """The map between the user's data and the tensors of a network.

    It knows the columns, categories, gaps and units of the data, and which rows to train on.

    Until it is fitted, it is the identity. A network sees two tensors: a sample's numbers, in units
    that suit it, and a one-hot vector of the sample's categories, gaps and label. That vector has
    no entries if the data have none of those.

    Example:
        >>> encoder = Encoder()
        >>> rows = encoder.fit(100 + torch.randn(50, 3)).source
        >>> torch.allclose(encoder.decode(*encoder.encode(rows)), rows)
        True
    """

    schema: Schema | None = None
    conditions: Conditions | None = None
    units: Units | None = None
    dropped_rows: DroppedRows | None = None  # Set if the data were cleaned against a reference.
    marginals: Marginals | None = None  # Set for a table.
    fence: float | None = None  # A row is left out if no generated one is within this distance.

    def fit(
        self,
        data: Any,
        *,
        labels: Any = None,
        kinds: Any = None,
        reference: Any = None,
        features: Features | None = None,
        contamination: float | None = None,
        standardize: bool | None = None,
        lam: float | None = None,
        own_networks: bool = False,
        may_be_flat: bool = False,
        seed: int = 0,
    ) -> TrainingSet:
        """Measure `data`, and return their rows. Most arguments are those of `gan.fit`.

        With `own_networks`, every column of numbers stays an input of the networks. `may_be_flat`
        allows units for a generator that works along the principal axes of a flat table.
        """
        schema = Schema.of(data, labels, kinds, own_networks)
        rows, shape = opened(schema, data, labels, seed)
        assert rows.sample is not None
        self.schema = schema = schema.fitted_to(rows.sample, shape, own_networks)
        self.conditions = self.dropped_rows = self.marginals = self.fence = None
        if schema.discrete or schema.row_shape != schema.shape:
            self.conditions = Conditions.of(schema, *_weighted(rows.source, rows.sample))
        standardize = standardizes(self.numbers(rows.sample), standardize, lam)
        if reference is not None:
            self.dropped_rows = trusted.compare(
                rows.source, schema, reference, features, contamination, standardize
            )
        measured = sources.measured_rows(rows.sample)
        self.follow(measured, ~self.is_dropped(measured))
        numbers, spreads = self.numbers(self.kept(rows.sample)), None
        if standardize:
            share = USUAL_CONTAMINATION if contamination is None else contamination
            spreads = skew_aware_spreads(numbers, share)
        geometry = Geometry.of(numbers, spreads, may_be_flat)
        self.units = geometry.units()
        return self._with_places(rows._replace(geometry=geometry))

    def source(self, data: Any, labels: Any = None, donors: Tensor | None = None) -> Any:
        """The rows of `data`. Their gaps are filled from the samples `donors`, or from `data`."""
        return (self.schema or Schema()).source(data, labels, donors)

    def prepare(self, data: Any, labels: Any = None, seed: int = 0) -> TrainingSet:
        """Open more `data` to train on. From now on, samples have the shares of its categories."""
        source = self.source(data, labels)
        if self.schema is None or isinstance(source, Iterator):
            return self._with_places(TrainingSet(source))
        return self.adopt(TrainingSet(source, sources.sample_of(source, seed, least=1)[0]), data)

    def adopt(self, rows: TrainingSet, data: Any) -> TrainingSet:
        """Finish `prepare` for the `rows` of `data`, which are opened already."""
        assert self.schema is not None
        assert rows.sample is not None
        self.schema.check_shape(rows.sample)
        _refuse_new_gaps(self.schema, data)
        if self.conditions is not None:
            sample, weights = _weighted(rows.source, rows.sample)
            if (unknown := self.conditions.first_unknown(sample)) is not None:
                _refuse_new_category(self.schema, data, sample, *unknown)
            self.conditions.recount(sample, weights)
        return self._with_places(rows)

    def _with_places(self, rows: TrainingSet) -> TrainingSet:
        """Leave out the rows that the reference speaks against, and repeat rare classes."""
        if self.dropped_rows is None and self.classes is None:
            return rows
        source = sources.indexed(rows.source, "reference")
        places = torch.arange(len(source), device="cpu")
        if self.dropped_rows is not None:
            places = places[~sources.for_each_row(source, self.is_dropped)]
        if self.classes is not None:
            places = with_rare_classes_repeated(source, places)
        return rows._replace(source=source, places=places)

    def is_dropped(self, rows: Tensor) -> Tensor:
        """Whether the reference speaks against each of the `rows`: (N,), on the CPU."""
        if self.dropped_rows is None or self.schema is None:
            return torch.zeros(len(rows), dtype=torch.bool, device="cpu")
        return self.dropped_rows.includes(rows, self.schema)

    def kept(self, rows: Tensor) -> Tensor:
        if self.dropped_rows is None:
            return rows
        return rows[~self.is_dropped(rows).to(rows.device)]

    def follow(self, rows: Tensor, kept: Tensor) -> None:
        """Make the categories and columns of generated samples follow the `kept` of the `rows`."""
        if self.conditions is not None:
            self.conditions.keep(rows, kept)
        if self.schema is not None and len(self.schema.shape) < 2 and kept.any():
            table = self.schema.observed(rows[kept]).reshape(int(kept.sum()), -1)
            self.marginals = Marginals.of(table, self.schema.discrete)

    @property
    def classes(self) -> list[Any] | None:
        return None if self.schema is None else self.schema.classes

    @property
    def has_gaps(self) -> bool:
        return self.schema is not None and bool(self.schema.gaps)

    @property
    def levels(self) -> int:
        """The length of the one-hot vector."""
        return 0 if self.conditions is None else self.conditions.levels

    @property
    def scale(self) -> float:
        """What a distance of one between encoded samples is in the units of lam."""
        return 1.0 if self.units is None else self.units.scale.item()

    def numbers(self, rows: Tensor) -> Tensor:
        """What the networks model of `rows`, still in the data's units."""
        if self.conditions is None:
            return rows
        return self.conditions.split(rows.to(self.conditions.totals))[0]

    def encode(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The numbers (N, ...) of `rows` in the networks' units, and one-hot vectors (N, L)."""
        if self.conditions is None:
            numbers, one_hot = rows, rows.new_zeros(len(rows), 0)
        else:
            numbers, values = self.conditions.split(rows)
            one_hot = self.conditions.categories.one_hot(values)
        return (numbers if self.units is None else self.units.inverse(numbers)), one_hot

    def decode(self, numbers: Tensor, one_hot: Tensor, gaps: bool = True) -> Tensor:
        """Undo `encode`. The samples have NaN in their gaps if `gaps` is set."""
        numbers = numbers if self.units is None else self.units(numbers)
        if self.conditions is None:
            return numbers
        return self.conditions.join(numbers, self.conditions.values_of(one_hot), gaps)

    def attach(self, numbers: Tensor, one_hot: Tensor) -> Tensor:
        """Join the results of `encode` into one tensor, in which a loss can measure distances."""
        return numbers if self.conditions is None else self.conditions.attach(numbers, one_hot)

    def detach(self, joined: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `attach`."""
        if self.conditions is None:
            return joined, joined.new_zeros(len(joined), 0)
        return self.conditions.detach(joined)

    def draw_evenly(self, n: int) -> Tensor:
        """One-hot vectors (n, L), among which even the rarest categories occur."""
        if self.conditions is None:
            return torch.zeros(n, 0, device="cpu")
        return self.conditions.categories.one_hot(self.conditions.draw_evenly(n))

    def sampler(self, generator: nn.Module) -> nn.Module:
        """A module from noise to samples in the data's units."""
        if self.units is None:
            return generator
        if self.conditions is None:
            return nn.Sequential(generator, self.units)
        return ConditionalSampler(generator, self.units, self.conditions)

    def to_frame(self, samples: Tensor, typical: Tensor) -> Any:
        """A DataFrame of decoded `samples`, whose columns have the data's types and distributions.

        `typical` are more samples of the same model, which show how its columns are distributed.
        """
        _checks.require("pandas", "tables")
        table, typical = (rows.reshape(len(rows), -1).cpu().double() for rows in (samples, typical))
        dtype = str(samples.dtype).removeprefix("torch.")
        columns = [Column(k, dtype) for k in range(table.shape[1])]
        if self.schema is None or self.marginals is None:
            return frames.decode(table, columns)
        table = self.marginals.matched(table, typical, self.schema.discrete)
        return frames.decode(table, self.schema.columns or columns)

    def to(self, device: torch.device) -> "Encoder":
        """Move what `encode` and `decode` need to `device`, and all else to the CPU."""
        if self.units is not None:
            is_wide = self.units.centre.dtype == torch.float64
            dtype = widest_float(device) if is_wide else torch.float32
            for module in filter(None, (self.units, self.conditions)):
                module.to(dtype).to(device)
        self.dropped_rows = self.dropped_rows and DroppedRows(*map(_on_cpu, self.dropped_rows))
        self.marginals = self.marginals and Marginals(*map(_on_cpu, self.marginals))
        return self

    def state_dict(self) -> dict[str, Any]:
        """All that it knows, as tensors and plain values. The manual describes the keys."""
        return {
            "schema": self.schema and self.schema.state_dict(),
            "conditions": self.conditions and dict(self.conditions.state_dict()),
            "units": self.units and dict(self.units.state_dict()),
            "verdicts": self.dropped_rows and self.dropped_rows._asdict(),
            "fence": self.fence,
            **(self.marginals._asdict() if self.marginals else {}),
        }

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Encoder":
        """The inverse of `state_dict`. Any key may be absent, as it is in an earlier format."""
        encoder = cls(fence=state.get("fence"))
        if state.get("schema"):
            encoder.schema = Schema.from_state_dict(state["schema"])
        if state.get("conditions") and encoder.schema is not None:
            encoder.conditions = Conditions(encoder.schema, state["conditions"])
        if state.get("units"):
            encoder.units = Units(**state["units"])
        if state.get("verdicts"):
            encoder.dropped_rows = DroppedRows(**state["verdicts"])
        if state.get("quantiles") is not None:
            encoder.marginals = Marginals(
                state["quantiles"], state.get("levels"), state.get("ranges")
            )
        return encoder


_FIT_ANEW = "The networks have no input for that. Fit a new model, or leave those rows out."


def _refuse_new_gaps(schema: Schema, data: Any) -> None:
    series = by_name("data", data) if is_frame(data) else {}
    for k, column in enumerate(schema.columns or ()):
        if k not in schema.gaps and column.name in series and series[column.name].isna().any():
            raise ValueError(
                f"data has missing values in {column.name!r}, which had none in the training. "
                + _FIT_ANEW
            )


def _refuse_new_category(schema: Schema, data: Any, rows: Tensor, row: int, column: int) -> None:
    name, value = f"column {column}", rows[row, column].item()
    if schema.columns is not None and is_frame(data):
        name = schema.columns[column].name
        value = plain(by_name("data", data)[name].iloc[row])
    raise ValueError(
        f"data has {name} = {value!r}, a category that the training lacked. {_FIT_ANEW}"
    )

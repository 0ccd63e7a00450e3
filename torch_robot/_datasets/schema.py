"""From the user's data and labels to rows of numbers, so that the rest sees a single tensor.

A row holds the sample, with codes for its categories and with its gaps filled. Then comes a flag
for each column that has gaps, and last the code of the label. A row with flags or a label is flat.
"""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_robot import _robust
from torch_robot._datasets import sources
from torch_robot._datasets.labels import classes_of, codes_of, labelled
from torch_robot.data import frames
from torch_robot.data.columns import (
    Column,
    by_name,
    checked_kinds,
    describe,
    is_frame,
    kinds_of_array,
    places_of,
    text_columns,
)
from torch_robot.transport.checks.arguments import as_points


def _column_of_labels(data: Any, name: str) -> Any:
    if not is_frame(data) or name not in data.columns:
        raise ValueError(
            f"labels={name!r} must name a column of data, which must be a DataFrame. Otherwise "
            "pass one label for each sample."
        )
    return data[name]


@dataclass(frozen=True)
class Schema:
    """A checkpoint stores these fields, so a change to them needs a new format version."""

    shape: tuple[int, ...] = ()  # The shape of one sample.
    columns: list[Column] | None = None  # The columns of a DataFrame that are used.
    discrete: tuple[int, ...] = ()  # The places of the columns that are categories.
    classes: list[Any] | None = None  # The labels, in the order of their codes.
    label_column: str | None = None  # Its name, if the labels are a column of the DataFrame.
    gaps: tuple[int, ...] = ()  # The places of the columns that have gaps.
    kinds: dict[Any, str] = field(default_factory=dict)  # What the user has declared.

    @classmethod
    def of(cls, data: Any, labels: Any, kinds: Any, own_networks: bool) -> "Schema":
        """All that is known without a sample. `fitted_to` fills in the rest."""
        name = labels if isinstance(labels, str) else None
        labels = labels if name is None else _column_of_labels(data, name)
        classes = None if labels is None else classes_of(labels)
        if not is_frame(data):
            return cls(classes=classes, kinds=kinds)
        series = by_name("data", data)
        kinds = checked_kinds(kinds, list(series))
        if name is not None and kinds.get(name, "category") != "category":
            raise ValueError(f"kinds[{name!r}] must be 'category', since those are the labels.")
        # The user's networks are made for a number of columns, so none of the numbers is left out.
        columns = describe("data", data, kinds, own_networks, wanted=name)
        discrete = {*text_columns(columns), *(k for k, c in enumerate(columns) if c.name == name)}
        gaps = tuple(k for k, column in enumerate(columns) if series[column.name].isna().any())
        return cls((len(columns),), columns, tuple(sorted(discrete)), classes, name, gaps, kinds)

    def fitted_to(self, sample: Tensor, shape: tuple[int, ...], own_networks: bool) -> "Schema":
        """Add the `shape` of one sample, and the yes/no columns that the rows in `sample` show."""
        schema = replace(self, shape=shape)
        if self.columns is None:
            schema = replace(schema, kinds=kinds_of_array(self.kinds, shape))
            schema = replace(schema, discrete=tuple(schema.declared("category")))
        if len(shape) > 1 or own_networks:
            return schema
        table = sample.reshape(len(sample), -1)[:, : math.prod(shape)]
        discrete = _robust.discrete_columns(table, schema.discrete, schema.declared("number"))
        some = _robust.subsample(table)
        repeated = discrete and not _robust.mostly_unique(categories := some[:, discrete])
        if repeated and len(some.unique(dim=0)) == len(categories.unique(dim=0)):
            # The categories decide the other columns.
            discrete = [k for k in range(table.shape[1]) if k not in schema.declared("number")]
        return replace(schema, discrete=tuple(discrete))

    def declared(self, kind: str) -> list[int]:
        """The places of the columns that the user has given this `kind`."""
        return places_of(kind, self.kinds, self.columns or ())

    def state_dict(self) -> dict[str, Any]:
        columns = [tuple(column) for column in self.columns or ()] or None
        return asdict(replace(self, columns=None)) | {"columns": columns}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Schema":
        columns = state["columns"] and [Column(*column) for column in state["columns"]]
        return replace(cls(**state), columns=columns)

    def unlabelled(self, name: str, data: Any, donors: Tensor | None = None) -> Any:
        """A source of the rows without their labels. `donors` are samples to fill gaps from."""
        if self.columns is not None and is_frame(data):
            table = frames.encode(name, data, self.columns, gaps=True)
        elif self.gaps:  # Only a tensor can stand for such a table, as one from `sample` does.
            table = as_points(name, data)
            if table.shape[1:] != self.shape:
                raise ValueError(f"{name} must be a DataFrame, or rows of shape {self.shape}.")
        else:
            return sources.source_of(data, name)
        complete = frames.completed(name, table, self.columns or (), donors)
        return sources.source_of(torch.cat([complete, table[:, self.gaps].isnan()], 1), name)

    def with_labels(self, source: Any, data: Any, labels: Any) -> Any:
        """Add the labels to the `unlabelled` source of `data`. They may be a column of `data`."""
        labels = self.label_column if labels is None else labels
        if isinstance(labels, str):
            labels = _column_of_labels(data, labels)
        if labels is not None:
            return labelled(source, codes_of(labels, self.classes))
        if self.classes is not None:
            raise ValueError("labels is missing: the model was trained with them. Pass them.")
        return source

    def source(self, data: Any, labels: Any, donors: Tensor | None = None) -> Any:
        return self.with_labels(self.unlabelled("data", data, donors), data, labels)

    @property
    def row_shape(self) -> tuple[int, ...]:
        extra = len(self.gaps) + (self.classes is not None)
        return (math.prod(self.shape) + extra,) if extra else self.shape

    def check_shape(self, rows: Tensor) -> None:
        if rows.shape[1:] != self.row_shape:
            raise ValueError(f"data must hold samples of shape {self.shape}, as in the training.")

    def samples(self, rows: Tensor) -> Tensor:
        """The samples in `rows`, in their own shape, and with their gaps still filled."""
        if self.row_shape == self.shape:
            return rows
        return rows[:, : math.prod(self.shape)].reshape(-1, *self.shape)

    def observed(self, rows: Tensor) -> Tensor:
        """The samples in `rows`, with NaN in their gaps."""
        return with_gaps(rows, self.gaps, self.shape) if self.gaps else self.samples(rows)

    def name_of(self, condition: int, value: float) -> str:
        """Say in words what a `value` of a condition means, such as "job = 'pilot'".

        The conditions of a row are its discrete columns, then its flags, and then its label.
        """
        flag = condition - len(self.discrete)
        if flag == len(self.gaps) and self.classes is not None:
            return f"{self.label_column or 'label'} = {self.classes[int(value)]!r}"
        if self.columns is None:
            return f"column {self.discrete[condition]} = {value:g}"
        if flag >= 0:
            return f"{'no value' if value else 'a value'} in {self.columns[self.gaps[flag]].name}"
        column = self.columns[self.discrete[condition]]
        if column.levels is not None:
            return f"{column.name} = {column.levels[int(value)]!r}"
        if column.dtype.startswith("bool"):
            return f"{column.name} = {bool(value)}"
        return f"{column.name} = {value:g}"


def with_gaps(rows: Tensor, gaps: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    """The samples of this `shape` in a table's `rows`, with NaN where their flags say so."""
    samples, flags = rows[:, : shape[0]].clone(), rows[:, shape[0] : shape[0] + len(gaps)]
    samples[:, gaps] = samples[:, gaps].masked_fill(flags > 0, torch.nan)
    return samples

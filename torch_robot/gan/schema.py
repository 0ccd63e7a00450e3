"""From the user's data and labels to rows of numbers.

Text becomes the codes of its categories. With labels, each sample is flattened and gets the code of
its label as a last column, so that the rest of the training sees a single tensor.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torch_robot import _frames, _samples
from torch_robot._categories import discrete_columns, mostly_unique
from torch_robot._frames import Column
from torch_robot.gan import batches

_FEW_CLASSES = 20  # So few labels are classes, however few samples each one has.


def _label_values(labels: Any) -> list[Any]:
    given = labels.numpy(force=True) if isinstance(labels, Tensor) else labels
    if isinstance(given, (list, tuple)):
        given = [label.item() if isinstance(label, Tensor) else label for label in given]
    array = np.asarray(given, dtype=object)
    if array.ndim > 2 or math.prod(array.shape[1:]) != 1:
        raise ValueError(
            f"labels must be one class for each sample, of shape (N,); got {array.shape}. For "
            "one-hot labels, pass their argmax."
        )
    values = array.ravel().tolist()
    if any(value is None or str(value) in ("nan", "<NA>", "NaT") for value in set(values)):
        raise ValueError("labels has missing values. Drop those samples, or give them a class.")
    return [_frames.plain(value) for value in values]


def _classes_of(labels: Any) -> list[Any]:
    values = _label_values(labels)
    classes = sorted(set(values), key=lambda value: (isinstance(value, str), value))
    if len(classes) > max(_FEW_CLASSES, len(values) / 2):
        raise ValueError(
            f"labels must be classes, but {len(classes)} of its {len(values)} values differ. Put "
            "continuous values into bins first."
        )
    return classes


def _with_codes(samples: Tensor, codes: Tensor) -> Tensor:
    flat = samples.reshape(len(samples), -1).to(torch.promote_types(samples.dtype, torch.float32))
    return torch.cat([flat, codes.to(flat)[:, None]], 1)


class _Labelled(Dataset[Tensor]):
    def __init__(self, samples: Dataset[Any], codes: Tensor) -> None:
        self.samples, self.codes = samples, codes

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: int) -> Tensor:
        place = torch.tensor([index], device="cpu")
        return _with_codes(batches.take(self.samples, place), self.codes[place])[0]


@dataclass(frozen=True)
class Schema:
    """A checkpoint stores these fields, so a change to them needs a new format version."""

    shape: tuple[int, ...] = ()  # Of one sample.
    columns: list[Column] | None = None  # Of a DataFrame.
    discrete: tuple[int, ...] = ()  # The columns of a table that are categories.
    classes: list[Any] | None = None  # The labels, in the order of their codes.
    label_column: str | None = None  # If the labels are a column of the DataFrame.

    @classmethod
    def of(cls, data: Any, labels: Any, own_networks: bool) -> "Schema":
        """All that is known without a sample. `fitted_to` fills in the rest."""
        schema = cls()
        if isinstance(labels, str):
            schema = replace(schema, label_column=labels)
        if labels is not None:
            schema = replace(schema, classes=_classes_of(schema._labels_for(data, labels)))
        if not _frames.is_frame(data):
            return schema
        # The user's networks are made for a number of columns, so none of the numbers is left out.
        columns = _frames.describe("data", data, own_networks, schema.label_column)
        discrete = tuple(
            k
            for k, column in enumerate(columns)
            if column.levels is not None or column.name == schema.label_column
        )
        return replace(schema, columns=columns, discrete=discrete)

    def fitted_to(self, sample: Tensor, shape: tuple[int, ...], own_networks: bool) -> "Schema":
        """With the `shape` of one sample, and the yes/no columns among the rows in `sample`."""
        if len(shape) > 1 or own_networks:
            return replace(self, shape=shape)
        table = sample.reshape(len(sample), -1)[:, : math.prod(shape)]
        discrete = discrete_columns(table, self.discrete)
        some = _samples.subsample(table)
        repeated = discrete and not mostly_unique(categories := some[:, discrete])
        if repeated and len(some.unique(dim=0)) == len(categories.unique(dim=0)):
            discrete = list(range(table.shape[1]))  # The categories decide the other columns.
        return replace(self, shape=shape, discrete=tuple(discrete))

    def _labels_for(self, data: Any, labels: Any) -> Any:
        name = labels if isinstance(labels, str) else self.label_column
        if name is None or not (labels is None or isinstance(labels, str)):
            return labels
        if not _frames.is_frame(data) or name not in data.columns:
            raise ValueError(
                f"labels={name!r} must name a column of data, which must be a DataFrame. Otherwise "
                "pass one label for each sample."
            )
        return data[name]

    def codes(self, labels: Any) -> Tensor:
        """The place (N,) of each label among the classes."""
        if self.classes is None:
            raise ValueError("labels has no use: the model was trained without. Give them to fit.")
        places, values = {label: k for k, label in enumerate(self.classes)}, _label_values(labels)
        if unknown := set(values) - places.keys():
            raise ValueError(
                f"labels has {unknown.pop()!r}, which is not among the classes of the training: "
                f"{str(self.classes)[:200]}."
            )
        return torch.tensor([places[value] for value in values], device="cpu")

    def encoded(self, name: str, data: Any) -> Any:
        """`data`, with a DataFrame as the tensor of the training's columns."""
        if self.columns is None or not _frames.is_frame(data):
            return data
        return _frames.encode(name, data, self.columns)

    def source(self, data: Any, labels: Any) -> Any:
        """A `batches.source_of` the rows."""
        source = batches.source_of(self.encoded("data", data))
        labels = self._labels_for(data, labels)
        if labels is None:
            if self.classes is not None:
                raise ValueError("labels is missing: the model was trained with them. Pass them.")
            return source
        source, codes = batches.indexed(source, "labels"), self.codes(labels)
        if len(codes) != len(source):
            raise ValueError(
                f"labels must have a class for each of {len(source)} samples; got {len(codes)}."
            )
        return (_with_codes if isinstance(source, Tensor) else _Labelled)(source, codes)

    def samples(self, rows: Tensor) -> Tensor:
        """`rows` without their labels, and in the samples' own shape."""
        return rows if self.classes is None else rows[:, :-1].reshape(-1, *self.shape)

    def name_of(self, column: int, value: float) -> str:
        """A category in words. Columns count among the discrete ones, and the labels are last."""
        if self.classes is not None and column == len(self.discrete):
            return f"{self.label_column or 'label'} = {self.classes[int(value)]!r}"
        if self.columns is None:
            return f"column {self.discrete[column]} = {value:g}"
        name, dtype, levels, _ = self.columns[self.discrete[column]]
        if levels is not None:
            return f"{name} = {levels[int(value)]!r}"
        return f"{name} = {bool(value)}" if dtype.startswith("bool") else f"{name} = {value:g}"

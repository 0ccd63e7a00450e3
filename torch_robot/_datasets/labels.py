"""The classes of the samples, and rows that carry the code of their class in a last column."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torch_robot._datasets import sources
from torch_robot._types import plain

_FEW_CLASSES = 20  # So few labels are classes, however few samples each one has.
_FEWEST_OF_A_CLASS = 16  # A sample of a Dataset is filled up to this many of each class.
_MOST_REPEATS = 8  # A rare class is shown to the networks up to this many times as often.


def _values(labels: Any) -> list[Any]:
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
    return [plain(value) for value in values]


def classes_of(labels: Any) -> list[Any]:
    """The different labels, in the order of their codes."""
    values = _values(labels)
    classes = sorted(set(values), key=lambda value: (isinstance(value, str), value))
    if len(classes) > max(_FEW_CLASSES, len(values) / 2):
        raise ValueError(
            f"labels must be classes, but {len(classes)} of its {len(values)} values differ. Put "
            "continuous values into bins first."
        )
    return classes


def codes_of(labels: Any, classes: list[Any] | None) -> Tensor:
    """The place (N,) of each label among the `classes`."""
    if classes is None:
        raise ValueError("labels has no use: the model was trained without. Give them to fit.")
    places, values = {label: k for k, label in enumerate(classes)}, _values(labels)
    if unknown := set(values) - places.keys():
        raise ValueError(
            f"labels has {unknown.pop()!r}, which is not among the classes of the training: "
            f"{str(classes)[:200]}."
        )
    return torch.tensor([places[value] for value in values], device="cpu")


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
        return _with_codes(sources.take(self.samples, place), self.codes[place])[0]


def labelled(source: Any, codes: Tensor) -> Any:
    """A source whose rows are the flattened samples of `source`, followed by their `codes`."""
    source = sources.indexed(source, "labels")
    if len(codes) != len(source):
        raise ValueError(
            f"labels must have a class for each of {len(source)} samples; got {len(codes)}."
        )
    return _with_codes(source, codes) if isinstance(source, Tensor) else _Labelled(source, codes)


def with_every_class(source: Any, sample: Tensor) -> tuple[Tensor, Tensor]:
    """Add rows of the rare classes to a `sample` of a labelled Dataset.

    Also returns how many rows of the data each row stands for. Any other sample stays as it is.
    """
    if not isinstance(source, _Labelled):
        return sample, torch.ones(len(sample), device="cpu")
    totals = torch.bincount(source.codes)
    seen = torch.bincount(sample[:, -1].long(), minlength=len(totals))
    for code in (seen < totals.clamp(max=_FEWEST_OF_A_CLASS)).nonzero()[:, 0]:
        picks = (source.codes == code).nonzero()[:_FEWEST_OF_A_CLASS, 0]
        sample = torch.cat([sample[sample[:, -1] != code], sources.take(source, picks)])
    codes = sample[:, -1].long()
    return sample, (totals / torch.bincount(codes))[codes]


def with_rare_classes_repeated(source: Any, places: Tensor) -> Tensor:
    """Repeat the `places` of a labelled source, so that the classes are more nearly balanced."""
    codes = source[:, -1].cpu().long() if isinstance(source, Tensor) else source.codes
    counts = torch.bincount(codes := codes[places])
    return places.repeat_interleave((counts.max() // counts[codes]).clamp(max=_MOST_REPEATS))

"""The forms that the user's data come in, and reading samples from each of them.

A source is a tensor, a Dataset, or an iterable of batches such as a DataLoader.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    TensorDataset,
    default_collate,
)

from torch_robot import _distributed, _random
from torch_robot._datasets.items import samples_in
from torch_robot._devices import CPU, made_on_cpu
from torch_robot._robust import MOST_POINTS, checked_sample
from torch_robot.transport.checks.arguments import as_tensor

# If the data are loaded piece by piece, at most this many of their numbers are measured.
_SAMPLED_NUMBERS = 2**25
_SMALLEST_PART, _LARGEST_PART = 256, 4096
# A table of at most this many columns is quick to measure, so more of its rows are.
_NARROW, _MEASURED_TABLE_ROWS = 64, 2**15
NO_BATCH = (
    "data gave no batch. Pass a tensor, or a loader that can be iterated again and holds at least "
    "one batch (see its drop_last)."
)


def is_indexed(data: Any) -> bool:
    return isinstance(data, Dataset) and not isinstance(data, IterableDataset)


def source_of(data: Any, name: str = "data") -> Any:
    """Turn `data` into a checked tensor, unless it is a Dataset or yields batches."""
    data = samples_in(data.tensors, batched=True) if type(data) is TensorDataset else data
    if isinstance(data, (Dataset, DataLoader, Iterator)):
        return data
    batched = isinstance(data, (list, tuple)) and data and _holds_tensors(data[0])
    array_like = hasattr(data, "__array__") or isinstance(data, (list, tuple))
    return data if batched or not array_like else checked_sample(name, data)


def _is_plain_loader(source: Any) -> bool:
    """Whether `source` only stacks the items of a Dataset, and all of them."""
    return (
        isinstance(source, DataLoader)
        and is_indexed(source.dataset)
        and source.collate_fn is default_collate
        and source.batch_size is not None
        and type(source.sampler) in (SequentialSampler, RandomSampler, DistributedSampler)
    )


def indexed(source: Any, argument: str) -> Any:
    """Return `source` as a tensor or a Dataset, since `argument` refers to samples by place."""
    source = source_of(source.dataset) if _is_plain_loader(source) else source
    if not (isinstance(source, Tensor) or is_indexed(source)):
        raise TypeError(
            f"With {argument}, data must be a tensor, an array, a DataFrame or a Dataset with a "
            "length, or a DataLoader with the default sampler and collate_fn."
        )
    return source


def _holds_tensors(batch: Any) -> bool:
    parts = batch if isinstance(batch, (list, tuple)) else [batch]
    return any(isinstance(part, (Tensor, Mapping)) for part in parts)


def take(source: Any, picks: Tensor) -> Tensor:
    """The samples of a tensor or a Dataset at the places `picks`."""
    if isinstance(source, Tensor):
        return source[picks.to(source.device)]
    samples = [samples_in(source[k], batched=False) for k in picks.tolist()]
    if hasattr(samples[0], "getbands"):
        raise TypeError("data yields PIL images. Give it a transform such as ToTensor().")
    tensors = [as_tensor("A sample of data", sample) for sample in samples]
    if len(shapes := {tuple(tensor.shape) for tensor in tensors}) > 1:
        raise ValueError(f"data must yield samples of one shape; got {sorted(shapes)[:3]}.")
    return torch.stack(tensors)


def samples_of(batch: Any) -> Tensor:
    """The samples of a batch that may come with labels."""
    samples = as_tensor("A batch of data", samples_in(batch, batched=True))
    if samples.ndim == 0:
        raise ValueError("data must yield batches (N, ...), or tuples or dicts that hold one.")
    return samples


def part_size(numbers: int) -> int:
    """How many samples to hold at once, if each has this many `numbers`."""
    return min(max(2 * _SAMPLED_NUMBERS // numbers, _SMALLEST_PART), _LARGEST_PART)


def parts(source: Any) -> Iterator[tuple[Tensor, Tensor]]:
    """Go through a tensor or a Dataset in random parts, and yield their places and samples.

    The parts are the same in every call.
    """
    stream, order = _random.Stream(0), _random.order(len(source), CPU)

    def loaded(places: Tensor) -> Tensor:
        with stream.active(), made_on_cpu():  # A Dataset may augment its samples at random.
            return take(source, places)

    if not len(source):
        raise ValueError(NO_BATCH)
    for places in order.tensor_split(math.ceil(len(order) / part_size(loaded(order[:1]).numel()))):
        yield places, loaded(places)


def for_each_row(source: Any, measure: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply `measure` to all rows of `source`, and return its results (N,) in the rows' order."""
    if not (isinstance(source, Tensor) or is_indexed(source) or _is_plain_loader(source)):
        return torch.cat([measure(samples_of(batch)) for batch in source])
    found = [(places, measure(rows)) for places, rows in parts(indexed(source, "data"))]
    places, results = map(torch.cat, zip(*found, strict=True))
    return results[places.argsort()]


def shufflers_of(loader: Any) -> list[torch.Generator]:
    owners = (loader, getattr(loader, "sampler", None))
    found = [getattr(owner, "generator", None) for owner in owners]
    return [generator for generator in found if isinstance(generator, torch.Generator)]


def _scattered_batches(loader: Any, seed: int) -> Iterable[Any]:
    """A loader's batches in a random order, if that can be had without loading them all."""
    if not (isinstance(loader, DataLoader) and is_indexed(loader.dataset) and loader.batch_sampler):
        return loader
    chosen = list(loader.batch_sampler)
    chosen = [chosen[k] for k in np.random.default_rng(seed).permutation(len(chosen))]
    return (loader.collate_fn([loader.dataset[k] for k in batch]) for batch in chosen)


def _first_batches(loader: Any, seed: int) -> list[Tensor]:
    if isinstance(loader, Iterator):
        raise TypeError("data can be iterated only once. Pass a tensor, a Dataset or a DataLoader.")
    states, found, room = [(g, g.get_state()) for g in shufflers_of(loader)], [], _SAMPLED_NUMBERS
    for batch in _scattered_batches(loader, seed):
        found.append(samples_of(batch))
        room -= max(found[-1].numel(), len(found[-1]) * _SAMPLED_NUMBERS // MOST_POINTS)
        if room <= 0:
            break
    for shuffler, state in states:
        shuffler.set_state(state)
    if not found:
        raise ValueError(NO_BATCH)
    return found


def sample_of(source: Any, seed: int, least: int = 4) -> tuple[Tensor, int | None]:
    """Draw samples that stand for `source`, the same on all ranks.

    Also returns the batch size if `source` is a loader.
    """
    sample, batch_size = source, None
    with _random.seeded(seed), made_on_cpu():
        if is_indexed(source):
            size = take(source, torch.zeros(1, dtype=torch.long)).numel() if len(source) else 1
            picks = torch.randperm(len(source))[: min(_SAMPLED_NUMBERS // size, MOST_POINTS)]
            sample = take(source, picks.sort().values) if len(picks) else picks
        elif not isinstance(source, Tensor):
            found = _first_batches(source, seed)
            sample, batch_size = torch.cat(found), max(map(len, found))
            if (ranks := _distributed.rank_and_size()[1]) > 1:
                sample, batch_size = _distributed.gather(sample), batch_size * ranks
    return checked_sample("data", sample, least, varied=least > 1), batch_size


def measured_rows(sample: Tensor) -> Tensor:
    """As many of the rows in `sample` as are quick to measure, on the CPU."""
    size = sample[0].numel()
    count = _MEASURED_TABLE_ROWS if size <= _NARROW else part_size(size)
    return sample[_random.order(len(sample), sample.device)[:count]].cpu()

"""An endless supply of real batches, whose position can be saved and restored."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from torch_robot import _distributed, _random
from torch_robot._devices import CPU, free_bytes, made_on_cpu, send
from torch_robot._scale import MOST_POINTS, checked_sample
from torch_robot.transport.checks.arguments import as_tensor

# The share of a device's free memory that the data may take.
_ROOM = 0.25
# Of data that are loaded piece by piece, at most this many numbers are measured.
_GLIMPSED_NUMBERS = 2**25
_NO_BATCH = (
    "data gave no batch. Pass a tensor, or a loader that can be iterated again and holds at least "
    "one batch (see its drop_last)."
)


def _is_indexed(data: Any) -> bool:
    return isinstance(data, Dataset) and not isinstance(data, IterableDataset)


def source_of(data: Any) -> Any:
    """`data` as a checked tensor, unless it is a Dataset or something that yields batches."""
    data = data.tensors[0] if type(data) is TensorDataset else data
    if isinstance(data, (Dataset, DataLoader, Iterator)):
        return data
    batched = isinstance(data, (list, tuple)) and data and _holds_tensors(data[0])
    array_like = hasattr(data, "__array__") or isinstance(data, (list, tuple))
    return data if batched or not array_like else checked_sample("data", data)


def _holds_tensors(batch: Any) -> bool:
    parts = batch if isinstance(batch, (list, tuple)) else [batch]
    return any(isinstance(part, (Tensor, Mapping)) for part in parts)


def _items(dataset: Dataset[Any], picks: Tensor) -> Tensor:
    samples = [_first_part(dataset[k], numbers_too=False) for k in picks.tolist()]
    if hasattr(samples[0], "getbands"):
        raise TypeError("data yields PIL images. Give it a transform such as ToTensor().")
    tensors = [as_tensor("A sample of data", sample) for sample in samples]
    if len(shapes := {tuple(tensor.shape) for tensor in tensors}) > 1:
        raise ValueError(f"data must yield samples of one shape; got {sorted(shapes)[:3]}.")
    return torch.stack(tensors)


def random_batches(data: Any, batch_size: int) -> Iterator[Tensor]:
    """From a tensor or a Dataset, by the training's random stream, so with no position to keep."""
    device = data.device if isinstance(data, Tensor) else CPU
    while True:
        picks = _distributed.shard(torch.randint(len(data), (batch_size,), device=device))
        yield data[picks] if isinstance(data, Tensor) else _items(data, picks)


def _first_part(item: Any, numbers_too: bool = True) -> Any:
    """`item` without the labels that may come with it. A list of numbers may be one sample."""
    while isinstance(item, (tuple, list, Mapping)) and len(item):
        if not numbers_too and isinstance(item, list) and isinstance(item[0], (int, float)):
            break
        item = next(iter(item.values() if isinstance(item, Mapping) else item))
    return item


def _samples_of(batch: Any) -> Tensor:
    """The samples of a batch that may come with labels."""
    samples = as_tensor("A batch of data", _first_part(batch))
    if samples.ndim == 0:
        raise ValueError(
            "data must yield batches (N, ...), or tuples or dicts that start with one."
        )
    return samples


def _shufflers(loader: Any) -> list[torch.Generator]:
    owners = (loader, getattr(loader, "sampler", None))
    found = [getattr(owner, "generator", None) for owner in owners]
    return [generator for generator in found if isinstance(generator, torch.Generator)]


def loader_batches(loader: Iterable[Any], position: dict[str, Any], seed: int) -> Iterator[Tensor]:
    """Go on from `position`, and keep it up to date.

    Each epoch has its own random stream, so that it can be replayed up to the batch last used.
    """
    while True:
        epoch, skip = position.setdefault("epoch", 0), position.setdefault("batch", 0)
        shufflers = _shufflers(loader)
        states = position.setdefault("shufflers", [each.get_state() for each in shufflers])
        for shuffler, state in zip(shufflers, states, strict=False):
            shuffler.set_state(state)
        if hasattr(sampler := getattr(loader, "sampler", None), "set_epoch"):
            sampler.set_epoch(epoch)  # type: ignore[union-attr]
        stream = _random.Stream(int(np.random.SeedSequence([seed, epoch]).generate_state(1)[0]))
        with stream.active(), made_on_cpu():
            batches, count = iter(loader), 0
        while True:
            with stream.active(), made_on_cpu():
                batch = next(batches, None)
            if batch is None:
                break
            count += 1
            if count > skip:
                position["batch"] = count
                yield _samples_of(batch)
        if count == 0:
            raise ValueError(_NO_BATCH)
        position.clear()
        position["epoch"] = epoch + 1


def _beside(like: Tensor, samples: Tensor) -> Tensor:
    return send(samples.to(like.dtype), like.device) if samples.is_cpu else samples.to(like)


def _scattered_batches(loader: Any, seed: int) -> Iterable[Any]:
    """A loader's batches in a random order, if that can be had without loading them all."""
    if not (
        isinstance(loader, DataLoader) and _is_indexed(loader.dataset) and loader.batch_sampler
    ):
        return loader
    chosen = list(loader.batch_sampler)
    chosen = [chosen[k] for k in np.random.default_rng(seed).permutation(len(chosen))]
    return (loader.collate_fn([loader.dataset[k] for k in batch]) for batch in chosen)


def _first_batches(loader: Any, seed: int) -> list[Tensor]:
    if isinstance(loader, Iterator):
        raise TypeError("data can be iterated only once. Pass a tensor, a Dataset or a DataLoader.")
    states, found, room = [(g, g.get_state()) for g in _shufflers(loader)], [], _GLIMPSED_NUMBERS
    for batch in _scattered_batches(loader, seed):
        found.append(_samples_of(batch))
        room -= max(found[-1].numel(), len(found[-1]) * _GLIMPSED_NUMBERS // MOST_POINTS)
        if room <= 0:
            break
    for shuffler, state in states:
        shuffler.set_state(state)
    if not found:
        raise ValueError(_NO_BATCH)
    return found


def glimpse(source: Any, seed: int) -> tuple[Tensor, int | None]:
    """Samples that stand for a `source_of`, the same on all ranks, and a loader's batch size."""
    sample, batch_size = source, None
    with _random.seeded(seed), made_on_cpu():
        if _is_indexed(source):
            size = _items(source, torch.zeros(1, dtype=torch.long)).numel() if len(source) else 1
            picks = torch.randperm(len(source))[: min(_GLIMPSED_NUMBERS // size, MOST_POINTS)]
            sample = _items(source, picks.sort().values) if len(picks) else picks
        elif not isinstance(source, Tensor):
            found = _first_batches(source, seed)
            sample, batch_size = torch.cat(found), max(map(len, found))
            if (ranks := _distributed.rank_and_size()[1]) > 1:
                sample, batch_size = _distributed.gather(sample), batch_size * ranks
    return checked_sample("data", sample, least=4, varied=True), batch_size


def in_twos_at_least(batches: Iterator[Tensor]) -> Iterator[Tensor]:
    """A batch of one joins the next, because it has no statistics to be normalised by."""
    for batch in batches:
        yield batch if len(batch) > 1 else torch.cat([batch, next(batches)])


def batches_of(
    data: Any, batch_size: int, position: dict[str, Any], seed: int, like: Tensor
) -> Iterator[Tensor]:
    """Batches with the type and the device of `like`. A tensor that fits goes there whole."""
    if isinstance(data := source_of(data), Tensor):
        fits = data.numel() * like.element_size() <= _ROOM * free_bytes(like.device)
        data = _beside(like, data) if fits and not like.is_cpu else data
    if isinstance(data, Tensor) or _is_indexed(data):
        batches = random_batches(data, batch_size)
    else:
        batches = loader_batches(data, position, seed)
    return (_beside(like, batch) for batch in batches)

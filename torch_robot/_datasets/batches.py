"""An endless supply of real batches, whose position can be saved and restored."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _distributed, _memory, _random
from torch_robot._datasets.sources import (
    NO_BATCH,
    is_indexed,
    samples_of,
    shufflers_of,
    source_of,
    take,
)
from torch_robot._devices import CPU, free_bytes, made_on_cpu, send

# The share of a device's free memory that the data may take.
_ROOM = 0.25


def check_batch_size(batch_size: int, numbers: int, device: torch.device) -> None:
    """Refuse batches that cannot fit, if a step holds this many `numbers` for each sample."""
    _memory.count(
        "batch_size", batch_size, 4 * numbers / _distributed.rank_and_size()[1], 1, device
    )


def random_batches(data: Any, batch_size: int, places: Tensor | None) -> Iterator[Tensor]:
    """Yield random batches from a tensor or a Dataset, from among `places` if those are given.

    They are drawn by the training's random stream, so there is no position to keep.
    """
    device = data.device if isinstance(data, Tensor) else CPU
    places = None if places is None else send(places, device)
    while True:
        picks = torch.randint(len(data if places is None else places), (batch_size,), device=device)
        yield take(data, _distributed.shard(picks if places is None else places[picks]))


def loader_batches(loader: Iterable[Any], position: dict[str, Any], seed: int) -> Iterator[Tensor]:
    """Yield a loader's batches without end, starting at `position` and keeping it up to date.

    Each epoch has its own random stream, so that it can be replayed up to the batch last used.
    """
    while True:
        epoch, skip = position.setdefault("epoch", 0), position.setdefault("batch", 0)
        shufflers = shufflers_of(loader)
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
                yield samples_of(batch)
        if count == 0:
            raise ValueError(NO_BATCH)
        position.clear()
        position["epoch"] = epoch + 1


def beside(like: Tensor, samples: Tensor) -> Tensor:
    """Give `samples` the type and the device of `like`."""
    return send(samples.to(like.dtype), like.device) if samples.is_cpu else samples.to(like)


def in_twos_at_least(batches: Iterator[Tensor]) -> Iterator[Tensor]:
    """Join a batch of one sample to the next, since batch normalisation needs at least two."""
    for batch in batches:
        yield batch if len(batch) > 1 else torch.cat([batch, next(batches)])


def batches_of(
    data: Any,
    places: Tensor | None,
    batch_size: int,
    position: dict[str, Any],
    seed: int,
    like: Tensor,
) -> Iterator[Tensor]:
    """Yield batches with the type and the device of `like`.

    A tensor that fits is moved there whole.
    """
    if isinstance(data := source_of(data), Tensor):
        fits = data.numel() * like.element_size() <= _ROOM * free_bytes(like.device)
        data = beside(like, data) if fits and not like.is_cpu else data
    if isinstance(data, Tensor) or is_indexed(data):
        batches = random_batches(data, batch_size, places)
    else:
        batches = loader_batches(data, position, seed)
    return (beside(like, batch) for batch in batches)

"""An endless supply of real batches, whose position can be saved and restored."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _distributed, _random
from torch_robot._devices import free_bytes, made_on_cpu, send
from torch_robot._scale import checked_sample
from torch_robot.transport.checks.arguments import as_tensor

# The share of a device's free memory that the data may take.
_ROOM = 0.25


def random_batches(data: Tensor, batch_size: int) -> Iterator[Tensor]:
    """Draws from the training's own random stream, so there is no position to keep."""
    while True:
        yield data[_distributed.shard(torch.randint(len(data), (batch_size,), device=data.device))]


def _samples_of(batch: Any) -> Tensor:
    """The samples of a batch that may come with labels."""
    while isinstance(batch, (tuple, list, Mapping)) and len(batch):
        batch = next(iter(batch.values() if isinstance(batch, Mapping) else batch))
    samples = as_tensor("A batch of data", batch)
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
            raise ValueError(
                "data gave no batch. Pass a tensor, or a loader that can be iterated again and "
                "holds at least one batch (see its drop_last)."
            )
        position.clear()
        position["epoch"] = epoch + 1


def _beside(like: Tensor, samples: Tensor) -> Tensor:
    return send(samples.to(like.dtype), like.device) if samples.is_cpu else samples.to(like)


def batches_of(
    data: Any, batch_size: int, position: dict[str, Any], seed: int, like: Tensor
) -> Iterator[Tensor]:
    """Batches with the type and the device of `like`. A tensor that fits goes there whole."""
    if isinstance(data, (Tensor, np.ndarray)):
        data = checked_sample("data", data)
        fits = data.numel() * like.element_size() <= _ROOM * free_bytes(like.device)
        batches = random_batches(
            _beside(like, data) if fits and not like.is_cpu else data, batch_size
        )
    elif isinstance(data, torch.utils.data.Dataset) and not isinstance(data, Iterable):
        raise TypeError("data is a Dataset; wrap it in a torch.utils.data.DataLoader.")
    else:
        batches = loader_batches(data, position, seed)
    return (_beside(like, batch) for batch in batches)

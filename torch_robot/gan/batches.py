"""An endless supply of real batches, whose position can be saved and restored."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _distributed, _random
from torch_robot._scale import checked_sample
from torch_robot.transport.checks.arguments import as_tensor


def random_batches(data: Tensor, batch_size: int) -> Iterator[Tensor]:
    """Draws from the training's own random stream, so there is no position to keep."""
    while True:
        yield data[_distributed.shard(torch.randint(len(data), (batch_size,)))]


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
        with stream.active():
            batches, count = iter(loader), 0
        while True:
            with stream.active():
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


def batches_of(data: Any, batch_size: int, position: dict[str, Any], seed: int) -> Iterator[Tensor]:
    if isinstance(data, (Tensor, np.ndarray)):
        return random_batches(checked_sample("data", data), batch_size)
    if isinstance(data, torch.utils.data.Dataset) and not isinstance(data, Iterable):
        raise TypeError("data is a Dataset; wrap it in a torch.utils.data.DataLoader.")
    return loader_batches(data, position, seed)

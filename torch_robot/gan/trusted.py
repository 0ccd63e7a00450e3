"""Cleaning the data against a trusted reference before the training, and remembering the result.

Outliers that lie near the data are within any useful cap, so training alone keeps them. A few
hundred trusted samples show where the data have too much mass, and transport ranks the rows by it.
"""

import logging
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robot import _samples, _spreads
from torch_robot.gan import batches
from torch_robot.gan.schema import Schema
from torch_robot.stats.outliers import ranking
from torch_robot.stats.outliers.points import prepare
from torch_robot.stats.pairs import Features

_log = logging.getLogger(__name__)
# No ranking is perfect, so this many times the expected share of outliers is dropped.
_SURPLUS = 1.5
_MOST_DROPPED = 0.9
_FEWEST_TRUSTED = 20
_SKETCHED_ROWS, _SKETCH_WIDTH = 4096, 64


def _fixed_generator() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def hashes(samples: Tensor) -> Tensor:
    """An integer (N,) for each sample, which is the same in single and double precision."""
    bits = (samples.reshape(len(samples), -1).cpu().float() + 0).view(torch.int32)
    factors = torch.randint(2**62, bits.shape[1:], generator=_fixed_generator(), device="cpu")
    return (bits * (2 * factors + 1)).sum(1)


class Verdicts(NamedTuple):
    """Which rows were dropped. It holds only tensors, so that a checkpoint can store it.

    A row of the training data is recognised by its hash. Any other row gets the verdict of its
    nearest neighbour among some of them, in a random projection.
    """

    reference: Tensor  # (): the sum of the reference's hashes.
    hashes: Tensor  # (N,), sorted.
    dropped: Tensor  # (N,), in the same order.
    projection: Tensor  # (D, K)
    sketch: Tensor  # (M, K): some rows, projected,
    sketch_dropped: Tensor  # (M,): and their verdicts.

    def of(self, samples: Tensor) -> Tensor:
        """Whether each of the `samples` is dropped: (N,), on the CPU."""
        samples = samples.reshape(len(samples), -1).cpu()
        own = torch.cat([hashes(part) for part in samples.split(_SKETCHED_ROWS)])
        places = torch.searchsorted(self.hashes, own).clamp(max=len(self.hashes) - 1)
        dropped = self.dropped[places]
        for unknown in (self.hashes[places] != own).nonzero()[:, 0].split(_SKETCHED_ROWS):
            points = samples[unknown].double() @ self.projection.double()
            dropped[unknown] = self.sketch_dropped[torch.cdist(points, self.sketch).argmin(1)]
        return dropped


def checked_reference(reference: Any, schema: Schema) -> Tensor:
    source = batches.source_of(schema.encoded("reference", reference), "reference")
    samples = source if isinstance(source, Tensor) else batches.sample_of(source, 0)[0]
    if len(samples) < _FEWEST_TRUSTED or samples.shape[1:] != schema.shape:
        raise ValueError(
            f"reference must hold at least {_FEWEST_TRUSTED} samples of the data's shape "
            f"{schema.shape}, and better a few hundred; got {tuple(samples.shape)}."
        )
    return samples.cpu()


def _projection(samples: Tensor, standardize: bool) -> Tensor:
    flat = _samples.subsample(samples)
    width = flat.shape[1]
    projection = torch.eye(width, device="cpu") if width <= _SKETCH_WIDTH else None
    if projection is None:
        projection = torch.randn(width, _SKETCH_WIDTH, generator=_fixed_generator(), device="cpu")
    return (
        projection / _spreads.column_spreads(flat).float()[:, None] if standardize else projection
    )


def _within_labels(scores: Tensor, codes: Tensor) -> Tensor:
    """The reference may have few samples of a class or none, which must not count against it."""
    for code in codes.unique():
        members = codes == code
        scores[members] -= scores[members].quantile(0.25)
    return scores


@torch.no_grad()
def judge(
    source: Any,
    schema: Schema,
    reference: Tensor,
    features: Features | None,
    contamination: float | None,
    standardize: bool,
) -> Verdicts:
    """The verdicts on the rows of an indexed `source`."""
    share = None if contamination is None else _SURPLUS * contamination
    projection, found = _projection(reference, standardize), []
    sketch = None
    for _, rows in batches.parts(source):
        samples = schema.samples(rows := rows.cpu())
        x, basis, only_categories = prepare(
            samples, reference, None, "euclidean", standardize, features, schema.discrete
        )
        if share is None:
            share = _SURPLUS * ranking.estimated_share(x, basis)
        share = 0 if only_categories else min(share, _MOST_DROPPED)
        scores = ranking.surplus_prices(x, basis, share, None, "euclidean")
        scores = scores if schema.classes is None else _within_labels(scores, rows[:, -1])
        dropped = scores.argsort(descending=True, stable=True).argsort() < round(share * len(x))
        found.append((hashes(samples), dropped))
        sketch = sketch or (samples.reshape(len(x), -1).double() @ projection.double(), dropped)
    assert sketch is not None
    every, dropped = map(torch.cat, zip(*found, strict=True))
    # Equal rows share one verdict, that of most of them.
    distinct, places = every.unique(return_inverse=True)
    dropped = torch.bincount(places, 2 * dropped.double() - 1) > 0
    _log.info(
        "By the reference, %.1f%% of the data are dropped.", 100 * dropped[places].float().mean()
    )
    return Verdicts(hashes(reference).sum(), distinct, dropped, projection, *sketch)

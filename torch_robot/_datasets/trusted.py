"""Cleaning the data against a trusted reference before the training, and remembering the result.

Outliers that lie near the data are within any useful cap, so training alone keeps them. A few
hundred trusted samples show where the data have too much mass, and transport ranks the rows by it.
"""

import logging
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robot import _robust
from torch_robot._datasets import sources
from torch_robot._datasets.schema import Schema
from torch_robot.stats.outliers import ranking
from torch_robot.stats.outliers.points import Declared, prepare
from torch_robot.stats.pairs import Features

_log = logging.getLogger(__name__)
# No ranking is perfect, so this many times the expected share of outliers is dropped.
_SURPLUS = 1.5
_MOST_DROPPED = 0.9
_FEWEST_TRUSTED = 20
_SKETCHED_ROWS, _SKETCH_WIDTH = 4096, 64


def _fixed_generator() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def hashes(samples: Tensor, double: bool = False) -> Tensor:
    """An integer (N,) for each sample, from its bits in single or in `double` precision."""
    flat = samples.reshape(len(samples), -1).cpu().to(torch.float64 if double else torch.float32)
    # Adding zero makes -0 into 0. A gap counts as infinity, whose bits do not vary.
    bits = (flat + 0).masked_fill(flat.isnan(), torch.inf).contiguous().view(torch.int32)
    factors = torch.randint(2**62, bits.shape[1:], generator=_fixed_generator(), device="cpu")
    return (bits * (2 * factors + 1)).sum(1)


class DroppedRows(NamedTuple):
    """Which rows the reference spoke against. It holds only what a checkpoint can store.

    A row of the training data is recognised by its hash. Any other row is treated as its nearest
    neighbour among some of those was, in a random projection.
    """

    reference: Tensor  # (): the sum of the reference's hashes.
    hashes: Tensor  # (N,), sorted.
    dropped: Tensor  # (N,), in the same order.
    projection: Tensor  # (D, K)
    sketch: Tensor  # (M, K): some rows, projected.
    sketch_dropped: Tensor  # (M,): which of those were dropped.
    # Single precision recognises a row in either type, so it is used unless it would merge rows.
    double: bool = False

    def includes(self, rows: Tensor, schema: Schema) -> Tensor:
        """Whether each of the `rows` is dropped: (N,), on the CPU."""
        parts = rows.split(_SKETCHED_ROWS)
        own = torch.cat([hashes(schema.observed(part), self.double) for part in parts])
        places = torch.searchsorted(self.hashes, own).clamp(max=len(self.hashes) - 1)
        dropped, samples = self.dropped[places], schema.samples(rows).reshape(len(rows), -1).cpu()
        origin = self.sketch.median(0).values  # Distances far from zero would lose their digits.
        for unknown in (self.hashes[places] != own).nonzero()[:, 0].split(_SKETCHED_ROWS):
            points = samples[unknown].double() @ self.projection.double()
            nearest = torch.cdist(points - origin, self.sketch - origin).argmin(1)
            dropped[unknown] = self.sketch_dropped[nearest]
        return dropped

    def is_from(self, reference: Any, schema: Schema) -> bool:
        return bool(hashes(_checked(reference, schema), self.double).sum() == self.reference)


def _checked(reference: Any, schema: Schema) -> Tensor:
    """The samples of the user's `reference`, on the CPU."""
    source = schema.unlabelled("reference", reference)
    samples = source if isinstance(source, Tensor) else sources.sample_of(source, 0)[0]
    if schema.gaps:
        samples = schema.samples(samples)
    if len(samples) < _FEWEST_TRUSTED or samples.shape[1:] != schema.shape:
        raise ValueError(
            f"reference must hold at least {_FEWEST_TRUSTED} samples of the data's shape "
            f"{schema.shape}, and better a few hundred; got {tuple(samples.shape)}."
        )
    return samples.cpu()


def _projection(samples: Tensor, standardize: bool) -> Tensor:
    flat = _robust.subsample(samples)
    width = flat.shape[1]
    if width <= _SKETCH_WIDTH:
        projection = torch.eye(width, device="cpu")
    else:
        projection = torch.randn(width, _SKETCH_WIDTH, generator=_fixed_generator(), device="cpu")
    if standardize:
        return projection / _robust.column_spreads(flat).float()[:, None]
    return projection


def _within_labels(scores: Tensor, codes: Tensor) -> Tensor:
    """Centre the `scores` within each class, to spare a class that the reference lacks."""
    for code in codes.unique():
        members = codes == code
        scores[members] -= scores[members].quantile(0.25)
    return scores


@torch.no_grad()
def compare(
    source: Any,
    schema: Schema,
    reference: Any,
    features: Features | None,
    contamination: float | None,
    standardize: bool,
) -> DroppedRows:
    """Find the rows of `source` that the user's `reference` accounts for least."""
    source, reference = sources.indexed(source, "reference"), _checked(reference, schema)
    share = None if contamination is None else _SURPLUS * contamination
    projection, found = _projection(reference, standardize), []
    sketch, declared = None, Declared(schema.discrete, schema.declared("number"))
    for _, rows in sources.parts(source):
        samples = schema.samples(rows := rows.cpu())
        x, basis, only_categories = prepare(
            samples, reference, None, "euclidean", standardize, features, declared
        )
        if share is None:
            share = _SURPLUS * ranking.estimated_share(x, basis)
        share = 0 if only_categories else min(share, _MOST_DROPPED)
        scores = ranking.surplus_prices(x, basis, share, None, "euclidean")
        scores = scores if schema.classes is None else _within_labels(scores, rows[:, -1])
        dropped = scores.argsort(descending=True, stable=True).argsort() < round(share * len(x))
        observed = schema.observed(rows)
        found.append((hashes(observed), hashes(observed, double=True), dropped))
        sketch = sketch or (samples.reshape(len(x), -1).double() @ projection.double(), dropped)
    assert sketch is not None
    singles, doubles, dropped = map(torch.cat, zip(*found, strict=True))
    double = len(singles.unique()) < len(doubles.unique())
    # Equal rows have one hash, so all of them are dropped if most of them are.
    distinct, places = (doubles if double else singles).unique(return_inverse=True)
    dropped = torch.bincount(places, 2 * dropped.double() - 1) > 0
    _log.info(
        "By the reference, %.1f%% of the data are dropped.", 100 * dropped[places].float().mean()
    )
    mark = hashes(reference, double).sum()
    return DroppedRows(mark, distinct, dropped, projection, *sketch, double)

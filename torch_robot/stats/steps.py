"""Steps in a model's parameters, sized by how far they move the distribution of its points.

Points are compared after sorting along a few directions. One by one they would always seem far
apart, if the simulator is a rejection sampler and falls out of step under its fixed seed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_robot._types import Array

_TRIALS, _GROWTH, _DIRECTIONS = 14, 8, 8
# A step along a valley is longer than the steps that it combines by at most one over this.
_NARROWEST = 0.1


class Steps(NamedTuple):
    lengths: Array  # (P,): along each parameter.
    valleys: Array  # (P, P): rows of combined steps, which move the distribution in unrelated ways.
    # The first runs along the flattest valley, and the last across the steepest.


def _profile(points: Tensor) -> Array:
    """Project `points` (K, M, D) and sort them.

    A shift moves the result about as far as the points.
    """
    flat = points.detach().flatten(0, 1).cpu().double().numpy()
    if (dim := flat.shape[1]) > 1:
        flat = flat @ np.random.default_rng(0).normal(size=(dim, _DIRECTIONS))
    return np.sort(flat, axis=0).ravel()


def _step(move: Callable[[float], Array], length: float, reach: float) -> tuple[float, Array]:
    """A length whose `move` is about `reach` on average, and that move."""
    short, long = 0.0, math.inf
    for _ in range(_TRIALS):
        moves = move(tried := length)
        moved = abs(moves).mean()
        if reach / 2 < moved < 2 * reach:
            break
        short, long = (length, long) if moved < reach else (short, length)
        length *= min(reach / moved, _GROWTH) if moved else _GROWTH
        length = length if short < length < long else math.sqrt(short * long)
    return tried, moves


def steps_at(
    model: Callable[[Array], Tensor | None], theta: Array, bounds: Array, reach: float
) -> Steps:
    """Find steps from `theta` that move the points by about `reach`.

    `model` returns None where it is not defined.
    """
    points = model(theta)
    assert points is not None
    here, lengths, effects = _profile(points), np.empty_like(theta), []
    for k, axis in enumerate(np.eye(len(theta))):

        def move(length: float, axis: Array = axis) -> Array:
            there = model(np.clip(theta + length * axis, *bounds))
            moves = np.full_like(here, math.inf) if there is None else _profile(there) - here
            return moves.clip(-_GROWTH * reach, _GROWTH * reach)

        # The distribution may level off on one side, as Student's does in its degrees of freedom.
        sides = (1, -1) if bounds[1, k] - theta[k] >= theta[k] - bounds[0, k] else (-1, 1)
        found = []
        for side in sides:
            first = 0.01 * max(abs(theta[k]), 1)
            length, moves = _step(lambda s, side=side: move(side * s), first, reach)  # type: ignore[misc]
            found.append((length, side * moves))
            if abs(moves).mean() > reach / 2:
                break
        lengths[k], moves = min(found, key=lambda step: step[0])
        effects.append(moves / (np.linalg.norm(moves) or 1))
    lengths = np.minimum(lengths, (bounds[1] - bounds[0]) / 2)
    sizes, mixes = np.linalg.eigh(np.inner(effects, effects))
    return Steps(lengths, mixes.T / np.sqrt(sizes.clip(_NARROWEST**2))[:, None] * lengths)

"""The outliers of a reference that are beyond doubt, and can be left out before it is measured.

A score or a threshold is biased if the reference has lost its own tail. So even a heavy tail is
spared here, and outliers that lie near the data are spared with it.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_robot import _robust
from torch_robot.nn.screening_lam import screening_lam
from torch_robot.stats.outliers.bulk import off_constant, radii_of
from torch_robot.stats.outliers.parts import batches, rejoined

# An outlier is this far from all inner points, in radii that hold nine tenths of those.
_WELL_APART = 1.1
# Apart from chance, a shell of a tail has at most this share of the points of the shell before it.
_FALL = 0.8
# The points beyond a shell thin out by the first factor from shell to shell. The second is the
# margin by which they may exceed that.
_TAIL_FALL, _SURPLUS = 0.7, 1.6
_MOST_SHELLS, _THINNEST_SHELL = 64, 0.02


def _end_of_tail(radii: Tensor, middle: float, edge: float) -> float:
    """The radius up to which the points beyond `edge` thin out steadily.

    They are counted in shells whose radii grow by one factor, such that even a power law has under
    half as many points in each as in the last. A tail ends at two empty shells, or before a rise.
    """
    width = max(math.log(edge / middle) / 2, _THINNEST_SHELL)
    places = (radii[radii > edge] / edge).log().cpu().numpy() / width
    counts = np.histogram(places, np.arange(_MOST_SHELLS + 1))[0]
    for shell in range(1, _MOST_SHELLS):
        last, count = counts[shell - 1 : shell + 1]
        if count > _FALL * last + math.sqrt(last) + 3 or last + count == 0:
            break
    end, chain = shell - 1, counts[:shell]
    # A wide group of outliers can rise too slowly for that, but leaves too many points far out.
    farther = chain[::-1].cumsum()[::-1]
    too_many = farther > _SURPLUS * chain[:2].sum() * _TAIL_FALL ** np.arange(shell) + 4
    if too_many[2:].any():
        end = min(end, int(counts[: too_many[2:].argmax() + 3].argmin()))
    return edge * math.exp(end * width)


def _beyond_any_tail(x: Tensor, inner: Tensor, radii: Tensor) -> Tensor:
    """The points of `x` that continue no tail of the `inner` ones, and are well apart from them."""
    middle, edge = (_robust.bulk_radius(radii[inner], level) for level in (0.5, 0.9))
    if not edge:
        return ~inner
    gaps = _robust.least_costs(x, x[inner])[:, 0]
    return (gaps > _WELL_APART * edge) & (radii > _end_of_tail(radii, middle, edge))


def far_outliers(x: Tensor, lam: float | None) -> tuple[Tensor, float]:
    """Mark the outliers (N,) of `x` (N, D), and return the lam that was used too.

    They lie beyond the cap from the centre. A tail is spared only if lam is chosen here.
    """
    if lam == math.inf:
        return torch.zeros_like(x[:, 0], dtype=torch.bool), lam
    if lam is None and (differs := off_constant(x)) is not None:
        return differs, 0.0
    chosen, flags = lam or screening_lam(_robust.subsample(x)), []
    for batch in batches(x):
        radii = radii_of(part := x[batch], "euclidean")
        inner = radii <= max(2 * chosen, radii.median().item())
        flags.append(~inner if lam else _beyond_any_tail(part, inner, radii))
    return rejoined(flags, x), chosen

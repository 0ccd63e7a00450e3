"""Choosing lam from one sample, which may be contaminated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks, _scale
from torch_robot._repr import Brief
from torch_robot.stats.bounds import deviation
from torch_robot.transport.cost.pair import check_cost

_GRID, _BATCH = 1000, 256


@dataclass(frozen=True, repr=False)
class ConcentrationCurves(Brief):
    """The paper's rule on a grid `lam` (K,): the ratio `q`, its absolute `slope`, the choice."""

    lam: Tensor
    q: Tensor
    slope: Tensor
    tolerance: float
    selected: float


def concentration_curves(
    x: Any, contamination: float = 0.1, *, t: float = 1.0, tolerance: float = 1e-3
) -> ConcentrationCurves:
    """Q, the clean concentration bound over the contaminated one, as lam grows.

    The rule selects the least lam beyond which the slope of Q stays within `tolerance`. That is in
    inverse units of the data, so the choice does not scale with them. The bounds are those that
    fail with probability 2 exp(-t).
    """
    points = _scale.checked_sample("x", x, least=4, varied=True)
    contamination = _checks.positive("contamination", _checks.share("contamination", contamination))
    t, tolerance = _checks.positive("t", t), _checks.positive("tolerance", tolerance)
    sample = _scale.subsample(points)
    radii = _scale.distances_to(sample, _scale.geometric_median(sample))
    radius = _scale.bulk_radius(radii, 0.5) or 1.0
    # Q stays between 0 and 1, so its slope has died down long before the end of this grid.
    ends = min(radius, 1 / tolerance) / 100, 10 * max(radius, 1 / tolerance)
    lam = torch.from_numpy(np.geomspace(*ends, _GRID + 1))
    sigma = torch.minimum(radii, 2 * lam[:, None]).square().mean(1).sqrt()
    q = deviation(len(points), lam, sigma, t, 0) / deviation(
        len(points), lam, sigma, t, contamination
    )
    slope = q.diff().abs() / lam.diff()
    steep = (slope > tolerance).nonzero()
    if not len(steep):
        _checks.warn(
            f"The slope of Q is below tolerance={tolerance:g} for every lam, so the rule gives the "
            f"start of its grid. Use a tolerance under {slope.max():.2g}, or the default method.",
            _checks.ConvergenceWarning,
        )
    selected = lam[steep[-1, 0] + 1 if len(steep) else 0].item()
    return ConcentrationCurves(lam[:-1], q[:-1], slope, tolerance, selected)


def select_lambda(
    x: Any,
    contamination: float = 0.1,
    method: str = "bulk",
    *,
    batch_size: int | None = None,
    cost: _scale.Cost = "euclidean",
    p: float = 1,
) -> float:
    """A value of lam for `x` (N, ...), of which `contamination` may be bad.

    Give it the `cost` and `p` that the loss will have. `"bulk"` makes the cap just wide enough for
    the bulk of the data, when they are compared `batch_size` points at a time (256 by default). It
    scales with the data. `"concentration"` is the paper's rule, which does not, and is for the
    Euclidean distance alone: see `concentration_curves`.
    """
    cost, p = check_cost(cost), _checks.positive("p", p)
    if _checks.one_of("method", method, ("bulk", "concentration")) == "bulk":
        points = _scale.checked_sample("x", x, least=4, varied=True)
        if not callable(cost):
            _scale.warn_if_ruled(points, "Divide each column by its spread first.")
        size, cost = (
            _BATCH if batch_size is None else batch_size,
            _scale.on_subsamples(cost, points),
        )
        return _scale.suitable_lam(_scale.subsample(points), contamination, size, cost, p)
    if (batch_size, cost, p) != (None, "euclidean", 1):
        raise ValueError(
            "batch_size, cost and p have no meaning for method='concentration'. Leave them out."
        )
    return concentration_curves(x, contamination).selected

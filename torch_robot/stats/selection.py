"""Choosing lam from one sample, which may be contaminated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks, _robust
from torch_robot._repr import Brief
from torch_robot.stats.bounds import deviation
from torch_robot.transport.cost.pair import check_cost

_GRID = 1000  # Values of lam on which the paper's rule is evaluated.
_BATCH = 256  # The default batch size.


@dataclass(frozen=True, repr=False)
class ConcentrationCurves(Brief):
    """The result of `concentration_curves`.

    Attributes:
        lam: The grid (K,).
        q: The ratio Q at each value.
        slope: The absolute slope of Q there.
        tolerance: The slope that counts as flat.
        selected: The lam that the rule chooses.
    """

    lam: Tensor
    q: Tensor
    slope: Tensor
    tolerance: float
    selected: float


def concentration_curves(
    x: Any, contamination: float = 0.1, *, t: float = 1.0, tolerance: float = 1e-3
) -> ConcentrationCurves:
    """Apply the paper's rule for lam, and return the curves behind it.

    Q(lam) is the concentration bound for clean data over that for contaminated data. The rule
    selects the least lam beyond which Q is flat.

    Args:
        x: The sample (N, ...).
        contamination: The share of outliers to expect. Default: 0.1.
        t: The bounds fail with probability `2 * exp(-t)`. Default: 1.
        tolerance: The slope that counts as flat. It is in inverse units of the data, so the choice
            does not scale with them. Default: 1e-3.

    Returns:
        `ConcentrationCurves`, which `plot.lambda_selection` draws.

    Raises:
        ValueError: If `x` has fewer than four points, is constant, or is not finite.

    Example:
        >>> concentration_curves(torch.linspace(0, 1, 100)).q.shape
        torch.Size([1000])
    """
    points = _robust.checked_sample("x", x, least=4, varied=True)
    contamination = _checks.positive("contamination", _checks.share("contamination", contamination))
    t, tolerance = _checks.positive("t", t), _checks.positive("tolerance", tolerance)
    sample = _robust.subsample(points)
    radii = _robust.distances_to(sample, _robust.geometric_median(sample))
    radius = _robust.bulk_radius(radii, 0.5) or 1.0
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


def lam_with_tail(points: Tensor) -> float:
    """The default of `select_lambda`, or up to five times more for a heavy tail."""
    _robust.warn_if_dominated(points, "Divide each column by its spread first.")
    return _robust.suitable_lam(_robust.subsample(points), 0.1, _BATCH, keep_tail=True)


def select_lambda(
    x: Any,
    contamination: float = 0.1,
    method: str = "bulk",
    *,
    batch_size: int | None = None,
    cost: _robust.Cost = "euclidean",
    p: float = 1,
) -> float:
    """Choose lam from one sample, which may be contaminated.

    Args:
        x: The sample (N, ...).
        contamination: The share of outliers to expect, below one half. Default: 0.1.
        method: `"bulk"` makes the cap just wide enough for the bulk of the data, and scales with
            them. `"concentration"` is the paper's rule, as in `concentration_curves`. Default:
            `"bulk"`.
        batch_size: For `"bulk"`, how many points the loss will compare at a time. Default: 256.
        cost: For `"bulk"`, the cost that the loss will have. Default: `"euclidean"`.
        p: For `"bulk"`, the power that the loss will have. Default: 1.

    Returns:
        Half the cap, as a float.

    Raises:
        ValueError: If `x` has fewer than four points, is constant, or is not finite.

    Example:
        >>> round(select_lambda(torch.cat([torch.linspace(-1, 1, 95), torch.full((5,), 900.0)])), 1)
        0.4
    """
    cost, p = check_cost(cost), _checks.positive("p", p)
    if _checks.one_of("method", method, ("bulk", "concentration")) == "bulk":
        points = _robust.checked_sample("x", x, least=4, varied=True)
        if not callable(cost):
            _robust.warn_if_dominated(points, "Divide each column by its spread first.")
        size = _BATCH if batch_size is None else batch_size
        cost = _robust.on_subsamples(cost, points)
        return _robust.suitable_lam(_robust.subsample(points), contamination, size, cost, p)
    if (batch_size, cost, p) != (None, "euclidean", 1):
        raise ValueError(
            "batch_size, cost and p have no meaning for method='concentration'. Leave them out."
        )
    return concentration_curves(x, contamination).selected

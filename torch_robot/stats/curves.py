"""The distance as one outlier moves, and as lam grows."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot._repr import Brief
from torch_robot._robust.samples import checked_sample
from torch_robot.transport import solve
from torch_robot.transport.checks.arguments import common_device
from torch_robot.transport.checks.column_order import column_names, in_order_of
from torch_robot.transport.result import solution_of


def sensitivity_curve(x: Any, positions: Any, lam: float) -> Tensor:
    """Measure the effect of one outlier on the distance.

    This is N times the distance from `x` to a copy whose last point is moved. The capped cost is a
    metric, so only that point moves, and the result is `min(distance moved, 2 * lam)`.

    Args:
        x: The sample (N, ...).
        positions: The places (K, ...) to move the last point to.
        lam: Half the cap.

    Returns:
        A tensor (K,).

    Example:
        >>> sensitivity_curve([0.0, 1.0], [1.0, 3.0, 100.0], lam=3).tolist()
        [0.0, 2.0, 6.0]
    """
    positions = in_order_of("positions", positions, "x", column_names(x))
    points = checked_sample("x", x, device=common_device({"positions": positions}))
    positions = checked_sample("positions", positions, device=points.device)
    if positions.shape[1:] != points.shape[1:]:
        raise ValueError(
            f"positions must hold points shaped like those of x, {tuple(points.shape[1:])}; "
            f"got {tuple(positions.shape[1:])}."
        )
    moved = (positions.to(points.device) - points[-1]).reshape(len(positions), -1)
    cap = 2 * _checks.positive("lam", lam, infinite=True)
    return torch.linalg.vector_norm(moved, dim=1).clamp(max=cap)


@dataclass(frozen=True, repr=False)
class LambdaPath(Brief):
    """The result of `lambda_path`.

    Attributes:
        lam: The values (K,), in the order given.
        distance: The robust distance at each, (K,) or (K, B).
        rejected: The share of the mass that is rejected at each, in the same shape.
        converged: Whether every solve converged.
    """

    lam: Tensor
    distance: Tensor
    rejected: Tensor
    converged: bool


def lambda_path(x: Any, y: Any, lams: Any, **options: Any) -> LambdaPath:
    """Compute the distance and the rejected share for several values of lam.

    The values are visited in rising order. Sinkhorn starts from the last solution, and an exact
    plan that rejects nothing serves all the rest.

    Args:
        x, y: The points, as `solve` takes them.
        lams: The values (K,).
        options: Any other arguments of `solve`.

    Returns:
        A `LambdaPath`.

    Example:
        >>> lambda_path([0.0, 9.0], [1.0, 2.0], lams=[1, 5]).rejected.tolist()
        [0.5, 0.0]
    """
    lams = torch.as_tensor(
        lams.cpu() if isinstance(lams, Tensor) else lams, dtype=torch.float64, device="cpu"
    )
    if lams.ndim != 1 or not len(lams):
        raise ValueError(f"lams must be a flat list of values; got shape {tuple(lams.shape)}.")
    found: dict[int, tuple[Tensor, Tensor]] = {}
    start, converged, final = None, True, False
    for k in lams.argsort().tolist():
        lam = _checks.positive("lams", lams[k].item(), infinite=True)
        if not final:
            with torch.no_grad():
                result = solve(x, y, lam, init=start, **options)
            share = solution_of(result).rejected_share().to(result.value.dtype)
            last = result.value, share.to(result.value.device).view_as(result.value)
            start = result if result.solver == "sinkhorn" and result.backend != "geomloss" else None
            converged = converged and result.converged
            final = result.solver == "exact" and not last[1].any()
        found[k] = last
    distance, rejected = zip(*(found[k] for k in range(len(lams))), strict=True)
    return LambdaPath(lams, torch.stack(distance), torch.stack(rejected), converged)

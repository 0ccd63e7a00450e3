"""The distance as one outlier moves, and as lam grows."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot._repr import Brief
from torch_robot._scale import checked_sample
from torch_robot.transport import solve
from torch_robot.transport.checks.arguments import common_device


def sensitivity_curve(x: Any, positions: Any, lam: float) -> Tensor:
    """N times the distance from `x` (N, ...) to itself with the last point at each of `positions`.

    The capped cost is a metric, so shared points stay put and only that one moves.

    Example:
        >>> sensitivity_curve([0.0, 1.0], [1.0, 3.0, 100.0], lam=3).tolist()
        [0.0, 2.0, 6.0]
    """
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
    """For each of `lam` (K,), the `distance` and the share of mass `rejected`: (K,) or (K, B)."""

    lam: Tensor
    distance: Tensor
    rejected: Tensor
    converged: bool


def lambda_path(x: Any, y: Any, lams: Any, **options: Any) -> LambdaPath:
    """Solve for each of `lams`, with the `options` of `solve`.

    The values are visited in rising order. Sinkhorn starts from the last solution, and an exact
    plan that rejects nothing serves all the rest.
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
            mass = result.apply_plan(result.value.new_ones(result.rejected_y.shape[-1]))
            last = result.value, (mass * result.rejected_x).sum(-1)
            start = result if result.solver == "sinkhorn" and result.backend != "geomloss" else None
            converged = converged and result.converged
            final = result.solver == "exact" and not last[1].any()
        found[k] = last
    distance, rejected = zip(*(found[k] for k in range(len(lams))), strict=True)
    return LambdaPath(lams, torch.stack(distance), torch.stack(rejected), converged)

"""Finding the points of a sample that a reference cannot account for."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks, _scale
from torch_robot._repr import Brief
from torch_robot.transport import solve
from torch_robot.transport.checks.arguments import common_device

_BATCH = 1024


@dataclass(frozen=True, repr=False)
class Outliers(Brief):
    """For each point (N,): a flag, and a score from 0 to 1, which is 1 where mass is rejected."""

    flags: Tensor
    scores: Tensor
    lam: float
    converged: bool


def find_outliers(x: Any, reference: Any, lam: float | None = None) -> Outliers:
    """Flag the points of `x` (N, ...) of whose mass most is rejected on the way to `reference`.

    That happens to points far from the reference, and to a surplus where `x` is denser than it.
    The score is a point's potential over the cap: the cost that more mass there would add, if it
    were taken from the cheapest place. By default `lam` is chosen from the reference.
    """
    device, chosen = common_device({"x": x, "reference": reference}), lam is None
    x = _scale.checked_sample("x", x, device=device)
    reference = _scale.checked_sample("reference", reference, 4 if chosen else 1, chosen, device)
    lam = (
        _scale.suitable_lam(reference, 0, min(len(x), _BATCH))
        if lam is None
        else _checks.positive("lam", lam)
    )
    if x[0].numel() != reference[0].numel():
        raise ValueError(
            "x and reference must hold points of one shape; "
            f"got {tuple(x.shape[1:])} and {tuple(reference.shape[1:])}."
        )
    result = solve(x, reference, lam, flatten=True)
    f, g = result.potentials
    scores = torch.maximum((f + g.max()) / (2 * lam), result.rejected_x).clamp(0, 1)
    return Outliers(result.rejected_x > 0.5, scores, lam, result.converged)

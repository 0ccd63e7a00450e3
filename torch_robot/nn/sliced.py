"""The robust distance between projections onto random lines."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks, _compat, _memory
from torch_robot._devices import no_autocast
from torch_robot._precision import product
from torch_robot.nn.capped import CappedModule, check_reduction, reduced
from torch_robot.transport.api import between_clouds, transport
from torch_robot.transport.checks import arguments
from torch_robot.transport.checks.numbers import check_values
from torch_robot.transport.cost.pair import without_padding
from torch_robot.transport.cost.products import lengths
from torch_robot.transport.limits import PLAN_BYTES
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem


def _repeated(tensor: Tensor | None, count: int) -> Tensor | None:
    return tensor if tensor is None or len(tensor) == 1 else tensor.repeat_interleave(count, 0)


def _slices(problem: Problem, directions: Tensor) -> Problem:
    """Project each problem in turn along all `directions` (K, D), as one batch."""
    (batch, n, m), count = problem.shape, len(directions)

    def project(points: Tensor) -> Tensor:
        return product(directions, points.mT).expand(batch, -1, -1).flatten(0, 1)[..., None]

    with no_autocast(directions.device):
        x, y = problem.points
        if directions.requires_grad:  # The NaN of padding would reach their gradient.
            x, y = without_padding(x, problem.a), without_padding(y, problem.b)
        x, y = project(x), project(y)
    sliced = problem.with_inputs([x, y, None, *[_repeated(t, count) for t in problem.inputs()[3:]]])
    return sliced._replace(shape=(batch * count, n, m))


def _checked_projections(given: Any) -> int | Tensor:
    if not isinstance(given, (Tensor, np.ndarray, list, tuple)):
        return _checks.count("projections", given)
    directions = arguments.as_tensor("projections", given)
    if directions.ndim != 2 or not directions.numel():
        raise ValueError(
            f"projections must be a count, or directions (K, D); got {tuple(directions.shape)}."
        )
    return directions


def _directions(projections: int | Tensor, problem: Problem, validate: bool) -> Tensor:
    """Unit vectors (K, D) with the type and the device of the points."""
    like, dimension = problem.like, problem.dimension
    if not isinstance(projections, Tensor):
        drawn = torch.randn(projections, dimension, dtype=like.dtype, device=like.device)
        return torch.nn.functional.normalize(drawn)
    if projections.shape[1] != dimension:
        raise ValueError(
            f"projections must have one column for each of the {dimension} coordinates of a point; "
            f"got shape {tuple(projections.shape)}."
        )
    directions = projections.to(like)
    directions = directions / lengths(directions, 2)[:, None]
    if validate and not directions.isfinite().all():
        raise ValueError("projections has a direction that is zero or not finite. Remove it.")
    return directions


class SlicedRobustLoss(CappedModule):
    """The mean robust distance between 1-D projections of two point clouds.

        loss(x, y) = mean over directions u of  W(x @ u, y @ u)

    The cost along a direction is `min(abs(x - y) ** p, 2 * lam)`, and no root is taken. For `p >=
    1` each direction takes time of about N log N. For `p < 1` it needs a full solve.

    Args:
        lam: Half the cap. Projections shorten distances by about the root of the dimension, so
            choose it at that scale.
        projections: The number of random directions, which each call draws anew, or your own
            directions (K, D). Those are scaled to unit length, and may be a Parameter. Default:
            100.
        p: The power of the distance. Default: 1.
        flatten: Read inputs (N, ...) as N samples, as for images. Default: False.
        reduction: `"mean"`, `"sum"` or `"none"`, over the problems of a batch. Default: `"mean"`.

    Shape:
        x: (N, D) or (B, N, D). y: (M, D) or (B, M, D). Output: a scalar, or (B,) with
        `reduction="none"`.

    Example:
        >>> SlicedRobustLoss(lam=3)([0.0, 90.0], [1.0, 2.0]).item()
        3.5
    """

    def __init__(
        self,
        lam: float | Tensor,
        *,
        projections: int | Tensor = 100,
        p: float = 1,
        flatten: bool = False,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        self.lam = arguments.check_positive("lam", lam)
        self.projections, self.p = _checked_projections(projections), _checks.positive("p", p)
        self.flatten, self.reduction = _checks.flag("flatten", flatten), check_reduction(reduction)

    def forward(self, x: Any, y: Any, *, a: Any = None, b: Any = None) -> Tensor:
        """Compute the loss between the points `x` and `y`.

        The weights `a` (N,) and `b` (M,) may have a batch axis too, and are equal by default.
        """
        projections = _checked_projections(self.projections)
        reduction = check_reduction(self.reduction)
        problem, batched = between_clouds(
            x, y, arguments.Terms(self.lam), a, b, "euclidean", self.p, self.flatten
        )
        tracing = _compat.is_stand_in(problem.like)
        if not tracing:  # Here an error can still name the user's own point.
            check_values(problem)
        (batch, n, m), like = problem.shape, problem.like
        each = batch * (n + m) * 2 * PLAN_BYTES + problem.dimension * 2 * like.element_size()
        count = len(projections) if isinstance(projections, Tensor) else projections
        _memory.count("projections", count, each, device=like.device)
        directions = _directions(projections, problem, validate=not tracing)
        slices = _slices(problem, directions)
        values = transport(slices, True, Options(validate=tracing, may_stall=True)).value
        values = values.view(-1, len(directions)).mean(1)
        return reduced(values, reduction if batched else "sum")

"""The robust distance between projections onto random lines."""

from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks, _compat
from torch_robot._devices import no_autocast
from torch_robot._precision import product
from torch_robot.nn.capped import CappedModule, check_reduction, reduced
from torch_robot.transport.api import transport
from torch_robot.transport.checks import arguments
from torch_robot.transport.checks.numbers import check_values
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem


def _slices(problem: Problem, directions: Tensor) -> Problem:
    """For each problem in turn, those along each of the `directions` (K, D)."""
    (batch, n, m), count = problem.shape, len(directions)

    def project(points: Tensor) -> Tensor:
        return product(directions, points.mT).expand(batch, -1, -1).flatten(0, 1)[..., None]

    def repeat(tensor: Tensor | None) -> Tensor | None:
        return tensor if tensor is None or len(tensor) == 1 else tensor.repeat_interleave(count, 0)

    with no_autocast(directions.device):
        x, y = map(project, problem.points)
    sliced = problem.with_inputs([x, y, None, *map(repeat, problem.inputs()[3:])])
    return sliced._replace(shape=(batch * count, n, m))


class SlicedRobustLoss(CappedModule):
    """The mean robust distance along `projections` random lines, in time about n log n.

    The cost on a line is `min(abs(x - y) ** p, 2 * lam)`, and no root is taken. Projections shorten
    distances by about the root of the dimension, so choose `lam` at that scale. Each call draws new
    lines from torch's generator. The other arguments are those of `RobustWassersteinLoss`.

    Example:
        >>> SlicedRobustLoss(lam=3)([0.0, 90.0], [1.0, 2.0]).item()
        3.5
    """

    def __init__(
        self,
        lam: float | Tensor,
        *,
        projections: int = 100,
        p: float = 1,
        flatten: bool = False,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        self.lam = arguments.check_positive("lam", lam)
        self.projections, self.p = (
            _checks.count("projections", projections),
            _checks.positive("p", p),
        )
        self.flatten, self.reduction = _checks.flag("flatten", flatten), check_reduction(reduction)

    def forward(self, x: Any, y: Any, *, a: Any = None, b: Any = None) -> Tensor:
        """Shapes: (N, D), (M, D) -> (); or (B, N, D), (B, M, D) -> (B,) before the reduction."""
        count, reduction = (
            _checks.count("projections", self.projections),
            check_reduction(self.reduction),
        )
        problem, batched = arguments.from_points(
            x, y, arguments.Terms(self.lam), a, b, "euclidean", self.p, self.flatten
        )
        like, tracing = problem.like, _compat.is_stand_in(problem.like)
        if not tracing:  # Here an error can still name the user's own point.
            check_values(problem)
        directions = torch.randn(count, problem.dimension, dtype=like.dtype, device=like.device)
        slices = _slices(problem, torch.nn.functional.normalize(directions))
        values = transport(slices, True, Options(validate=tracing, may_stall=True)).value
        values = values.view(-1, count).mean(1)
        return reduced(values, reduction if batched else "sum")

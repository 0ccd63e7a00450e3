"""The robust Wasserstein distance as a loss module."""

from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks, _distributed
from torch_robot.nn.capped import CappedModule, check_reduction, reduced
from torch_robot.transport import shortcut
from torch_robot.transport.api import transport
from torch_robot.transport.checks import arguments
from torch_robot.transport.cost.pair import check_cost
from torch_robot.transport.options import USUAL, check_options
from torch_robot.transport.problem import CostFunction


class RobustWassersteinLoss(CappedModule):
    """The least cost of moving one cloud onto another, with each move capped at `2 * lam`.

    `lam`, or `mass` in its place, can be set between steps, and may be a `Parameter`. `reduction`
    is `"mean"`, `"sum"` or `"none"`, over the problems of a batch. With `distributed`, each cloud
    is the union of those of all ranks, which share the work, and gradients are scaled for DDP's
    averaging; weights sum to one on each rank, unless `unbalanced`. The other arguments are those
    of `torch_robot.solve`.

    Example:
        >>> loss = RobustWassersteinLoss(lam=3)
        >>> loss([[0.0, 0.0], [90.0, 0.0]], [[0.0, 1.0], [0.0, 2.0]]).item()
        3.5
    """

    def __init__(
        self,
        lam: float | Tensor | None = None,
        *,
        mass: float | Tensor | None = None,
        unbalanced: bool = False,
        cost: str | CostFunction = "euclidean",
        p: float = 1,
        flatten: bool = False,
        reduction: str = "mean",
        solver: str = "auto",
        backend: str = "auto",
        gap: float | None = None,
        eps: float | None = None,
        debias: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        validate: bool = True,
        distributed: bool = False,
    ) -> None:
        super().__init__()
        arguments.Terms(lam, mass, unbalanced).checked()
        self.lam, self.mass, self.unbalanced = lam, mass, unbalanced
        self.cost, self.p = check_cost(cost), _checks.positive("p", p)
        self.flatten = _checks.flag("flatten", flatten)
        self.reduction = check_reduction(reduction)
        self.solver, self.backend, self.eps, self.debias = solver, backend, eps, debias
        self.gap, self.tol, self.max_iter = gap, tol, max_iter
        self.validate, self.distributed = validate, _checks.flag("distributed", distributed)
        check_options(self.__dict__)

    def _from_all_ranks(
        self, name: str, points: Any, weights: Any, device: torch.device | None
    ) -> tuple[Tensor, Tensor | None]:
        points = arguments.as_tensor(name, points, device)
        everyone = _distributed.gather(points, 1 if points.ndim == 3 and not self.flatten else 0)
        if weights is None:
            return everyone, None
        weights = arguments.as_tensor(f"The weights of {name}", weights, points.device)
        ranks = 1 if self.unbalanced else _distributed.rank_and_size()[1]
        return everyone, _distributed.gather(weights, -1) / ranks

    def forward(self, x: Any, y: Any, *, a: Any = None, b: Any = None) -> Tensor:
        """Shapes: (N, D), (M, D) -> (); or (B, N, D), (B, M, D) -> (B,) before the reduction."""
        reduction = check_reduction(self.reduction)
        options = check_options(self.__dict__)
        usual = options is USUAL and a is None and b is None and self.cost == "euclidean"
        usual = usual and self.mass is None and not self.unbalanced
        if usual and isinstance(self.lam, float) and isinstance(self.p, float) and self.p > 0:
            value = shortcut.euclidean_loss(x, y, self.lam, self.p)
            if value is not None:
                return value
        if self.distributed:
            device = arguments.common_device({"x": x, "y": y, "a": a, "b": b})
            x, a = self._from_all_ranks("x", x, a, device)
            y, b = self._from_all_ranks("y", y, b, device)
        terms = arguments.Terms(self.lam, self.mass, self.unbalanced)
        problem, batched = arguments.from_points(x, y, terms, a, b, self.cost, self.p, self.flatten)
        value = transport(problem, batched, options).value
        return reduced(value, reduction) if batched else value

"""The robust Wasserstein distance as a loss module."""

import functools
import inspect
from typing import Any

import torch
from torch import Tensor, nn

from torch_robot import _checks, _compat, _distributed, _repr
from torch_robot.transport import shortcut
from torch_robot.transport.api import transport
from torch_robot.transport.checks import arguments
from torch_robot.transport.cost.pair import check_cost
from torch_robot.transport.options import USUAL, check_options
from torch_robot.transport.problem import CostFunction

_REDUCTIONS = ("mean", "sum", "none")


class RobustWassersteinLoss(nn.Module):
    """The least cost of moving one cloud onto another, with each move capped at `2 * lam`.

    `lam` can be set between steps, and may be a `Parameter`. `reduction` is `"mean"`, `"sum"` or
    `"none"`, over the problems of a batch. With `distributed`, each cloud is the union of those
    of all ranks, which share the work, and gradients are scaled for DDP's averaging; weights sum to
    one on each rank. The other arguments are those of `torch_robot.solve`.

    Example:
        >>> loss = RobustWassersteinLoss(lam=3)
        >>> loss([[0.0, 0.0], [90.0, 0.0]], [[0.0, 1.0], [0.0, 2.0]]).item()
        3.5
    """

    def __init__(
        self,
        lam: float | Tensor,
        *,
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
        self.lam = lam
        self.cost, self.p = check_cost(cost), _checks.positive("p", p)
        self.flatten = _checks.flag("flatten", flatten)
        self.reduction = _checks.one_of("reduction", reduction, _REDUCTIONS)
        self.solver, self.backend, self.eps, self.debias = solver, backend, eps, debias
        self.gap, self.tol, self.max_iter = gap, tol, max_iter
        self.validate, self.distributed = validate, _checks.flag("distributed", distributed)
        check_options(self.__dict__)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "lam":
            value = arguments.check_lam(value)
            if not isinstance(value, nn.Parameter):
                _compat.forget_parameter(self, "lam")
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A loss pickled by an earlier version lacks the options that came later.
        super().__setstate__(_defaults() | state)

    def _from_all_ranks(
        self, name: str, points: Any, weights: Any, device: torch.device | None
    ) -> tuple[Tensor, Tensor | None]:
        points = arguments.as_tensor(name, points, device)
        everyone = _distributed.gather(points, 1 if points.ndim == 3 and not self.flatten else 0)
        if weights is None:
            return everyone, None
        weights = arguments.as_tensor(f"The weights of {name}", weights, points.device)
        return everyone, _distributed.gather(weights, -1) / _distributed.rank_and_size()[1]

    def forward(self, x: Any, y: Any, *, a: Any = None, b: Any = None) -> Tensor:
        """Shapes: (N, D), (M, D) -> (); or (B, N, D), (B, M, D) -> (B,) before the reduction."""
        reduction = _checks.one_of("reduction", self.reduction, _REDUCTIONS)
        options = check_options(self.__dict__)
        usual = options is USUAL and a is None and b is None and self.cost == "euclidean"
        if usual and isinstance(self.lam, float) and isinstance(self.p, float) and self.p > 0:
            value = shortcut.euclidean_loss(x, y, self.lam, self.p)
            if value is not None:
                return value
        if self.distributed:
            device = arguments.common_device({"x": x, "y": y, "a": a, "b": b})
            x, a = self._from_all_ranks("x", x, a, device)
            y, b = self._from_all_ranks("y", y, b, device)
        problem, batched = arguments.from_points(
            x, y, self.lam, a, b, self.cost, self.p, self.flatten
        )
        value = transport(problem, batched, options).value
        if reduction == "none" or not batched:
            return value
        return value.mean() if reduction == "mean" else value.sum()

    def extra_repr(self) -> str:
        settings = {name: getattr(self, name) for name in _defaults()}
        changed = {name: value for name, value in settings.items() if value != _defaults()[name]}
        return _repr.arguments({"lam": self.lam, **changed})


@functools.cache
def _defaults() -> dict[str, Any]:
    parameters = inspect.signature(RobustWassersteinLoss).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}

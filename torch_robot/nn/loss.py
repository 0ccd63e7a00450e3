"""The robust Wasserstein distance as a loss module."""

from typing import Any

from torch import Tensor, nn

from torch_robot import _checks
from torch_robot.transport import inputs
from torch_robot.transport.api import transport
from torch_robot.transport.costs import check_cost
from torch_robot.transport.options import check_options
from torch_robot.transport.problem import CostFunction

_REDUCTIONS = ("mean", "sum", "none")


class RobustWassersteinLoss(nn.Module):
    """The least cost of moving one cloud onto another, with each move capped at `2 * lam`.

    `lam` can be set between steps, and may be a `Parameter`. `reduction` is `"mean"`, `"sum"` or
    `"none"`, over the problems of a batch. The other arguments are those of `torch_robot.solve`.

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
        eps: float | None = None,
        debias: bool = False,
        validate: bool = True,
    ) -> None:
        super().__init__()
        check_options(solver, backend, eps, debias, validate=validate)
        self.lam = lam
        self.cost, self.p = check_cost(cost), _checks.positive("p", p)
        self.flatten = _checks.flag("flatten", flatten)
        self.reduction = _checks.one_of("reduction", reduction, _REDUCTIONS)
        self.solver, self.backend, self.eps, self.debias = solver, backend, eps, debias
        self.validate = validate

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "lam":
            value = inputs.check_lam(value)
            if not isinstance(value, nn.Parameter):
                self._parameters.pop("lam", None)
        super().__setattr__(name, value)

    def forward(self, x: Any, y: Any, *, a: Any = None, b: Any = None) -> Tensor:
        """Shapes: (N, D), (M, D) -> (); or (B, N, D), (B, M, D) -> (B,) before the reduction."""
        reduction = _checks.one_of("reduction", self.reduction, _REDUCTIONS)
        options = check_options(
            self.solver, self.backend, self.eps, self.debias, validate=self.validate
        )
        problem, batched = inputs.from_points(x, y, self.lam, a, b, self.cost, self.p, self.flatten)
        value = transport(problem, batched, options).value
        if reduction == "none" or not batched:
            return value
        return value.mean() if reduction == "mean" else value.sum()

    def extra_repr(self) -> str:
        cost = f", cost={self.cost!r}" if isinstance(self.cost, str) else ""
        return f"lam={self.lam}{cost}, p={self.p:g}, solver={self.solver!r}"

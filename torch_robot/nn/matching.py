"""A soft matching to train through."""

from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot.nn.capped import CappedModule
from torch_robot.nn.dustbins import plan_with_dustbins
from torch_robot.transport.api import transport
from torch_robot.transport.checks import arguments
from torch_robot.transport.cost import build
from torch_robot.transport.feedback import warn_if_stuck
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Penalty
from torch_robot.transport.result import solution_of

_WITH_DUSTBINS = "or dustbins=True, with which the costs and lam always have a gradient"


class RobustMatching(CappedModule):
    """A differentiable soft matching in which a point may stay unmatched.

    It is Sinkhorn's plan for the capped costs:

        P[i, j] = exp((f[i] + g[j] - min(cost[i, j], 2 * lam)) / eps) * a[i] * b[j]

    Gradients reach the costs, the weights, `lam`, `mass`, `rho` and `eps`, in memory that does not
    depend on the iterations.

    Args:
        lam: Half the cap: a pair that costs more than `2 * lam` is better left unmatched. It may be
            a Parameter. Default: None, which needs `mass` or `rho`.
        mass: Without `lam`, exactly this share of the mass is matched, and with it at least this
            share. It may be a Parameter. The rest goes to dustbins, so no cost is capped. Default:
            None.
        rho: Tie the marginals to the weights only by the penalty `rho * KL(marginal | weights)`, as
            in `solve`. It may be a Parameter, or a pair for the rows and the columns. Default:
            None.
        eps: The temperature, which may be a Parameter. Give it in training, because the gradient
            does not allow for a default that follows the costs. Default: 1% of their typical
            difference.
        tol: The share of the mass that the plan may misplace. Default: 5e-4.
        max_iter: The most iterations, at which it warns. Default: 2000.
        unbalanced: Allow weights of any totals, such as one for each point. Default: False.
        log: Return the logarithm, which stays finite where the plan underflows. Without dustbins it
            is that of the whole plan, in which rejected mass is spread over the pairs at the cap.
            Default: False.
        dustbins: Add a last row and a last column, which hold the unmatched mass, as SuperGlue
            does. No cost is then capped, so every pair and `lam` always have a gradient. A learnt
            `lam` may turn negative. Default: False.

    Shape:
        (N, M) or (B, N, M) -> the same, or (..., N + 1, M + 1) with dustbins. Without dustbins or
        `log` the result is the kept plan, so a point without a partner gets a row or a column near
        zero.

    Example:
        >>> costs = torch.tensor([[0.1, 9.0], [9.0, 9.0]], requires_grad=True)
        >>> RobustMatching(lam=1, eps=0.1)(costs).detach().round(decimals=2).tolist()
        [[0.5, 0.0], [0.0, 0.0]]
        >>> RobustMatching(lam=1, eps=0.1, log=True, dustbins=True)(costs)[:-1].argmax(1).tolist()
        [0, 2]
    """

    def __init__(
        self,
        lam: float | Tensor | None = None,
        *,
        mass: float | Tensor | None = None,
        rho: Penalty | None = None,
        eps: float | Tensor | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        unbalanced: bool = False,
        log: bool = False,
        dustbins: bool = False,
    ) -> None:
        super().__init__()
        if _checks.flag("dustbins", dustbins) and rho is not None:
            raise ValueError(
                "dustbins=True does not go with rho, under which unmatched mass just vanishes. Use "
                "rho alone, or dustbins with lam or mass."
            )
        arguments.Terms(lam, mass, unbalanced or (dustbins and mass is None), rho).checked()
        self.mass, self.rho = mass, rho
        self.lam, self.unbalanced = lam, _checks.flag("unbalanced", unbalanced)
        self.eps, self.tol, self.max_iter = eps, tol, max_iter
        self.log, self.dustbins = _checks.flag("log", log), dustbins
        self._options()

    def _options(self) -> Options:
        return self.checked_options()._replace(solver="sinkhorn")

    def _plan(self, cost_matrix: Any, a: Any, b: Any) -> Tensor:
        terms = arguments.Terms(self.lam, self.mass, self.unbalanced, self.rho)
        problem, batched = build.from_matrix(cost_matrix, terms, a, b)
        if self.dustbins or self.mass is not None:
            plan = plan_with_dustbins(problem, self._options(), self.log)
            plan = plan if self.dustbins else plan[:, :-1, :-1]
            return plan if batched else plan[0]
        result = transport(problem, batched, self._options()._replace(may_stall=True))
        if torch.is_grad_enabled() and any(
            t.requires_grad for t in problem.named_inputs().values()
        ):
            warn_if_stuck(solution_of(result), problem, _WITH_DUSTBINS)
        if self.log:
            return result.log_plan(differentiable=True)
        return result.plan(kept=True, differentiable=True)

    def forward(self, cost_matrix: Any, *, a: Any = None, b: Any = None) -> Tensor:
        """Match the rows and columns of `cost_matrix`.

        The weights `a` (N,) and `b` (M,) may have a batch axis too, and are equal by default.
        """
        # The solver's loop depends on the numbers, so a compiled graph breaks around it.
        plan = torch.compiler.disable(self._plan) if torch.compiler.is_compiling() else self._plan
        return plan(cost_matrix, a, b)

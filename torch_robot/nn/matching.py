"""A soft matching to train through."""

from typing import Any

import torch
from torch import Tensor

from torch_robot.nn.capped import CappedModule
from torch_robot.transport.api import transport
from torch_robot.transport.checks import arguments
from torch_robot.transport.options import Options, check_options
from torch_robot.transport.result import kept_plan


class RobustMatching(CappedModule):
    """From costs to the entropic plan of the mass that moves under the cap `2 * lam`.

    A point without a partner gets a row or column of nearly nothing. Gradients reach the costs, the
    weights and `lam`, which may be a `Parameter`, in memory that does not depend on the iterations.
    The arguments are those of `torch_robot.solve`. Give `eps` in training: its default follows the
    costs' scale, which the gradient does not allow for.

    Example:
        >>> costs = torch.tensor([[0.1, 9.0], [9.0, 9.0]], requires_grad=True)
        >>> RobustMatching(lam=1, eps=0.1)(costs).detach().round(decimals=2).tolist()
        [[0.5, 0.0], [0.0, 0.0]]
    """

    def __init__(
        self,
        lam: float | Tensor,
        *,
        eps: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        unbalanced: bool = False,
    ) -> None:
        super().__init__()
        arguments.Terms(lam, None, unbalanced).checked()
        self.lam, self.unbalanced = lam, unbalanced
        self.eps, self.tol, self.max_iter = eps, tol, max_iter
        self._options()

    def _options(self) -> Options:
        return check_options({**self.__dict__, "solver": "sinkhorn"})

    def _plan(self, cost_matrix: Any, a: Any, b: Any) -> Tensor:
        terms = arguments.Terms(self.lam, None, self.unbalanced)
        return kept_plan(
            transport(*arguments.from_matrix(cost_matrix, terms, a, b), self._options())
        )

    def forward(self, cost_matrix: Any, *, a: Any = None, b: Any = None) -> Tensor:
        """Shapes: (N, M) -> (N, M), or (B, N, M) -> (B, N, M)."""
        # The solver's loop depends on the numbers, so a compiled graph breaks around it.
        plan = torch.compiler.disable(self._plan) if torch.compiler.is_compiling() else self._plan
        return plan(cost_matrix, a, b)

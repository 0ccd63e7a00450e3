"""An exact solution that moves a given mass, and the plans from which it is solved."""

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import send, widest_float
from torch_robot._types import Array
from torch_robot.transport.checks.numbers import blocked_error
from torch_robot.transport.coupling import scaled
from torch_robot.transport.exact.plans import TOTAL_QUANTA, Plans, new_plans
from torch_robot.transport.exact.sparse_plan import SparsePlan
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Evaluation, Wanted

# A given mass is lowered by this share of the total, which counts as rounding. Where many lam give
# the mass, the potentials are then those of the least, however far the next point is.
_SPARE = 2.0**-50


def _totals(problem: Problem) -> tuple[Array, Array]:
    of_x, of_y = problem.totals(widest_float(problem.like.device))
    return of_x.cpu().double().numpy(), of_y.cpu().double().numpy()


def new_partial_plans(problem: Problem, max_iter: int | None) -> Plans:
    """Pending plans for a problem with a mass. Their quanta are fine enough to count any mass."""
    plans, n = new_plans(problem, max_iter), problem.shape[1]
    quanta, spare = plans.quanta, np.full(1, _SPARE)
    quanta *= TOTAL_QUANTA // quanta[:, :n].sum(1, keepdims=True)
    if problem.unbalanced:
        of_x, of_y = _totals(problem)
        heavier = np.maximum(of_x, of_y)
        for side, total in ((quanta[:, :n], of_x), (quanta[:, n:], of_y)):
            lighter = total < heavier
            side[lighter] = np.ceil(side[lighter] * (total / heavier)[lighter, None])
        spare = spare * heavier / np.minimum(of_x, of_y)
    share = problem.required_share().cpu().double().numpy()
    plans.moved[:] = np.maximum(np.minimum(share, 1) - spare, 1 / TOTAL_QUANTA)
    return plans


def price_at_lam(problem: Problem, plans: Plans) -> None:
    """Give solved plans the cap at which they are optimal, and the units of the problem's mass.

    Points with mass left have their side's highest potential, which is made lam.
    """
    if np.inf in plans.slack.tolist():
        raise blocked_error()
    n, prices = problem.shape[1], np.where(plans.quanta > 0, plans.potential, -np.inf)
    f, g = prices[:, :n].max(1, keepdims=True), prices[:, n:].max(1, keepdims=True)
    plans.potential[:, :n] += (g - f) / 2
    plans.potential[:, n:] += (f - g) / 2
    plans.cap[:], plans.lost[:] = (f + g)[:, 0], 0
    if problem.unbalanced:
        for shares_of_x in (plans.mass.T, plans.slack):
            shares_of_x *= _totals(problem)[0]


class PartialPlan(SparsePlan):
    """A solution that moves a given mass. The rest stays where it is, for free."""

    lam: Tensor
    mass_decides = True

    def __init__(
        self, problem: Problem, plans: Plans, method: str, backend: str, costs: Array | None
    ) -> None:
        self.lam, device = torch.from_numpy(plans.cap / 2), problem.like.device
        capped = problem.with_terms(send(self.lam.to(widest_float(device)), device))
        super().__init__(capped, plans, method, backend, costs)
        self._required = problem.required_share()

    def evaluate(self, wanted: Wanted) -> Evaluation:
        found = super().evaluate(wanted._replace(lam=False))
        # Under the cap, each unit that stays would cost lam.
        a, b = (
            None if potential is None else potential - scaled(self.lam, torch.ones_like(potential))
            for potential in (found.a, found.b)
        )
        return found._replace(a=a, b=b, mass=2 * self.lam if wanted.mass else None)

    def all_rejected(self) -> bool:
        return False

    def rejected_share(self) -> Tensor:
        return (1 - self._required).clamp(min=0)

    def rejected_entries(self) -> None:
        return None

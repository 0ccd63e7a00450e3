"""Running the loop in torch on a back end, in a precision that can meet the tolerance."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot._devices import widest_float
from torch_robot._progress import progress_bar
from torch_robot.kernels.cpu.sinkhorn.schedule import REACH, TOL, VALUE_AT_STAKE
from torch_robot.transport.checks.numbers import overflow_error
from torch_robot.transport.entropic import backends, precision
from torch_robot.transport.entropic.backends.geomloss import run_geomloss
from torch_robot.transport.entropic.backends.interface import Scaling
from torch_robot.transport.entropic.marginal import Marginal, marginals_of
from torch_robot.transport.entropic.sinkhorn import Goal, Iterate, iterate
from torch_robot.transport.entropic.soft_plan import SoftPlan
from torch_robot.transport.limits import Limits
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import Route, choose

# If single precision may prove too low, the loop switches to double after this many iterations.
_TRIAL_ITERATIONS = 200


def _mean_costs(side: Marginal, other: Marginal) -> Tensor:
    """Each point's mean capped cost (B, N) to the other side, from the least if negative."""
    beta, matrix = side.logs.new_zeros(len(side.logs)), side.backend.problem.matrix
    means = side.backend.moments(Scaling(torch.zeros_like(side.logs), other.logs, beta)).cost
    if matrix is not None:
        means = means - matrix.amin((1, 2)).clamp(max=0)[:, None]
    return means.abs().to(beta.dtype).where(side.weights > 0, 0)


class Sides(NamedTuple):
    """A problem that is ready for the loop, with its points' mean costs."""

    rows: Marginal
    columns: Marginal
    row_costs: Tensor
    column_costs: Tensor
    on_trial: Problem | None = None  # The problem, if its precision may prove too low.

    def highest_cost(self) -> Tensor:
        return torch.cat([self.row_costs, self.column_costs], 1).amax(1, keepdim=True)

    def first_eps(self) -> Tensor:
        """A temperature (B, 1) at which mass still moves freely, even to a lone far point."""
        typical = self.rows.at(self.row_costs).mean(self.row_costs)
        return torch.maximum(typical / 4, self.highest_cost() / 40)

    def penalised(self, problem: Problem) -> "Sides":
        """Give these sides the penalties of `problem`. Costs that no mass crosses do not count."""
        rows, columns = marginals_of(problem, self.rows.backend, self.columns.backend)
        of_x, of_y = problem.softness(self.row_costs.dtype)
        reach = REACH * (1 / of_x + 1 / of_y)[:, None]
        costs = self.row_costs.minimum(reach), self.column_costs.minimum(reach)
        return Sides(rows, rows if self.rows is self.columns else columns, *costs)


class Stepwise(NamedTuple):
    """Solves problems to one `goal`. The `options` name the back end."""

    goal: Goal
    options: Options
    limits: Limits

    def sides(self, problem: Problem, symmetric: bool = False, route: Route | None = None) -> Sides:
        """Set up the sides in a precision that can meet the tolerance.

        Telling that takes a read from the device, so it is done only if a read is allowed.
        """
        route, goal = route or choose(problem, self.options, self.limits), self.goal
        a, b = problem.weights(widest := widest_float(problem.like.device))
        rows = Marginal(a, a.log(), backends.build(problem, route, self.limits))
        row_costs = _mean_costs(rows, columns := Marginal(b, b.log(), rows.backend))
        if symmetric:
            sides = Sides(rows, rows, row_costs, row_costs)
        else:
            columns = columns._replace(backend=rows.backend.transposed())
            sides = Sides(rows, columns, row_costs, _mean_costs(columns, rows))
        highest, fixed = sides.highest_cost(), sides[:2]
        sides = sides.penalised(problem) if problem.is_penalised else sides
        if not goal.may_wait:
            return sides
        if problem.like.dtype == widest:
            if not highest.isfinite().all():
                raise overflow_error(problem.like.dtype)
            return sides
        in_range = precision.in_single_range(problem, highest, goal.eps)
        bounds = precision.rounding_error(*fixed, sides.row_costs, sides.column_costs, goal.eps)
        bound = bounds.where(in_range, torch.inf).max().item()
        if not bound <= precision.WORTH_TRYING * goal.tol:
            return self.sides(precision.in_double(problem), symmetric)
        return sides._replace(on_trial=problem if bound > goal.tol else None)

    def _goal_for(self, sides: Sides) -> Goal:
        goal = self.goal
        if sides.rows.softness is not None:  # Mass that would be expensive to move stays put.
            return goal
        stakes = sides.column_costs * min(goal.tol, TOL) / VALUE_AT_STAKE
        matter = not goal.may_wait or bool((stakes > 10 * goal.eps).any())
        return goal._replace(stakes=stakes) if matter else goal

    def _iterate(
        self, sides: Sides, goal: Goal, start: Tensor | None, first_eps: Tensor, trusted: bool
    ) -> Iterate:
        options, (rows, columns, *_) = self.options, sides
        with progress_bar(options.progress, desc="sinkhorn", delay=0.5) as show:

            def report(iteration: int, error: Tensor) -> None:
                if options.progress:
                    show(iteration, error=f"{error.max().item():.1e}", tol=goal.tol)

            if options.backend == "geomloss" and start is None:
                return run_geomloss(rows, columns, first_eps, goal, report)
            return iterate(rows, columns, start, first_eps, goal, report, trusted)

    def solve(
        self, sides: Sides, start: Tensor | None, first_eps: Tensor, trusted: bool = False
    ) -> SoftPlan:
        """Run the loop. The arguments are those of `iterate`."""
        goal, first_eps = self._goal_for(sides), torch.maximum(first_eps, self.goal.eps)
        if sides.on_trial is None or goal.max_iter <= _TRIAL_ITERATIONS:
            last = self._iterate(sides, goal, start, first_eps, trusted)
            return SoftPlan(sides.rows, sides.columns, last, goal, self.options.backend)
        trial = goal._replace(max_iter=_TRIAL_ITERATIONS)
        last = self._iterate(sides, trial, start, first_eps, trusted)
        if not (last.error <= goal.tol).all():
            sides = self.sides(precision.in_double(sides.on_trial), sides.rows is sides.columns)
            spent = last.iterations
            rest = goal._replace(max_iter=goal.max_iter - spent)
            last = self._iterate(sides, rest, last.g, first_eps, trusted=False)
            last = last._replace(iterations=spent + last.iterations)
        return SoftPlan(sides.rows, sides.columns, last, goal, self.options.backend)

"""The Sinkhorn loop: log domain, annealed, accelerated, with a stopping test for each problem."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot.kernels.cpu.sinkhorn import schedule
from torch_robot.transport.entropic.anderson import Anderson
from torch_robot.transport.entropic.marginal import Marginal, dual, translated

_STRIDE = 5  # On a GPU the temperature is updated once in this many iterations, to save launches.
_CHECK_EVERY = 10  # On a GPU the loop synchronises once in this many iterations.


class Goal(NamedTuple):
    """Where the loop ends: at the temperature `eps` (B, 1), with an error of at most `tol`.

    The error is the mass in the wrong column. Where moving a little mass could cost much of the
    value, `stakes` (B, M) weighs each column by its costs, and that error must be met once too.

    Unless the loop `may_wait` for the device, it runs all of `max_iter`. A problem that has met the
    goal then stays as it is.
    """

    eps: Tensor
    tol: float
    max_iter: int
    stakes: Tensor | None
    may_wait: bool = True

    def at_stake(self, columns: Marginal, excess: Tensor, value: Tensor) -> Tensor:
        """The second error (B, 1), from each column's relative `excess` of mass."""
        assert self.stakes is not None
        cost = columns.mean((excess - schedule.NEGLIGIBLE).relu_() * self.stakes)
        return cost / torch.maximum(value.abs(), 10 * self.eps)


class Iterate(NamedTuple):
    """Potentials.

    The plan of (f, g) has the exact row masses, and that of (f, next_g) the exact column masses.
    """

    f: Tensor
    g: Tensor
    next_g: Tensor
    error: Tensor  # (B, 1)
    iterations: int


def _sweep(
    rows: Marginal, columns: Marginal, g: Tensor, eps: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """`count` plain iterations: the last f, and the path of g (B, count + 1, M) from its start.

    Between a cloud and itself the mean of f and g converges much sooner. So the path is then only
    one step, which follows `count` such means. Under penalties the constants in the result are
    left for `translated` to set.
    """
    beta, symmetric = eps[:, 0].reciprocal().to(rows.backend.dtype), rows is columns
    # A level is -(potential - centre) / eps. Most of the mass then has exponents near zero.
    centre = torch.zeros_like(eps) if symmetric else columns.centre(g)
    levels = [(centre - g) / eps]
    if rows.softness is not None:
        centre = torch.zeros_like(eps)

    def answer(side: Marginal, other: Marginal, level: Tensor) -> Tensor:
        return side.damped(side.backend.logsumexp(other.exponents(level), beta), eps)

    for _ in range(count if symmetric else 0):
        levels[0] = (levels[0] + answer(rows, columns, levels[0])) / 2
    for _ in range(1 if symmetric else count):
        of_rows = answer(rows, columns, levels[-1])
        levels.append(answer(columns, rows, of_rows))
    path = torch.addcmul(centre[..., None], eps[..., None], torch.stack(levels, 1), value=-1)
    return torch.addcmul(centre, eps, of_rows).neg_(), path


class _Annealing:
    """The temperature `eps` (B, 1) of each problem, which falls in stages to the goal's."""

    def __init__(self, goal: Goal, first_eps: Tensor, from_warm_start: bool) -> None:
        self._goal = goal
        self.first_eps = (
            first_eps
            if (highest_eps := self._highest_eps(0)) is None
            else first_eps.minimum(highest_eps)
        )
        self.eps = goal.eps if from_warm_start else self.first_eps
        self._age = torch.zeros_like(first_eps)  # The number of iterations in the present stage.
        # Whether the expensive mass was in place at the end of the last hot stage.
        self._placed = torch.full_like(first_eps, not from_warm_start, dtype=torch.bool)

    def _highest_eps(self, iteration: int) -> Tensor | None:
        """The temperature from which there is just time to cool, at two iterations a stage."""
        stages = max(self._goal.max_iter - schedule.LEFT_FOR_TARGET - iteration, 0) // 2
        return self._goal.eps * schedule.COOLING**-stages if stages < 32 else None

    def judge(
        self, misplaced: Tensor, at_stake: Tensor | None, stride: int
    ) -> tuple[Tensor, Tensor]:
        """The error that counts, and whether the stage is over, from the two errors of `Goal`."""
        over = misplaced <= schedule.COOL_ENOUGH
        if at_stake is None:
            return misplaced, over
        strict = at_stake.maximum(misplaced)
        far_above = self.eps > schedule.FAR_ABOVE * self._goal.eps
        self._placed = torch.where(far_above, strict <= self._goal.tol, self._placed)
        over &= ~far_above | self._placed | (self._age >= schedule.PATIENCE)
        self._age = (self._age + stride).masked_fill_(over, 0)
        return torch.where(self._placed, misplaced, strict), over

    def cool(self, over: Tensor, allowed: Tensor, iteration: int) -> Tensor:
        """Start the next stage where one is `over` or time is short. Returns where it did."""
        if (highest_eps := self._highest_eps(iteration)) is not None:
            over = over | (self.eps > highest_eps)
        cooled = over & allowed
        self.eps = torch.where(
            cooled, (self.eps * schedule.COOLING).maximum(self._goal.eps), self.eps
        )
        return cooled

    def reheat(self, chosen: Tensor) -> None:
        self.eps, self._placed = (
            torch.where(chosen, self.first_eps, self.eps),
            self._placed | chosen,
        )


@torch.inference_mode()
def iterate(
    rows: Marginal,
    columns: Marginal,
    start: Tensor | None,
    first_eps: Tensor,
    goal: Goal,
    report: Callable[[int, Tensor], object],
    trusted: bool = False,
) -> Iterate:
    """Anneal from `first_eps` (B, 1) to the goal, or go there from the column potential `start`.

    A `trusted` start is annealed from `first_eps` too, and is never given up. The result is at the
    goal's temperature, even if the iterations ran out. Each problem of the batch moves on by
    itself, through masks, so that a GPU need not synchronise.

    For example, from 1 to 0.05 the stages have the temperatures 1, 0.3, 0.09 and 0.05. Each of the
    first three ends once at most 5% of the mass is misplaced, and the last at `tol`.
    """
    stride, on_trial = 1 if first_eps.is_cpu else _STRIDE, start is not None and not trusted
    annealing = _Annealing(goal, first_eps, from_warm_start=on_trial)
    anderson = Anderson(columns.weights, 1 if rows is columns else stride, goal.may_wait)
    g = torch.zeros_like(columns.weights) if start is None else start
    # The last plain step and the last dual objective, in case an extrapolation must be taken back.
    safe_g, last_dual = g, torch.full_like(first_eps, -torch.inf)
    rounding = 8 * torch.finfo(rows.backend.dtype).eps
    last = goal.max_iter + 1  # A plan's error is measured by the iteration after its own.
    for before in range(0, last, stride):
        iteration = min(before + stride, last)
        if iteration == last:  # Out of time: end on a safe point, at the goal's temperature.
            g, annealing.eps = torch.where(last_dual.isfinite(), safe_g, g), goal.eps
        f, path = _sweep(rows, columns, g, eps := annealing.eps, iteration - before)
        f, g, next_g = translated(rows, columns, f, path[:, -2], path[:, -1], eps)
        if columns.softness is not None and rows is not columns:
            path = columns.shapes(path)

        value, excess = dual(rows, columns, f, g, eps), columns.excess(g, next_g, eps)
        misplaced, arrived = columns.error(g, next_g, excess), eps <= goal.eps
        at_stake = None if goal.stakes is None else goal.at_stake(columns, excess, value)
        error, stage_over = annealing.judge(misplaced, at_stake, stride)
        done = arrived & (error <= goal.tol)
        if iteration == last:
            break
        if goal.may_wait and (g.is_cpu or iteration % _CHECK_EVERY == 0):
            report(iteration, error)
            if done.all():
                break

        # A plain step never lowers the dual objective. An extrapolation that does is taken back.
        improved = value >= last_dual - rounding * (value.abs() + 20 * eps)
        safe_g = torch.where(done, g, torch.where(improved, next_g, safe_g))
        restart = annealing.cool(stage_over, improved & ~arrived, iteration) | ~improved
        if on_trial and before < schedule.WARM_TRIAL <= iteration:
            failed = ~((misplaced <= schedule.WARM_ERROR) & (error <= misplaced) | done)
            annealing.reheat(failed)
            safe_g, restart = safe_g.masked_fill(failed, 0), restart | failed
        last_dual = value.masked_fill(restart, -torch.inf)
        g = torch.where(done | restart, safe_g, anderson.extrapolate(path, restart))
    return Iterate(f, columns.uncut(g, next_g), next_g, error, min(iteration, goal.max_iter))

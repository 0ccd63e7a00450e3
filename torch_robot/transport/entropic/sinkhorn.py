"""The Sinkhorn loop: log domain, annealed, accelerated, with a stopping test for each problem."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot.transport.entropic.anderson import Anderson
from torch_robot.transport.entropic.backends.interface import Backend

# The temperature falls by this factor whenever the error is below the second figure.
_COOLING, _COOL_ENOUGH = 0.3, 0.05
# Mass cannot cross a cost of many temperatures in any fair number of steps, so what has to cross
# one must do so while it is hot. Above this multiple of the target, a stage goes on until the mass
# at stake is in place, or for this many iterations.
_FAR_ABOVE, _PATIENCE = 300, 100
# A warm start is given up if its error is still above this figure at that iteration.
_WARM_ERROR, _WARM_TRIAL = 0.3, 3
# A relative error this small in a point's mass is rounding, whatever that point's costs.
_DUST = 1e-8
# Steering takes more launches than an iteration does. So off the CPU it comes once in this many
# iterations, and the device is asked whether all is done once in that many.
_STRIDE, _CHECK_EVERY = 5, 10


class Marginal(NamedTuple):
    """One side: its weights (B, N), their logarithms, and the reductions over its rows."""

    weights: Tensor
    logs: Tensor
    backend: Backend

    def softmin(self, other: "Marginal", potential: Tensor, eps: Tensor) -> Tensor:
        """The potential of this side that gives it the right mass, for the other's. eps: (B, 1)."""
        # Back ends may work in single precision, so most of the mass gets exponents near zero.
        centre = other.mean(potential)
        v = torch.addcdiv(other.logs, potential - centre, eps)
        return -centre - eps * self.backend.logsumexp(v, 1 / eps[:, 0])

    def exponents(self, level: Tensor) -> Tensor:
        """`logs - level` in the back end's type, in one launch."""
        out = torch.empty_like(self.logs, dtype=self.backend.dtype)
        return torch.sub(self.logs, level, out=out)

    def mean(self, values: Tensor) -> Tensor:
        return torch.linalg.vecdot(self.weights, values)[:, None]


class Goal(NamedTuple):
    """Where the loop ends: at the temperature `eps` (B, 1), with an error of at most `tol`.

    The error is the mass in the wrong column. Where moving a little mass could cost much of the
    value, `stakes` (B, M) weighs each column by its costs, and that error must be met once too.
    """

    eps: Tensor
    tol: float
    max_iter: int
    stakes: Tensor | None

    def at_stake(self, columns: Marginal, excess: Tensor, value: Tensor) -> Tensor:
        """The second error (B, 1), from each column's relative `excess` of mass."""
        assert self.stakes is not None
        cost = columns.mean((excess - _DUST).relu_() * self.stakes)
        return cost / torch.maximum(value.abs(), 10 * self.eps)


class Iterate(NamedTuple):
    """The plan of (f, g) has the exact row masses, and that of (f, next_g) the column masses."""

    f: Tensor
    g: Tensor
    next_g: Tensor
    error: Tensor  # (B, 1)
    iterations: int


def excess_mass(g: Tensor, next_g: Tensor, eps: Tensor) -> Tensor:
    """By what share of its mass each column is off under `g`, when `next_g` is right."""
    return ((g - next_g) / eps).clamp_(max=50).expm1_().abs_()


def _sweep(
    rows: Marginal, columns: Marginal, g: Tensor, eps: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """`count` plain iterations: the last f, and the path of g (B, count + 1, M) from its start.

    Between a cloud and itself the mean of f and g converges much sooner. So the path is then only
    one step, which follows `count` such means.
    """
    beta, symmetric = eps[:, 0].reciprocal().to(rows.backend.dtype), rows is columns
    # A level is -(potential - centre) / eps. Most of the mass then has exponents near zero.
    centre = torch.zeros_like(eps) if symmetric else columns.mean(g)
    levels = [(centre - g) / eps]
    for _ in range(count if symmetric else 0):
        levels[0] = (levels[0] + rows.backend.logsumexp(columns.exponents(levels[0]), beta)) / 2
    for _ in range(1 if symmetric else count):
        of_rows = rows.backend.logsumexp(columns.exponents(levels[-1]), beta)
        levels.append(columns.backend.logsumexp(rows.exponents(of_rows), beta))
    path = torch.addcmul(centre[..., None], eps[..., None], torch.stack(levels, 1), value=-1)
    return torch.addcmul(centre, eps, of_rows).neg_(), path


@torch.inference_mode()
def iterate(
    rows: Marginal,
    columns: Marginal,
    start: Tensor | None,
    hot: Tensor,
    goal: Goal,
    report: Callable[[int, Tensor], object],
    trusted: bool = False,
) -> Iterate:
    """Cool from `hot` (B, 1) to the goal, or go there from the column potential `start`.

    A `trusted` start is cooled from `hot` too, and is never given up. The result is at the goal's
    temperature, even if the iterations ran out.
    """
    target, stride = goal.eps, 1 if hot.is_cpu else _STRIDE
    mixer = Anderson(columns.weights, 1 if rows is columns else stride)
    on_trial = start is not None and not trusted
    g = torch.zeros_like(columns.weights) if start is None else start
    eps = target if on_trial else hot
    noise = 8 * torch.finfo(rows.backend.dtype).eps
    fallback, best, age = g, torch.full_like(hot, -torch.inf), torch.zeros_like(hot)
    # Whether the mass at stake was in place at the end of the last hot stage.
    placed = torch.full_like(hot, not on_trial, dtype=torch.bool)
    for before in range(0, goal.max_iter, stride):
        iteration = min(before + stride, goal.max_iter)
        if iteration == goal.max_iter:  # Out of time: end on a sound point.
            g, eps = torch.where(best.isfinite(), fallback, g), target
        f, path = _sweep(rows, columns, g, eps, iteration - before)
        g, image = path[:, -2], path[:, -1]
        dual, excess = rows.mean(f) + columns.mean(g), excess_mass(g, image, eps)
        error = misplaced = columns.mean(excess)
        arrived, ready = eps <= target, misplaced <= _COOL_ENOUGH
        if goal.stakes is not None:
            strict = torch.maximum(goal.at_stake(columns, excess, dual), misplaced)
            far_above = eps > _FAR_ABOVE * target
            placed = torch.where(far_above, strict <= goal.tol, placed)
            ready &= ~far_above | placed | (age >= _PATIENCE)
            error, age = (
                torch.where(placed, misplaced, strict),
                (age + stride).masked_fill_(ready, 0),
            )
        done = arrived & (error <= goal.tol)
        if iteration == goal.max_iter:
            break
        if g.is_cpu or iteration % _CHECK_EVERY == 0:
            report(iteration, error)
            if done.all():
                break
        # A plain step never lowers the dual objective. An extrapolation that does is taken back.
        sound = dual >= best - noise * (dual.abs() + 20 * eps)
        cool = sound & ready & ~arrived
        restart = cool | ~sound
        fallback = torch.where(done, g, torch.where(sound, image, fallback))
        eps = torch.where(cool, torch.maximum(eps * _COOLING, target), eps)
        if on_trial and before < _WARM_TRIAL <= iteration:
            cold = ~((misplaced <= _WARM_ERROR) & (error <= misplaced) | done)
            fallback, eps = fallback.masked_fill(cold, 0), torch.where(cold, hot, eps)
            restart, placed = restart | cold, placed | cold
        best = dual.masked_fill(restart, -torch.inf)
        g = torch.where(done | restart, fallback, mixer.extrapolate(path, restart))
    return Iterate(f, g, image, error, iteration)

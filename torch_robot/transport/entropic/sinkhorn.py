"""The Sinkhorn loop: log domain, annealed, accelerated, with a stopping test for each problem."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot.transport.entropic.anderson import Anderson
from torch_robot.transport.entropic.backends.interface import Backend

# The temperature falls by this factor whenever the error is below the second figure.
_COOLING, _COOL_ENOUGH = 0.3, 0.05
# A GPU is asked whether all is done only once in this many iterations.
_CHECK_EVERY = 8


class Marginal(NamedTuple):
    """One side: its weights (B, N), their logarithms, and the reductions over its rows."""

    weights: Tensor
    logs: Tensor
    backend: Backend

    def softmin(self, other: "Marginal", potential: Tensor, eps: Tensor) -> Tensor:
        """The potential of this side that gives it the right mass, for the other's. eps: (B, 1)."""
        v = torch.addcdiv(other.logs, potential, eps)
        # Back ends may work in single precision, so they get exponents that start at zero.
        top = v.amax(1, keepdim=True)
        return -eps * (top + self.backend.logsumexp(v - top, 1 / eps[:, 0]))

    def mean(self, values: Tensor) -> Tensor:
        return torch.linalg.vecdot(self.weights, values)[:, None]

    def misplaced(self, potential: Tensor, right: Tensor, eps: Tensor) -> Tensor:
        """The L1 error (B, 1) of this marginal, from its potential and the one that is right."""
        return self.mean(((potential - right) / eps).clamp(max=50).expm1().abs())


class Iterate(NamedTuple):
    """The plan of (f, g) has the exact row masses, and that of (f, next_g) the column masses."""

    f: Tensor
    g: Tensor
    next_g: Tensor
    error: Tensor  # (B, 1): the mass that the plan of (f, g) puts in the wrong column.
    iterations: int


@torch.inference_mode()
def iterate(
    rows: Marginal,
    columns: Marginal,
    g: Tensor,
    hot: Tensor,
    target: Tensor,
    tol: float,
    max_iter: int,
    report: Callable[[int, Tensor], object],
) -> Iterate:
    """Iterate from the column potential `g` while cooling from `hot` to `target`, both (B, 1).

    The result is at the target temperature.
    """
    symmetric, eps, mixer = rows is columns, hot, Anderson(columns.weights)
    noise = 8 * torch.finfo(rows.backend.dtype).eps
    fallback, best = g, torch.full_like(hot, -torch.inf)
    for iteration in range(1, max_iter + 1):
        if iteration == max_iter:  # Out of time: end on a sound point, at the right temperature.
            g, eps = torch.where(best.isfinite(), fallback, g), target
        f = rows.softmin(columns, g, eps)
        if symmetric:  # Between a cloud and itself the mean of f and g converges much sooner.
            g = (f + g) / 2
            f = rows.softmin(columns, g, eps)
        image = columns.softmin(rows, f, eps)
        error, arrived = columns.misplaced(g, image, eps), eps <= target
        done = arrived & (error <= tol)
        if iteration == max_iter:
            break
        if g.is_cpu or iteration % _CHECK_EVERY == 0:
            report(iteration, error)
            if done.all():
                break
        # A plain step never lowers the dual objective. An extrapolation that does is taken back.
        dual = rows.mean(f) + columns.mean(g)
        sound = dual >= best - noise * (dual.abs() + 20 * eps)
        cool = sound & ~arrived & (error <= _COOL_ENOUGH)
        restart = cool | ~sound
        fallback = torch.where(done, g, torch.where(sound, image, fallback))
        best = torch.where(restart, -torch.inf, dual)
        g = torch.where(done | restart, fallback, mixer.extrapolate(g, image, restart))
        eps = torch.where(cool, torch.maximum(eps * _COOLING, target), eps)
    return Iterate(f, g, image, error, iteration)

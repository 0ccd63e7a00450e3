"""One side of an entropic problem, whose mass is either fixed or held by a KL penalty.

With the penalty rho * KL(mass | weights), a point whose potential is f moves the mass
weight * exp(-f / rho). A fixed marginal is the limit of an infinite rho.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot._devices import widest_float
from torch_robot.kernels.cpu.sinkhorn.schedule import MASSLESS
from torch_robot.transport.entropic.backends.interface import Backend
from torch_robot.transport.problem import Problem


class Marginal(NamedTuple):
    """Weights (B, N), their logarithms, and the reductions over their rows of the costs.

    `softness` (B, 1) is one over rho. It is None on both sides if both marginals are fixed, and the
    weights then sum to one. Potentials are (B, N), and `eps` and all totals are (B, 1).
    """

    weights: Tensor
    logs: Tensor
    backend: Backend
    softness: Tensor | None = None

    def mean(self, values: Tensor) -> Tensor:
        return torch.linalg.vecdot(self.weights, values)[:, None]

    def log_masses(self, potential: Tensor) -> Tensor:
        """The logarithm of the mass that each point should move at this potential."""
        return self.logs if self.softness is None else self.logs - self.softness * potential

    def at(self, potential: Tensor) -> "Marginal":
        """This side with each point weighed by its share of the mass that moves, for `mean`."""
        if self.softness is None:
            return self
        return self._replace(weights=self.log_masses(potential).softmax(1))

    def centre(self, potential: Tensor) -> Tensor:
        """A typical value of the potential, on which points without mass have no effect."""
        return self.at(potential).mean(potential)

    def damped(self, values: Tensor, eps: Tensor) -> Tensor:
        """`values` times rho / (rho + eps)."""
        return values if self.softness is None else values / (1 + eps * self.softness)

    def update(self, other: "Marginal", potential: Tensor, eps: Tensor) -> Tensor:
        """The potential of this side that gives it the right mass, for the other's."""
        # Back ends may work in single precision, so most of the mass gets exponents near zero.
        centre = other.centre(potential)
        v = torch.addcdiv(other.logs, potential - centre, eps)
        return self.damped(-centre - eps * self.backend.logsumexp(v, 1 / eps[:, 0]), eps)

    def exponents(self, level: Tensor) -> Tensor:
        """`logs - level` in the back end's type, in one launch."""
        out = torch.empty_like(self.logs, dtype=self.backend.dtype)
        return torch.sub(self.logs, level, out=out)

    def excess(self, potential: Tensor, updated: Tensor, eps: Tensor) -> Tensor:
        """By what share of its mass each point is off under `potential`, if `updated` is right."""
        return ((potential - updated) / self.damped(eps, eps)).clamp_(max=50).expm1_().abs_()

    def error(self, potential: Tensor, updated: Tensor, excess: Tensor) -> Tensor:
        """The share of the moved mass that is misplaced, from the points' `excess`."""
        return (self if self.softness is None else self.at(potential.minimum(updated))).mean(excess)

    def worth(self, potential: Tensor) -> Tensor:
        """What a unit of each point's weight adds to the dual: rho * (1 - exp(-f / rho))."""
        if self.softness is None:
            return potential
        soft = torch.expm1(-self.softness * potential) / -self.softness
        return soft.where(self.softness > 0, potential).where(self.weights > 0, 0)

    def dual(self, potential: Tensor) -> Tensor:
        return self.mean(self.worth(potential))

    def moved(self, potential: Tensor) -> Tensor:
        return self.log_masses(potential).exp().sum(1, keepdim=True)

    def divergence(self, masses: Tensor) -> Tensor:
        """KL(masses | weights), for any totals."""
        growth = masses / self.weights - 1  # In this form, small differences keep their digits.
        terms = torch.special.xlog1py(masses, growth).where(growth > -1, 0) - self.weights * growth
        return terms.where(self.weights > 0, 0).sum(1, keepdim=True)

    def shapes(self, path: Tensor) -> Tensor:
        """Centre the potentials `path` (B, K, N), and cut off those of points without mass.

        A far outlier's potential is huge, and its rounding would hide the changes of all others.
        """
        assert self.softness is not None
        softness = self.softness[..., None]
        shares = (self.logs[:, None] - softness * path).softmax(2)
        return (path - torch.linalg.vecdot(shares, path)[..., None]).minimum(MASSLESS / softness)

    def uncut(self, potential: Tensor, updated: Tensor) -> Tensor:
        """Restore from `updated` the entries of `potential` that `shapes` may have cut off."""
        if self.softness is None:
            return potential
        is_cut = self.softness * (potential - self.centre(potential)) > MASSLESS - 10
        return updated.where(is_cut, potential)


def marginals_of(
    problem: Problem, by_row: Backend, by_column: Backend
) -> tuple[Marginal, Marginal]:
    """The two sides of `problem`, under its penalties if it has any."""
    dtype = widest_float(problem.like.device)
    a, b = problem.masses(dtype)
    of_x = of_y = None
    if problem.is_penalised:
        of_x, of_y = (softness[:, None] for softness in problem.softness(dtype))
    return Marginal(a, a.log(), by_row, of_x), Marginal(b, b.log(), by_column, of_y)


def dual(rows: Marginal, columns: Marginal, f: Tensor, g: Tensor, eps: Tensor) -> Tensor:
    """The dual objective, where f is the update for g."""
    value = rows.dual(f) + columns.dual(g)
    if rows.softness is None:
        return value
    both = rows.weights.sum(1, keepdim=True) * columns.weights.sum(1, keepdim=True)
    return value + eps * (both - rows.moved(f))


def translated(
    rows: Marginal, columns: Marginal, f: Tensor, g: Tensor, next_g: Tensor, eps: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Add to g the constant that is best for the dual, and shift f and `next_g` to match.

    The constant makes both sides ask for the same mass. Plain updates find it only at the rate
    eps / rho, whereas a potential's shape does not depend on it at all. So this gives the
    translation-invariant iteration of Sejourne, Vialard and Peyre (2022).
    """
    if rows.softness is None or columns.softness is None:
        return f, g, next_g
    of_x, of_y = rows.log_masses(f).logsumexp(1), columns.log_masses(g).logsumexp(1)
    rate = rows.damped(rows.softness, eps) + columns.softness
    shift = ((of_y - of_x)[:, None] / rate).where(rate > 0, 0)
    of_f = rows.damped(shift, eps)
    return f - of_f, g + shift, next_g + columns.damped(of_f, eps)

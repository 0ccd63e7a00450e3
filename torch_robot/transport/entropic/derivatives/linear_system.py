"""The linear system that ties a change of a plan's potentials to that of its marginals.

With row sums r and column sums c of the plan P, it is  r s + P t = p,  P^T s + c t = q.  Without s,
a graph's Laplacian acts on t. That is singular, and nearly so again for every group of points that
hardly trades with the rest. Such directions do not change the plan, and a small ridge damps them.

Under KL penalties the marginals give way, so r and c each grow by the share eps / rho of their
side. That is called the slack.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks, _compat
from torch_robot._devices import as_array, send, widest_float
from torch_robot.kernels.cpu.sinkhorn import adjoint
from torch_robot.kernels.cpu.support.threads import spread
from torch_robot.transport.coupling import LinearMap

_DENSE_PAIRS = 2**22  # The plan is formed as a matrix up to this many pairs.
_RIDGE = 8  # The ridge, in rounding errors.
_RESIDUAL = 256  # Conjugate gradients stop at a residual of this many rounding errors.
_MOST_STEPS, _CHECK_EVERY = 2000, 8
# The compiled ones work in double precision, and go on to one rounding error or to this residual.
_LEAST_RESIDUAL = 2.0**-44
_LEAST_STEPS = (
    64  # They get this many steps, and one more for every two points of the shorter side.
)


def _inverse(sums: Tensor) -> Tensor:
    return sums.reciprocal().where(sums > torch.finfo(sums.dtype).tiny ** 0.5, 0)


def _by_factors(
    plan: Tensor, p: Tensor, q: Tensor, ridge: float, of_rows: Tensor, of_columns: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve the system by factorising it, which is quickest with M <= N.

    The shapes are (B, N, M), (B, N, 1) and (B, M, 1), and (B, 1, 1) for the slacks.
    """
    per_row, columns = _inverse(plan.sum(2, keepdim=True)) / (1 + of_rows), plan.sum(1)
    laplacian = plan.mT @ (plan * -per_row)
    diagonal = laplacian.diagonal(dim1=1, dim2=2).zero_()
    spare = (ridge + of_columns + of_rows / (1 + of_rows))[:, 0]
    # Taken from the other entries, the diagonal loses nothing to cancellation.
    diagonal.copy_((spare * columns - laplacian.sum(2)).where(_inverse(columns) > 0, 1))
    factor = torch.linalg.cholesky_ex(laplacian).L
    t = torch.linalg.solve_triangular(factor, q - plan.mT @ (p * per_row), upper=False)
    t = torch.linalg.solve_triangular(factor.mT, t, upper=True)
    return (p - plan @ t) * per_row, t


def _by_gradients(
    solved: LinearMap, rounding: float, p: Tensor, q: Tensor, of_rows: Tensor, of_columns: Tensor
) -> tuple[Tensor, Tensor]:
    """Conjugate gradients, at two passes over the pairs a step."""

    def times(values: Tensor, transpose: bool = False) -> Tensor:
        return solved.apply(values, transpose, kept=False).to(p)

    def dot(left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(1, keepdim=True)

    per_row = _inverse(times(torch.ones_like(q))) / (1 + of_rows)
    columns = times(torch.ones_like(p), True) * (1 + of_columns)
    per_column, t = _inverse(columns), torch.zeros_like(q)
    residual = q - times(p * per_row, True)
    goal = (_RESIDUAL * rounding) ** 2 * (dot(p, p * per_row) + dot(q, q * per_column))
    direction = residual * per_column
    size = dot(residual, direction)
    for step in range(_MOST_STEPS):
        if step % _CHECK_EVERY == 0 and not (size > goal).any():
            break
        image = (1 + _RIDGE * rounding) * columns * direction - times(
            times(direction) * per_row, True
        )
        length = (size / dot(direction, image)).where(size > goal, 0)
        t, residual = t + length * direction, residual - length * image
        before, size = size, dot(residual, residual * per_column)
        direction = residual * per_column + (size / before).where(before > goal, 0) * direction
    else:
        _checks.warn(
            f"The plan's gradient is inexact: its linear solve stopped after {_MOST_STEPS} steps. "
            "Raise eps.",
            _checks.ConvergenceWarning,
        )
    return (p - times(t)) * per_row, t


class LinearSystem(NamedTuple):
    """The system of the plan `solved`, whose entries have the relative error `rounding`.

    Where there is no slack, the sums of p and q must agree up to that error.
    """

    solved: LinearMap
    rounding: float
    slack: Tensor | None = None  # (2, B)
    # The gradient of a logarithm also depends on the directions that hardly change the plan.
    is_for_logs: bool = False

    def _widened(self, p: Tensor, q: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """p (B, N, 1), q (B, M, 1) and both slacks (B, 1, 1), in the widest type."""
        p, q = (side.to(widest_float(p.device))[..., None] for side in (p, q))
        slack = p.new_zeros(2, 1) if self.slack is None else send(self.slack.to(p.dtype), p.device)
        return p, q, slack[0, :, None, None], slack[1, :, None, None]

    def _in_one_loop(self, plan: Tensor, p: Tensor, q: Tensor) -> tuple[Tensor, Tensor] | None:
        """Compiled conjugate gradients. None if they would take longer than a factorisation."""
        batch, n, m = plan.shape
        terms, solved = np.zeros((batch, 4)), np.empty(batch, bool)
        if self.slack is not None:
            terms[:, :2] = as_array(self.slack).T
        terms[:, 2:] = _RIDGE * self.rounding, max(self.rounding, _LEAST_RESIDUAL)
        s, t, most = np.empty((batch, n)), np.empty((batch, m)), _LEAST_STEPS + min(n, m) // 2
        sides = (as_array(side).astype(np.float64) for side in (p, q))
        task = partial(adjoint.solve, as_array(plan), *sides, terms, most, s, t, solved)
        spread(task, batch, plan.numel() * _LEAST_STEPS)
        if not solved.all():
            return None
        return torch.from_numpy(s).to(p.dtype), torch.from_numpy(t).to(p.dtype)

    def solve_dense(self, plan: Tensor, p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        """Do as `solve` does, for a caller that has the plan (B, N, M) at hand."""
        _, n, m = plan.shape
        if n * m > _DENSE_PAIRS and not self.is_for_logs:
            return self.solve(p, q)
        is_readable = p.is_cpu and not (_compat.is_stand_in(p) or _compat.is_batch_of_gradients(p))
        if is_readable and n * m <= _DENSE_PAIRS and (found := self._in_one_loop(plan, p, q)):
            return found
        wide_p, wide_q, of_x, of_y = self._widened(p, q)
        plan, ridge = plan.to(wide_p), _RIDGE * self.rounding
        if m <= n:
            s, t = _by_factors(plan, wide_p, wide_q, ridge, of_x, of_y)
        else:
            t, s = _by_factors(plan.mT, wide_q, wide_p, ridge, of_y, of_x)
        return s[..., 0].to(p.dtype), t[..., 0].to(p.dtype)

    def solve(self, p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        """Solve the system for s (B, N) and t (B, M)."""
        if p.shape[1] * q.shape[1] <= _DENSE_PAIRS:
            return self.solve_dense(self.solved.plan().to(p.device), p, q)
        s, t = _by_gradients(self.solved, self.rounding, *self._widened(p, q))
        return s[..., 0].to(p.dtype), t[..., 0].to(p.dtype)

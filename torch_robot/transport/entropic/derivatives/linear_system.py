"""The linear system that ties a change of a plan's potentials to that of its marginals.

With row sums r and column sums c of the plan P, it is  r s + P t = p,  P^T s + c t = q.  Without s,
a graph's Laplacian acts on t. That is singular, and nearly so again for every group of points that
hardly trades with the rest. Such directions do not change the plan, and a small ridge damps them.

Under KL penalties the marginals give way, so r and c each grow by the share eps / rho of their
side. That is called the slack.
"""

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot._devices import send, widest_float
from torch_robot.transport.coupling import LinearMap

# The matrix is factorised up to this many pairs.
_DENSE_PAIRS = 2**22
_RIDGE = 8  # In rounding errors.
_RESIDUAL = 256  # Conjugate gradients stop at a residual of this many rounding errors.
_MOST_STEPS, _CHECK_EVERY = 2000, 8


def _inverse(sums: Tensor) -> Tensor:
    return sums.reciprocal().where(sums > torch.finfo(sums.dtype).tiny ** 0.5, 0)


def _by_factors(
    plan: Tensor, p: Tensor, q: Tensor, ridge: float, of_rows: Tensor, of_columns: Tensor
) -> tuple[Tensor, Tensor]:
    """Shapes: (B, N, M), (B, N, 1), (B, M, 1), and slacks (B, 1, 1). It is quickest with M <= N."""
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
    solved: LinearMap, p: Tensor, q: Tensor, rounding: float, of_rows: Tensor, of_columns: Tensor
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


def solve_marginals(
    solved: LinearMap,
    p: Tensor,
    q: Tensor,
    rounding: float,
    slack: tuple[Tensor, Tensor],
    dense: bool = False,
) -> tuple[Tensor, Tensor]:
    """s (B, N) and t (B, M). The sums of p and q must agree, up to the relative `rounding`.

    That holds only where the `slack`, (B,) for each side, is zero.
    With `dense` the matrix is factorised at any size, which also copes with a nearly singular one.
    """
    (n, m), dtype = (p.shape[1], q.shape[1]), p.dtype
    p, q = (side.to(widest_float(p.device))[..., None] for side in (p, q))
    of_x, of_y = (send(side.to(p.dtype), p.device)[:, None, None] for side in slack)
    if n * m > _DENSE_PAIRS and not dense:
        s, t = _by_gradients(solved, p, q, rounding, of_x, of_y)
    elif m <= n:
        s, t = _by_factors(solved.plan().to(p), p, q, _RIDGE * rounding, of_x, of_y)
    else:
        t, s = _by_factors(solved.plan().to(p).mT, q, p, _RIDGE * rounding, of_y, of_x)
    return s[..., 0].to(dtype), t[..., 0].to(dtype)

"""The costs that users name or write, in terms of what the solvers know."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot._devices import no_autocast
from torch_robot.transport.checks.numbers import explain_matrix
from torch_robot.transport.problem import CostFunction, Problem

COSTS = ("euclidean", "manhattan", "cosine")


def check_cost(cost: Any) -> str | CostFunction:
    if callable(cost) or (isinstance(cost, str) and cost in COSTS):
        return cost
    raise ValueError(
        f"cost must be one of {', '.join(map(repr, COSTS))} or a callable; got {cost!r}. "
        "For a ready matrix use solve_cost, and for squared distances p=2."
    )


def without_padding(points: Tensor, weights: Tensor | None, keep_finite: bool = False) -> Tensor:
    """Replace the points without mass, which may be NaN, by the heaviest point."""
    if weights is None or points.shape[1] == 0:
        return points
    heaviest = torch.take_along_dim(points, weights.argmax(-1)[:, None, None], dim=1).detach()
    kept = weights[..., None] > 0
    kept = kept | points.isfinite().all(-1, keepdim=True) if keep_finite else kept
    return torch.where(kept, points, heaviest)


def with_finite_padding(problem: Problem) -> Problem:
    """Give the points of `problem` that have no mass finite costs."""
    if problem.x is not None and problem.y is not None:
        x, y = without_padding(problem.x, problem.a), without_padding(problem.y, problem.b)
        problem = problem._replace(x=x, y=y)
    for weights, axis in ((problem.a, 2), (problem.b, 1)):
        if problem.matrix is not None and weights is not None:
            problem = problem._replace(matrix=problem.matrix.where(weights.unsqueeze(axis) > 0, 0))
    return problem


def as_given(problem: Problem) -> Problem:
    """Put the massless points back where the user put them, if that is a finite place."""
    if problem.given is not None:
        x, y = (points.to(problem.like.device) for points in problem.given)
        return problem._replace(x=x, y=y, matrix=None, given=None)
    if not problem.is_metric:
        return problem
    x, y = problem.points
    return problem._replace(
        x=without_padding(x, problem.a, keep_finite=True),
        y=without_padding(y, problem.b, keep_finite=True),
    )


def on_sphere(points: Tensor) -> Tensor:
    """Map `points` to ones whose squared distance is one minus the cosine.

    The zero vector gets an axis of its own, so its cosine with any other vector is zero.
    """
    largest = points.detach().abs().amax(-1, keepdim=True)
    is_zero = largest == 0
    scaled = points / torch.where(is_zero, math.inf, largest)
    lifted = torch.cat([scaled, is_zero.to(points.dtype)], dim=-1)
    return lifted / (math.sqrt(2) * torch.linalg.vector_norm(lifted, dim=-1, keepdim=True))


def call_cost(problem: Problem) -> Tensor:
    """The matrix (B, N, M) of a callable cost, with its graph."""
    assert problem.function is not None
    x, y = problem.points
    batch, expected = max(x.shape[0], y.shape[0]), (x.shape[1], y.shape[1])
    x, y = x.expand(batch, -1, -1), y.expand(batch, -1, -1)
    with no_autocast(x.device):
        matrices = [problem.function(x[k], y[k]) for k in range(batch)]
    for matrix in matrices:
        if not isinstance(matrix, Tensor) or tuple(matrix.shape) != expected:
            got = tuple(matrix.shape) if isinstance(matrix, Tensor) else type(matrix).__name__
            raise ValueError(
                "cost must map points (N, D) and (M, D) to a tensor (N, M), "
                f"here {expected}; it returned {got}."
            )
    matrix = (torch.stack(matrices) if batch > 1 else matrices[0][None]).to(x.dtype)
    if problem.p == 1:
        return matrix
    # The power's slope can be infinite at both ends, and would turn a zero gradient into NaN.
    at_end = (matrix == 0) | (matrix == math.inf)
    return torch.where(at_end, matrix.detach(), torch.where(at_end, 1, matrix) ** problem.p)


def given_costs(problem: Problem) -> Tensor:
    """The matrix (B, N, M) of a problem whose cost is a matrix or a callable, not capped."""
    if problem.matrix is not None:
        return problem.matrix.expand(problem.shape)
    with torch.no_grad():
        matrix = call_cost(problem)
    if not matrix.sum().isfinite():
        explain_matrix(problem, matrix)
    return matrix.expand(problem.shape)


def with_cost(
    problem: Problem, x: Tensor, y: Tensor, cost: str | CostFunction, p: float
) -> Problem:
    """Give `problem` this cost between `x` (B, N, D) and `y` (B, M, D)."""
    cost, p = check_cost(cost), _checks.positive("p", p)
    if isinstance(cost, str) and cost != "cosine":
        return problem._replace(x=x, y=y, norm=1 if cost == "manhattan" else 2, p=p)
    a, b = problem.a, problem.b
    x, y = without_padding(x, a, keep_finite=True), without_padding(y, b, keep_finite=True)
    if isinstance(cost, str):
        return problem._replace(x=on_sphere(x), y=on_sphere(y), p=2 * p, cosine=True)
    given = None if a is None and b is None else (x.detach(), y.detach())
    x, y = without_padding(x, a), without_padding(y, b)
    return problem._replace(x=x, y=y, function=cost, p=p, given=given)


def with_small_matrix(problem: Problem, most_pairs: int) -> Problem:
    """Evaluate the callable cost of `problem` as a matrix, unless that would be large."""
    if problem.function is None or not 0 < problem.shape[1] * problem.shape[2] <= most_pairs:
        return problem
    return problem._replace(matrix=call_cost(problem))

"""Checks of the numbers in a `Problem`, at the price of one read from its device."""

import math

import torch
from torch import Tensor

from torch_robot._devices import as_array
from torch_robot.kernels.cpu.distances import all_finite
from torch_robot.transport.problem import Problem

_PADDING_ADVICE = "Remove such points, or give them zero weight."


def _sum_tolerance(weights: Tensor) -> float:
    """What rounding can do to the sum of weights of this length and type."""
    limits, length = torch.finfo(weights.dtype), weights.shape[-1]
    # Whatever normalised them added them up, in single precision at least. Half-precision weights
    # of that many points are subnormal, and each is rounded coarsely.
    summing = length * min(limits.eps, 2.0**-23) / 8
    subnormal = length * limits.tiny * limits.eps / 2
    # The floor allows for single-precision weights that were cast to double on the way here.
    return max(1e-4, min(2 * limits.eps + summing + subnormal, 0.1))


def _weight_sums(weights: Tensor) -> Tensor:
    return weights.sum(-1, dtype=torch.promote_types(weights.dtype, torch.float32))


def _explain_weights(name: str, weights: Tensor) -> None:
    if not weights.isfinite().all():
        raise ValueError(f"{name} has a NaN or infinite weight; weights must be finite.")
    if (weights < 0).any():
        raise ValueError(
            f"{name} has a negative weight ({weights.min().item():g}); weights must be at least 0."
        )
    sums = _weight_sums(weights)
    worst = int((sums - 1).abs().argmax())
    where = f" in problem {worst}" if len(sums) > 1 else ""
    if sums[worst] == 0:
        raise ValueError(f"{name} is all zero{where}; at least one point needs a positive weight.")
    if abs(sums[worst] - 1) > _sum_tolerance(weights):
        raise ValueError(
            f"{name} sums to {sums[worst].item():g}{where}, but weights must sum to 1. "
            f"Pass {name} / {name}.sum(-1, keepdim=True)."
        )


def _explain_points(name: str, points: Tensor, weights: Tensor | None) -> None:
    bad = ~points.isfinite().all(-1)
    if weights is not None:
        bad = bad & (weights > 0)
    if bad.any():
        problem, point = bad.nonzero()[0].tolist()
        where = f" of problem {problem}" if len(bad) > 1 else ""
        raise ValueError(
            f"{name} has a NaN or infinite coordinate at point {point}{where}. {_PADDING_ADVICE}"
        )


def explain_matrix(problem: Problem, matrix: Tensor) -> None:
    """Raise if a cost between points with mass is NaN, or infinite and not capped."""
    uncapped = problem.caps(matrix.dtype).isinf()[:, None, None]
    bad = matrix.isnan() | matrix.isneginf() | (matrix.isposinf() & uncapped)
    for weights, axis in ((problem.a, 2), (problem.b, 1)):
        if weights is not None:
            bad = bad & (weights > 0).unsqueeze(axis)
    if bad.any():
        name = "cost_matrix" if problem.function is None else "The result of cost"
        raise ValueError(
            f"{name} has a NaN or infinite entry between points with weight. "
            "Costs must be finite, or +inf if lam is finite."
        )


def explain(problem: Problem) -> None:
    """Look for a bad number in full, and raise if there is one."""
    if isinstance(problem.lam, Tensor) and not (problem.lam > 0).all():
        raise ValueError(f"lam must be positive (inf is allowed); got {problem.lam.min().item()}.")
    for name, weights in (("a", problem.a), ("b", problem.b)):
        if weights is not None:
            _explain_weights(name, weights)
    for name, points, weights in (("x", problem.x, problem.a), ("y", problem.y, problem.b)):
        if points is not None:
            _explain_points(name, points, weights)
    if problem.matrix is not None:
        explain_matrix(problem, problem.matrix)


def finite_if_sound(problem: Problem) -> Tensor:
    """A scalar that is finite only if the problem is sound, and nearly always if it is."""
    signs = []
    for points, weights in ((problem.x, problem.a), (problem.y, problem.b)):
        if points is not None and weights is None:
            signs.append(points.sum())
        elif points is not None and weights is not None:
            signs.append(torch.where(weights > 0, points.sum(-1), 0).sum())
        if weights is not None:
            off = (_weight_sums(weights) - 1).abs().max()
            signs.append(1 / ((weights.min() >= 0) & (off <= _sum_tolerance(weights))))
    if problem.matrix is not None:
        signs.append(problem.matrix.sum())
    if isinstance(problem.lam, Tensor):
        signs.append(1 / (problem.lam.min() > 0))
    return sum(signs[1:], signs[0])


def overflow_error(dtype: object) -> ValueError:
    return ValueError(
        f"The cost between x and y overflows {dtype}. Use a finite lam, or rescale them."
    )


def check_values(problem: Problem) -> None:
    """Raise a `ValueError` that names the first argument holding a bad number."""
    unweighted = problem.a is None and problem.b is None and not isinstance(problem.lam, Tensor)
    if unweighted and problem.is_metric and problem.like.is_cpu:  # The same test, sooner.
        x, y = problem.points
        if not (all_finite(as_array(x).ravel()) and all_finite(as_array(y).ravel())):
            explain(problem)
        return
    if not math.isfinite(finite_if_sound(problem).item()):
        explain(problem)

"""Checks of the numbers in a `Problem`, at the price of one read from its device."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import as_array, widest_float
from torch_robot.kernels.cpu.geometry.distances import all_finite
from torch_robot.transport.problem import Kind, Problem

_PADDING_ADVICE = "Remove such points, or give them zero weight."
UNBALANCED_NEEDS_CAP = "With unbalanced=True, unmoved mass costs lam a unit, so lam must be finite."
# A mass may exceed the lighter side's by this share, which is taken for rounding.
_MASS_TOLERANCE = 1e-5
# Weights may always miss a sum of one by this much, because they may have been normalised in single
# precision and then cast to double.
LEAST_SUM_TOLERANCE = 1e-4


def _sum_tolerance(weights: Tensor) -> float:
    """What rounding can do to the sum of weights of this length and type."""
    limits, length = torch.finfo(weights.dtype), weights.shape[-1]
    # Whatever normalised them added them up, in single precision at least. Half-precision weights
    # of that many points are subnormal, and each is rounded coarsely.
    summing = length * min(limits.eps, 2.0**-23) / 8
    subnormal = length * limits.tiny * limits.eps / 2
    return max(LEAST_SUM_TOLERANCE, min(2 * limits.eps + summing + subnormal, 0.1))


def _weight_sums(weights: Tensor) -> Tensor:
    return weights.sum(-1, dtype=torch.promote_types(weights.dtype, torch.float32))


def _explain_weights(name: str, weights: Tensor, problem: Problem) -> None:
    if not weights.isfinite().all():
        raise ValueError(f"{name} has a NaN or infinite weight; weights must be finite.")
    if (weights < 0).any():
        raise ValueError(
            f"{name} has a negative weight ({weights.min().item():g}); weights must be at least 0."
        )
    if problem.unbalanced:
        return
    sums = _weight_sums(weights)
    worst = int(sums.argmin() if problem.is_penalised else (sums - 1).abs().argmax())
    where = f" in problem {worst}" if len(sums) > 1 else ""
    if sums[worst] == 0:
        raise ValueError(f"{name} is all zero{where}; at least one point needs a positive weight.")
    if not problem.is_penalised and abs(sums[worst] - 1) > _sum_tolerance(weights):
        raise ValueError(
            f"{name} sums to {sums[worst].item():g}{where}, but weights must sum to 1. "
            f"Pass {name} / {name}.sum(-1, keepdim=True), or unbalanced=True if the totals count."
        )


def explain_points(name: str, points: Tensor, weights: Tensor | None) -> None:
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
    bad = matrix.isnan() | matrix.isneginf()
    if not problem.has_fixed_mass:
        bad = bad | (matrix.isposinf() & problem.caps(matrix.dtype).isinf()[:, None, None])
    for weights, axis in ((problem.a, 2), (problem.b, 1)):
        if weights is not None:
            bad = bad & (weights > 0).unsqueeze(axis)
    if bad.any():
        name = "cost_matrix" if problem.function is None else "The result of cost"
        raise ValueError(
            f"{name} has a NaN or infinite entry between points with weight. "
            "Costs must be finite, or +inf if lam is finite or mass is given."
        )


def _mass_fits(problem: Problem) -> Tensor:
    """For each problem (B,), whether both sides have the mass that is to move."""
    assert problem.mass is not None
    most = torch.minimum(*problem.totals(widest_float(problem.like.device)))
    share = problem.mass / most
    fits = (share > 0) & (share <= 1 + _MASS_TOLERANCE)
    # A floor that is a share of the lighter side is zero if that side has no mass.
    return fits | ((most == 0) & (problem.mass == 0)) if problem.has_floor else fits


def _penalties_fit(problem: Problem) -> Tensor:
    """Whether every rho is positive, and whether any two fixed marginals have the same total."""
    dtype = widest_float(problem.like.device)
    softness, (of_x, of_y) = torch.stack(problem.softness(dtype)), problem.totals(dtype)
    given = [rho.min() > 0 for rho in (problem.rho_x, problem.rho_y) if isinstance(rho, Tensor)]
    alike = (softness.sum(0) > 0) | ((of_x - of_y).abs() <= 1e-4 * of_x)
    return torch.stack([*given, alike.all()])


def explain_terms(problem: Problem) -> None:
    """Raise if lam, mass or rho is out of range."""
    if problem.is_penalised:
        *positive, alike = _penalties_fit(problem).tolist()
        if not all(positive):
            raise ValueError("rho must be positive (inf is allowed), and has an entry that is not.")
        if not alike:
            raise ValueError(
                "With rho=inf on both sides, a and b must have the same total. Give one side a "
                "finite rho."
            )
    if isinstance(problem.lam, Tensor):
        if not (problem.lam > 0).all():
            least = problem.lam.min().item()
            raise ValueError(f"lam must be positive (inf is allowed); got {least}.")
        if problem.unbalanced and problem.lam.isinf().any():
            raise ValueError(UNBALANCED_NEEDS_CAP)
    if problem.mass is not None and not (fits := _mass_fits(problem)).all():
        k = int(fits.int().argmin())
        mass = torch.as_tensor(problem.mass, device="cpu").expand(len(fits))[k].item()
        most = torch.minimum(*problem.totals(torch.float32))[k].item()
        where = f" in problem {k}" if len(fits) > 1 else ""
        raise ValueError(
            f"mass must be positive and at most {most:g}, the total weight of the lighter side; "
            f"got {mass:g}{where}."
        )


def explain(problem: Problem) -> None:
    """Look for a bad number in full, and raise if there is one."""
    for name, weights in (("a", problem.a), ("b", problem.b)):
        if weights is not None:
            _explain_weights(name, weights, problem)
    explain_terms(problem)
    for name, points, weights in (("x", problem.x, problem.a), ("y", problem.y, problem.b)):
        if points is not None:
            explain_points(name, points, weights)
    if problem.matrix is not None:
        explain_matrix(problem, problem.matrix)


def finite_if_valid(problem: Problem) -> Tensor:
    """A scalar that is finite only if the problem is valid, and nearly always if it is."""
    signs = []
    for points, weights in ((problem.x, problem.a), (problem.y, problem.b)):
        if points is not None and weights is None:
            signs.append(points.sum())
        elif points is not None and weights is not None:
            signs.append(torch.where(weights > 0, points.sum(-1), 0).sum())
        if weights is not None:
            off = (_weight_sums(weights) - 1).abs().max()
            sums = off < math.inf if problem.has_any_totals else off <= _sum_tolerance(weights)
            sums = sums & (_weight_sums(weights).min() > 0) if problem.is_penalised else sums
            signs.append(1 / ((weights.min() >= 0) & sums))
    if problem.matrix is not None:
        signs.append(problem.matrix.sum())
    if isinstance(problem.lam, Tensor):
        signs.append(1 / (problem.lam.min() > 0))
        signs += [problem.lam.max()] if problem.unbalanced else []
    if problem.mass is not None:
        signs.append(1 / _mass_fits(problem).all())
    if problem.is_penalised:
        signs.append(1 / _penalties_fit(problem).all())
    return sum(signs[1:], signs[0])


def overflow_error(dtype: object) -> ValueError:
    return ValueError(
        f"The cost between x and y overflows {dtype}. Use a finite lam, or rescale them."
    )


def blocked_error() -> ValueError:
    return ValueError(
        "So much mass cannot move at a finite cost: too many pairs are infinite, or overflow. "
        "Lower mass."
    )


def _are_shares(weights: Tensor) -> bool:
    if weights.dtype not in (torch.float32, torch.float64):
        return False
    values = weights.numpy(force=True)
    off = abs(values.sum(-1, np.float64) - 1).max()
    return bool(values.min() >= 0 and off <= LEAST_SUM_TOLERANCE / 2)


def _is_plainly_valid(problem: Problem) -> bool:
    """A quicker test for the commonest problems on the CPU.

    If it fails, the problem may still be valid.
    """
    at_hand = problem.is_metric or (problem.function is None and problem.like.is_contiguous())
    if not (at_hand and problem.like.is_cpu) or isinstance(problem.lam, Tensor):
        return False
    if problem.kind is not Kind.CAPPED:
        mass = problem.mass
        if not (problem.kind is Kind.PARTIAL and isinstance(mass, float) and 0 < mass <= 1):
            return False
    if not all(weights is None or _are_shares(weights) for weights in (problem.a, problem.b)):
        return False
    tensors = problem.points if problem.is_metric else (problem.like,)
    return all(all_finite(as_array(tensor).ravel()) for tensor in tensors)


def check_values(problem: Problem) -> None:
    """Raise a `ValueError` that names the first argument holding a bad number."""
    if not (_is_plainly_valid(problem) or math.isfinite(finite_if_valid(problem).item())):
        explain(problem)

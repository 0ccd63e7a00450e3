"""Moving a given mass, as ordinary transport with one more point on each side.

The new row gives y the mass that x does not, and the new column takes what x has left, both for
free. A cost above any gain keeps them from each other, so the rest has to pass between x and y.
"""

from collections.abc import Callable

import numpy as np
import torch

from torch_robot._devices import as_array
from torch_robot._types import Array
from torch_robot.transport.checks.numbers import blocked_error
from torch_robot.transport.exact.plans import SPARE, Plans, blank_plans, host_weights, quantised
from torch_robot.transport.problem import Kind, Problem


def _weights(problem: Problem) -> tuple[Array, Array]:
    """Those of the bordered problem, (B, N + 1) and (B, M + 1), in the units of the mass."""
    totals = [side.numpy()[:, None] for side in problem.totals(torch.float64)]
    a, b = (
        side * (total / side.sum(1, keepdims=True))
        for side, total in zip(host_weights(problem), totals, strict=True)
    )
    mass = torch.as_tensor(problem.mass, dtype=torch.float64, device="cpu").numpy(force=True)
    mass = np.minimum(mass.reshape(-1, 1), np.minimum(*totals))
    spare = SPARE * np.maximum(*totals)
    return np.hstack([a, totals[1] - mass + spare]), np.hstack([b, totals[0] - mass + spare])


def with_border(problem: Problem) -> Problem:
    """From a problem with a mass and a matrix on the CPU, to one with neither."""
    (batch, n, m), given = problem.shape, as_array(problem.like)
    costs = np.empty((len(given), n + 1, m + 1), given.dtype)
    costs[:, :n, :m], costs[:, n], costs[:, :, m] = given, 0, 0
    largest = np.maximum(costs.max((1, 2)), -costs.min((1, 2)))
    if not np.isfinite(largest).all():
        largest = np.abs(costs).max((1, 2), where=np.isfinite(costs), initial=0)
    largest = np.where(largest > 0, largest, 1).astype(np.float64)
    costs[:, n, m] = np.minimum(2 * largest, np.finfo(costs.dtype).max / 4)
    # No chain of allowed pairs costs this much, so mass is rejected only if it has no other way.
    lam = torch.from_numpy(np.minimum(2 * (n + m) * largest, np.finfo(np.float64).max / 8))
    a, b = (torch.from_numpy(side / side.sum(1, keepdims=True)) for side in _weights(problem))
    return Problem((batch, n + 1, m + 1), lam, a, b, matrix=torch.from_numpy(costs))


def without_border(problem: Problem, solved: Plans) -> Plans:
    """Plans for `problem`, whose cap is the one at which they are optimal."""
    (batch, n, _), totals = problem.shape, _weights(problem)[0].sum(1)
    if solved.lost.any():
        raise blocked_error()
    plans = blank_plans(np.delete(solved.quanta, [n, -1], 1), 0, solved.budget)
    plans.summary[:] = solved.summary
    for k in range(batch):
        entries = solved.entries(k)
        entries = entries._replace(mass=entries.mass * totals[k])
        plans.select(k, k + 1).rewrite_from_balanced(n, entries)
    plans.potential[:] = np.delete(solved.potential, [n, -1], 1)
    _price_at_lam(plans, n)
    return plans


def _price_at_lam(plans: Plans, n: int) -> None:
    """Points that trade with the border have their side's highest potential, which is made lam."""
    prices = np.where(plans.quanta > 0, plans.potential, -np.inf)
    f, g = prices[:, :n].max(1, keepdims=True), prices[:, n:].max(1, keepdims=True)
    plans.potential[:, :n] += (g - f) / 2
    plans.potential[:, n:] += (f - g) / 2
    plans.cap[:] = (f + g)[:, 0]


def with_implied_border(
    problem: Problem, max_iter: int | None, solve: Callable[[Problem, Plans], None]
) -> Plans:
    """The same plans through `solve`, for a method that keeps a border of its own."""
    (batch, n, m), (a, b) = problem.shape, _weights(problem)
    quanta = np.empty((batch, n + m), np.int64)
    quanta[:, :n], quanta[:, n:] = quantised(a)[:, :n], quantised(b)[:, :m]
    plans, (of_x, of_y) = blank_plans(quanta, np.inf), problem.totals(torch.float64)
    plans.limit_steps(max_iter)
    assert problem.mass is not None
    plans.moved[:] = (problem.mass / of_x.minimum(of_y)).numpy(force=True)
    solve(problem._replace(mass=None, kind=Kind.CAPPED), plans)
    for shares_of_x in (plans.mass.T, plans.slack, plans.lost):
        shares_of_x *= of_x.numpy()
    _price_at_lam(plans, n)
    return plans

"""Potentials from GeomLoss's public solver, run on the capped cost."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot.kernels import keops
from torch_robot.transport.cost import torch_matrix
from torch_robot.transport.cost.products import middle
from torch_robot.transport.entropic.marginal import Marginal
from torch_robot.transport.entropic.sinkhorn import Goal, Iterate, iterate
from torch_robot.transport.problem import Problem

_FIRST_STEPS, _CLUSTERS = 50, 2000


def _layout(problem: Problem, x: Tensor, y: Tensor, stored: bool) -> dict[str, Any]:
    """GeomLoss's back end and cost, for points scaled so that a finite cap is one.

    Unless the matrix is `stored` it uses KeOps, with its multiscale method if D <= 3.
    """
    cap = 1.0 if problem.caps(x.dtype).isfinite().all() else math.inf

    def costs(u: Tensor, v: Tensor) -> Tensor:
        pair = problem._replace(x=u.view(1, *u.shape[-2:]), y=v.view(1, *v.shape[-2:]))
        pair = pair._replace(shape=(1, u.shape[-2], v.shape[-2]))
        return torch_matrix.pairwise(pair).clamp(max=cap).view(*u.shape[:-1], -1)

    if stored:
        return {"backend": "tensorized", "cost": costs}
    keops.check_device(x.device)
    # Its formulas take no parameters and no float literals.
    numerator, denominator = round(problem.p * 10**6), 10**6
    formula = keops.cost_formula(
        problem.norm, problem.p, f"IntCst({numerator})*IntInv({denominator})"
    )
    formula = f"Min(Concat({formula}, IntCst(1)))" if cap == 1 else formula
    both = torch.cat([x, y])
    extent = (both.amax(0) - both.amin(0)).max().item()
    if x.shape[1] > 3 or not 0 < extent < 1e6:
        return {"backend": "online", "cost": formula}
    size = extent / _CLUSTERS ** (1 / x.shape[1])
    return {"backend": "multiscale", "cost": (formula, costs), "cluster_scale": size}


def _potential(
    problem: Problem, a: Tensor, b: Tensor, first_eps: float, eps: float, steps: int, stored: bool
) -> Tensor:
    """g (M,) for a batch of one, after cooling from `first_eps` to `eps` in `steps` steps."""
    cap = problem.caps(a.dtype).item()
    unit = cap if cap < math.inf else 1.0
    x, y = problem.points[0][0], problem.points[1][0]
    x, y = ((points - middle(y, 0)) / unit ** (1 / problem.p) for points in (x, y))
    first_eps, softness = max(first_eps, 2 * eps), torch.maximum(*problem.softness(a.dtype)).item()
    # GeomLoss switches autograd on and leaves it so.
    with keops.quietly(x.device), torch.no_grad():
        loss = _checks.require("geomloss", "keops").SamplesLoss(
            p=1,
            blur=eps / unit,
            diameter=first_eps / unit,
            scaling=(eps / first_eps) ** (1 / steps),
            reach=1 / (softness * unit) if softness else None,
            truncate=20,
            debias=False,
            potentials=True,
            **_layout(problem, x, y, stored),
        )
        return unit * loss(a.to(x), x, b.to(x), y)[1].reshape(-1).to(b)


def run_geomloss(
    rows: Marginal,
    columns: Marginal,
    first_eps: Tensor,
    goal: Goal,
    report: Callable[[int, Tensor], object],
) -> Iterate:
    """Do as `sinkhorn.iterate` does.

    GeomLoss has no stopping test, so it is rerun with ever slower cooling.

    It has one rho for both sides, and takes very many steps for a large one. So under penalties its
    first result only starts our own loop.
    """
    problem, stored, eps = rows.backend.problem, rows.backend.costs.stored, goal.eps
    g, steps = torch.zeros_like(columns.weights), min(_FIRST_STEPS, goal.max_iter)
    pending = list(range(len(g)))
    while True:
        for k in pending:
            one, weights = problem.select(k, k + 1), (rows.weights[k], columns.weights[k])
            g[k] = _potential(one, *weights, first_eps[k].item(), eps[k].item(), steps, stored)
        if rows.softness is not None:
            rest = goal._replace(max_iter=goal.max_iter - steps)
            last = iterate(rows, columns, g.nan_to_num(0, 0, 0), first_eps, rest, report)
            return last._replace(iterations=steps + last.iterations)
        f = rows.update(columns, g, eps)
        image = columns.update(rows, f, eps)
        error = columns.mean(excess := columns.excess(g, image, eps))
        if goal.stakes is not None:
            error = error.maximum(goal.at_stake(columns, excess, rows.mean(f) + columns.mean(g)))
        report(steps, error)
        pending = (~(error[:, 0] <= goal.tol)).nonzero()[:, 0].tolist()
        if not pending or steps == goal.max_iter:
            return Iterate(f, g, image, error, steps)
        steps = min(4 * steps, goal.max_iter)

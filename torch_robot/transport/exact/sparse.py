"""Solving from a list of the pairs under the cap, by assignment or by network simplex."""

from functools import partial

import numpy as np
import torch

from torch_robot.kernels.cpu.assignment import capped, counted
from torch_robot.kernels.cpu.flow import column_generation
from torch_robot.kernels.cpu.support.detail import TOO_FINE, find_unseen
from torch_robot.kernels.cpu.support.record import NEXT_CHEAPEST
from torch_robot.transport.cost.near_pairs import (
    NearPairs,
    TooManyPairsError,
    list_pairs,
    trial_caps,
)
from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.exact.refinement import refine_list
from torch_robot.transport.exact.watch import run_watched
from torch_robot.transport.limits import Limits
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import Route

_SAMPLE, _POINTS = 128, 64


def _run_kernel(near: NearPairs, n: int, plans: Plans, progress: bool) -> None:
    """Solve a batch of one. Its costs are raised until none is negative."""
    lift = -near.cost.min(initial=0.0)
    plans.working_cap[:] += lift
    near = near._replace(cost=near.cost + lift) if lift else near
    kernel = column_generation.solve_sparse
    if plans.is_assignment(n):
        kernel = counted.solve_sparse if plans.moved[0] else capped.solve_sparse

    def task(start: int, stop: int) -> None:
        while kernel(*near, n, *(array[0] for array in plans)):
            pass

    run_watched(task, plans, 100 * len(near.cost), progress)
    plans.potential[:, :n] -= lift
    np.maximum(plans.working_cap, lift, out=plans.working_cap)  # It tells the solve's resolution.


def _finest_detail(problem: Problem, near: NearPairs, plans: Plans) -> float:
    """The finest detail that the solve of a batch of one did not see, or infinity.

    It is looked for in the plan's cheapest pairs and in the differences between listed costs. Given
    costs can have offsets that hide it there, so their crossings are sampled too.
    """
    spaced = near.cost[:: max(len(near.cost) // _SAMPLE, 1)]
    differences = abs(spaced[1:] - spaced[:-1])
    differences = differences[differences > 2.0**-50 * abs(spaced[1:])]
    finest = min(differences.min(initial=np.inf), plans.summary[0, NEXT_CHEAPEST])
    if not problem.is_metric and plans.pair_count[0]:
        rows, columns = (torch.from_numpy(np.unique(k[:_POINTS])) for k in plans.entries(0)[:2])
        costs, unseen = cost_array(problem.restrict(rows, columns)), np.empty(1)
        find_unseen(costs, plans.summary, False, False, unseen)
        finest = min(finest, unseen[0])
    return finest if finest < TOO_FINE * plans.working_cap[0] else np.inf


def _move_mass(problem: Problem, plans: Plans, limits: Limits, progress: bool) -> None:
    """Solve a batch of one from ever longer lists, until one has the pairs that its mass needs."""
    for cap in trial_caps(problem, limits.near_share):
        near = list_pairs(problem, cap, limits.listed_pairs)
        plans.working_cap[:], plans.pending[:] = cap, True
        _run_kernel(near, problem.shape[1], plans, progress)
        if not (plans.pending[0] or plans.slack[0]):
            if _finest_detail(problem, near, plans) == np.inf:
                return
            break  # Only the methods that see all pairs refine a plan with a given mass.
    raise TooManyPairsError


def solve_near(problem: Problem, plans: Plans, route: Route, limits: Limits, progress: bool) -> str:
    batch, n, _ = problem.shape
    run = partial(_run_kernel, progress=progress)
    for k in range(batch):
        part, one = problem.select(k, k + 1), plans.select(k, k + 1)
        if one.moved[0]:
            _move_mass(part, one, limits, progress)
            continue
        near = list_pairs(part, float(one.cap[0]), limits.listed_pairs)
        run(near, n, one)
        if (finest := _finest_detail(part, near, one)) < np.inf:
            refine_list(near, n, one, finest, run)
    return "assignment" if plans.is_assignment(n) else "simplex"

"""The loop of `transport.entropic.sinkhorn` for one problem at a time, compiled as a whole.

It anneals, accelerates and stops by the same rules, which `schedule.py` holds.
"""

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry.distances import pick
from torch_robot.kernels.cpu.sinkhorn import anderson, gibbs, schedule, sides, vectors
from torch_robot.kernels.cpu.sinkhorn.entries import (
    CAP,
    EPS,
    ERROR,
    HIGHEST,
    ITERATIONS,
    MOST,
    MOVED,
    ROUNDING,
    SOFTNESS_X,
    SOFTNESS_Y,
    VALUE,
)
from torch_robot.kernels.cpu.sinkhorn.sides import Side
from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.arrays import limits_of
from torch_robot.kernels.cpu.support.jit import kernel, routine, step
from torch_robot.kernels.cpu.support.simd import LANES


@step
def _measure(costs: Array, cap: float, x: Side, y: Side, room: Array, out: Array) -> float:
    """Each point's mean capped cost, from the least if that is negative. Returns the highest cost.

    The means go to the sides' `spare`. `room` and `out` (M,) have the type of the costs.
    """
    zero = lowest = highest = simd.splat(0, room)
    limit = simd.splat(cap, room)
    for j in range(len(room)):
        room[j], out[j] = y.shares[j], 0
    for i in range(len(costs)):
        line, share, mean = costs[i], simd.splat(x.shares[i], room), zero
        for j in range(0, len(room), LANES):
            cost = simd.minimum(limit, simd.fetch(line, j, 0))
            lowest, highest = simd.minimum(cost, lowest), simd.maximum(cost, highest)
            mean = mean + cost * simd.load(room, j)
            simd.store(out, j, simd.load(out, j) + cost * share)
        x.spare[i] = simd.total(mean)
    least = simd.lowest(lowest)
    for i in range(len(x.spare)):
        x.spare[i] = x.spare[i] - least if x.weights[i] > 0 else 0.0
    for j in range(len(room)):
        y.spare[j] = out[j] - least if y.weights[j] > 0 else 0.0
    return simd.highest(highest) if np.isfinite(vectors.dot(x.shares, x.spare)) else np.nan


@step
def _first_eps(x: Side, y: Side) -> float:
    """The first temperature, from the mean costs in the sides' `spare`.

    Costs that no mass crosses do not count.
    """
    reach = schedule.REACH * (1 / x.softness + 1 / y.softness)
    for i in range(len(x.spare)):
        x.spare[i] = min(x.spare[i], reach)
    sides.weigh(x, x.spare)
    highest = min(max(vectors.highest(x.spare), vectors.highest(y.spare)), reach)
    return max(vectors.dot(x.shares, x.spare) / 4, highest / 40)


@step
def _errors(y: Side, g: Array, next_g: Array, eps: float, stakes: Array) -> tuple[float, float]:
    """The share of the mass that is misplaced, and what is at stake. See `sinkhorn.Goal`."""
    excess, rate = y.spare, 1 / (eps * sides.damping(y, eps))
    if y.softness > 0:
        for j in range(len(g)):
            excess[j] = min(g[j], next_g[j])
        sides.weigh(y, excess)
    for j in range(len(g)):
        excess[j] = min((g[j] - next_g[j]) * rate, 50.0)
    vectors.exponentiate(excess, 0.0)
    for j in range(len(g)):
        excess[j] = abs(excess[j] - 1)
    misplaced = vectors.dot(y.shares, excess)
    for j in range(len(stakes)):
        excess[j] = max(excess[j] - schedule.NEGLIGIBLE, 0.0)
    return misplaced, vectors.dot(stakes, excess)


@step
def _hottest(eps: float, left: int) -> float:
    """The temperature from which there is just time to cool, with `left` iterations to go."""
    stages = max(left - schedule.LEFT_FOR_TARGET, 0) // 2
    return eps * schedule.COOLING ** -float(stages) if stages < 32 else np.inf


@routine
def _solve(
    costs: Array,
    x: Side,
    y: Side,
    tol: float,
    is_warm: bool,
    is_symmetric: bool,
    potentials: tuple[Array, Array, Array],
    record: Array,
) -> None:
    (f, g, next_g), cap, goal, most = potentials, record[CAP], record[EPS], int(record[MOST])
    matrix, is_soft = gibbs.blank(costs), x.softness + y.softness > 0
    record[HIGHEST] = _measure(costs, cap, x, y, matrix.factors, matrix.sums)
    if not np.isfinite(record[HIGHEST]):
        return
    per_cost = min(tol, schedule.TOL) / schedule.VALUE_AT_STAKE
    has_stakes = not is_soft and per_cost * vectors.highest(y.spare) > 10 * goal
    stakes = vectors.filled(len(g) if has_stakes else 0, 0.0)
    for j in range(len(stakes)):
        stakes[j] = y.shares[j] * y.spare[j] * per_cost
    first, rounding = _first_eps(x, y), limits_of(costs).eps
    if rounding * first / goal > schedule.MOST_DOUBT:
        record[ROUNDING] = 1.0
        return
    first = min(first, _hottest(goal, most))
    first = first if first > schedule.WORTH_ANNEALING * goal and not is_symmetric else goal
    eps, age, placed = goal if is_warm else first, 0, not is_warm
    history, known, doubtful = anderson.blank(y.weights), 0, -1
    safe_g, image, last_dual = vectors.filled(len(g), 0.0), vectors.filled(len(g), 0.0), -np.inf
    iteration = 0
    while True:
        iteration += 1
        is_last = iteration > record[MOST]
        if is_last and last_dual > -np.inf:  # Out of time: end on a safe point, at the goal.
            vectors.copy(safe_g, g)
        if is_last and eps > goal:
            eps, doubtful = goal, -1
        if not is_symmetric:
            sides.weigh(y, g)
            sides.reshape(y, g, g)
        doubtful = sides.iterate(matrix, costs, cap, x, y, eps, doubtful, potentials)
        moved = sides.translate(x, y, eps, potentials)
        dual = sides.worth(x, f, moved) + sides.worth(y, g, moved) - eps * moved
        misplaced, at_stake = _errors(y, g, next_g, eps, stakes)
        strict = max(misplaced, at_stake / max(abs(dual + eps * moved), 10 * goal))
        far_above = has_stakes and eps > schedule.FAR_ABOVE * goal
        placed = strict <= tol if far_above else placed
        error = record[ERROR] = misplaced if placed else strict
        record[ITERATIONS] = min(iteration, most)
        if is_last or (eps <= goal and error <= tol) or error != error:
            break

        waits = far_above and not placed and age < schedule.PATIENCE
        is_over = misplaced <= schedule.COOL_ENOUGH and not waits
        age = 0 if is_over else age + 1
        improved = dual >= last_dual - 8 * rounding * (abs(dual) + 20 * eps)
        for j in range(len(g)):
            image[j] = (g[j] + f[j]) / 2 if is_symmetric else next_g[j]
        if improved:
            vectors.copy(image, safe_g)
        restarts = not improved
        if improved and eps > goal and (is_over or eps > _hottest(goal, most - iteration)):
            eps, doubtful, restarts = max(eps * schedule.COOLING, goal), -1, True
        is_poor = misplaced > schedule.WARM_ERROR or error > misplaced
        if is_warm and iteration == schedule.WARM_TRIAL and is_poor:
            safe_g, eps, doubtful, placed, restarts = (
                vectors.filled(len(g), 0.0),
                first,
                -1,
                True,
                True,
            )
        if restarts:
            vectors.copy(safe_g, g)
            known, last_dual = 0, -np.inf
            continue
        if not is_symmetric:
            sides.reshape(y, g, g)
            sides.reshape(y, image, image)
        anderson.extrapolate(history, known, g, image)
        known, last_dual = known + 1, dual

    of_y = np.exp(sides.weigh(y, next_g))
    record[VALUE] = sides.worth(x, f, moved) + sides.worth(y, next_g, of_y)
    record[VALUE] += eps * (x.total * y.total - of_y) if is_soft else 0.0
    record[ROUNDING] = rounding * ((sides.size_of(x, f) + sides.size_of(y, next_g)) / eps + 40)
    record[MOVED], centre = moved, vectors.dot(y.shares, g)
    for j in range(len(g)):  # As `Marginal.uncut`.
        g[j] = next_g[j] if y.softness * (g[j] - centre) > schedule.MASSLESS - 10 else g[j]


@kernel
def solve(
    costs: Array,
    a: Array,
    b: Array,
    tol: float,
    is_warm: bool,
    is_symmetric: bool,
    f: Array,
    of_columns: Array,
    u: Array,
    v: Array,
    rates: Array,
    records: Array,
    start: int,
    stop: int,
) -> None:
    """Solve problems `start:stop` of `costs` (B, N, M), whose weights may be shared.

    `of_columns` (2, B, M) has the start for g, and gets g and `next_g`. The plan is left as
    exp(u + v - beta * cost), with beta and the cap in `rates` (2, B). Those three have the type of
    the costs. All but the costs and the weights are padded to whole lanes.
    """
    for k in range(start, stop):
        record, potentials = records[k], (f[k], of_columns[0, k], of_columns[1, k])
        x = sides.side_of(pick(a, k), record[SOFTNESS_X])
        y = sides.side_of(pick(b, k), record[SOFTNESS_Y])
        _solve(pick(costs, k), x, y, tol, is_warm, is_symmetric, potentials, record)
        rates[0, k], rates[1, k] = 1 / record[EPS], record[CAP]
        for i in range(f.shape[1]):
            u[k, i] = x.logs[i] + f[k, i] / record[EPS]
        for j in range(v.shape[1]):
            v[k, j] = y.logs[j] + of_columns[0, k, j] / record[EPS]

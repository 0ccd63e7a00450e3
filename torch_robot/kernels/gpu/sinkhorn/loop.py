"""The loop of `kernels.cpu.sinkhorn.loop`, with a program for each problem.

It anneals, accelerates and stops by the same rules. Every branch is on the result of a reduction,
so all threads of a program take it together.
"""

import math

import triton
import triton.language as tl

from torch_robot.kernels.cpu.sinkhorn import entries, schedule
from torch_robot.kernels.gpu.sinkhorn import anderson, sides
from torch_robot.kernels.gpu.sinkhorn.costs import load_weights
from torch_robot.kernels.gpu.sinkhorn.sides import INF, Side

_LOG_COOLING = tl.constexpr(math.log(schedule.COOLING))


@triton.jit
def _total(weights: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(weights < 0, INF * 0, weights))


@triton.jit
def _side(
    given: tl.tensor,
    total: tl.tensor,
    softness: tl.tensor,
    size: tl.tensor,
    costs: tl.tensor,
    exponents: tl.tensor,
) -> Side:
    """The side whose weights are those `given`, scaled to that `total`."""
    weights = given * (total / _total(given))
    return Side(weights, tl.log(weights), total, softness, size, costs, exponents)


@triton.jit
def _measure(x: Side, y: Side, cap: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The highest capped cost, the first temperature, and the mean cost of each point of y."""
    of_x, lowest, highest = sides.mean_costs(x, y, cap)
    of_x = tl.where(x.weights > 0, of_x - lowest, 0)
    of_y = tl.where(y.weights > 0, sides.mean_costs(y, x, cap)[0] - lowest, 0)
    highest = highest + 0 * tl.sum(x.weights * of_x)  # Any bad cost or weight makes it NaN.
    reach = schedule.REACH * (1 / x.softness + 1 / y.softness)  # Higher costs do not count.
    of_x = tl.minimum(of_x, reach)
    farthest = tl.minimum(tl.max(tl.maximum(of_x, of_y)), reach)
    return highest, tl.maximum(sides.mean(x, of_x, of_x) / 4, farthest / 40), of_y


@triton.jit
def _hottest(eps: tl.tensor, left: tl.tensor) -> tl.tensor:
    """The temperature from which there is just time to cool, with `left` iterations to go."""
    stages = tl.maximum(left - schedule.LEFT_FOR_TARGET, 0) // 2
    return tl.where(stages < 32, eps * tl.exp(stages * -_LOG_COOLING), INF)


@triton.jit
def _iterate(
    x: Side,
    y: Side,
    g: tl.tensor,
    history: tl.tensor,
    stakes: tl.tensor,
    cap: tl.tensor,
    first: tl.tensor,
    goal: tl.tensor,
    tol: tl.tensor,
    most: tl.tensor,
    is_warm: tl.tensor,
    is_symmetric: tl.tensor,
    ROUNDING: tl.constexpr,
) -> tl.tuple:
    """The last f, g and `next_g`, the mass that moves, the error and the count of iterations."""
    has_stakes, zeros = tl.max(stakes) > 0, tl.zeros_like(g)
    eps, age, placed = tl.where(is_warm, goal, first), 0, ~is_warm
    gram, known = tl.zeros([anderson.SIDE, anderson.SIDE], tl.float64), 0
    f, next_g, safe_g, last_dual = zeros, zeros, zeros, tl.full([], -INF, tl.float64)
    moved, error, iteration, goes_on = x.total, tol, 0, most >= 0
    while goes_on:
        iteration += 1
        if iteration > most:  # Out of time: end on a safe point, at the goal.
            g, eps = tl.where(last_dual > -INF, safe_g, g), goal
        if ~is_symmetric:
            g = sides.reshaped(y, g, sides.weigh(y, g)[0])
        f, g, next_g, moved = sides.iterate(x, y, g, eps, cap)
        dual = sides.worth(x, f) + sides.worth(y, g) - eps * moved
        misplaced, at_stake = sides.errors(y, g, next_g, eps, stakes)
        strict = tl.maximum(misplaced, at_stake / tl.maximum(tl.abs(dual + eps * moved), 10 * goal))
        far_above = has_stakes & (eps > schedule.FAR_ABOVE * goal)
        placed = tl.where(far_above, strict <= tol, placed)
        error = tl.where(placed | (misplaced != misplaced), misplaced, strict)
        goes_on = (iteration <= most) & (error == error) & ((eps > goal) | (error > tol))

        waits = far_above & ~placed & (age < schedule.PATIENCE)
        is_over = (misplaced <= schedule.COOL_ENOUGH) & ~waits
        age = tl.where(is_over, 0, age + 1)
        improved = dual >= last_dual - 8 * ROUNDING * (tl.abs(dual) + 20 * eps)
        image = tl.where(is_symmetric, (g + f) / 2, next_g)
        safe_g = tl.where(improved, image, safe_g)
        cools = improved & (eps > goal) & (is_over | (eps > _hottest(goal, most - iteration)))
        eps = tl.where(cools, tl.maximum(eps * schedule.COOLING, goal), eps)
        is_poor = (misplaced > schedule.WARM_ERROR) | (error > misplaced)
        gives_up = is_warm & (iteration == schedule.WARM_TRIAL) & is_poor
        if gives_up:
            safe_g, eps, placed = zeros, first, gives_up
        if goes_on & (cools | gives_up | ~improved):
            g, known, last_dual = safe_g, 0, tl.full([], -INF, tl.float64)
        elif goes_on:
            if ~is_symmetric:
                shares = sides.weigh(y, g)[0]
                g, image = sides.reshaped(y, g, shares), sides.reshaped(y, image, shares)
            residual = (image - g) * tl.sqrt(y.weights)
            g, gram = anderson.extrapolate(history, gram, known, residual, image)
            known, last_dual = known + 1, dual
    return f, g, next_g, moved, error, tl.minimum(iteration, most)


@triton.jit
def _term(place: tl.tensor, number: tl.tensor, is_given: tl.tensor) -> tl.tensor:
    """An entry of a record that is either there already, or is `number` and gets put there."""
    if is_given:
        term = tl.load(place)
    else:
        term = tl.full([], number, tl.float64)
        tl.store(place, term)
    return term


_INTEGERS = "n m a_step b_step most has_terms is_penalised is_warm is_symmetric may_decline"


@triton.jit(do_not_specialize=_INTEGERS.split())
def loop_kernel(
    costs: tl.tensor,
    a: tl.tensor,
    b: tl.tensor,
    potentials: tl.tensor,
    exponents: tl.tensor,
    history: tl.tensor,
    records: tl.tensor,
    values: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    a_step: tl.int32,
    b_step: tl.int32,
    cap: tl.float64,
    eps: tl.float64,
    softness_x: tl.float64,
    softness_y: tl.float64,
    tol: tl.float64,
    most: tl.int32,
    has_terms: tl.int32,
    is_penalised: tl.int32,
    is_warm: tl.int32,
    is_symmetric: tl.int32,
    may_decline: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Solve one problem.

    `potentials` (B, 3, BLOCK) gets f, g and `next_g`, and has the start for g if `is_warm`.

    `exponents` (B, 3, BLOCK) gets the three logarithmic scalings that go with those. With
    `has_terms` the cap, eps and the softness are in the records, and else they are the arguments.
    """
    ROUNDING: tl.constexpr = 2.0**-23 if costs.dtype.element_ty == tl.float32 else 2.0**-52
    k, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    costs, record = costs + 2 * k * n * m, records + k * entries.SIZE
    potentials, exponents = potentials + 3 * k * BLOCK + lanes, exponents + 3 * k * BLOCK
    limit = _term(record + entries.CAP, cap, has_terms > 0).to(costs.dtype.element_ty)
    goal = _term(record + entries.EPS, eps, has_terms > 0)
    soft_x = _term(record + entries.SOFTNESS_X, softness_x, has_terms > 0)
    soft_y = _term(record + entries.SOFTNESS_Y, softness_y, has_terms > 0)
    is_soft, tol = soft_x + soft_y > 0, tl.full([], tol, tl.float64)

    of_x = load_weights(a, a_step, k, lanes, n).to(tl.float64)
    of_y = load_weights(b, b_step, k, lanes, m).to(tl.float64)
    total_x, total_y = tl.where(a_step < 0, 1, _total(of_x)), tl.where(b_step < 0, 1, _total(of_y))
    tl.store(record + entries.TOTAL_X, total_x)
    tl.store(record + entries.TOTAL_Y, total_y)
    total_x = tl.where(is_penalised > 0, total_x, 1)
    x = _side(of_x, total_x, soft_x, n, costs + n * m, exponents)
    y = _side(of_y, tl.where(is_soft, total_y, total_x), soft_y, m, costs, exponents + BLOCK)

    highest, first, mean_costs = _measure(x, y, limit)
    stakes = mean_costs * (tl.minimum(tol, schedule.TOL) / schedule.VALUE_AT_STAKE)
    has_stakes = ~is_soft & (tl.max(stakes) > 10 * goal)
    stakes = tl.where(has_stakes, stakes * y.weights / y.total, 0)
    declines = (may_decline > 0) & (ROUNDING * first / goal > schedule.MOST_DOUBT)
    first = tl.minimum(first, _hottest(goal, most))
    first = tl.where((first > schedule.WORTH_ANNEALING * goal) & (is_symmetric == 0), first, goal)
    g = tl.load(potentials + BLOCK, mask=(y.weights > 0) & (is_warm > 0), other=0)
    f, g, next_g, moved, error, iterations = _iterate(
        x,
        y,
        g,
        history + k * 2 * (anderson.MEMORY + 1) * BLOCK,
        stakes,
        limit,
        first,
        goal,
        tol,
        tl.where(declines, -1, most),
        is_warm > 0,
        is_symmetric > 0,
        ROUNDING,
    )

    value = sides.worth(x, f) + sides.worth(y, next_g)
    if is_soft:
        value += goal * (x.total * y.total - tl.exp(sides.weigh(y, next_g)[1]))
        is_cut = soft_y * (g - sides.mean(y, g, g)) > schedule.MASSLESS - 10
        g = tl.where(is_cut, next_g, g)  # As `Marginal.uncut`.
    size = sides.mean(x, tl.abs(f), f) + sides.mean(y, tl.abs(next_g), next_g)
    u, v = x.logs + f / goal, y.logs + g / goal
    if highest >= limit:
        moved = sides.kept_mass(x, y, u, v, goal, limit)
    sides.publish(x, u)
    tl.store(exponents + BLOCK + lanes, v)
    tl.store(exponents + 2 * BLOCK + lanes, y.logs + next_g / goal)
    tl.store(potentials, f)
    tl.store(potentials + BLOCK, g)
    tl.store(potentials + 2 * BLOCK, next_g)
    tl.store(values + k, value + 0 * highest)
    tl.store(record + entries.VALUE, value + 0 * highest)
    tl.store(record + entries.ITERATIONS, iterations)
    tl.store(record + entries.ERROR, error)
    tl.store(record + entries.HIGHEST, highest)
    tl.store(record + entries.ROUNDING, tl.where(declines, 1, ROUNDING * (size / goal + 40)))
    tl.store(record + entries.REJECTED, tl.maximum(1 - moved / tl.minimum(x.total, y.total), 0))

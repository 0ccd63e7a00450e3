"""One side of a problem, and one iteration. `transport.entropic.marginal` has the mathematics.

A vector has one double for each point of a side, and stays in registers. It is padded with points
of no mass, whose potential is zero. Each thread sums the rows of its own points, in the log domain
and in the type of the costs, so a pass over the matrix needs no exchange between threads.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torch_robot.kernels.cpu.sinkhorn import schedule

INF = tl.constexpr(float("inf"))
_AT_ONCE = tl.constexpr(4096)  # A pass reads up to this many costs at a time.
_MOST_COLUMNS = tl.constexpr(16)  # Those lie in up to this many columns.


class Side(NamedTuple):
    weights: tl.tensor
    logs: tl.tensor
    total: tl.tensor
    softness: tl.tensor  # One over rho.
    size: tl.tensor
    costs: tl.tensor  # Points at the matrix (the other side's size, size).
    exponents: tl.tensor  # Points at a vector in memory, which all threads read.


@triton.jit
def lanes_of(side: Side) -> tl.tensor:
    return tl.arange(0, side.weights.shape[0])


@triton.jit
def publish(side: Side, values: tl.tensor) -> None:
    """Let all threads read `values` at `side.exponents`, once they are done with what is there."""
    tl.debug_barrier()
    tl.store(side.exponents + lanes_of(side), values)
    tl.debug_barrier()


@triton.jit
def _column(own: Side, other: Side, j: tl.tensor, cap: tl.tensor) -> tl.tensor:
    """The capped costs from all points to the other side's point `j`. A NaN stays."""
    inside = (lanes_of(own) < own.size) & (j < other.size)
    costs = tl.load(own.costs + j * own.size + lanes_of(own), mask=inside, other=0)
    return tl.where(costs > cap, cap, costs)


@triton.jit
def mean_costs(own: Side, other: Side, cap: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Each point's mean capped cost, and the lowest and the highest of all costs and zero."""
    publish(other, other.weights / other.total)
    means = tl.zeros(own.weights.shape, cap.dtype)
    lowest, highest = means, means
    for j in tl.range(other.size, loop_unroll_factor=4):
        costs = _column(own, other, j, cap)
        means += costs * tl.load(other.exponents + j)
        lowest, highest = tl.minimum(lowest, costs), tl.maximum(highest, costs)
    return means.to(tl.float64), tl.min(lowest), tl.max(highest)


@triton.jit
def damping(side: Side, eps: tl.tensor) -> tl.tensor:
    return 1 / (1 + eps * side.softness)


@triton.jit
def update(
    own: Side, other: Side, potential: tl.tensor, eps: tl.tensor, cap: tl.tensor
) -> tl.tensor:
    """The potential of `own` that gives it the right mass, for the other side's."""
    FITTING: tl.constexpr = _AT_ONCE // own.weights.shape[0]
    COLUMNS: tl.constexpr = FITTING if FITTING < _MOST_COLUMNS else _MOST_COLUMNS
    beta = (1 / eps).to(cap.dtype)
    publish(other, other.logs + potential * (1 / eps))
    # The running maximum starts finite, so that a tile without mass gives 0 and not NaN.
    top = tl.full(own.weights.shape, -1e37, cap.dtype)
    total = tl.zeros_like(top)
    for left in range(0, other.size, COLUMNS):
        exponents: tl.tuple = ()
        peak = top
        for c in tl.static_range(COLUMNS):
            offset = tl.load(other.exponents + left + c)
            exponents += (tl.fma(_column(own, other, left + c, cap), -beta, offset),)
            peak = tl.maximum(peak, exponents[c])
        added = tl.zeros_like(total)
        for c in tl.static_range(COLUMNS):
            added += tl.exp(exponents[c] - peak)
        top, total = peak, total * tl.exp(top - peak) + added
    logs = top.to(tl.float64) + tl.log(total).to(tl.float64)
    return tl.where(own.weights > 0, -damping(own, eps) * eps * logs, 0)


@triton.jit
def kept_mass(
    x: Side, y: Side, u: tl.tensor, v: tl.tensor, eps: tl.tensor, cap: tl.tensor
) -> tl.tensor:
    """The mass that the plan exp(u + v - cost / eps) moves under the cap."""
    publish(y, v)
    beta, offsets = (1 / eps).to(cap.dtype), u.to(cap.dtype)
    kept = tl.zeros_like(offsets)
    for j in tl.range(y.size, loop_unroll_factor=4):
        costs = _column(x, y, j, cap)
        mass = tl.exp(offsets + tl.fma(costs, -beta, tl.load(y.exponents + j)))
        kept += tl.where(costs < cap, mass, 0)
    return tl.sum(kept.to(tl.float64))


@triton.jit
def weigh(side: Side, potential: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Each point's share of the mass that moves at this potential, and the log of that mass."""
    if side.softness > 0:
        logs = side.logs - side.softness * potential
        top = tl.max(logs)
        terms = tl.exp(logs - top)
        total = tl.sum(terms)
    else:
        top, terms, total = tl.zeros_like(side.total), side.weights, side.total
    return terms * (1 / total), top + tl.log(total)


@triton.jit
def mean(side: Side, values: tl.tensor, potential: tl.tensor) -> tl.tensor:
    """The mean of `values` over the mass that moves at this potential."""
    return tl.sum(weigh(side, potential)[0] * values)


@triton.jit
def worth(side: Side, potential: tl.tensor) -> tl.tensor:
    """The side's term of the dual."""
    z = side.softness * potential
    terms = side.weights * potential * (1 - z / 2 * (1 - z / 3))
    if side.softness > 0:
        exact = (side.weights - tl.exp(side.logs - z)) * (1 / side.softness)
        terms = tl.where(tl.abs(z) < 1e-4, terms, exact)
    return tl.sum(terms)


@triton.jit
def reshaped(side: Side, potential: tl.tensor, shares: tl.tensor) -> tl.tensor:
    """The potential less its centre under `shares`, cut off where next to no mass moves."""
    shape = tl.minimum(potential - tl.sum(shares * potential), schedule.MASSLESS / side.softness)
    return tl.where(side.weights > 0, shape, 0)


@triton.jit
def iterate(x: Side, y: Side, g: tl.tensor, eps: tl.tensor, cap: tl.tensor) -> tl.tuple:
    """f, g and `next_g` as `marginal.translated` gives them, and the mass that moves."""
    f = update(x, y, g, eps, cap)
    next_g, moved = update(y, x, f, eps, cap), x.total
    if x.softness + y.softness > 0:
        of_x, log_moved = damping(x, eps), weigh(x, f)[1]
        shift = (weigh(y, g)[1] - log_moved) / (of_x * x.softness + y.softness)
        f, g, next_g = f - of_x * shift, g + shift, next_g + damping(y, eps) * of_x * shift
        moved = tl.exp(log_moved + x.softness * of_x * shift)
    return f, g, next_g, moved


@triton.jit
def errors(y: Side, g: tl.tensor, next_g: tl.tensor, eps: tl.tensor, stakes: tl.tensor) -> tl.tuple:
    """The share of the mass that is misplaced, and what is at stake. See `sinkhorn.Goal`."""
    exponents = (g - next_g) * (1 / (eps * damping(y, eps)))
    excess = tl.abs(tl.exp(tl.where(exponents > 50, 50, exponents)) - 1)
    at_stake = tl.sum(stakes * tl.maximum(excess - schedule.NEGLIGIBLE, 0))
    return mean(y, excess, tl.minimum(g, next_g)), at_stake

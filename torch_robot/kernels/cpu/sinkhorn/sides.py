"""One side of a problem, and one iteration. `transport.entropic.marginal` has the mathematics."""

from typing import NamedTuple

import numpy as np

from torch_robot._types import Array
from torch_robot.kernels.cpu.sinkhorn import gibbs, schedule, vectors
from torch_robot.kernels.cpu.sinkhorn.gibbs import Gibbs
from torch_robot.kernels.cpu.support.jit import inline, reduction, routine, step

_FEW = 16  # Up to one column in this many may be summed by itself before the matrix is built again.


class Side(NamedTuple):
    """The vectors of one side, as doubles.

    They are padded to whole lanes with points of no weight.
    """

    weights: Array
    logs: Array
    shares: Array  # Each point's share of the mass that moves. Under a penalty `weigh` sets them.
    spare: Array  # Scratch space for any step.
    total: float
    softness: float


@routine
def side_of(given: Array, softness: float) -> Side:
    size, total = len(given), 0.0
    weights, shares = vectors.filled(size, 0.0), vectors.filled(size, 0.0)
    logs = vectors.filled(size, 1.0)
    for j in range(size):
        weights[j], logs[j], total = given[j], max(given[j], 1e-300), total + given[j]
    vectors.take_logs(logs)
    for j in range(len(logs)):
        logs[j], shares[j] = logs[j] if weights[j] > 0 else -np.inf, weights[j] / total
    return Side(weights, logs, shares, vectors.filled(size, 0.0), total, softness)


@inline
def damping(side: Side, eps: float) -> float:
    return 1 / (1 + eps * side.softness)


@step
def weigh(side: Side, potential: Array) -> float:
    """Set the shares for this potential, and return the logarithm of the mass that moves."""
    if side.softness == 0:
        return np.log(side.total)
    shares = side.shares
    for j in range(len(shares)):
        shares[j] = side.logs[j] - side.softness * potential[j]
    top = vectors.highest(shares)
    total = vectors.exponentiate(shares, top)
    for j in range(len(shares)):
        shares[j] *= 1 / total
    return top + np.log(total)


@reduction
def worth(side: Side, potential: Array, moved: float) -> float:
    """The side's term of the dual, where `moved` and the shares are those of the potential."""
    total, softness = 0.0, side.softness
    for j in range(len(potential)):
        z = softness * potential[j]
        series = side.weights[j] * potential[j] * (1 - z / 2 * (1 - z / 3))
        exact = (side.weights[j] - moved * side.shares[j]) * (1 / softness)
        total += series if abs(z) < 1e-4 else exact
    return total


@step
def reshape(side: Side, potential: Array, out: Array) -> None:
    """Write the potential less its centre to `out`.

    It is cut off for the points that have no mass.
    """
    centre, ceiling = vectors.dot(side.shares, potential), schedule.MASSLESS / side.softness
    for j in range(len(out)):
        out[j] = min(potential[j] - centre, ceiling)


@reduction
def size_of(side: Side, potential: Array) -> float:
    total = 0.0
    for j in range(len(potential)):
        total += side.shares[j] * abs(potential[j])
    return total


@step
def _pass(kernel: Gibbs, x: Side, y: Side, eps: float, g: Array, f: Array) -> tuple[float, float]:
    """Set f and the sums of the columns in one pass.

    Returns the logarithm of the sums' unit, and the least sum that can be trusted. The result has
    NaN if the matrix no longer serves the rows.
    """
    power, weights, factors = damping(x, eps), x.spare, y.spare
    for j in range(len(g)):
        factors[j] = y.logs[j] + g[j] * (1 / eps) - kernel.offsets[j]
    shift, base = vectors.highest(factors), 0.0
    vectors.exponentiate(factors, shift)
    for j in range(len(g)):
        kernel.factors[j] = factors[j]
    if power < 1:
        for i in range(len(f)):
            weights[i] = x.logs[i] + (1 - power) * kernel.tops[i]
        base = vectors.highest(weights)
        vectors.exponentiate(weights, base)
    largest, lost = gibbs.sweep(kernel, weights if power < 1 else x.weights, power, f), 0
    for i in range(len(f)):
        lost += (x.weights[i] > 0) & (not f[i] >= gibbs.TRUSTED)
        f[i] = f[i] if f[i] >= gibbs.TRUSTED else 1.0
    vectors.take_logs(f)
    for i in range(len(f)):
        f[i] = -power * eps * (f[i] + kernel.tops[i] + shift)
    return base - power * shift, np.nan if lost else gibbs.TRUSTED * largest


@step
def iterate(
    kernel: Gibbs,
    costs: Array,
    cap: float,
    x: Side,
    y: Side,
    eps: float,
    doubtful: int,
    potentials: tuple[Array, Array, Array],
) -> int:
    """From g, set f and then `next_g`.

    `doubtful` columns had to be summed by themselves when the matrix was built, and it is -1 if the
    matrix is yet to be built for this `eps`. Returns that number for the next call.
    """
    (f, g, next_g), power = potentials, damping(y, eps)
    while True:
        is_new = doubtful < 0
        if is_new:
            for j in range(len(g)):
                y.spare[j] = y.logs[j] + g[j] * (1 / eps)
            gibbs.build(kernel, costs, cap, 1 / eps, x.weights, y.spare)
        (unit, least), count = _pass(kernel, x, y, eps, g, f), 0
        for j in range(len(g)):
            count += (y.weights[j] > 0) & (not kernel.sums[j] >= least)
            next_g[j] = max(kernel.sums[j], 1e-300)
        if is_new or (least == least and count <= doubtful + len(g) // _FEW):
            break
        doubtful = -1
    vectors.take_logs(next_g)
    for j in range(len(g)):
        found = -power * eps * (next_g[j] + unit - kernel.offsets[j])
        next_g[j] = found if y.weights[j] > 0 else 0.0
    if count:
        for i in range(len(f)):
            x.spare[i] = x.logs[i] + f[i] * (1 / eps)
        for j in range(costs.shape[1]):
            if y.weights[j] > 0 and not kernel.sums[j] >= least:
                next_g[j] = -power * eps * gibbs.column_in_logs(costs, cap, 1 / eps, j, x.spare)
    return count if is_new else doubtful


@step
def translate(x: Side, y: Side, eps: float, potentials: tuple[Array, Array, Array]) -> float:
    """Translate the potentials as `marginal.translated` does, and return the mass that moves.

    It also sets the shares for f and g.
    """
    if x.softness + y.softness == 0:
        return x.total
    (f, g, next_g), of_x = potentials, damping(x, eps)
    log_moved = weigh(x, f)
    shift = (weigh(y, g) - log_moved) / (of_x * x.softness + y.softness)
    for i in range(len(f)):
        f[i] -= of_x * shift
    for j in range(len(g)):
        g[j], next_g[j] = g[j] + shift, next_g[j] + damping(y, eps) * of_x * shift
    return np.exp(log_moved + x.softness * of_x * shift)

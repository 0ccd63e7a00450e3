"""Capped assignment by Bertsekas's forward and reverse auction, one program for each problem.

Invariant: every dual is at least zero, and dual[i] + dual[j] >= cap - cost[i, j] up to a slack of a
few tolerances, with equality on matched pairs. A phase ends when every unmatched point has a dual
of zero. A pass over all pairs then measures the duality gap, and unless that is small enough the
next phase starts with a smaller tolerance (Bertsekas's epsilon). The gap is true even if the steps
ran out in the middle of a phase.

For example, two rows both like column 0 better than column 1, by 3 and by 1. The first raises its
dual by 3 and gets it. The second then prefers column 1, and takes that.
"""

import triton
import triton.language as tl

from torch_robot.kernels.gpu.auction_bids import (
    BLOCK,
    INF,
    Side,
    bid,
    load_duals,
    pair_costs,
    points_from,
    rounding_error,
    scan,
    store_duals,
)

_BIDDERS = tl.constexpr(32)  # At most this many points bid in one step.
# The first tolerance, as a share of the largest dual at the start.
_FIRST_TOLERANCE = tl.constexpr(1 / 32)
_REDUCTION = tl.constexpr(6.0)  # The tolerance falls by this factor from one phase to the next.
_LOOSE = tl.constexpr(2.0)  # A new phase breaks up a pair whose slack is over this many tolerances.
_TURN = tl.constexpr(4)  # A side bids until its queue is this many times shorter.
_TYPICAL = tl.constexpr(16.0)  # A typical cost is at most this many times the geometric mean.


@triton.jit
def _find_slacks(
    x: Side,
    y: Side,
    slacks: tl.tensor,
    cap: tl.tensor,
    DIM: tl.constexpr,
    NORM: tl.constexpr,
    P: tl.constexpr,
) -> None:
    """Give each row the least dual that is feasible, and store by how much it could do better."""
    for start in range(0, x.size, _BIDDERS):
        rows, inside = points_from(x, start, _BIDDERS)
        is_real, in_range = inside & (tl.load(x.duals + rows) < INF), tl.minimum(rows, x.size - 1)
        partner = tl.load(x.partners + rows)
        column = tl.maximum(partner, 0)
        cost = pair_costs(x, y, in_range, column, DIM, NORM, P)
        paid = tl.where(partner >= 0, cost + load_duals(y, column), cap)
        expected = paid.to(cost.dtype)
        best = scan(x, y, in_range, expected, DIM, NORM, P)[0]
        profit = tl.maximum((cap - expected.to(tl.float64)) - best, 0)
        slack = tl.maximum((paid - expected.to(tl.float64)) - best, paid - cap)
        tl.debug_barrier()
        store_duals(x, rows, profit, is_real)
        tl.store(slacks + rows, tl.maximum(slack, 0), mask=is_real)
    tl.debug_barrier()


@triton.jit
def _duality_gap(x: Side, y: Side, slacks: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The sum of the rows' slacks and of the unmatched columns' duals, and the largest of them."""
    total = tl.zeros([BLOCK], slacks.dtype.element_ty)
    largest = total
    for start in range(0, x.length, BLOCK):
        rows, is_row = points_from(x, start, BLOCK)
        columns, is_column = points_from(y, start, BLOCK)
        slack, price = tl.where(is_row, tl.load(slacks + rows), 0), tl.load(y.duals + columns)
        unsold = tl.where(is_column & (tl.load(y.partners + columns) < 0) & (price < INF), price, 0)
        total += slack + unsold
        largest = tl.maximum(largest, tl.maximum(slack, unsold))
    return tl.sum(total), tl.max(largest)


@triton.jit
def _cost_scales(
    x: Side, y: Side, cap: tl.tensor, DIM: tl.constexpr, NORM: tl.constexpr, P: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Two scales for the gap: the lesser of the kept cost and the value, and a typical such cost.

    The second leaves out a few huge costs.

    A gap that is small only beside a few huge costs would say nothing about the other pairs.
    """
    zeros = tl.zeros([BLOCK], x.costs.dtype.element_ty)
    value, kept, logs, count = zeros, zeros, zeros.to(tl.float32), zeros.to(tl.float32)
    for start in range(0, x.size, BLOCK):
        rows, inside = points_from(x, start, BLOCK)
        partner = tl.where(inside, tl.load(x.partners + rows), -1)
        cost = pair_costs(x, y, tl.minimum(rows, x.size - 1), tl.maximum(partner, 0), DIM, NORM, P)
        value += tl.where(partner >= 0, cost, tl.where(inside, cap.to(cost.dtype), 0))
        size = tl.where(partner >= 0, tl.abs(cost), 0)
        kept += size
        logs += tl.where(size > 0, tl.log2(size.to(tl.float32)), 0)
        count += (size > 0).to(tl.float32)
    scale, positive = tl.minimum(tl.sum(kept), tl.abs(tl.sum(value))), tl.sum(count)
    geometric_mean = tl.exp2(tl.sum(logs) / tl.maximum(positive, 1))
    return scale, tl.minimum(scale, positive * geometric_mean * _TYPICAL)


@triton.jit
def _break_loose_pairs(
    x: Side, y: Side, slacks: tl.tensor, cap: tl.tensor, tolerance: tl.tensor
) -> None:
    """Break up the pairs with a large slack.

    The others stay, and their rows give the slack up to restore the invariant.
    """
    for start in range(0, x.size, BLOCK):
        rows, inside = points_from(x, start, BLOCK)
        partner, slack = tl.where(inside, tl.load(x.partners + rows), -1), tl.load(slacks + rows)
        profit = load_duals(x, rows) - slack
        cost = (cap - profit - load_duals(y, tl.maximum(partner, 0))).to(slack.dtype)
        loose = (partner >= 0) & (slack > tl.maximum(tolerance, rounding_error(cost)) * _LOOSE)
        tl.debug_barrier()
        tl.store(x.partners + rows, -1, mask=loose)
        tl.store(y.partners + partner, -1, mask=loose)
        store_duals(x, rows, tl.maximum(profit, 0), (partner >= 0) & ~loose)
    tl.debug_barrier()


@triton.jit
def _take_turn(
    own: Side,
    other: Side,
    queue: tl.tensor,
    cap: tl.tensor,
    tolerance: tl.tensor,
    budget: tl.tensor,
    DIM: tl.constexpr,
    NORM: tl.constexpr,
    P: tl.constexpr,
) -> tl.tensor:
    """Let the unmatched points of one side bid until most have settled. Returns the steps taken.

    Short turns take fewer steps in all than letting each side finish, because the last bidders of
    both sides then work towards each other.
    """
    waiting = 0
    for start in range(0, own.size, BLOCK):
        points, inside = points_from(own, start, BLOCK)
        dual, is_free = tl.load(own.duals + points), inside & (tl.load(own.partners + points) < 0)
        waits = (is_free & (dual > 0) & (dual < INF)).to(tl.int32)
        more = tl.sum(waits)
        if more > 0:
            tl.store(queue + waiting + tl.cumsum(waits, 0) - 1, points, mask=waits > 0)
            waiting += more
    tl.debug_barrier()
    head, tail, steps = 0, waiting, 0
    while (tail - head > waiting // _TURN) & (steps < budget):
        # Most steps have few bidders, and a smaller tile makes them cheap.
        if tail - head > 16:
            head, tail = bid(own, other, queue, head, tail, cap, tolerance, _BIDDERS, DIM, NORM, P)
        elif tail - head > 4:
            head, tail = bid(own, other, queue, head, tail, cap, tolerance, 16, DIM, NORM, P)
        elif tail - head > 1:
            head, tail = bid(own, other, queue, head, tail, cap, tolerance, 4, DIM, NORM, P)
        else:
            head, tail = bid(own, other, queue, head, tail, cap, tolerance, 1, DIM, NORM, P)
        steps += 1
    return steps


@triton.jit
def _side(x: Side, y: Side, index: tl.tensor) -> Side:
    """Return `x` for an index of 0 and `y` for 1, so that the bidding is compiled only once."""
    is_y = index == 1
    return Side(
        tl.where(is_y, y.costs, x.costs),
        tl.where(is_y, y.duals, x.duals),
        tl.where(is_y, y.partners, x.partners),
        tl.where(is_y, y.size, x.size),
        tl.where(is_y, y.stride, x.stride),
        x.length,
    )


@triton.jit(do_not_specialize=["n", "m", "budget"])
def auction_kernel(
    costs: tl.tensor,
    caps: tl.tensor,
    duals: tl.tensor,
    indices: tl.tensor,
    slacks: tl.tensor,
    reports: tl.tensor,
    n: tl.int32,
    m: tl.int32,
    x_stride: tl.int32,
    y_stride: tl.int32,
    x_size: tl.int32,
    y_size: tl.int32,
    length: tl.int32,
    gap: tl.float32,
    resolution: tl.float32,
    budget: tl.int32,
    DIM: tl.constexpr,
    NORM: tl.constexpr,
    P: tl.constexpr,
) -> None:
    """Run the auction until `gap`, `budget` steps, or a relative tolerance of `resolution`.

    The costs of the two sides take `x_size` and `y_size` numbers.
    """
    k = tl.program_id(0).to(tl.int64)
    costs, duals, indices = (
        costs + k * x_size + k * y_size,
        duals + 4 * k * length,
        indices + 3 * k * length,
    )
    x = Side(costs, duals, indices, n, x_stride, length)
    y = Side(costs + x_size, duals + 2 * length, indices + length, m, y_stride, length)
    queue, slacks, cap = indices + 2 * length, slacks + k * length, tl.load(caps + k)
    tolerance, least_tolerance = (
        tl.full([], INF, slacks.dtype.element_ty),
        tl.zeros([], slacks.dtype.element_ty),
    )
    steps, phase, running = 0, 0, True
    while running:
        _find_slacks(x, y, slacks, cap, DIM, NORM, P)
        duality_gap, largest = _duality_gap(x, y, slacks)
        scale, typical = _cost_scales(x, y, cap, DIM, NORM, P)
        running = (duality_gap > gap * typical) & (tolerance > least_tolerance) & (steps < budget)
        if running:
            if phase == 0:
                tolerance, least_tolerance = largest * _FIRST_TOLERANCE, largest * resolution
            else:
                tolerance = tl.maximum(tl.minimum(tolerance, largest) / _REDUCTION, least_tolerance)
            _break_loose_pairs(x, y, slacks, cap, tolerance)
            steps, turn, idle_turns = steps + 1, phase, 0
            while idle_turns < 2:
                own, other = _side(x, y, turn % 2), _side(x, y, 1 - turn % 2)
                taken = _take_turn(own, other, queue, cap, tolerance, budget - steps, DIM, NORM, P)
                steps, turn = steps + taken, turn + 1
                idle_turns = tl.where(taken == 0, idle_turns + 1, 0)
            phase += 1
        else:
            tl.store(reports + 5 * k, duality_gap)
            tl.store(reports + 5 * k + 1, scale)
            tl.store(reports + 5 * k + 2, typical)
            tl.store(reports + 5 * k + 3, least_tolerance)
            tl.store(reports + 5 * k + 4, steps)

"""One step of the auction: some unmatched points of one side bid at once for points of the other.

Either side can bid. A bidder i looks for the j with the least cost[i, j] + dual[j], and raises that
dual by its lead over the runner-up, or by the tolerance if that is more. It takes j from its
present partner, who must then bid again. A bidder with no choice under the cap stays unmatched,
with a dual of zero.

Duals can be as large as the cap, while the costs that decide the plan are far smaller. Float32 has
too few digits for both, and float64 is slow on most GPUs. So each dual is stored as the sum of two
floats, and a scan first subtracts the total that the bidder expects from the larger one.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torch_robot.kernels.gpu.cost_blocks import power

INF = tl.constexpr(float("inf"))
BLOCK = tl.constexpr(256)  # A pass over the points takes this many at a time.
_TILE = tl.constexpr(1024)  # A scan takes at most this many pairs at a time.


class Side(NamedTuple):
    """The rows or the columns of one problem. Padding has an infinite dual, so nobody wants it."""

    costs: tl.tensor  # Its points (DIM, stride), or if DIM is 0 its own matrix (size, stride).
    duals: tl.tensor  # (2, length): the larger and the smaller part of each.
    partners: tl.tensor  # (length,): a point of the other side, or -1.
    size: tl.tensor
    stride: tl.tensor
    length: tl.tensor  # A power of two, and at least 16.


@triton.jit
def points_from(side: Side, start: tl.tensor, COUNT: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The next `COUNT` points of a side, all safe to read, and a mask of the real ones."""
    lanes = tl.arange(0, COUNT)
    return start + lanes % side.length, start + lanes < side.size


@triton.jit
def load_duals(side: Side, points: tl.tensor) -> tl.tensor:
    large, small = tl.load(side.duals + points), tl.load(side.duals + side.length + points)
    return large.to(tl.float64) + small.to(tl.float64)


@triton.jit
def store_duals(side: Side, points: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    large = values.to(side.duals.dtype.element_ty)
    tl.store(side.duals + points, large, mask=mask)
    tl.store(side.duals + side.length + points, values - large.to(tl.float64), mask=mask)


@triton.jit
def rounding_error(values: tl.tensor) -> tl.tensor:
    return tl.abs(values) * (2.0**-23 if values.dtype == tl.float32 else 2.0**-52)


@triton.jit
def pair_costs(
    own: Side,
    other: Side,
    i: tl.tensor,
    j: tl.tensor,
    DIM: tl.constexpr,
    NORM: tl.constexpr,
    P: tl.constexpr,
) -> tl.tensor:
    if DIM == 0:
        costs = tl.load(own.costs + i * own.stride + j)
    else:
        for axis in tl.static_range(DIM):
            start = axis * own.stride
            difference = tl.load(own.costs + start + i) - tl.load(other.costs + start + j)
            term = tl.abs(difference) if NORM == 1 else difference * difference
            if axis == 0:
                costs = term
            else:
                costs += term
        if NORM == 1:
            costs = power(costs, P)
        elif P != 2:
            costs = power(tl.sqrt(costs), P)
    return costs


@triton.jit
def scan(
    own: Side,
    other: Side,
    bidders: tl.tensor,
    expected: tl.tensor,
    DIM: tl.constexpr,
    NORM: tl.constexpr,
    P: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """For each bidder, the two least values of cost + dual - expected, and where the least is.

    The fewer the bidders, the more threads share the scan of each.
    """
    K: tl.constexpr = bidders.shape[0]
    WIDTH: tl.constexpr = BLOCK if K * BLOCK < _TILE else _TILE // K
    # A side that is shorter than the tile is scanned several times over, which changes nothing.
    lanes = (tl.arange(0, WIDTH) % other.length)[None, :] + tl.zeros([K, 1], tl.int32)
    best = tl.full([K, WIDTH], INF, expected.dtype)
    second, found_at = best, tl.zeros([K, WIDTH], tl.int32)
    for start in range(0, other.size, WIDTH):
        j = start + lanes
        total = tl.load(other.duals + j) - expected[:, None]
        total += pair_costs(own, other, bidders[:, None], j, DIM, NORM, P)
        if expected.dtype == tl.float32:
            total += tl.load(other.duals + other.length + j)
        second = tl.minimum(second, tl.maximum(best, total))
        found_at = tl.where(total < best, start, found_at)
        best = tl.minimum(best, total)
    least = tl.min(best, 1)
    # A tie goes to the next point after the bidder's own index, so equal bidders spread out.
    ahead = (found_at + lanes - bidders[:, None]) & (other.length - 1)
    nearest = tl.min(tl.where(best == least[:, None], ahead, other.length), 1)
    runner_up = tl.min(tl.where(ahead == nearest[:, None], second, best), 1)
    return least, runner_up, (nearest + bidders) & (other.length - 1)


@triton.jit
def _is_outbid(choice: tl.tensor, offer: tl.tensor) -> tl.tensor:
    """Whether another bidder offers more for the same point, or as much and comes first."""
    seats = tl.arange(0, choice.shape[0])
    ours, theirs = offer[:, None], offer[None, :]
    better = (theirs > ours) | ((theirs == ours) & (seats[None, :] < seats[:, None]))
    return tl.max((better & (choice[None, :] == choice[:, None])).to(tl.int32), 1) > 0


@triton.jit
def _per_bidder(values: tl.tensor) -> tl.tensor:
    """Lay a result of `scan` out as a scalar or for memory, which saves barriers later on."""
    K: tl.constexpr = values.shape[0]
    return tl.sum(values) if K == 1 else tl.gather(values, tl.arange(0, K), 0)


@triton.jit
def bid(
    own: Side,
    other: Side,
    queue: tl.tensor,
    head: tl.tensor,
    tail: tl.tensor,
    cap: tl.tensor,
    tolerance: tl.tensor,
    K: tl.constexpr,
    DIM: tl.constexpr,
    NORM: tl.constexpr,
    P: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Let the first K points of the ring buffer `queue` bid. Returns its new head and tail."""
    seats = head + tl.arange(0, K) if K > 1 else head
    bidders = tl.load(queue + (tl.minimum(seats, tail - 1) & (own.length - 1)))
    expected = (cap - tl.load(own.duals + bidders)).to(tolerance.dtype)
    best, second, choice = scan(
        own, other, tl.broadcast_to(bidders, K), tl.broadcast_to(expected, K), DIM, NORM, P
    )
    best, second, choice = _per_bidder(best), _per_bidder(second), _per_bidder(choice)

    price, profit = load_duals(other, choice), (cap - expected.to(tl.float64)) - best
    # The next bidder would not notice a rise that is under the rounding error of its scan.
    cost = (cap - profit - price).to(best.dtype)
    least_rise = tl.maximum(tolerance, rounding_error(cost) + rounding_error(best))
    bids = (seats < tail) & (profit > least_rise)
    rise = tl.minimum(tl.maximum(second - best, least_rise).to(tl.float64), profit)
    wins = bids
    if K > 1:
        wins &= ~_is_outbid(choice, tl.where(bids, rise.to(best.dtype), -1))

    displaced = tl.load(other.partners + choice, mask=wins, other=-1)
    bids_again = tl.where(wins, displaced, tl.where(bids, bidders, -1))
    queued = (bids_again >= 0).to(tl.int32)
    if K > 1:
        places, queued = tail + tl.cumsum(queued, 0) - 1, tl.sum(queued)
    else:
        places = tail
    tl.debug_barrier()
    store_duals(other, choice, price + rise, wins)
    store_duals(own, bidders, tl.where(wins, profit - rise, 0), wins | ((seats < tail) & ~bids))
    tl.store(other.partners + choice, bidders, mask=wins)
    tl.store(own.partners + bidders, choice, mask=wins)
    tl.store(own.partners + displaced, -1, mask=displaced >= 0)
    tl.store(queue + (places & (own.length - 1)), bids_again, mask=bids_again >= 0)
    tl.debug_barrier()
    return tl.minimum(head + K, tail), tail + queued

"""Running the auction: scaling the costs, laying them out, and reading the results.

Nothing here reads from the device, and the launches depend only on shapes. The kernel never meets a
NaN or `-inf`: such a cost forbids its pair, and such a point stays unmatched.
"""

from typing import NamedTuple

import torch
import triton
from torch import Tensor

from torch_robot.kernels.gpu import launch
from torch_robot.kernels.gpu.auction_bids import BLOCK
from torch_robot.kernels.gpu.auction_phases import auction_kernel

# The least tolerance, as a share of the largest dual. That is near a dual's rounding error.
_RESOLUTION = {torch.float32: 2.0**-44, torch.float64: 2.0**-50}
# A cap above every cost rejects nothing, so it is lowered to this many times their range.
_ROOM = 1.25
_MOST_STEPS = 2**31 - 1


class Auctioned(NamedTuple):
    """A matching for each problem. Its floats are doubles, and its costs are sums over pairs."""

    columns: Tensor  # (B, N): the column of each row, or -1.
    rows: Tensor  # (B, M): the row of each column, or -1.
    f: Tensor  # (B, N): at most the cap, with f[i] + g[j] <= cost[i, j].
    g: Tensor  # (B, M): at most zero.
    gap: Tensor  # (B,): the matching's cost, less the lower bound that f and g prove.
    scale: Tensor  # (B,): the lesser of the kept cost and the whole cost.
    typical: Tensor  # (B,): the same, but lower if it is mostly due to a few huge costs.
    least_tolerance: Tensor  # (B,): a gap of about this much for each row cannot be closed.
    steps: Tensor  # (B,)


class _Scaled(NamedTuple):
    """Costs of about one, so that nothing overflows, in the layout of `auction_bids.Side`."""

    costs: Tensor  # (B, 2, ..., stride)
    caps: Tensor  # (B,)
    unit: Tensor  # (B,): the true size of a cost of one.
    shape: tuple[int, int]  # (N, M)
    stride: int
    side_stride: int


def _padded(size: int) -> int:
    return max(triton.next_power_of_2(size), BLOCK.value)


def _power_of_two(limit: Tensor, dtype: torch.dtype) -> Tensor:
    """The largest under `limit` that `dtype` can hold. Multiplying by it changes no digit."""
    tiny = torch.finfo(dtype).tiny
    return limit.nan_to_num(1).clamp(tiny, 1 / tiny).log2().floor().exp2()


def _run(scaled: _Scaled, is_real: Tensor, gap: float, budget: int, **cost: float) -> Auctioned:
    """`is_real` (B, 2, length) is False for padding, and `cost` holds the kernel's constants."""
    costs, caps, unit, (n, m), *strides = scaled
    batch, length = len(caps), is_real.shape[2]
    duals = costs.new_zeros(batch, 2, 2, length)
    duals[:, :, 0].masked_fill_(~is_real, torch.inf)
    indices = torch.full((batch, 3, length), -1, dtype=torch.int32, device=costs.device)
    slacks, reports = costs.new_zeros(batch, length), caps.new_empty(batch, 5)
    tensors = costs, caps.nan_to_num(0).clamp(-2, 2), duals, indices, slacks, reports
    stopping = float(gap), _RESOLUTION[costs.dtype], min(budget, _MOST_STEPS)
    launch.launch(
        auction_kernel,
        (batch,),
        *tensors,
        n,
        m,
        *strides,
        length,
        *stopping,
        **cost,
        maxnreg=launch.most_registers(),
    )
    partners, sums = indices[:, :2].long(), duals.sum(2, dtype=caps.dtype).nan_to_num_(posinf=0)
    f, g = (caps[:, None] - sums[:, 0, :n]) * unit[:, None], sums[:, 1, :m] * -unit[:, None]
    figures = *(reports[:, :4].T * unit), reports[:, 4]
    return Auctioned(partners[:, 0, :n], partners[:, 1, :m], f, g, *figures)


def between_points(
    x: Tensor, y: Tensor, norm: int, p: float, caps: Tensor, gap: float, budget: int
) -> Auctioned:
    """Shapes: x and y are (B, N, D) for a small D, and `caps` is (B,). No matrix is formed."""
    (batch, n, dim), length = x.shape, _padded(x.shape[1])
    points = x.new_full((batch, 2, dim, length), torch.nan)
    points[:, 0, :, :n], points[:, 1, :, :n] = x.mT, y.mT
    is_real = points.abs().amax(2, keepdim=True) < torch.inf
    highest = points.where(is_real, -torch.inf).amax((1, 3)).double()
    lowest = points.where(is_real, torch.inf).amin((1, 3)).double()
    diameter = _ROOM * (highest - lowest).sum(1)  # It bounds the distances in either norm.
    reach = torch.minimum(caps.double() ** (1 / p), diameter.where(diameter > 0, 1))
    no_overflow = torch.finfo(x.dtype).max / 4 / torch.maximum(highest, -lowest).amax(1)
    factor = _power_of_two(torch.minimum(1 / reach, no_overflow), x.dtype)
    points = points.where(is_real, 0).mul_(factor.to(x.dtype)[:, None, None, None])
    scaled = _Scaled(points, (reach * factor) ** p, factor**-p, (n, n), length, dim * length)
    return _run(scaled, is_real[:, :, 0], gap, budget, DIM=dim, NORM=norm, P=float(p))


def on_matrices(costs: Tensor, caps: Tensor, gap: float, budget: int) -> Auctioned:
    """Shapes: (B, N, M) and (B,). Each side gets a copy of the matrix, with its points as rows."""
    (batch, n, m), side = costs.shape, 16 * triton.cdiv(max(costs.shape[1:]), 16)
    # A scan may run past the end of a row, where the infinite duals of padding hide what it reads.
    flat = costs.new_full((2 * batch * side * side + BLOCK.value,), torch.inf)
    both = flat[: -BLOCK.value].view(batch, 2, side, side)
    own = both[:, 0, :n, :m].copy_(costs).nan_to_num_(torch.inf, torch.inf, torch.inf)
    lowest, highest = own.amin((1, 2)).double(), own.amax((1, 2)).double()
    spread = torch.maximum(highest - lowest, highest.abs() / 1024)
    caps = torch.fmin(caps.double(), lowest + _ROOM * spread.where(spread != 0, 1))
    caps = caps.clamp(max=torch.finfo(costs.dtype).max)
    factor = _power_of_two(1 / torch.maximum(caps.abs(), -lowest), costs.dtype)
    both[:, 1, :m, :n] = own.mul_(factor.to(costs.dtype)[:, None, None]).mT
    places = torch.arange(_padded(side), device=costs.device)
    scaled = _Scaled(flat, caps * factor, 1 / factor, (n, m), side, side * side)
    return _run(
        scaled, torch.stack([places < n, places < m])[None], gap, budget, DIM=0, NORM=2, P=1.0
    )

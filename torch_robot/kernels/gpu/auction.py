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
_ALIGNED = 16  # Triton reads several costs at once if their rows start at multiples of this.


class Auctioned(NamedTuple):
    """A matching for each problem. Its floats are doubles, and its costs are sums over pairs."""

    columns: Tensor  # (B, N): the column of each row, or -1.
    rows: Tensor  # (B, M): the row of each column, or -1.
    f: Tensor  # (B, N): at most the cap, with f[i] + g[j] <= cost[i, j].
    g: Tensor  # (B, M): at most zero.
    gap: Tensor  # (B,): the matching's cost, less the lower bound that f and g prove.
    scale: Tensor  # (B,): the lesser of the kept cost and the whole cost.
    typical: Tensor  # Like `scale`, but lower if that is mostly due to a few huge costs.
    least_tolerance: Tensor  # (B,): a gap of about this much for each row cannot be closed.
    steps: Tensor  # (B,)


class _Scaled(NamedTuple):
    """Costs of about one, so that nothing overflows, in the layout of `auction_bids.Side`."""

    costs: Tensor  # For each problem, the costs of its rows and then those of its columns.
    caps: Tensor  # (B,)
    unit: Tensor  # (B,): the true size of a cost of one.
    shape: tuple[int, int]  # (N, M)
    strides: tuple[int, int]  # The strides within the costs of each side.
    sizes: tuple[int, int]  # The number of entries in the costs of each side.


def _padded(size: int) -> int:
    return max(triton.next_power_of_2(size), _ALIGNED)


def _power_of_two(limit: Tensor, dtype: torch.dtype) -> Tensor:
    """The largest power of two under `limit` that `dtype` can hold.

    Multiplying by it changes no digit.
    """
    tiny = torch.finfo(dtype).tiny
    return limit.nan_to_num(1).clamp(tiny, 1 / tiny).log2().floor().exp2()


def _run(scaled: _Scaled, is_real: Tensor, gap: float, budget: int, **cost: float) -> Auctioned:
    """Launch the kernel and read its results.

    `is_real` (B, 2, length) is False for padding, and `cost` holds the kernel's constants.
    """
    costs, caps, unit, (n, m), strides, sizes = scaled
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
        *sizes,
        length,
        *stopping,
        **cost,
        **launch.options(),
    )
    used = max(n, m)
    partners = indices[:, :2, :used].long()
    sums = duals[..., :used].sum(2, dtype=caps.dtype).nan_to_num_(posinf=0)
    f, g = (caps[:, None] - sums[:, 0, :n]) * unit[:, None], sums[:, 1, :m] * -unit[:, None]
    figures = *(reports[:, :4].T * unit), reports[:, 4]
    return Auctioned(partners[:, 0, :n], partners[:, 1, :m], f, g, *figures)


def between_points(
    x: Tensor, y: Tensor, norm: int, p: float, caps: Tensor, gap: float, budget: int
) -> Auctioned:
    """Run the auction between x and y (B, N, D) for a small D, under `caps` (B,).

    No matrix is formed.
    """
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
    points.masked_fill_(~is_real, 0).mul_(factor.to(x.dtype)[:, None, None, None])
    layout = (n, n), (length, length), (dim * length, dim * length)
    scaled = _Scaled(points, (reach * factor) ** p, factor**-p, *layout)
    return _run(scaled, is_real[:, :, 0], gap, budget, DIM=dim, NORM=norm, P=float(p))


def on_matrices(costs: Tensor, caps: Tensor, gap: float, budget: int) -> Auctioned:
    """Run the auction on `costs` (B, N, M) under `caps` (B,).

    Each side gets a copy of the matrix, with its points as rows.
    """
    batch, n, m = costs.shape
    strides = _ALIGNED * triton.cdiv(m, _ALIGNED), _ALIGNED * triton.cdiv(n, _ALIGNED)
    sizes = n * strides[0], m * strides[1]
    # A scan may run past the end of a row, where the infinite duals of padding hide what it reads.
    flat = costs.new_full((batch * sum(sizes) + BLOCK.value,), torch.inf)
    by_row, by_column = flat[: -BLOCK.value].view(batch, -1).split(sizes, 1)
    own = by_row.view(batch, n, -1)[..., :m]
    own.copy_(costs).nan_to_num_(torch.inf, torch.inf, torch.inf)
    lowest, highest = own.amin((1, 2)).double(), own.amax((1, 2)).double()
    spread = torch.maximum(highest - lowest, highest.abs() / 1024)
    caps = torch.fmin(caps.double(), lowest + _ROOM * spread.where(spread != 0, 1))
    caps = caps.clamp(max=torch.finfo(costs.dtype).max)
    factor = _power_of_two(1 / torch.maximum(caps.abs(), -lowest), costs.dtype)
    own.mul_(factor.to(costs.dtype)[:, None, None])
    by_column.view(batch, m, -1)[..., :n] = own.mT
    places = torch.arange(_padded(max(n, m)), device=costs.device)
    scaled = _Scaled(flat, caps * factor, 1 / factor, (n, m), strides, sizes)
    is_real = torch.stack([places < n, places < m])[None]
    return _run(scaled, is_real, gap, budget, DIM=0, NORM=2, P=1.0)

"""Anderson acceleration of a batch of fixed-point iterations, with no read from the device."""

import torch
from torch import Tensor

from torch_robot.kernels.cpu.sinkhorn.schedule import DAMPING, MEMORY


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply tiny matrices without BLAS, which would leave a CPU's threads spinning."""
    return (left[..., None] * right[:, None]).sum(2) if left.is_cpu else left @ right


def _eliminated(gram: Tensor, right: Tensor) -> Tensor:
    """Solve positive definite systems by Gauss-Jordan elimination, which a CUDA graph can hold.

    Some of the libraries behind `torch.linalg.solve` synchronise.
    """
    rows = torch.cat([gram, right[..., None]], 2)
    for k in range(MEMORY):
        pivot_row = rows[:, k, None] / rows[:, k, None, k, None]
        rows = torch.addcmul(rows, rows[:, :, k, None], pivot_row, value=-1)
        rows[:, k, None] = pivot_row
    return rows[..., -1]


class Anderson:
    """Extrapolates from the last steps of an iteration, in the norm weighted by `weights`.

    It is told `stride` plain steps at a time, which must divide `MEMORY`. They span the same space
    as if each had been extrapolated, so little is lost by that.
    """

    def __init__(self, weights: Tensor, stride: int, may_wait: bool = True) -> None:
        self._may_wait = may_wait
        self._scale, self._stride, self._slot = weights.sqrt()[:, None], stride, 0
        # For each remembered step, the change in the residual and the change in the image.
        self._changes = weights.new_zeros(2, len(weights), MEMORY, weights.shape[1])
        self._gram = weights.new_zeros(len(weights), MEMORY, MEMORY)
        self._last = weights.new_zeros(2, len(weights), 1, weights.shape[1])
        self._identity = torch.eye(MEMORY, dtype=weights.dtype, device=weights.device)
        self._damping = 1 + DAMPING * self._identity
        self._live = torch.zeros_like(self._gram[:, 0], dtype=torch.bool)
        self._known = self._live[:, :1].clone()

    def extrapolate(self, path: Tensor, forget: Tensor) -> Tensor:
        """The next point (B, M) after the iterates `path` (B, stride + 1, M).

        Problems marked in `forget` (B, 1) start afresh after it.
        """
        new = slice(self._slot, self._slot + self._stride)
        latest = torch.stack([path.diff(dim=1).mul_(self._scale), path[:, 1:]])
        self._changes[:, :, new] = latest.diff(dim=2, prepend=self._last)
        self._live[:, new], self._live[:, new.start] = True, self._known[:, 0]
        self._last, self._known, self._slot = latest[:, :, -1:], ~forget, new.stop % MEMORY
        live, (residuals, images) = self._live.logical_and_(self._known), self._changes
        overlaps = _product(residuals[:, new], residuals.mT)
        self._gram[:, new], self._gram[:, :, new] = overlaps, overlaps.mT
        both = live[:, None] & live[..., None]
        gram = torch.where(both, self._gram * self._damping, self._identity)
        right = _product(self._last[0], residuals.mT)[:, 0] * live
        mix = torch.linalg.solve_ex(gram, right)[0] if self._may_wait else _eliminated(gram, right)
        return path[:, -1] - _product(mix.nan_to_num(0, 0, 0)[:, None], images)[:, 0]

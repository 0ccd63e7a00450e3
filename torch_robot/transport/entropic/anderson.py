"""Anderson acceleration of a batch of fixed-point iterations, with no read from the device."""

import torch
from torch import Tensor

_MEMORY = 10
_DAMPING = 1e-6


class Anderson:
    """Extrapolates from the last steps of `point -> image`, in the norm weighted by `weights`."""

    def __init__(self, weights: Tensor) -> None:
        self._scale = weights.sqrt()
        # For each remembered step, the change in the residual and the change in the image.
        self._changes = weights.new_zeros(2, len(weights), _MEMORY, weights.shape[1])
        self._gram = weights.new_zeros(len(weights), _MEMORY, _MEMORY)
        self._last = weights.new_zeros(2, *weights.shape)
        self._identity = torch.eye(_MEMORY, dtype=weights.dtype, device=weights.device)
        self._known = torch.zeros_like(weights[:, :1], dtype=torch.bool)
        self._live = torch.zeros_like(self._gram[:, 0], dtype=torch.bool)
        self._slot = 0

    def extrapolate(self, point: Tensor, image: Tensor, forget: Tensor) -> Tensor:
        """The next point (B, M). Problems marked in `forget` (B, 1) start afresh after it."""
        latest, slot = torch.stack([(image - point) * self._scale, image]), self._slot
        self._changes[:, :, slot], self._live[:, slot] = latest - self._last, self._known[:, 0]
        self._last, self._known, self._slot = latest, ~forget, (slot + 1) % _MEMORY
        live, (residuals, images) = self._live.logical_and_(self._known), self._changes
        # Not matrix products: these are tiny, and BLAS would wake threads that then spin.
        self._gram[:, slot] = self._gram[:, :, slot] = (residuals * residuals[:, slot, None]).sum(2)
        gram = self._gram * (1 + _DAMPING * self._identity)
        gram = torch.where(live[:, None] & live[..., None], gram, self._identity)
        mix = torch.linalg.solve_ex(gram, (residuals * latest[0, :, None]).sum(2) * live).result
        return image - (mix.nan_to_num(0, 0, 0)[..., None] * images).sum(1)

"""The figures of each step, which stay on the device until they are needed."""

import math

import torch
from torch import Tensor

NAMES = ("critic_loss", "generator_loss", "rejected", "lam")
# Reading synchronises the device, so it is done once in this many steps.
_MOST_UNREAD = 50


def diverged(what: str, step: int) -> FloatingPointError:
    return FloatingPointError(
        f"{what} at step {step}. Any checkpoint is from before that and is intact. "
        "Look for NaN in the data, lower the learning rate, or use precision='float32'."
    )


class History:
    def __init__(self, series: dict[str, list[float]] | None = None) -> None:
        self._series = {name: [] for name in NAMES} if series is None else series
        self._unread: list[Tensor] = []
        self._lams: list[float] = []
        self._sound: Tensor | None = None

    def __len__(self) -> int:
        return len(self._series["lam"]) + len(self._unread)

    def latest(self) -> dict[str, str]:
        """For a progress bar: the last figures that were read."""
        if not self._series["lam"]:
            return {}
        lam, rejected = self._series["lam"][-1], self._series["rejected"][-1]
        return ({} if math.isnan(lam) else {"lam": f"{lam:.3g}"}) | {"rejected": f"{rejected:.0%}"}

    def add(self, critic: list[Tensor], generator: Tensor, rejected: Tensor, lam: float) -> Tensor:
        """Record a step. Returns whether all losses since the last reading were finite."""
        if rejected.device != generator.device:  # A constant, which needs no copy.
            rejected = generator.new_full((), rejected.item())
        finite = sum(critic, generator).isfinite()
        all_finite = self._sound = finite if self._sound is None else self._sound & finite
        last = critic[-1] if critic else generator.new_full((), math.nan)
        self._unread.append(
            torch.stack([t.to(generator) for t in (last, generator, rejected, all_finite)])
        )
        self._lams.append(lam)
        if generator.is_cpu or len(self._unread) >= _MOST_UNREAD:
            self.read()
        return all_finite

    def read(self) -> dict[str, list[float]]:
        """Fetch the unread figures, and return the series.

        If a loss was not finite, the series end before it, and this raises once.
        """
        rows = torch.stack(self._unread).tolist() if self._unread else []
        lams, self._unread, self._lams, self._sound = self._lams, [], [], None
        for (*figures, all_finite), lam in zip(rows, lams, strict=True):
            if not all_finite:
                raise diverged("The loss is not finite", len(self) + 1)
            for name, value in zip(NAMES, (*figures, lam), strict=True):
                self._series[name].append(value)
        return self._series

"""Scores for torchmetrics. This module needs the `metrics` extra, and is imported by its name."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_robot import _checks, _robust
from torch_robot.nn.features import frozen
from torch_robot.stats import Divergence, divergence
from torch_robot.stats.pairs import Features, features_of

if TYPE_CHECKING:
    from torchmetrics import Metric
else:
    Metric = _checks.require("torchmetrics", "metrics").Metric

__all__ = ["RobustDivergence"]


class RobustDivergence(Metric):
    """`stats.divergence` as a metric, which collects its samples over batches and over ranks.

    Args:
        features: A function or a module from a batch of samples to features (B, K), which are kept
            in place of the samples. A module runs in eval mode, and stays out of the state dict.
            Default: None.
        lam, batch_size, splits, seed: As in `stats.divergence`. Default: as there.
        reset_real_features: Whether `reset` forgets the real samples too. Default: True.
        options: What any `torchmetrics.Metric` takes, such as `compute_on_cpu`.

    Attributes:
        result: The whole `Divergence` from the last `compute`, with its standard error, or None.

    Example:
        >>> metric = RobustDivergence()
        >>> for _ in range(4):
        ...     metric.update(torch.randn(50, 3), real=True)
        ...     metric.update(torch.randn(50, 3) + 2, real=False)
        >>> round(metric.compute().item())
        3
    """

    higher_is_better, is_differentiable, full_state_update = False, False, False
    # The rows are stored flat, so that those of a rank without any can be gathered with the others.
    real_rows: Any
    fake_rows: Any
    width: Tensor

    def __init__(
        self,
        features: Features | None = None,
        *,
        lam: float | None = None,
        batch_size: int = 256,
        splits: int = 8,
        seed: int = 0,
        reset_real_features: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        # This bypasses the registry of submodules.
        self.__dict__["features"] = None if features is None else frozen(features)
        self.lam = None if lam is None else _checks.positive("lam", lam, infinite=True)
        self.batch_size = _checks.count("batch_size", batch_size, least=4)
        self.splits, self.seed = (
            _checks.count("splits", splits),
            _checks.count("seed", seed, least=0),
        )
        self.reset_real_features = _checks.flag("reset_real_features", reset_real_features)
        self.result: Divergence | None = None
        self.add_state("real_rows", [], dist_reduce_fx="cat")
        self.add_state("fake_rows", [], dist_reduce_fx="cat")
        self.add_state("width", torch.tensor(0), dist_reduce_fx="max")

    def update(self, batch: Any, real: bool = True) -> None:
        """Add a `batch` (B, ...) of samples, which are `real` or else generated."""
        rows = self.real_rows if _checks.flag("real", real) else self.fake_rows
        if not len(batch):
            return
        points = _robust.checked_sample("batch", batch, device=self.device)
        if (features := self.__dict__["features"]) is not None:
            with torch.no_grad():
                points = features_of(points, features)
        if (width := points[0].numel()) != (int(self.width) or width):
            raise ValueError(
                f"batch has {width} numbers a sample, and earlier ones had {int(self.width)}. "
                "Call reset() before changing their shape."
            )
        self.width = torch.full_like(self.width, width)
        rows.append(points.flatten().to(self.device, copy=True))

    def forward(self, batch: Any, real: bool = True) -> None:
        """Add a `batch` that is `real` or not, as `update` does. One batch alone has no score."""
        self.update(batch, real)

    def _points(self, name: str, rows: list[Tensor] | Tensor) -> Tensor:
        if not len(rows):
            raise ValueError(
                f"There are no {name} samples. Call update(batch, real={name == 'real'})."
            )
        return (rows if isinstance(rows, Tensor) else torch.cat(rows)).view(-1, int(self.width))

    def compute(self) -> Tensor:
        """The score of all the generated samples against all the real ones, as a scalar."""
        fake, real = self._points("generated", self.fake_rows), self._points("real", self.real_rows)
        self.result = divergence(
            fake, real, self.lam, batch_size=self.batch_size, splits=self.splits, seed=self.seed
        )
        return torch.tensor(self.result.value, dtype=fake.dtype, device=self.device)

    def reset(self) -> None:
        """Forget the generated samples, and the real ones unless those are to be kept."""
        kept = [] if self.reset_real_features else list(self.real_rows)
        width = self.width.clone()
        super().reset()
        if kept:
            self.real_rows, self.width = kept, width

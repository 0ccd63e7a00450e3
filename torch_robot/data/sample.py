"""The record that every data set comes in."""

from dataclasses import dataclass

from torch import Tensor

from torch_robot._repr import Brief


@dataclass(frozen=True, repr=False)
class Sample(Brief):
    """`points` (N, ...), a mask `is_outlier` (N,), and `targets` (N,) where the set has labels."""

    points: Tensor
    is_outlier: Tensor
    targets: Tensor | None = None

    @property
    def clean(self) -> Tensor:
        """The points that are not outliers."""
        return self.points[~self.is_outlier]

"""The record that every data set comes in."""

from dataclasses import dataclass

from torch import Tensor

from torch_robot._repr import Brief


@dataclass(frozen=True, repr=False)
class Sample(Brief):
    """A data set whose outliers are known.

    Attributes:
        points: The samples (N, ...).
        is_outlier: Booleans (N,).
        targets: The labels (N,), or None if the set has none.
    """

    points: Tensor
    is_outlier: Tensor
    targets: Tensor | None = None

    @property
    def clean(self) -> Tensor:
        """The points that are not outliers."""
        return self.points[~self.is_outlier]

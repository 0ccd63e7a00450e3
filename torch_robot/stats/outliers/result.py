"""The result of `find_outliers`."""

from dataclasses import dataclass

from torch import Tensor

from torch_robot._repr import Brief


@dataclass(frozen=True, repr=False)
class Outliers(Brief):
    """The result of `find_outliers`.

    Attributes:
        flags: Booleans (N,), which are true for the outliers.
        scores: Numbers (N,) from 0 to 1, which are higher for more outlying points.
        lam: Half the cap that was used.
        converged: Whether every solve converged.
        p_values: With `false_alarms`, a p-value (N,) for each point. Otherwise None.
    """

    flags: Tensor
    scores: Tensor
    lam: float
    converged: bool
    p_values: Tensor | None = None

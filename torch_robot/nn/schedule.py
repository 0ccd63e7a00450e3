"""Annealing of lam."""

from dataclasses import dataclass

from torch_robot import _checks


@dataclass(frozen=True)
class LambdaSchedule:
    """Anneal lam geometrically, and then hold it.

        schedule(step) = start * (end / start) ** min(step / steps, 1)

    Beyond the cap there is no gradient, so start with a cap that covers the bulk of the data.
    Anneal early, even in a long run, because a model that has learnt the outliers keeps them.

    Args:
        start: The value at step zero.
        end: The final value.
        steps: The number of steps from one to the other.

    Example:
        >>> schedule = LambdaSchedule(start=4, end=1, steps=100)
        >>> schedule(0), schedule(50), schedule(1000)  # In a loop: loss.lam = schedule(step)
        (4.0, 2.0, 1.0)
    """

    start: float
    end: float
    steps: int

    def __post_init__(self) -> None:
        _checks.positive("start", self.start)
        _checks.positive("end", self.end)
        _checks.count("steps", self.steps, least=0)

    def __call__(self, step: int) -> float:
        if _checks.count("step", step, least=0) >= self.steps:
            return float(self.end)
        return float(self.start * (self.end / self.start) ** (step / self.steps))

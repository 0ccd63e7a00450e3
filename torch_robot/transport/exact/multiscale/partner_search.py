"""What the shortlist solver asks of a search."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry.best import Best, blank_best
from torch_robot.transport.problem import Problem

# The rows' partners, some row potentials, and a call for the columns' partners under those.
Both = tuple[Best, Array, Callable[[], Best]]
_FAR = 1e300


class Search(ABC):
    """A search for one problem. Partners are listed only if they cost less than the cap.

    A point's first value is at most its least `capped cost - potential`, so it is a feasible
    potential for that point.
    """

    # Whether a search costs much more than solving on what it finds.
    is_slow = True

    def __init__(self, problem: Problem, cap: float) -> None:
        self.problem, self.cap = problem, cap

    def partners(self, nearly_done: bool) -> int:
        """How many partners to list for each point."""
        return 24 if self.is_slow else 8

    def _limit(self, potential: Array) -> float:
        """The value of rejection, which a partner has to beat."""
        return min(self.cap - potential.max(), _FAR)

    def _blank(self, size: int, count: int, potential: Array) -> Best:
        return blank_best(size, min(count, len(potential)), self._limit(potential))

    @abstractmethod
    def of_rows(self, g: Array, count: int, slack: float = 0.0) -> Best:
        """Find each row's `count` best partners.

        Those that would gain less than `slack` on the listed ones may be passed over.
        """

    @abstractmethod
    def of_both(self, f: Array, g: Array, count: int, slack: float) -> Both:
        """Search for both sides.

        The columns search under the rows' new potentials if that takes two passes anyway, and
        otherwise under `f`.
        """

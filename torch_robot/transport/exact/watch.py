"""Running exact kernels on threads, with a progress bar, Ctrl-C and a limit on their work."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from torch_robot._progress import progress_bar
from torch_robot._types import Array
from torch_robot.kernels.cpu.support.threads import Task, spread
from torch_robot.transport.exact.plans import UNLIMITED, Plans

# Work, in elementary operations, from which a solve may last long enough to want Ctrl-C.
_LONG_WORK = 2e7


class Watch:
    """Runs tasks over the problems of `plans`, whose steps they must count."""

    def __init__(self, plans: Plans, show: Callable[..., None]) -> None:
        self._plans, self._show, self.budget = plans, show, plans.budget[0]
        self._figures: dict[str, Any] = {}

    @classmethod
    @contextlib.contextmanager
    def over(cls, plans: Plans, progress: bool) -> Iterator["Watch"]:
        with progress_bar(progress, desc="exact", unit=" steps", unit_scale=True) as show:
            yield cls(plans, show)

    def note(self, **figures: Any) -> None:
        """Update the bar, and show `figures` on it from now on."""
        self._figures |= figures
        self._show(int(self._plans.steps.sum()), **self._figures)

    @property
    def work(self) -> int:
        return int(self._plans.work.sum())

    def run(self, task: Task, work: float) -> None:
        plans = self._plans
        watch = self.note if work >= _LONG_WORK else None
        spread(task, len(plans.quanta), work, watch=watch, cancel=lambda: plans.step_limit.fill(-1))
        plans.check_steps()

    def at_most(self, work: float) -> contextlib.AbstractContextManager[Array]:
        return limited(self._plans, work)


@contextlib.contextmanager
def limited(plans: Plans, work: float) -> Iterator[Array]:
    """Allow each problem only so much more `work`.

    It yields flags (B,), which afterwards mark the problems that were stopped.
    """
    stopped, outer = np.zeros(len(plans.quanta), bool), plans.work_limit.copy()
    np.minimum(outer, plans.work + int(min(work, UNLIMITED / 2)), out=plans.work_limit)
    yield stopped
    stopped[:], plans.work_limit[:] = plans.work > plans.work_limit, outer


def run_watched(task: Task, plans: Plans, work: float, progress: bool) -> None:
    """Run a solve that is a single `task` under a `Watch`."""
    if work < _LONG_WORK:
        spread(task, len(plans.quanta), work)
        return
    with Watch.over(plans, progress) as watch:
        watch.run(task, work)

"""Running exact kernels on threads, with a progress bar and Ctrl-C for the long ones."""

from torch_robot._progress import progress_bar
from torch_robot.kernels.cpu.threads import Task, spread
from torch_robot.transport.exact.plans import Plans

# Work, in elementary operations, from which a solve may last long enough to want Ctrl-C.
_LONG_WORK = 2e7


def run_watched(task: Task, plans: Plans, work: float, progress: bool) -> None:
    """Spread `task` over the problems of `plans`, whose steps it must count."""
    if work < _LONG_WORK:
        spread(task, len(plans.units), work)
        return
    with progress_bar(progress, desc="exact", unit=" steps", unit_scale=True) as show:
        spread(
            task,
            len(plans.units),
            work,
            watch=lambda: show(int(plans.steps.sum())),
            cancel=lambda: plans.step_limit.fill(0),
        )

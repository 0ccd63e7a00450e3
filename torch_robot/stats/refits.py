"""Fitting a model again to many samples that are like its data, each in a few evaluations.

Each minimum lies within a few standard errors of the estimate, so one short descent usually finds
it. The first few descents are checked by a whole search, and a surer method takes over if they
stopped short.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot.stats.estimators import Estimate
from torch_robot.stats.models import Model
from torch_robot.stats.search import Search

# A refit simulates up to this many points for each point of the data. More would lower the
# standard error by under 5%.
_SIMULATED_PER_POINT = 10
_CHECKED = 4
_SHORTFALL = 0.25  # A descent stopped short if the whole search adds this share to its gain.


class Refits:
    """Refits of one `estimate`. `sample(k)` gives the model and the data (N, D) of refit k."""

    def __init__(self, estimate: Estimate, sample: Callable[[int], tuple[Model, Tensor]]) -> None:
        self._task, self._start, self._sample = estimate._task, estimate.theta, sample
        self._steps = self._search(0).sampling_steps()
        self.count = self.failures = 0
        methods = [True, False] if self._search(0).differentiable else [False]
        self._gradient = next(filter(self._suffices, methods), None)

    def _search(self, k: int) -> Search:
        return self._task.search(self._start, *self._sample(k))

    def _suffices(self, gradient: bool) -> bool:
        gained = missed = 0.0
        for search in map(self._search, range(_CHECKED)):
            search.begin(self._task.lam)
            first = search.value
            search.polish(self._steps, gradient)
            gained, reached = gained + first - search.value, search.value
            search.settle()
            missed += reached - search.value
        return missed <= _SHORTFALL * gained

    def _descend(self, search: Search) -> bool:
        if self._gradient is None:
            return search.settle()
        return search.polish(self._steps, self._gradient)

    def __call__(self, k: int) -> Tensor:
        """The parameters that fit sample k."""
        search = self._search(k)
        search.begin(self._task.lam)
        converged = self._descend(search)
        if search.restore_signs():
            converged = self._descend(search)
        self.note(converged)
        return torch.from_numpy(search.theta).to(self._start).view_as(self._start)

    def note(self, converged: bool) -> None:
        self.count, self.failures = self.count + 1, self.failures + (not converged)

    def warn_of_failures(self) -> None:
        if self.failures:
            _checks.warn(
                f"{self.failures} of {self.count} refits did not converge. Raise max_evaluations "
                "or lam.",
                _checks.ConvergenceWarning,
            )


def enough_replications(size: int, m: int) -> int:
    """How many simulations of `m` points a refit to `size` points needs at most."""
    return max(math.ceil(_SIMULATED_PER_POINT * size / m), 2)


def checked_estimate(estimate: object) -> Estimate:
    if not isinstance(estimate, Estimate):
        raise TypeError(f"estimate must be a result of merwe or mrwe; got {estimate!r}.")
    return estimate

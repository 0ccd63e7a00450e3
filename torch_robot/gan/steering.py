"""Steering lam by the share of the data that a critic sets aside.

A trained critic spans only a part of the true distances, and a smaller part the more dimensions
there are. So a bound that suits the distances may never bind. How often it binds can be seen.
"""

import math

from torch_robot.gan.trainer import Trainer
from torch_robot.nn import LambdaSchedule

# lam changes once in this many steps, since reading the history synchronises the device.
_STRIDE = 10
# The change in log(lam) for each step and unit of excess in the rejected share.
_GAIN = 0.05
# lam stays above this share of the schedule's end.
_FLOOR = 1 / 16


class Steering:
    """A schedule that keeps lam under `ceiling`, and lowers it until `share` is rejected.

    Its state is the trainer's history, so a run that is resumed goes on alike.
    """

    def __init__(self, ceiling: LambdaSchedule, share: float, trainer: Trainer) -> None:
        self._ceiling, self._share, self._trainer = ceiling, share, trainer
        self._step, self._lam = -1, math.inf

    def _steered(self, since: int) -> float:
        """lam for the stride that starts at step `since`."""
        if since == 0:
            return math.inf
        history = self._trainer.history
        excess = sum(history["rejected"][since - _STRIDE : since]) - _STRIDE * self._share
        return max(history["lam"][since - 1] * math.exp(_GAIN * excess), _FLOOR * self._ceiling.end)

    def __call__(self, step: int) -> float:
        if step % _STRIDE == 0 or step != self._step + 1:
            self._lam = self._steered(step - step % _STRIDE)
        self._step = step
        return min(self._lam, self._ceiling(step))

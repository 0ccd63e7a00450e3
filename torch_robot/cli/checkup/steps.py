"""Training steps of the losses: as users call them, and replayed from a CUDA graph."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_robot as tr
from torch_robot._devices import made_current
from torch_robot.cli.checkup import measuring

_NO_WAITS = {"backend": "triton", "validate": False}
_ENTROPIC = partial(tr.RobustWassersteinLoss, solver="sinkhorn")
Call = Callable[[], tuple[Tensor, Tensor]]


def _matching_layer(lam: float) -> Callable[[Tensor, Tensor], Tensor]:
    layer = tr.nn.RobustMatching(lam, eps=0.05)
    return lambda x, y: layer(torch.cdist(x, y)).square().sum()


class Step(NamedTuple):
    """A loss and its backward pass, between two clouds of `shape`."""

    name: str
    shape: tuple[int, ...]
    loss: Callable[..., Callable[[Tensor, Tensor], Tensor]] = tr.RobustWassersteinLoss
    captured: dict[str, Any] | None = _NO_WAITS  # The options that a CUDA graph needs, if any do.

    def __str__(self) -> str:
        return f"{self.name}, {' x '.join(map(str, self.shape))}"

    def _call(self, x: Tensor, options: dict[str, Any]) -> Call:
        loss, y = self.loss(1.0, **options), measuring.points(self.shape, 1).to(x.device)
        return lambda: measuring.with_gradient(lambda x: loss(x, y), x)

    def seconds(self, device: torch.device, **options: Any) -> float:
        x = measuring.points(self.shape, 0).to(device)
        return measuring.median_seconds(self._call(x, options), device)

    def _replayed(self, device: torch.device) -> tuple[measuring.Verdict, float]:
        assert self.captured is not None
        cuda, x = torch.get_device_module(device), measuring.points(self.shape, 2).to(device)
        call, new = self._call(x, self.captured), x.clone()
        with made_current(device):
            expected, graph = call(), cuda.CUDAGraph()
            x.copy_(measuring.points(self.shape, 0))
            with cuda.graph(graph):
                found = call()
            x.copy_(new)
            seconds = measuring.median_seconds(graph.replay, device)
        return measuring.verdict_on(measuring.relative_error(found, expected)), seconds

    def in_a_graph(self, device: torch.device) -> tuple[measuring.Verdict, float | None]:
        """Whether a replay on new points agrees with a call on them, and its seconds."""
        try:
            return self._replayed(device)
        except Exception as error:  # Whatever it is, the other steps are still of use.
            return measuring.failure(error), None


STEPS = [
    Step("exact", (256, 2)),
    Step("exact", (64, 128, 2)),
    Step("exact", (1024, 784)),
    Step("exact", (4096, 784)),
    Step("Sinkhorn", (64, 128, 2), partial(_ENTROPIC, eps=0.05), _NO_WAITS | {"max_iter": 100}),
    Step("Sinkhorn", (2048, 3), _ENTROPIC, _NO_WAITS | {"max_iter": 100}),
    Step("minibatch", (256, 784), tr.nn.MinibatchRobustLoss),
    Step("sliced", (1024, 64), tr.nn.SlicedRobustLoss, None),
    Step("matching layer", (256, 64), _matching_layer, None),
]

"""One player's update: its loss, backward pass and optimiser step."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

PRECISIONS = {"float32": None, "bfloat16": torch.bfloat16, "float16": torch.float16}


def default_optimizer(parameters: list[nn.Parameter], lr: float = 5e-4) -> Optimizer | None:
    return torch.optim.Adam(parameters, lr, betas=(0.5, 0.9), fused=True) if parameters else None


class _Holder(nn.Module):
    """Shows DDP a whole loss as one forward pass, however often it calls the networks."""

    def __init__(self, parameters: list[nn.Parameter]) -> None:
        super().__init__()
        self.held = nn.ParameterList(parameters)

    def forward(self, loss: Callable[[], Tensor]) -> Tensor:
        return loss()


class Phase:
    _ddp: DistributedDataParallel | None = None

    def __init__(
        self, optimizer: Optimizer, device: torch.device, precision: torch.dtype | None, ranks: int
    ) -> None:
        groups = optimizer.param_groups
        self.parameters = [p for group in groups for p in group["params"] if p.requires_grad]
        self._optimizer, self._device, self._precision = optimizer, device, precision
        self._scaler = torch.amp.GradScaler(device.type, enabled=precision == torch.float16)
        if ranks > 1:
            holder = _Holder(self.parameters)
            self._ddp = DistributedDataParallel(holder, find_unused_parameters=True)

    def update(self, loss: Callable[[], Tensor]) -> Tensor:
        for parameter in self.parameters:
            parameter.grad = None
        with torch.autocast(self._device.type, self._precision, self._precision is not None):
            value = loss() if self._ddp is None else self._ddp(loss)
        self._scaler.scale(value).backward(inputs=self.parameters)
        self._scaler.step(self._optimizer)
        self._scaler.update()
        return value.detach()

    @property
    def precision(self) -> str:
        return next(name for name, dtype in PRECISIONS.items() if dtype == self._precision)

    def parts(self) -> tuple[Optimizer, str, dict[str, Any]]:
        """What to pickle. DDP is left out, since a process group does not outlive its process."""
        return self._optimizer, self.precision, self._scaler.state_dict()

    @classmethod
    def from_parts(
        cls, parts: tuple[Optimizer, str, dict[str, Any]], device: torch.device
    ) -> "Phase":
        optimizer, precision, scaler = parts
        phase = cls(optimizer, device, PRECISIONS[precision], ranks=1)
        if scaler:
            phase._scaler.load_state_dict(scaler)
        return phase

    def state_dict(self) -> dict[str, Any]:
        return {"optimizer": self._optimizer.state_dict(), "scaler": self._scaler.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._optimizer.load_state_dict(state["optimizer"])
        if state["scaler"]:
            self._scaler.load_state_dict(state["scaler"])

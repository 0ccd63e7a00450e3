"""Laying a batch out for the kernels, and launching them. Nothing here reads from the device."""

from typing import NamedTuple

import torch
import triton
from torch import Tensor

from torch_robot.kernels.cpu.sinkhorn import entries, schedule
from torch_robot.kernels.gpu import launch
from torch_robot.kernels.gpu.cost_blocks import COLUMNS, ROWS
from torch_robot.kernels.gpu.sinkhorn import loop
from torch_robot.kernels.gpu.sinkhorn.costs import costs_kernel
from torch_robot.kernels.gpu.sinkhorn.plans import gradients_kernel, masses_kernel

# The loop has at most this many warps. With more, a thread would have too few registers.
_MOST_WARPS = 8
# One program takes this many axes of a gradient, or this many pairs of a plan.
_AXES, _PAIRS = 8, 1024


def _step(tensor: Tensor | None) -> int:
    """How far apart the problems lie: zero if they share the tensor, and -1 if there is none."""
    if tensor is None:
        return -1
    return 0 if len(tensor) == 1 else tensor.shape[1:].numel()


def _length(n: int, m: int) -> int:
    """The length of the loop's vectors. It is compiled once for each."""
    return max(triton.next_power_of_2(max(n, m)), 32)


class Inputs(NamedTuple):
    """Contiguous tensors of one type. Without `y`, `x` holds the matrices of costs."""

    shape: tuple[int, int, int]
    x: Tensor
    y: Tensor | None
    a: Tensor | None
    b: Tensor | None
    norm: int
    p: float


class Settings(NamedTuple):
    tol: float
    max_iter: int
    is_penalised: bool
    is_symmetric: bool
    may_decline: bool  # Whether to solve nothing if the type plainly has too few digits.


class Batch:
    """A batch that is solved when it is constructed.

    `terms` are the first entries of the records, as numbers or (B,).
    """

    def __init__(
        self, given: Inputs, terms: list[float | Tensor], start: Tensor | None, settings: Settings
    ) -> None:
        (batch, n, m), x, y, *weights = given[:5]
        self._given, self._length = given, _length(n, m)
        self._metric = {"NORM": given.norm, "P": float(given.p), "ROWS": ROWS}
        self._costs, self.values = x.new_empty(batch, 2, n * m), x.new_empty(batch)
        self.exponents = x.new_empty(batch, 3, self._length)
        self.potentials = x.new_empty(batch, 3, self._length, dtype=torch.float64)
        self.records = self.potentials.new_empty(batch, entries.SIZE)
        # A tensor that is missing is never read, so any other can stand in for it.
        y, a, b = (x if tensor is None else tensor for tensor in (y, *weights))
        steps, dim = [_step(side) for side in weights], 0 if given.y is None else x.shape[2]
        launch.launch(
            costs_kernel,
            (batch * triton.cdiv(n, ROWS), triton.cdiv(m, COLUMNS)),
            *(self._costs, x, y, a, b, n, m, dim, _step(x), _step(y), *steps),
            **self._metric,
            COLUMNS=COLUMNS,
            **launch.options(),
        )
        if has_terms := any(isinstance(term, Tensor) for term in terms):
            for entry, term in enumerate(terms, entries.CAP):
                column = self.records[:, entry]
                column.copy_(term) if isinstance(term, Tensor) else column.fill_(term)
        if start is not None:
            self.potentials[:, 1, :m] = start
        history = self.potentials.new_empty(batch, 2, schedule.MEMORY + 1, self._length)
        tol, most, is_penalised, is_symmetric, may_decline = settings
        flags = has_terms, is_penalised, start is not None, is_symmetric, may_decline
        launch.launch(
            loop.loop_kernel,
            (batch,),
            *(self._costs, a, b, self.potentials, self.exponents, history),
            *(self.records, self.values, n, m, *steps),
            *[0.0 if isinstance(term, Tensor) else float(term) for term in terms],
            *(tol, most, *map(int, flags)),
            BLOCK=self._length,
            **launch.options(warps=min(self._length // 32, _MOST_WARPS), fuses=False),
        )

    def plans(self, kept: bool) -> Tensor:
        batch, n, m = self._given.shape
        plans = self._costs.new_empty(batch, n, m)
        launch.launch(
            masses_kernel,
            (batch, triton.cdiv(n * m, _PAIRS)),
            *(self._costs, self.exponents, self.records, plans, n, m, self._length, int(kept)),
            PAIRS=_PAIRS,
            **launch.options(),
        )
        return plans

    def gradients(self, of_x: bool, of_y: bool) -> tuple[Tensor | None, Tensor | None]:
        """Compute the gradients that are asked for, in one launch."""
        (batch, n, m), x, y = self._given[:3]
        assert y is not None
        dim, tiles_x, tiles_y = x.shape[2], triton.cdiv(n, ROWS), triton.cdiv(m, ROWS)
        in_x, in_y = x.new_empty(batch * of_x, n, dim), x.new_empty(batch * of_y, m, dim)
        launch.launch(
            gradients_kernel,
            (batch * triton.cdiv(dim, _AXES), tiles_x * of_x + tiles_y * of_y),
            *(self._costs, self.exponents, self.records, x, y, in_x, in_y),
            *(n, m, dim, self._length, _step(x), _step(y), 0 if of_x else tiles_x),
            **self._metric,
            AXES=_AXES,
            **launch.options(),
        )
        return in_x if of_x else None, in_y if of_y else None

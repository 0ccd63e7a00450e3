"""The capped log-sum-exp, and the search for best partners, as KeOps reductions."""

import contextlib
import functools
import io
import logging
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks, _devices

_log = logging.getLogger(__name__)
# KeOps's running maximum turns -inf into NaN.
_LOG_ZERO = -1e30
# KeOps compiles again for each count.
_PARTNERS = 16


@contextlib.contextmanager
def _on_default_stream(device: torch.device) -> Iterator[None]:
    """Make the caller's stream and the default one, which KeOps uses, wait for each other."""
    if not _devices.is_cuda(device):
        yield
        return
    cuda = torch.get_device_module(device)
    current, default = cuda.current_stream(device), cuda.default_stream(device)
    default.wait_stream(current)
    try:
        with _devices.made_current(device), cuda.stream(default):
            yield
    finally:
        current.wait_stream(default)


@contextlib.contextmanager
def quietly(device: torch.device) -> Iterator[None]:
    """Run KeOps on `device`, and send what it prints on import and while compiling to the log."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, _on_default_stream(device):
        yield
    if printed.getvalue():
        _log.info(printed.getvalue())


def check_device(device: torch.device) -> None:
    """Raise if KeOps cannot use `device`.

    It would run CPU code on the device's memory, and end the process.
    """
    with quietly(torch.device("cpu")):
        has_gpu = _checks.require("pykeops.config", "keops").gpu_available
    if device.type != "cpu" and not (device.type == "cuda" and has_gpu):
        raise RuntimeError(
            f"KeOps cannot read tensors on {device}. It runs on the CPU, and on CUDA if it finds "
            "the CUDA toolkit. Install that, or use backend='torch'."
        )


def cost_formula(norm: int, p: float, power: str) -> str:
    """The cost between the variables X and Y. `power` is the formula for any other p."""
    distance = "Sum(Abs(X - Y))" if norm == 1 else "Norm2(X - Y)"
    if p == 2:
        return "SqDist(X, Y)" if norm == 2 else f"Square({distance})"
    return distance if p == 1 else f"Powf({distance}, {power})"


@functools.cache
def _reduction(kind: str, norm: int, p: float, dim: int, device: torch.device) -> Any:
    check_device(device)
    keops, cost = _checks.require("pykeops.torch", "keops"), cost_formula(norm, p, "Elem(S, 2)")
    variables = [f"X = Vi({dim})", f"Y = Vj({dim})", "V = Vj(1)", "S = Pm(3)"]
    if kind == "ArgKMin":
        return keops.Genred(f"{cost} - V", variables, kind, axis=1, opt_arg=_PARTNERS)
    formula = f"V - Elem(S, 0) * Min(Concat({cost}, Elem(S, 1)))"
    return keops.Genred(formula, variables, kind, axis=1)


def _reduce(
    kind: str, x: Tensor, y: Tensor, v: Tensor, settings: Tensor, norm: int, p: float
) -> Tensor:
    with quietly(x.device):
        reduce = _reduction(kind, norm, p, x.shape[1], x.device)
        return reduce(x.contiguous(), y.contiguous(), v[:, None].contiguous(), settings)


def logsumexp(x: Tensor, y: Tensor, v: Tensor, settings: Tensor, norm: int, p: float) -> Tensor:
    """log sum_j exp(v[j] - beta * min(cost, cap)). Shapes: (N, D), (M, D), (M,) -> (N,).

    `settings` holds beta, cap and p. They are run-time parameters, so no value recompiles.
    """
    return _reduce("LogSumExp", x, y, v.clamp(min=_LOG_ZERO), settings, norm, p)[:, 0]


def best_columns(x: Tensor, y: Tensor, g: Tensor, norm: int, p: float) -> Tensor:
    """The columns (N, 16) with the least `cost - g`, best first. Spare places hold column 0."""
    return _reduce("ArgKMin", x, y, g, x.new_full((3,), p), norm, p).long()

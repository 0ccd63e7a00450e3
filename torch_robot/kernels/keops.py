"""The capped log-sum-exp as a KeOps reduction."""

import contextlib
import functools
import io
import logging
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torch_robot import _checks

_log = logging.getLogger(__name__)
# KeOps's running maximum turns -inf into NaN.
_LOG_ZERO = -1e30


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Send what KeOps prints on import and while compiling to the log."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        yield
    if printed.getvalue():
        _log.info(printed.getvalue())


def cost_formula(norm: int, p: float, power: str) -> str:
    """The cost between the variables X and Y. `power` is the formula for any other p."""
    distance = "Sum(Abs(X - Y))" if norm == 1 else "Norm2(X - Y)"
    if p == 2:
        return "SqDist(X, Y)" if norm == 2 else f"Square({distance})"
    return distance if p == 1 else f"Powf({distance}, {power})"


@functools.cache
def _reduction(cost: str, dim: int) -> Any:
    keops = _checks.require("pykeops.torch", "keops")
    variables = [f"X = Vi({dim})", f"Y = Vj({dim})", "V = Vj(1)", "S = Pm(3)"]
    formula = f"V - Elem(S, 0) * Min(Concat({cost}, Elem(S, 1)))"
    return keops.Genred(formula, variables, reduction_op="LogSumExp", axis=1)


def logsumexp(x: Tensor, y: Tensor, v: Tensor, settings: Tensor, norm: int, p: float) -> Tensor:
    """log sum_j exp(v[j] - beta * min(cost, cap)). Shapes: (N, D), (M, D), (M,) -> (N,).

    `settings` holds beta, cap and p. They are run-time parameters, so no value recompiles.
    """
    with quietly():
        reduce = _reduction(cost_formula(norm, p, "Elem(S, 2)"), x.shape[1])
        logs = v.clamp(min=_LOG_ZERO)[:, None]
        return reduce(x.contiguous(), y.contiguous(), logs, settings)[:, 0]

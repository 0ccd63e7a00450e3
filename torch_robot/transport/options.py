"""The options that choose and steer a solver. Only the public signatures repeat them."""

import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torch_robot import _checks

SOLVERS = ("auto", "exact", "sinkhorn")
BACKENDS = ("auto", "numba", "torch", "keops", "geomloss", "triton")
_EXACT_BACKENDS = ("auto", "numba", "triton")


class Options(NamedTuple):
    """Exported programs pass these by position, so a new option goes last."""

    solver: str = "auto"
    backend: str = "auto"
    eps: float | Tensor | None = None  # Only the library itself passes a tensor, of shape (B,).
    debias: bool = False
    tol: float | None = None
    max_iter: int | None = None
    progress: bool = False
    validate: bool = True
    gap: float | None = None
    distributed: bool = False  # Whether all ranks hold this problem, and share the work on it.
    may_stall: bool = False  # Whether a zero gradient is usual, and not worth a warning.


USUAL = Options()
DEFAULTS: dict[str, Any] = USUAL._asdict()


def asks_for_sinkhorn(options: Options) -> bool:
    """Whether an option is set that only Sinkhorn has a use for."""
    return options.eps is not None or options.tol is not None or bool(options.debias)


def check_options(arguments: Mapping[str, Any]) -> Options:
    """The options among `arguments`, checked. Those that are missing get their defaults."""
    if all(map(operator.is_, map(arguments.get, DEFAULTS, DEFAULTS.values()), DEFAULTS.values())):
        return USUAL
    changed = {
        name: arguments[name]
        for name, default in DEFAULTS.items()
        if arguments.get(name, default) is not default
    }
    given = Options(**changed)
    solver = _checks.one_of("solver", given.solver, SOLVERS)
    backend = _checks.one_of("backend", given.backend, BACKENDS)
    gap = None if given.gap is None else _checks.share("gap", given.gap, below=math.inf)
    if gap is not None and (
        solver == "sinkhorn" or backend == "geomloss" or asks_for_sinkhorn(given)
    ):
        raise ValueError(
            "gap is for the exact solver, so it does not go with solver='sinkhorn', eps, tol, "
            "debias or backend='geomloss'. Leave one of them out."
        )
    has_exact = backend in _EXACT_BACKENDS or gap is not None
    if solver == "exact":
        if not has_exact:
            raise ValueError(
                f"backend={backend!r} has no exact solver without a gap. Give one, or use "
                f"solver='sinkhorn', or one of {', '.join(map(repr, _EXACT_BACKENDS))}."
            )
        if given.eps is not None or given.tol is not None:
            raise ValueError(
                f"{'tol' if given.eps is None else 'eps'} has no meaning for solver='exact'. "
                "Leave it out, or use solver='sinkhorn'."
            )
    return Options(
        solver if has_exact else "sinkhorn",
        backend,
        None if given.eps is None else _checks.positive("eps", given.eps),
        _checks.flag("debias", given.debias),
        None if given.tol is None else _checks.positive("tol", given.tol),
        None if given.max_iter is None else _checks.count("max_iter", given.max_iter),
        _checks.flag("progress", given.progress),
        _checks.flag("validate", given.validate),
        gap,
        _checks.flag("distributed", given.distributed),
    )

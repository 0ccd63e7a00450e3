"""The options that choose and steer a solver."""

from typing import Any, NamedTuple

from torch_robot import _checks

SOLVERS = ("auto", "exact", "sinkhorn")
BACKENDS = ("auto", "numba", "torch", "keops", "geomloss", "triton")
_EXACT_BACKENDS = ("auto", "numba", "triton")


class Options(NamedTuple):
    solver: str = "auto"
    backend: str = "auto"
    eps: float | None = None
    debias: bool = False
    tol: float | None = None
    max_iter: int | None = None
    progress: bool = False
    validate: bool = True


def check_options(
    solver: Any,
    backend: Any,
    eps: Any,
    debias: Any,
    tol: Any = None,
    max_iter: Any = None,
    progress: Any = False,
    validate: Any = True,
) -> Options:
    solver = _checks.one_of("solver", solver, SOLVERS)
    backend = _checks.one_of("backend", backend, BACKENDS)
    if solver == "exact":
        if backend not in _EXACT_BACKENDS:
            raise ValueError(
                f"backend={backend!r} has no exact solver. Use solver='sinkhorn', or one of "
                f"{', '.join(map(repr, _EXACT_BACKENDS))}."
            )
        if eps is not None or tol is not None:
            raise ValueError(
                f"{'tol' if eps is None else 'eps'} has no meaning for solver='exact'. "
                "Leave it out, or use solver='sinkhorn'."
            )
    return Options(
        solver if backend in _EXACT_BACKENDS else "sinkhorn",
        backend,
        None if eps is None else _checks.positive("eps", eps),
        _checks.flag("debias", debias),
        None if tol is None else _checks.positive("tol", tol),
        None if max_iter is None else _checks.count("max_iter", max_iter),
        _checks.flag("progress", progress),
        _checks.flag("validate", validate),
    )

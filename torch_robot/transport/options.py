"""The options that choose and steer a solver. Only the public functions repeat them."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torch_robot import _checks

SOLVERS = ("auto", "exact", "sinkhorn")
BACKENDS = ("auto", "numba", "torch", "keops", "geomloss", "triton")
_EXACT_BACKENDS = ("auto", "numba", "triton")


class Options(NamedTuple):
    """The options of a solve. Exported programs pass them by position, so a new one goes last."""

    solver: str = "auto"
    backend: str = "auto"
    eps: float | Tensor | None = None  # A user's tensor has no axis; the library's own is (B,).
    debias: bool = False
    tol: float | None = None
    max_iter: int | None = None
    progress: bool = False
    validate: bool = True
    gap: float | None = None
    distributed: bool = False  # Whether all ranks hold this problem, and share the work on it.
    may_stall: bool = False  # Whether a zero gradient is usual, and not worth a warning.

    @property
    def warns_if_stuck(self) -> bool:
        return self.validate and not self.may_stall


USUAL = Options()
DEFAULTS: dict[str, Any] = USUAL._asdict()


def asks_for_sinkhorn(options: Options) -> bool:
    """Whether an option is set that only Sinkhorn has a use for."""
    return options.eps is not None or options.tol is not None or bool(options.debias)


def _checked_eps(name: str, eps: Any) -> float | Tensor:
    if not isinstance(eps, Tensor):
        return _checks.positive(name, eps)
    if eps.numel() != 1:
        raise ValueError(f"eps must be one number; got a tensor of shape {tuple(eps.shape)}.")
    return eps.reshape(())


def refuse_debias(options: Options, mass: Any, unbalanced: bool) -> None:
    if options.debias and (mass is not None or unbalanced):
        raise ValueError(
            'debias=True goes with neither mass, which lam="auto" sets, nor unbalanced=True. '
            "Leave it out."
        )


def for_penalties(options: Options, alike: bool) -> Options:
    """The options for a problem with rho, which is the same on both sides if `alike`."""
    if options.solver == "exact" or options.gap is not None:
        raise ValueError(
            "rho needs Sinkhorn, so it goes with neither solver='exact' nor gap. Leave those out, "
            "or use lam or mass, which the exact solver has."
        )
    if options.debias and not alike:
        raise ValueError(
            "debias=True compares each cloud with itself, so it needs one rho for both sides. Pass "
            "one, or leave debias out."
        )
    return options._replace(solver="sinkhorn")


def _optional(check: Callable[[str, Any], Any]) -> Callable[[str, Any], Any]:
    return lambda name, value: None if value is None else check(name, value)


# Each takes an option's name and its value, and returns the value that the solvers get.
_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "solver": functools.partial(_checks.one_of, choices=SOLVERS),
    "backend": functools.partial(_checks.one_of, choices=BACKENDS),
    "eps": _optional(_checked_eps),
    "tol": _optional(_checks.positive),
    "max_iter": _optional(_checks.count),
    "gap": _optional(functools.partial(_checks.share, below=math.inf)),
    **dict.fromkeys(["debias", "progress", "validate", "distributed", "may_stall"], _checks.flag),
}
if _unchecked := DEFAULTS.keys() - _CHECKS.keys():
    raise TypeError(f"The options {sorted(_unchecked)} need an entry in _CHECKS.")


def _consistent(options: Options) -> Options:
    """Check that the `options` go together, and return them.

    A back end without an exact solver selects Sinkhorn.
    """
    solver, backend = options.solver, options.backend
    entropic = solver == "sinkhorn" or backend == "geomloss" or asks_for_sinkhorn(options)
    if options.gap is not None and entropic:
        raise ValueError(
            "gap is for the exact solver, so it does not go with solver='sinkhorn', eps, tol, "
            "debias or backend='geomloss'. Leave one of them out."
        )
    has_exact = backend in _EXACT_BACKENDS or options.gap is not None
    if solver == "exact" and not has_exact:
        raise ValueError(
            f"backend={backend!r} has no exact solver without a gap. Give one, or use "
            f"solver='sinkhorn', or one of {', '.join(map(repr, _EXACT_BACKENDS))}."
        )
    if solver == "exact" and (options.eps is not None or options.tol is not None):
        raise ValueError(
            f"{'tol' if options.eps is None else 'eps'} has no meaning for solver='exact'. "
            "Leave it out, or use solver='sinkhorn'."
        )
    return options if has_exact else options._replace(solver="sinkhorn")


def check_options(arguments: Mapping[str, Any]) -> Options:
    """The options among `arguments`, checked. Those that are missing get their defaults.

    If all have their defaults, the result is `USUAL` itself, which the quickest paths look for.
    """
    changed = {}
    for name, default in DEFAULTS.items():
        value = arguments.get(name, default)
        if value is not default and not (isinstance(value, str) and value == default):
            changed[name] = _CHECKS[name](name, value)
    return _consistent(Options(**changed)) if changed else USUAL

"""Every solver and kernel on a small problem, against the CPU's answer."""

import contextlib
import functools
import importlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_robot as tr
from torch_robot._devices import is_cuda, widest_float
from torch_robot.cli.checkup.measuring import Verdict, judged, points, relative_error, with_gradient
from torch_robot.kernels import keops
from torch_robot.kernels.gpu import launch
from torch_robot.transport import route
from torch_robot.transport.cost.torch_matrix import pairwise
from torch_robot.transport.problem import Problem

_SINKHORN: dict[str, Any] = {"solver": "sinkhorn", "eps": 0.1, "tol": 1e-4}
_LISTED = {"near_from": 0, "near_from_sinkhorn": 0, "near_share": math.inf}
_LARGE = {"thin_side": 0, "thin_ratio": 0, "fetched_pairs": 1000, "coarsest_side": 16}


class Trial(NamedTuple):
    """A small problem, with the options and limits that send it down one path."""

    name: str
    dim: int
    options: dict[str, Any] = {}  # noqa: RUF012
    limits: dict[str, Any] = {}  # noqa: RUF012
    m: int = 45
    p: float = 1
    n: int = 60
    shift: float = 0.1

    @property
    def backend(self) -> str:
        return self.options.get("backend", "auto")


TRIALS = [
    Trial("line", 1),
    Trial("line, p=2", 1, p=2),
    Trial("assignment", 2, m=60),
    Trial("assignment, shifted", 2, m=300, p=2, n=300, shift=0.7),
    Trial("simplex", 20),
    Trial("simplex, shifted", 2, m=200, p=2, n=300, shift=1.4),
    Trial("assignment, listed", 2, limits=_LISTED, m=60),
    Trial("simplex, listed", 2, limits=_LISTED),
    Trial("shortlist, by tree", 2, limits=_LARGE),
    Trial("shortlist", 20, limits=_LARGE),
    Trial("Sinkhorn, listed", 2, _SINKHORN | {"backend": "numba"}, _LISTED),
    Trial("Sinkhorn, D=20", 20, _SINKHORN | {"backend": "numba"}),
    Trial("Sinkhorn", 3, _SINKHORN | {"backend": "numba"}),
    Trial("Sinkhorn", 20, _SINKHORN | {"backend": "torch"}),
    Trial("shortlist", 20, {"gap": 0, "backend": "torch"}),
    Trial("auction", 3, {"backend": "triton"}, m=60),
    Trial("auction, D=20", 20, {"backend": "triton"}, m=60),
    Trial("Sinkhorn, in one launch", 20, _SINKHORN | {"backend": "triton"}),
    *[
        Trial(name, 3, options | {"backend": backend}, {"device_looped_side": 0})
        for backend in ("triton", "keops")
        for name, options in (("Sinkhorn", _SINKHORN), ("shortlist", {"gap": 0}))
    ],
]
# The shapes of the costs for `match`, which reach each of its kernels.
MATCHES = {
    "match, paths": (3, 20, 45),
    "match, thin": (2, 6, 5000),
    "match, auction": (1, 130, 140),
}
_DIGITS_OF_FLOAT32 = 1e-5


def missing(backend: str, device: torch.device) -> str | None:
    """Say why a back end is not available, if it is not. That does not count as a failure."""
    try:
        if backend == "triton":
            launch.check_device(device)
            importlib.import_module("triton")
        elif backend == "keops":
            keops.check_device(device)
    except ImportError:
        return "not installed"
    except RuntimeError:
        return f"does not run on {device.type} here"
    return None


def _error_of_solve(trial: Trial, device: torch.device) -> float:
    """The larger relative error of value and gradient, against the CPU on a float64 matrix."""
    x, y = points((trial.n, trial.dim), 0), points((trial.m, trial.dim), 1) + trial.shift
    lam = 0.35 + trial.shift
    settings = {name: trial.options[name] for name in _SINKHORN if name in trial.options}

    def from_matrix(x: Tensor) -> Tensor:
        return tr.solve_cost(torch.cdist(x, y.double()) ** trial.p, lam, **settings).value

    def along_the_path(x: Tensor) -> Tensor:
        with route.overridden(**trial.limits):
            return tr.solve(x, y.to(x), lam, p=trial.p, **trial.options).value

    # With p=1 in 1-D many plans tie, and their gradients differ.
    compared = 1 if trial.name == "line" else 2
    truths = with_gradient(from_matrix, x.double())[:compared]
    # Numba compiles for each float type, which is worth doing ahead. KeOps takes too long.
    widest = torch.float32 if trial.backend == "keops" else widest_float(device)
    return max(
        relative_error(with_gradient(along_the_path, x.to(device, dtype))[:compared], truths)
        for dtype in {torch.float32, widest}
    )


def _error_of_match(shape: tuple[int, ...], device: torch.device) -> float:
    """The share of the rows whose match differs from the CPU's.

    The CPU may not take the solve over.
    """
    costs = points(shape, 0)
    found = tr.match(costs.to(device), backend="triton", validate=False)
    return (found.cpu() != tr.match(costs)).double().mean().item()


@contextlib.contextmanager
def _in_tf32() -> Iterator[None]:
    matmul = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        yield
    finally:
        matmul.fp32_precision = before


def _error_on_tensor_cores(device: torch.device) -> float:
    """The worst relative error of a distance, among close points far from the centre."""
    x, y = points((8, 3072), 0).repeat(4, 1) + 0.35 * points((2, 1, 32, 3072), 1)
    with _in_tf32():
        found = pairwise(Problem((1, 32, 32), 1.0, x=x.to(device), y=y.to(device)))
    return (found.cpu() / torch.cdist(x.double(), y.double()) - 1).abs().max().item()


def verdicts(device: torch.device) -> Iterator[tuple[str, str, Verdict]]:
    """The name, the back end and the verdict of each check. The GPU's own kernels come first."""
    if is_cuda(device):
        measure = functools.partial(_error_on_tensor_cores, device)
        yield "distances in TF32", "torch", judged(measure, _DIGITS_OF_FLOAT32)
    checks = [(t.name, t.backend, functools.partial(_error_of_solve, t)) for t in TRIALS]
    checks += [(k, "triton", functools.partial(_error_of_match, v)) for k, v in MATCHES.items()]
    for name, backend, error_on in sorted(checks, key=lambda check: check[1] != "triton"):
        if reason := missing(backend, device):
            yield name, backend, Verdict(f"skipped: {reason}")
        else:
            yield name, backend, judged(functools.partial(error_on, device))

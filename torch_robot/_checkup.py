"""What `torch-robot check` runs: every solver against the CPU's answer, and a few timings."""

import functools
import importlib
import math
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_robot as tr
from torch_robot._devices import CPU, made_current, synchronize, widest_float
from torch_robot.kernels import keops
from torch_robot.kernels.gpu import launch
from torch_robot.transport import route

_TOLERANCE = 1e-3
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
    *[
        Trial(name, 3, options | {"backend": backend})
        for backend in ("triton", "keops")
        for name, options in (("Sinkhorn", _SINKHORN), ("shortlist", {"gap": 0}))
    ],
]
# The shape of each cloud, and the options.
TIMED: dict[str, tuple[tuple[int, ...], dict[str, Any]]] = {
    "256 points, D=2": ((256, 2), {}),
    "64 clouds of 128, D=2": ((64, 128, 2), {}),
    "1024 points, D=784": ((1024, 784), {}),
    "4096 points, D=784": ((4096, 784), {}),
    "2048 points, D=3, Sinkhorn": ((2048, 3), {"solver": "sinkhorn"}),
}


def _points(shape: tuple[int, ...], seed: int) -> Tensor:
    """Random points, of which two lie about one apart."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float32, device=CPU) / math.sqrt(
        2 * shape[-1]
    )


def _with_gradient(loss: Callable[[Tensor], tr.Transport], x: Tensor) -> tuple[Tensor, Tensor]:
    leaf = x.detach().requires_grad_()
    value = loss(leaf).value.sum()
    return value.detach(), torch.autograd.grad(value, leaf)[0]


def _relative_error(ours: Tensor, truth: Tensor) -> float:
    return ((ours.cpu() - truth).norm() / truth.norm()).nan_to_num(math.inf).item()


def missing(backend: str, device: torch.device) -> str | None:
    """Why a back end is not to be had, which is no failure."""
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


def error_of(trial: Trial, device: torch.device) -> float:
    """The larger relative error of value and gradient, against the CPU on a float64 matrix."""
    x, y = _points((trial.n, trial.dim), 0), _points((trial.m, trial.dim), 1) + trial.shift
    lam = 0.35 + trial.shift
    settings = {name: trial.options[name] for name in _SINKHORN if name in trial.options}

    def from_matrix(x: Tensor) -> tr.Transport:
        return tr.solve_cost(torch.cdist(x, y.double()) ** trial.p, lam, **settings)

    def along_the_path(x: Tensor) -> tr.Transport:
        with route.overridden(**trial.limits):
            return tr.solve(x, y.to(x), lam, p=trial.p, **trial.options)

    truths, errors = _with_gradient(from_matrix, x.double()), []
    # Numba compiles for each float type, which is worth doing ahead. KeOps takes too long.
    for dtype in {
        torch.float32,
        torch.float32 if trial.backend == "keops" else widest_float(device),
    }:
        found = _with_gradient(along_the_path, x.to(device, dtype))
        # With p=1 in 1-D many plans tie, and their gradients differ.
        for ours, truth in list(zip(found, truths, strict=True))[
            : 1 if trial.name == "line" else 2
        ]:
            errors.append(_relative_error(ours, truth))
    return max(errors)


def _verdict(measure_error: Callable[[], float]) -> tuple[str, bool]:
    try:
        error = measure_error()
    except Exception as failure:  # Whatever it is, the other trials are still of use.
        return f"FAILED: {' '.join(str(failure).split())[:200]}", True
    wrong = error > _TOLERANCE
    return f"{'FAILED' if wrong else 'ok'}, error {error:.0e}", wrong


def verdicts(device: torch.device) -> Iterator[tuple[Trial, str, bool]]:
    """Each trial with its outcome in words, and whether that is a failure."""
    for trial in TRIALS:
        if reason := missing(trial.backend, device):
            yield trial, f"skipped: {reason}", False
        else:
            yield trial, *_verdict(functools.partial(error_of, trial, device))


def _median_seconds(call: Callable[[], object], device: torch.device) -> float:
    times: list[float] = []
    while len(times) < 2 or (len(times) < 20 and sum(times[1:]) < 0.3):
        start = time.perf_counter()
        call()
        synchronize(device)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def seconds(name: str, device: torch.device) -> float:
    """The median time of the loss and its backward pass on one of `TIMED`."""
    shape, options = TIMED[name]
    x, y = (_points(shape, seed).to(device) for seed in range(2))
    return _median_seconds(
        lambda: _with_gradient(lambda x: tr.solve(x, y, 1, **options), x), device
    )


class Race(NamedTuple):
    """One call on GPU tensors, solved on the GPU and by way of the CPU."""

    name: str
    on_device: float  # Seconds.
    on_host: float
    auto_stays: bool  # Whether backend="auto" takes the GPU.


def _race_of_losses(shape: tuple[int, int, int], device: torch.device) -> Race:
    x, y = (_points(shape, seed).to(device) for seed in range(2))

    def step(backend: str) -> object:
        return _with_gradient(lambda x: tr.solve(x, y, 1, backend=backend), x)

    on_device = _median_seconds(lambda: step("triton"), device)
    with route.overridden(device_side=0):
        on_host = _median_seconds(lambda: step("auto"), device)
    stays = tr.solve(x, y, 1).method == "auction"
    return Race("loss, {} x {} x {}".format(*shape), on_device, on_host, stays)


def _race_of_matches(shape: tuple[int, int, int], device: torch.device) -> Race:
    costs = _points(shape, 0).to(device)
    on_device = _median_seconds(lambda: tr.match(costs, backend="triton"), device)
    on_host = _median_seconds(lambda: tr.match(costs, backend="numba"), device)
    stays = route.for_match(costs, "auto", True, route.LIMITS).backend == "triton"
    return Race("match, {} x {} x {}".format(*shape), on_device, on_host, stays)


def races(device: torch.device) -> Iterator[Race]:
    """On each side of the limits from which `auto` solves on the GPU."""
    limits = route.LIMITS
    few, many = limits.device_batch // 2, limits.device_batch * 2
    just_enough, large = limits.device_points // many, limits.device_side // 2
    for batch, n in ((1, large), (few, large), (many, large)):
        yield _race_of_losses((batch, n, 3), device)
    for n, dim in ((just_enough // 2, 3), (just_enough * 2, 3), (just_enough * 2, 64)):
        yield _race_of_losses((many, n, dim), device)
    for n, m in ((just_enough * 2, just_enough // 4), (just_enough * 2, just_enough * 2)):
        yield from (_race_of_matches((batch, n, m), device) for batch in (few, many))


CAPTURED: dict[str, dict[str, Any]] = {
    "auction": {},
    "Sinkhorn": {"solver": "sinkhorn", "max_iter": 20},
}


def _error_of_replay(options: dict[str, Any], device: torch.device) -> float:
    """Capture the loss and its backward pass, and compare a replay on new points with a call."""
    cuda, (x, y, new) = torch.get_device_module(device), _points((3, 4, 50, 3), 0).to(device)

    def step(x: Tensor) -> tuple[Tensor, Tensor]:
        settings = {"backend": "triton", "validate": False, **options}
        return _with_gradient(lambda x: tr.solve(x, y, 1, **settings), x)

    expected, graph = step(new), cuda.CUDAGraph()
    with cuda.graph(graph):
        found = step(x)
    x.copy_(new)
    graph.replay()
    pairs = zip(found, expected, strict=True)
    return max(_relative_error(ours, truth.cpu()) for ours, truth in pairs)


def captures(device: torch.device) -> Iterator[tuple[str, str, bool]]:
    """Each of `CAPTURED` with its outcome in words, and whether that is a failure."""
    for name, options in CAPTURED.items():
        with made_current(device):
            yield name, *_verdict(functools.partial(_error_of_replay, options, device))

"""Choosing the back end of the Sinkhorn loop."""

import functools
import importlib.util
from collections.abc import Callable

import torch

from torch_robot import _checks
from torch_robot.transport import neighbours
from torch_robot.transport.entropic.fused import Fused
from torch_robot.transport.entropic.near import Near
from torch_robot.transport.entropic.symbolic import Symbolic
from torch_robot.transport.entropic.tiled import Scaling, Tiled
from torch_robot.transport.problem import Problem

# A listed pair costs as much as some tens of fused ones, and takes about 50 bytes.
_NEAR_SHARE, _NEAR_FROM, _NEAR_LIMIT = 0.02, 2**22, 2**26
# On a GPU, streaming beats a kept matrix from this many pairs, and products up to this dimension.
_STREAM_FROM, _STREAM_DIMENSION = 2**22, 64
_COMPILED: dict[str, Callable[[Problem], Tiled]] = {"keops": Symbolic}


@functools.cache
def _failure(name: str, device: torch.device) -> Exception | None:
    """What goes wrong, if anything, when a compiled back end meets a small problem."""
    points = torch.arange(3 * 70, dtype=torch.float32).sin().view(1, 70, 3).to(device)
    problem = Problem((1, 37, 33), 0.7, x=points[:, :37], y=points[:, 37:])
    plan = Scaling(-points[:, :37, 0], points[:, 37:, 1], points.new_full((1,), 3))
    try:
        for method in (lambda b: b.logsumexp(plan.v, plan.beta), lambda b: b.moments(plan, True)):
            got, expected = method(_COMPILED[name](problem)), method(Tiled(problem))
            torch.testing.assert_close(got, expected, rtol=1e-3, atol=1e-3, check_dtype=False)
    except Exception as error:  # A compiler can fail in any way at all.
        return error
    return None


def _on_cpu(problem: Problem) -> Tiled:
    batch, n, m = problem.shape
    if n * m >= _NEAR_FROM and problem.caps(problem.like.dtype).isfinite().all():
        share = neighbours.near_share(problem)
        if share < _NEAR_SHARE and share * batch * n * m <= _NEAR_LIMIT:
            try:
                return Near(problem, limit=_NEAR_LIMIT)
            except neighbours.TooManyPairsError:
                pass
    return Fused(problem)


def _automatic(problem: Problem) -> Tiled:
    (batch, n, m), device = problem.shape, problem.like.device
    if device.type == "cpu":
        return _on_cpu(problem)
    streams = problem.is_metric and problem.points[0].shape[2] <= _STREAM_DIMENSION
    if device.type == "cuda" and streams and batch * n * m >= _STREAM_FROM:
        for name, module in (("keops", "pykeops"),):
            if importlib.util.find_spec(module) is None:
                continue
            if (failure := _failure(name, device)) is None:
                return _COMPILED[name](problem)
            _checks.warn(f"The {name} back end failed its check and is not used: {failure}")
    return Tiled(problem)


def choose(problem: Problem, name: str) -> Tiled:
    """The reductions for the `backend` option `name`. GeomLoss's result is checked with ours."""
    if name in ("keops", "geomloss", "triton") and not problem.is_metric:
        raise ValueError(
            f"backend={name!r} needs points and a named cost. "
            "For a matrix or a callable use backend='auto', 'numba' or 'torch'."
        )
    if name == "torch":
        return Tiled(problem)
    if name not in _COMPILED:
        return _automatic(problem)
    if (failure := _failure(name, problem.like.device)) is not None:
        kind = ImportError if isinstance(failure, ImportError) else RuntimeError
        raise kind(f"backend={name!r} cannot run here; 'auto' can. {failure}") from failure
    return _COMPILED[name](problem)

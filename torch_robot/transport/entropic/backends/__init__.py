"""Choosing the back end of the Sinkhorn loop."""

from torch_robot.transport.checks import self_test
from torch_robot.transport.cost import near_pairs
from torch_robot.transport.entropic.backends.fused import Fused
from torch_robot.transport.entropic.backends.near import Near
from torch_robot.transport.entropic.backends.streamed import Keops, Triton
from torch_robot.transport.entropic.backends.tiled import Tiled
from torch_robot.transport.problem import Problem

# A listed pair costs as much as some tens of fused ones, and takes about 50 bytes.
_NEAR_SHARE, _NEAR_FROM, _NEAR_LIMIT = 0.02, 2**22, 2**26
# On a GPU, streaming should win from this many pairs and up to this dimension. Not yet measured.
_STREAM_FROM, _STREAM_DIMENSION = 2**22, 64
_COMPILED: dict[str, type[Triton | Keops]] = {"triton": Triton, "keops": Keops}


def _on_cpu(problem: Problem) -> Tiled:
    batch, n, m = problem.shape
    if n * m >= _NEAR_FROM and problem.caps(problem.like.dtype).isfinite().all():
        share = near_pairs.near_share(problem)
        if share < _NEAR_SHARE and share * batch * n * m <= _NEAR_LIMIT:
            try:
                return Near(problem, limit=_NEAR_LIMIT)
            except near_pairs.TooManyPairsError:
                pass
    return Fused(problem)


def _automatic(problem: Problem) -> Tiled:
    (batch, n, m), device = problem.shape, problem.like.device
    if device.type == "cpu":
        return _on_cpu(problem)
    streams = problem.is_metric and problem.points[0].shape[2] <= _STREAM_DIMENSION
    if device.type == "cuda" and streams and batch * n * m >= _STREAM_FROM:
        for name, backend in _COMPILED.items():
            if self_test.usable(name, backend.check, device):
                return backend(problem)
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
    self_test.demand(name, _COMPILED[name].check, problem.like.device)
    return _COMPILED[name](problem)

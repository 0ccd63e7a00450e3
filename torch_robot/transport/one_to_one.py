"""`match`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks, _compat
from torch_robot._devices import as_array, refuse_if_capturing, send
from torch_robot.transport import route
from torch_robot.transport.checks.arguments import as_points, check_room_for_matrix
from torch_robot.transport.checks.self_test import UntrustedError
from torch_robot.transport.cost.rounded_cap import HALF_TYPES, lifted_to_cap, lowered_to_single
from torch_robot.transport.exact.device.auction import UnfinishedError
from torch_robot.transport.exact.device.matching import match_on_device
from torch_robot.transport.exact.matrix.rectangular import match_arrays, match_directly

_BACKENDS = ("auto", "numba", "triton")
_DIRECT_ENTRIES = 2**19  # Up to this size a call is too short to need threads or Ctrl-C.
_KERNEL_TYPES = (np.dtype(np.float32), np.dtype(np.float64))


def _directly(given: Any, limit: Any) -> Tensor | None:
    """The matches of a small, plain array or CPU tensor, or None to take the general way.

    In tracking, the general checks would take ten times as long as the solve.
    """
    if type(given) is Tensor:
        if not given.is_cpu or _compat.is_stand_in(given):
            return None
        try:
            given = (given.detach() if given.requires_grad else given).numpy()
        except (TypeError, RuntimeError):  # It is of a kind that NumPy lacks.
            return None
    elif type(given) is not np.ndarray or torch.compiler.is_compiling():
        return None
    plain = given.dtype in _KERNEL_TYPES and isinstance(limit, float) and limit > -math.inf
    if not (plain and 2 <= (axes := given.ndim) <= 3 and 0 < given.size <= _DIRECT_ENTRIES):
        return None
    costs = given if given.flags.carray else given.copy()
    if limit < math.inf and costs.itemsize == 4:
        limit = lowered_to_single(limit)
    if (found := match_directly(costs if axes == 3 else costs[None], limit)) is None:
        return None
    return torch.from_numpy(found if axes == 3 else found[0])


def _on_host(matrix: Tensor, limit: float, validate: bool) -> Tensor:
    costs = as_array(matrix)
    if not costs.min() > -math.inf:
        if validate:
            where = tuple(np.argwhere(~(costs > -math.inf))[0].tolist())
            raise ValueError(
                f"cost_matrix has {costs[where]} at {where}. Costs must be finite, or +inf to "
                "forbid a pair, as for padding."
            )
        costs = np.where(costs > -math.inf, costs, costs.dtype.type(math.inf))
    found = match_arrays(costs.reshape(-1, *costs.shape[-2:]), limit)
    return send(torch.from_numpy(found.reshape(costs.shape[:-1])), matrix.device)


def _matches(matrix: Tensor, limit: float, backend: str = "auto", validate: bool = True) -> Tensor:
    if not matrix.numel():
        return matrix.new_full(matrix.shape[:-1], -1, dtype=torch.int64)
    limit = lowered_to_single(limit) if matrix.dtype == torch.float32 else limit
    if matrix.is_cpu and backend != "triton":
        return _on_host(matrix, limit, validate)
    if validate or backend != "triton":
        refuse_if_capturing(matrix.device, "Pass backend='triton' and validate=False to match.")
    batch = matrix.reshape(-1, *matrix.shape[-2:])
    chosen = route.for_match(batch, backend, validate, route.LIMITS)
    try:
        if chosen.backend == "triton":
            return match_on_device(batch, limit, chosen, validate).reshape(matrix.shape[:-1])
    except UnfinishedError:
        pass
    except UntrustedError as untrusted:
        if backend != "auto":
            raise untrusted.explained() from untrusted.__cause__
        untrusted.warn()
    return _on_host(matrix, limit, validate)


def _define(name: str, *tags: torch.Tag) -> Any:
    """Define `match` as an operator, for torch.compile and vmap."""
    operator = torch.library.custom_op(f"torch_robot::{name}", _matches, mutates_args=(), tags=tags)

    @operator.register_fake
    def _(matrix: Tensor, *settings: Any) -> Tensor:
        return matrix.new_empty(matrix.shape[:-1], dtype=torch.int64)

    @operator.register_vmap
    def _(info: Any, axes: tuple[Any, ...], matrix: Tensor, *settings: Any) -> tuple[Tensor, int]:
        return operator(matrix.movedim(axes[0], 0), *settings), 0

    return operator


# The first may synchronise with the host, which a CUDA graph cannot replay.
_operator = _define("match", torch.Tag.cudagraph_unsafe)
_operator_on_device = _define("match_on_device")


def match(
    cost_matrix: Any, limit: float = math.inf, *, backend: str = "auto", validate: bool = True
) -> Tensor:
    """Match rows to columns one to one, and leave a row unmatched if it has no good partner.

    The matches maximise the sum of `limit - cost`, so no pair at or above `limit` is matched.

    Args:
        cost_matrix: The costs. `inf` forbids a pair, so it can pad a ragged batch. Either side may
            be empty.
        limit: The cost from which a pair is better left unmatched. Default: `inf`, which makes as
            many matches as possible, at the least total cost.
        backend: `"numba"` solves on the CPU, and `"triton"` on the GPU that the costs are on.
            Default: `"auto"`, which stays on a GPU for a batch of 16 or more, and whenever
            `validate` is False.
        validate: Check the costs, which synchronises a GPU once. If False, NaN and `-inf` forbid
            their pairs, and on a GPU differences under 1e-10 of the largest allowed cost may be
            missed. Default: True.

    Shape:
        (..., N, M) -> (..., N)

    Returns:
        The column of each row, or -1.

    Raises:
        ValueError: If a cost is NaN or `-inf`.

    Example:
        >>> match([[1.0, 2.0], [2.0, 9.0], [7.0, 8.0]], limit=5).tolist()
        [1, 0, -1]
    """
    if (
        backend == "auto"
        and validate is True
        and (found := _directly(cost_matrix, limit)) is not None
    ):
        return found
    if not (limit := _checks.number("limit", limit)) > -math.inf:
        raise ValueError(f"limit must be finite or inf; got {limit}.")
    backend, validate = (
        _checks.one_of("backend", backend, _BACKENDS),
        _checks.flag("validate", validate),
    )
    if isinstance(cost_matrix, Tensor):
        way_out = "Match a part at a time, or pass the points to solve and call assignment()."
        check_room_for_matrix(cost_matrix, cost_matrix.numel(), way_out)
    matrix = as_points("cost_matrix", cost_matrix).detach()
    if (given_type := getattr(cost_matrix, "dtype", None)) in (*HALF_TYPES, np.float16):
        half_type = given_type if isinstance(given_type, torch.dtype) else torch.float16
        matrix = lifted_to_cap(matrix, matrix.new_ones(()) * limit, half_type)
    if matrix.ndim < 2:
        raise ValueError(f"cost_matrix must have shape (..., N, M); got {tuple(matrix.shape)}.")
    if not _compat.is_stand_in(matrix):
        return _matches(matrix, limit, backend, validate)
    stays = backend == "triton" and not validate
    return (_operator_on_device if stays else _operator)(matrix, limit, backend, validate)

"""`match`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks, _compat
from torch_robot._devices import as_array, send
from torch_robot.transport.checks.arguments import as_points
from torch_robot.transport.exact.one_to_one import match_arrays


def _matches(matrix: Tensor, limit: float) -> Tensor:
    if not matrix.numel():
        return matrix.new_full(matrix.shape[:-1], -1, dtype=torch.int64)
    costs = as_array(matrix)
    if not costs.min() > -math.inf:
        where = tuple(np.argwhere(~(costs > -math.inf))[0].tolist())
        raise ValueError(
            f"cost_matrix has {costs[where]} at {where}. Costs must be finite, or +inf to forbid a "
            "pair, as for padding."
        )
    found = match_arrays(costs.reshape(-1, *costs.shape[-2:]), limit)
    return send(torch.from_numpy(found.reshape(costs.shape[:-1])), matrix.device)


# For torch.compile and vmap. It waits for the host, which a CUDA graph cannot replay.
_operator = torch.library.custom_op(
    "torch_robot::match", _matches, mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,)
)


@_operator.register_fake
def _(matrix: Tensor, limit: float) -> Tensor:
    return matrix.new_empty(matrix.shape[:-1], dtype=torch.int64)


@_operator.register_vmap
def _(info: Any, in_dims: tuple[Any, ...], matrix: Tensor, limit: float) -> tuple[Tensor, int]:
    return _operator(matrix.movedim(in_dims[0], 0), limit), 0


def match(cost_matrix: Any, limit: float = math.inf) -> Tensor:
    """Match rows to columns one to one: each row's column, or -1. Shapes: (..., N, M) -> (..., N).

    The matches maximise the sum of `limit - cost`, so no pair at or above `limit` is matched. With
    no limit they are as many as can be, and the cheapest such. A cost of `inf` forbids its pair, so
    it pads a ragged batch. Either side may be empty.

    Example:
        >>> match([[1.0, 2.0], [2.0, 9.0], [7.0, 8.0]], limit=5).tolist()
        [1, 0, -1]
    """
    if not (limit := _checks.number("limit", limit)) > -math.inf:
        raise ValueError(f"limit must be finite or inf; got {limit}.")
    matrix = as_points("cost_matrix", cost_matrix).detach()
    if matrix.ndim < 2:
        raise ValueError(f"cost_matrix must have shape (..., N, M); got {tuple(matrix.shape)}.")
    return (_operator if _compat.is_stand_in(matrix) else _matches)(matrix, limit)

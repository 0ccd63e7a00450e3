"""The commonest small loss, straight from the tensors to the kernels.

Up to a few hundred points a call costs what its Python costs, and the general way runs three times
as much of that. This one gives the same numbers from the same kernels. On anything unusual, before
or after solving, it gives None and leaves the call to the general way.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _compat
from torch_robot._devices import as_array
from torch_robot.kernels.cpu import detail, distances, square
from torch_robot.kernels.cpu.jit import Array
from torch_robot.kernels.cpu.plan import COUNT, LOST
from torch_robot.transport import route
from torch_robot.transport.autograd import envelope
from torch_robot.transport.cost.numba_matrix import product_costs, subtracts
from torch_robot.transport.exact.plans import blank_plans


def _suits(x: Any, y: Any) -> bool:
    return (
        isinstance(x, Tensor)
        and not (_compat.is_stand_in(x) or _compat.in_forward_mode())
        and type(y) in (Tensor, torch.nn.Parameter)
        and x.is_cpu
        and y.is_cpu
        and x.layout is y.layout is torch.strided
        and x.dtype is y.dtype
        and x.dtype in (torch.float32, torch.float64)
        and len(shape := x.shape) == 2
        and shape == y.shape
        and shape[1] > 1
        and 0 < shape[0] <= route.LIMITS.shortcut_side
        and route.LIMITS.is_small(shape[0], shape[0])
    )


@functools.cache
def _even_units(n: int) -> Array:
    """No kernel writes to them."""
    return np.full((1, 2 * n), n)


def _costs(x: Array, y: Array, p: float) -> Array | None:
    """Shapes: (1, N, D) twice -> (1, N, N). None if a coordinate is not finite, or may not be."""
    _, n, dim = x.shape
    costs = np.empty((1, n, n), x.dtype)
    if subtracts(n * n, dim):
        return costs if distances.tame_costs(x, y, p, costs, 0, n) else None
    return costs if product_costs(x, y, p, costs) else None


def euclidean_loss(x: Any, y: Any, lam: float, p: float) -> Tensor | None:
    """For two clouds (N, D) of one size on the CPU, with no weights and no options."""
    if not _suits(x, y):
        return None
    left, right = as_array(x)[None], as_array(y)[None]
    if (costs := _costs(left, right, p)) is None:
        return None
    (_, n, dim), dtype = left.shape, left.dtype
    plans, total = blank_plans(_even_units(n), 2 * lam), np.empty(1)
    if (
        square.solve_dense(costs, True, *plans)
        or detail.find_unseen(costs, plans.summary, False, costs.itemsize == 4, total)
        or not plans.summary.item(COUNT)
    ):
        return None
    lost, tracked = plans.summary.item(LOST), torch.is_grad_enabled()
    total[0] = lost and lost * 2 * lam
    grad_x = np.zeros((int(tracked and x.requires_grad), n, dim), dtype)
    grad_y = np.zeros((int(tracked and y.requires_grad), n, dim), dtype)
    distances.pair_costs(left, right, plans.pairs, plans.real, 2, p, total, grad_x, grad_y, 0, 1)
    value = torch.from_numpy(np.array(total.item(), dtype))
    links = [(t, torch.from_numpy(s[0])) for t, s in ((x, grad_x), (y, grad_y)) if len(s)]
    return envelope.attach(value, links, batched=True, traced=False)

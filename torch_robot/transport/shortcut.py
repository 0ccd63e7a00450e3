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
from torch_robot._types import Array
from torch_robot.kernels.cpu.assignment import square
from torch_robot.kernels.cpu.geometry import distances
from torch_robot.kernels.cpu.support import detail
from torch_robot.kernels.cpu.support.record import COUNT, LOST
from torch_robot.transport import route
from torch_robot.transport.autograd import envelope
from torch_robot.transport.cost.numba_matrix import product_costs, subtracts
from torch_robot.transport.exact.plan_cost import add_cost_of_points
from torch_robot.transport.exact.plans import blank_plans
from torch_robot.transport.options import USUAL, Options
from torch_robot.transport.problem import Problem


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
        and route.takes_shortcut(*shape)
    )


@functools.cache
def _even_quanta(n: int) -> Array:
    """The quanta of n points of equal mass. They can be shared, since no kernel writes to them."""
    return np.full((1, 2 * n), n)


def _costs(x: Array, y: Array, p: float) -> Array | None:
    """The costs (1, N, N) between two clouds (1, N, D).

    They are None if a coordinate may not be finite.
    """
    _, n, dim = x.shape
    costs = np.empty((1, n, n), x.dtype)
    if subtracts(n * n, dim):
        return costs if distances.tame_costs(x, y, p, costs, 0, n) else None
    return costs if product_costs(x, y, p, costs) else None


def euclidean_loss(x: Any, y: Any, lam: Any, p: Any, floor: Any) -> tuple[Tensor, float] | None:
    """The value and the rejected share, if at least the mass `floor` moves under the cap.

    It is for two clouds (N, D) of one size on the CPU, with no weights and no options.
    """
    numbers = isinstance(lam, float) and isinstance(p, float) and not isinstance(floor, Tensor)
    if not (numbers and p > 0 and _suits(x, y)):
        return None
    left, right = as_array(x)[None], as_array(y)[None]
    if (costs := _costs(left, right, p)) is None:
        return None
    n, dtype = left.shape[1], left.dtype
    plans, total = blank_plans(_even_quanta(n), 2 * lam), np.empty(1)
    if (
        square.solve_dense(costs, True, *plans)
        or detail.find_unseen(costs, plans.summary, False, costs.itemsize == 4, total)
        or not plans.summary.item(COUNT)
    ):
        return None
    lost, tracked = plans.summary.item(LOST), torch.is_grad_enabled()
    if floor is not None and 1 - lost < floor:
        return None
    total[0] = lost and lost * 2 * lam
    of_x, of_y = tracked and x.requires_grad, tracked and y.requires_grad
    grad_x, grad_y = add_cost_of_points(total, left, right, plans, 2, p, of_x, of_y)
    value = torch.from_numpy(np.array(total.item(), dtype))
    sides = (("x", x, grad_x), ("y", y, grad_y))
    links = {name: (points, torch.from_numpy(grad[0])) for name, points, grad in sides if len(grad)}

    def origin() -> tuple[Problem, Options, None]:
        return Problem((1, n, n), lam, x=x[None], y=y[None], p=p), USUAL, None

    return envelope.attach(value, links, origin, (x, y)), lost

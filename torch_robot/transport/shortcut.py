"""The commonest small loss, straight from the tensors to the kernels.

Up to a few hundred points a call costs what its Python costs, and the general way runs three times
as much of that. This one gives the same numbers from the same kernels. On anything unusual, before
or after solving, it gives None and leaves the call to the general way.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _compat
from torch_robot._devices import as_array
from torch_robot.kernels.cpu import detail, distances, square
from torch_robot.kernels.cpu.plan import COUNT, LOST
from torch_robot.transport import route
from torch_robot.transport.autograd import envelope
from torch_robot.transport.cost.numba_matrix import metric_costs
from torch_robot.transport.exact.plans import blank_plans


def _suits(x: Any, y: Any) -> bool:
    return (
        isinstance(x, Tensor)
        and isinstance(y, Tensor)
        and not (_compat.is_stand_in(x) or _compat.is_stand_in(y) or _compat.in_forward_mode())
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


def euclidean_loss(x: Any, y: Any, lam: float, p: float) -> Tensor | None:
    """For two clouds (N, D) of one size on the CPU, with no weights and no options."""
    if not _suits(x, y):
        return None
    left, right = as_array(x)[None], as_array(y)[None]
    if not (distances.all_finite(left.ravel()) and distances.all_finite(right.ravel())):
        return None
    costs, n = metric_costs(left, right, 2, p), left.shape[1]
    plans, total = blank_plans(np.full((1, 2 * n), n), 2 * lam), np.empty(1)
    if (
        square.solve_dense(costs, True, *plans)
        or detail.find_unseen(costs, plans.summary, False, costs.itemsize == 4, total)
        or not plans.summary[0, COUNT]
    ):
        return None
    lost, tracked = plans.summary[0, LOST], torch.is_grad_enabled()
    total[0] = lost and lost * 2 * lam
    slopes = [np.zeros((int(tracked and t.requires_grad), *t.shape), left.dtype) for t in (x, y)]
    distances.pair_costs(left, right, plans.pairs, plans.real, 2, p, total, *slopes, 0, 1)
    value = torch.from_numpy(np.array(total[0], left.dtype))
    links = [(t, torch.from_numpy(s[0])) for t, s in zip((x, y), slopes, strict=True) if len(s)]
    return envelope.attach(value, links, batched=True, traced=False)

"""Solving clouds that lie in a subspace of a few dimensions, in that subspace's coordinates.

A projection never lengthens a distance, so its potentials are feasible for the given points in any
case. Its plan is optimal for them too if it costs the same there, which is checked after the solve.
"""

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import as_array, no_autocast
from torch_robot.transport.cost.near_pairs import TREE_DIMENSION
from torch_robot.transport.cost.pair import with_finite_padding
from torch_robot.transport.cost.products import chunks
from torch_robot.transport.cost.samples import evenly
from torch_robot.transport.exact.plan_cost import add_cost_of_points
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.problem import Problem

_SAMPLE = 12  # This many points of each cloud are sampled.
_NOISE = 16  # A direction counts if the sample extends in it by this many roundings of its points.
_FINEST = 2.0**-40  # The share of the cost that counts as rounding in double precision.


def _projected(points: Tensor, origin: Tensor, axes: Tensor) -> Tensor:
    rows = points.detach().flatten(0, 1)
    parts = chunks(rows, 64 * rows.shape[1])
    # One buffer serves all parts, since fresh memory would cost more than the product.
    centred = origin.new_empty(parts[0].shape)
    projected = [centred[: len(part)].copy_(part).sub_(origin) @ axes.T for part in parts]
    return torch.cat(projected).unflatten(0, points.shape[:2])


def in_own_coordinates(problem: Problem) -> Problem | None:
    """Project the problem to doubles of a few dimensions, if a sample shows that it is so flat."""
    if not problem.is_metric or problem.norm != 2 or problem.dimension <= TREE_DIMENSION:
        return None
    clouds = with_finite_padding(problem).points
    rows = [points.detach().flatten(0, 1) for points in clouds]
    sample = np.concatenate([as_array(side[evenly(len(side), _SAMPLE)]) for side in rows])
    rounding, largest = float(np.finfo(sample.dtype).eps), float(abs(sample).max())
    if not 0 < largest < 1e150:
        return None
    sample = sample.astype(np.float64)
    differences = torch.from_numpy(sample - sample[0])
    # NumPy's own norm would wake its threads, which then spin beside torch's.
    noise = _NOISE * rounding * float(np.square(sample).sum()) ** 0.5
    rank = int((torch.linalg.svdvals(differences) > noise).sum())
    if not 0 < rank <= TREE_DIMENSION:
        return None
    axes = torch.linalg.svd(differences, full_matrices=False).Vh[:rank].contiguous()
    # A far origin would cost all points their digits.
    origin = torch.from_numpy(np.median(sample, 0))
    with no_autocast(axes.device):
        x, y = (_projected(points, origin, axes) for points in clouds)
    return problem._replace(x=x, y=y)


def holds_for(problem: Problem, flat: Problem, plans: Plans) -> bool:
    """Whether the `plans` of `flat` cost the same in `problem`, but for its rounding."""
    costs = np.zeros((2, problem.shape[0]))
    for cost, own in zip(costs, (problem, flat), strict=True):
        x, y = map(as_array, own.points)
        add_cost_of_points(cost, x, y, plans, own.norm, own.p, False, False)
    rounding = max(torch.finfo(problem.like.dtype).eps, _FINEST)
    return bool((abs(costs[0] - costs[1]) <= rounding * costs[1]).all())

"""The bulk of a sample, which stands in for a reference, and each point's distance from it."""

import numpy as np
import torch
from torch import Tensor

from torch_robot import _robust
from torch_robot._robust.costs import Cost
from torch_robot._types import Array

_NEIGHBOURS = 10
_FEW_OFF_CONSTANT = 0.02
# A point is dense if its neighbours are at least as near as this quantile among the central points.
_DENSE = 0.99
_CONTINUING = 0.6  # A sample has no centre if this share of its outer points continue its shape.
_SPARSE = 2  # In such a sample, points whose neighbours are this many times farther are not bulk.


def core(x: Tensor, contamination: float, cost: Cost) -> Tensor:
    """The points of a sample of `x` that are nearest to its centre."""
    sample = _robust.subsample(x)
    radii = _robust.costs_to_centre(sample, _robust.on_subsamples(cost, x))
    return (
        sample[radii <= radii.quantile(_robust.bulk_share(contamination))].to(x.dtype).to(x.device)
    )


def radii_of(x: Tensor, cost: Cost) -> Tensor:
    radii = _robust.costs_to_centre(x.cpu().double(), _robust.on_subsamples(cost, x))
    return radii.to(x.dtype).to(x.device)


def off_constant(x: Tensor) -> Tensor | None:
    """Mark the few points that differ, if nearly all of `x` (N, D) are one point.

    Otherwise None.
    """
    differs = (x != _robust.subsample(x).median(0).values.to(x)).any(1)
    return differs if differs.sum() <= max(_FEW_OFF_CONSTANT * len(x), 1) else None


def _linked(seeds: Array, members: Array, neighbours: Array) -> Array:
    """Mark the `members` (N,) that are linked to the `seeds` by a chain of mutual neighbours."""
    from scipy.sparse import coo_array  # Slow to import.
    from scipy.sparse.csgraph import connected_components

    size, count = neighbours.shape
    rows, columns = np.arange(size).repeat(count), neighbours.ravel()
    both = members[rows] & members[columns]
    links = coo_array((both[both], (rows[both], columns[both])), (size, size)).tocsr()
    groups = connected_components(links.multiply(links.T), directed=False)[1]
    return members & np.isin(groups, groups[seeds & members])


def _shape(x: Tensor, central: Array, cost: Cost) -> Array | None:
    """The bulk of a sample that has no centre, or None if it thins out around its `central` points.

    A ring or a long arm is as dense in its outer points as in the central ones, and linked to them.
    """
    nearest = _robust.pair_costs(x, x, cost).topk(min(3 * _NEIGHBOURS, len(x)), 1, False)
    widths = nearest.values[:, : _NEIGHBOURS + 1].mean(1).cpu().numpy()
    neighbours, dense = nearest.indices.cpu().numpy(), np.quantile(widths[central], _DENSE)
    continuing = _linked(central, widths <= dense, neighbours) & ~central
    if continuing.sum() <= _CONTINUING * (~central).sum():
        return None
    return _linked(central, widths <= _SPARSE * np.quantile(widths[central], 0.75), neighbours)


def isolation(x: Tensor, contamination: float, cost: Cost) -> tuple[Tensor, bool]:
    """The mean cost from each point to its nearest others in the bulk.

    Also returns whether the bulk has a centre.
    """
    radii = radii_of(x, cost)
    bulk = radii <= radii.cpu().quantile(_robust.bulk_share(contamination))
    if (shape := _shape(x, bulk.cpu().numpy(), cost)) is not None:
        bulk = torch.from_numpy(shape).to(x.device)
    nearest = _robust.least_costs(x, x[bulk], cost, _NEIGHBOURS + 1)
    means = torch.where(bulk, nearest[:, 1:].mean(1), nearest[:, :-1].mean(1))
    return means.clamp(min=0), shape is None

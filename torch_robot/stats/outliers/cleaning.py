"""Flagging the points that the sample's own bulk, and the tail of that bulk, cannot account for."""

import math

from torch import Tensor

from torch_robot import _robust
from torch_robot._robust.costs import Cost
from torch_robot.stats.outliers.bulk import core, isolation, off_constant, radii_of
from torch_robot.stats.outliers.parts import AT_ONCE, LAM_BATCH, batches, rejoined
from torch_robot.stats.outliers.rejection import by_rejection, chosen_lam
from torch_robot.stats.outliers.result import Outliers

_EXPECTED = 0.1
_BEYOND_TAIL = 0.002  # The share of an exponential tail that is flagged.
# In a tail, neighbours may be apart by this share of their distance from the centre.
_STEP_IN_TAIL = 0.5
_FEW_FOR_TAIL = 100  # A sample of this size shows little of its tail, so twice as much is measured.
_MOST_ROUNDS = 30  # A tail is followed for at most this many rounds.


def _spacing(x: Tensor, cost: Cost) -> float:
    """The usual cost to the nearest point that differs. For counts, that is a step of one."""
    costs = _robust.pair_costs(x[:LAM_BATCH], x[:LAM_BATCH], cost).fill_diagonal_(0)
    return costs.where(costs > 0, math.inf).amin(1).median().nan_to_num(posinf=0).item()


def _with_tail(x: Tensor, kept: Tensor, cap: float, cost: Cost) -> Tensor:
    """Add to the mask `kept` the points of `x` that only continue the tail of the kept ones.

    Those are linked to them by short steps, and their radii are no larger than that tail leads
    one to expect. The first test stops at a gap, and the second at a trail of outliers.
    """
    radii, spacing = radii_of(x, cost), _spacing(x, cost)
    shortest = max(cap, 1.01 * spacing, radii[radii > 0].median().item())
    steps = (_STEP_IN_TAIL * radii).clamp(min=shortest)
    for _ in range(_MOST_ROUNDS):
        if kept.all():
            break
        linked = kept.clone()
        linked[~kept] = _robust.least_costs(x[~kept], x[kept], cost)[:, 0] <= steps[~kept]
        # The kept points may end abruptly, so the tail is measured on some beyond them too.
        edge = _robust.bulk_radius(radii[kept], 0.9)
        near = radii <= edge + (1 + _FEW_FOR_TAIL / len(x)) * max(edge, shortest)
        end = _robust.end_of_tail(radii[kept | linked & near], _BEYOND_TAIL, spacing)
        joining = linked & ~kept & (radii <= end)
        if not joining.any():
            break
        kept = kept | joining
    return kept


def cleaned(x: Tensor, given_lam: float | None, cost: Cost) -> Outliers:
    """Flag the outliers of `x` without a reference.

    The points are first compared with their core, and then with all that the core accounts for, so
    that points in a tail find partners.
    """
    lam = given_lam or chosen_lam(x, _EXPECTED, len(x), cost)
    first, reference = x[batches(x)[0]], core(x, _EXPECTED, cost)[:AT_ONCE]
    kept = ~by_rejection(first, reference, lam, cost).flags
    reference = first[kept] if kept.any() else reference
    flags, lengths, converged = [], [], True
    for batch in batches(x):
        found = by_rejection(part := x[batch], reference, lam, cost)
        kept, converged = ~found.flags, converged and found.converged
        lengths.append(isolation(part, _EXPECTED, cost)[0])
        follows_tail = given_lam is None and kept.any()
        flags.append(~(_with_tail(part, kept, 2 * lam, cost) if follows_tail else kept))
    flagged, apart = rejoined(flags, x), 1 / (1 + 2 * lam / rejoined(lengths, x))
    if given_lam is None and (differs := off_constant(x)) is not None:
        flagged = differs
    return Outliers(flagged, (flagged + apart) / 2, lam, converged)

"""Each point's best partner under the potentials of the other side."""

import torch
from torch import Tensor

from torch_robot._devices import no_autocast
from torch_robot.transport.cost.pair import as_given
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.problem import Problem


def c_transform(costs: CostTiles, g: Tensor) -> Tensor:
    """min_j cost[i, j] - g[j]. Shapes: (B, M) -> (B, N). Columns with g = -inf are left out."""
    return costs.map(lambda rows, tile: (tile - g[:, None]).amin(2))


def _price_rows(problem: Problem, f: Tensor, g: Tensor, priced: Tensor, eps: Tensor | None) -> None:
    """Set f (B, N) on the rows without mass, from g (B, M) where that is `priced`."""
    a, b = problem.masses(f.dtype)
    rows, columns = (a == 0).any(0).nonzero()[:, 0], priced.any(0).nonzero()[:, 0]
    if not len(rows):
        return
    costs = CostTiles(problem.restrict(rows, columns), stored=False).widened(f.dtype)
    offers = g.where(priced, -torch.inf)[:, columns]
    if eps is None:
        prices = c_transform(costs, offers)
    else:
        eps = eps[:, None]
        logs = b[:, columns].log() + offers / eps
        prices = -eps * costs.map(
            lambda _, tile: (logs[:, None] - tile / eps[..., None]).logsumexp(2)
        )
        prices /= 1 + eps * problem.softness(f.dtype)[0][:, None]
    # Padding that holds no costs has no price. This one is feasible unless a cost is negative.
    prices = prices.where(prices.isfinite(), -offers.amax(1, keepdim=True))
    f[:, rows] = prices.where(a[:, rows] == 0, f[:, rows])


@torch.no_grad()
def price_massless(
    problem: Problem, f: Tensor, g: Tensor, eps: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Set the potential of each point without mass to the price of adding some mass there.

    The potentials are f (B, N) and g (B, M).

    That is the c-transform, or at a temperature `eps` (B,) its soft form. Exact columns are priced
    against the massless rows too, so that the potentials stay feasible for all pairs.
    """
    problem, f, g = as_given(problem), f.clone(), g.clone()
    a, b = problem.weights(f.dtype)
    with no_autocast(f.device):
        _price_rows(problem, f, g, b > 0, eps)
        _price_rows(problem.transposed(), g, f, a >= 0 if eps is None else a > 0, eps)
    return f, g

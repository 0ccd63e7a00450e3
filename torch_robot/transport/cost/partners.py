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
    """For one problem, set f (N,) on the rows without mass, from g (M,) where that is `priced`."""
    a, b = (weights[0] for weights in problem.masses(f.dtype))
    rows, columns = (a == 0).nonzero()[:, 0], priced.nonzero()[:, 0]
    if not len(rows):
        return
    part, offers = problem.restrict(rows, columns), g[None, columns]
    costs = CostTiles(part, stored=False).widened(f.dtype)
    if eps is None:
        prices = c_transform(costs, offers)
    else:
        logs = b[columns].log() + offers / eps
        prices = -eps * costs.map(lambda _, tile: (logs[:, None] - tile / eps).logsumexp(2))
        prices /= 1 + eps * problem.softness(f.dtype)[0]
    # Padding that holds no costs has no price. This one is feasible unless a cost is negative.
    f[rows] = torch.where(prices[0].isfinite(), prices[0], -offers.max())


@torch.no_grad()
def price_massless(
    problem: Problem, f: Tensor, g: Tensor, eps: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """f (B, N) and g (B, M), with each point that has no mass at the price of adding some there.

    That is the c-transform, or at a temperature `eps` (B,) its soft form. Exact columns are priced
    against the massless rows too, so that the potentials stay feasible for all pairs.
    """
    problem, f, g = as_given(problem), f.clone(), g.clone()
    a, b = problem.weights(f.dtype)
    with no_autocast(f.device):
        for k in range(len(f)):
            one, temperature = problem.select(k, k + 1), None if eps is None else eps[k]
            _price_rows(one, f[k], g[k], b[k] > 0, temperature)
            _price_rows(
                one.transposed(), g[k], f[k], a[k] >= 0 if eps is None else a[k] > 0, temperature
            )
    return f, g

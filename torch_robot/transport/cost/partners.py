"""Each point's best partner under the potentials of the other side."""

from torch import Tensor

from torch_robot.transport.cost.tiles import CostTiles


def c_transform(costs: CostTiles, g: Tensor) -> Tensor:
    """min_j cost[i, j] - g[j]. Shapes: (B, M) -> (B, N). Columns with g = -inf are left out."""
    return costs.map(lambda rows, tile: (tile - g[:, None]).amin(2))

"""Cost matrices on the CPU, right for close pairs and far outliers alike."""

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import as_array
from torch_robot.kernels.cpu import distances
from torch_robot.kernels.cpu.jit import Array
from torch_robot.kernels.cpu.threads import spread
from torch_robot.transport.checks.numbers import explain_matrix
from torch_robot.transport.cost.pair import call_cost
from torch_robot.transport.problem import Problem

# From this dimension on, a matrix product is quicker than subtracting points.
PRODUCT_DIMENSION = 16


def full_precision_products() -> bool:
    """Whether products of float32 matrices keep all their digits, as they do by default."""
    try:
        return torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # Raised when the precision was set for one back end alone.
        return False


def _inner_products(x: Array, y: Array, out: Array) -> None:
    left, right, products = (
        torch.from_numpy(x),
        torch.from_numpy(y.swapaxes(1, 2)),
        torch.from_numpy(out),
    )
    # Autocast leaves both forms alone.
    if full_precision_products():
        torch.bmm(left.expand(len(out), -1, -1), right.expand(len(out), -1, -1), out=products)
    else:
        products.copy_(left.double() @ right.double())


def _metric_costs(problem: Problem) -> Array:
    x, y = map(as_array, problem.points)
    (batch, n, m), dim, p = problem.shape, x.shape[2], problem.p
    out = np.empty((batch, n, m), x.dtype)
    if problem.norm == 1 or dim < PRODUCT_DIMENSION:
        axes = np.ascontiguousarray(y.transpose(0, 2, 1), np.float64)
        spread(
            lambda start, stop: distances.direct_costs(x, axes, problem.norm, p, out, start, stop),
            batch * n,
            out.size * dim / 2,
        )
        return out
    centre = distances.robust_centre(y)
    # Centring copies both clouds, so it is done only where it saves digits.
    moved = (x, y)
    if distances.lies_far_out(y, centre):
        with np.errstate(over="ignore", invalid="ignore"):
            moved = (x - centre[:, None], y - centre[:, None])
    squares = [distances.squared_norms(points) for points in moved]
    _inner_products(*moved, out)
    spread(
        lambda start, stop: distances.costs_from_products(x, y, *squares, p, out, start, stop),
        batch * n,
        out.size / 4,
    )
    return out


def given_costs(problem: Problem) -> Tensor:
    """The matrix (B, N, M) of a problem whose cost is a matrix or a callable, not capped."""
    if problem.matrix is not None:
        return problem.matrix.expand(problem.shape)
    with torch.no_grad():
        matrix = call_cost(problem)
    if not matrix.sum().isfinite():
        explain_matrix(problem, matrix)
    return matrix.expand(problem.shape)


def cost_array(problem: Problem) -> Array:
    """The matrix (B, N, M) of any problem, not capped. It may share the caller's memory."""
    return _metric_costs(problem) if problem.is_metric else as_array(given_costs(problem))

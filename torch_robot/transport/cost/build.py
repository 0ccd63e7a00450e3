"""From the user's arguments to a `Problem` with its cost."""

from typing import Any

from torch import Tensor

from torch_robot.transport.checks import column_order
from torch_robot.transport.checks.arguments import (
    KEEPS_TYPE,
    Terms,
    as_cloud,
    as_tensor,
    assemble,
    check_room_for_matrix,
    common_device,
    working_type,
)
from torch_robot.transport.cost import pair
from torch_robot.transport.cost.rounded_cap import HALF_TYPES, lifted_to_cap
from torch_robot.transport.problem import CostFunction, Problem


def from_points(
    x: Any, y: Any, terms: Terms, a: Any, b: Any, cost: str | CostFunction, p: float, flatten: bool
) -> tuple[Problem, bool]:
    """The problem between two clouds, and whether any argument had a batch axis."""
    device = common_device({"x": x, "y": y, "a": a, "b": b})
    columns = None if isinstance(y, Tensor) else column_order.column_names(y)
    x = x if columns is None else column_order.in_order_of("x", x, "y", columns)
    given, x, y = [x, y], as_tensor("x", x, device), as_tensor("y", y, device)
    if x.dtype != y.dtype or x.dtype not in KEEPS_TYPE:
        dtype = working_type(given, [x, y])
        x, y = x.to(dtype), y.to(dtype)
    batches = {name: t.shape[0] for name, t in (("x", x), ("y", y)) if t.ndim == 3 and not flatten}
    may_be_empty = bool(terms.unbalanced)
    x, y = as_cloud("x", x, flatten, may_be_empty), as_cloud("y", y, flatten, may_be_empty)
    if x.shape[2] != y.shape[2]:
        raise ValueError(
            f"x and y must have the same dimension D; got {x.shape[2]} and {y.shape[2]}. "
            "Points are (N, D), batched (B, N, D), or (N,) in 1-D."
        )
    problem = assemble(x, x.shape[1], y.shape[1], terms, a, b, batches)
    problem = problem if columns is None else problem._replace(columns=columns)
    return pair.with_cost(problem, x, y, cost, p), len(batches) > 0


def from_matrix(given: Any, terms: Terms, a: Any, b: Any) -> tuple[Problem, bool]:
    """The problem with a given cost matrix, and whether any argument had a batch axis."""
    device = common_device({"cost_matrix": given, "a": a, "b": b})
    matrix = as_tensor("cost_matrix", given, device)
    if matrix.ndim not in (2, 3) or (matrix.numel() == 0 and not terms.unbalanced):
        raise ValueError(
            "cost_matrix must have shape (N, M) or (B, N, M) and not be empty, unless "
            f"unbalanced=True; got {tuple(matrix.shape)}."
        )
    way_out = "Pass the points to solve, with a callable cost if need be, which holds no matrix."
    check_room_for_matrix(matrix, matrix.shape[-2] * matrix.shape[-1], way_out)
    batches = {"cost_matrix": matrix.shape[0]} if matrix.ndim == 3 else {}
    given_type = matrix.dtype
    if given_type not in KEEPS_TYPE or not isinstance(given, Tensor):
        matrix = matrix.to(working_type([given], [matrix]))
    problem = assemble(matrix, matrix.shape[-2], matrix.shape[-1], terms, a, b, batches)
    problem = problem._replace(matrix=matrix if matrix.ndim == 3 else matrix[None])
    if given_type in HALF_TYPES and terms.lam is not None:
        caps = problem.caps(matrix.dtype)[:, None, None]
        problem = problem._replace(matrix=lifted_to_cap(problem.like, caps, given_type))
    return problem, len(batches) > 0

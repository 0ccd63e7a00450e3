"""`solve` and `solve_cost`."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_robot import _checks, _compat
from torch_robot.transport import dispatch, route
from torch_robot.transport.autograd import envelope, traced
from torch_robot.transport.checks import arguments
from torch_robot.transport.cost import pair
from torch_robot.transport.options import Options, check_options
from torch_robot.transport.problem import CostFunction, Problem
from torch_robot.transport.result import Transport, Unsolved
from torch_robot.transport.solution import Solution, Wanted


def _has_tangent(tensor: Tensor | None) -> bool:
    if tensor is None:
        return False
    return _compat.is_transformed() or forward_ad.unpack_dual(tensor).tangent is not None


def _wanted(problem: Problem, tracing: bool) -> Wanted:
    inputs = problem.inputs()
    if _compat.in_forward_mode() and any(map(_has_tangent, inputs)):
        raise RuntimeError("The robust distance has no forward-mode derivative. Use backward mode.")
    if not torch.is_grad_enabled():
        return Wanted()
    wanted = Wanted._make([t is not None and traced.needs_gradient(t, tracing) for t in inputs])
    # A callable's own graph carries the gradient on to the points.
    return wanted if problem.is_metric else wanted._replace(x=False, y=False)


def _starting_point(init: Any, problem: Problem, options: Options) -> Tensor | None:
    if init is None:
        return None
    if options.solver == "exact" or options.gap is not None or options.backend == "geomloss":
        raise ValueError(
            "init has no effect with solver='exact', gap or backend='geomloss'. Leave it out."
        )
    if not isinstance(init, Transport):
        raise TypeError(f"init must be an earlier Transport; got {type(init).__name__}.")
    if init._shape != problem.shape:
        raise ValueError(
            f"init must come from a problem of the same sizes (B, N, M) = {problem.shape}; "
            f"got {init._shape}."
        )
    return init._solution.potentials()[1]


def transport(problem: Problem, batched: bool, options: Options, init: Any = None) -> Transport:
    """Solve, and attach the gradients."""
    tracing = _compat.is_stand_in(problem.like)
    # Debiasing calls the cost on other pairs of clouds too, and ranks call it on their own rows.
    if not options.debias and (tracing or not options.distributed):
        problem = pair.with_small_matrix(problem, route.LIMITS.callable_pairs)
    start, wanted = _starting_point(init, problem, options), _wanted(problem, tracing)
    solved: Solution | Unsolved
    links: list[envelope.Link] = []
    if tracing:
        value, *gradients = traced.run(problem, options, wanted)
        solved = (tuple(problem), tuple(options))
    else:
        solved = dispatch.solve_problem(problem, options, start)
        value, *gradients = dispatch.evaluate(solved, problem, wanted)
        if problem.matrix is None and problem.function is not None and torch.is_grad_enabled():
            cost = solved.callable_cost(problem)
            links += [(cost, torch.ones_like(cost))] if cost.requires_grad else []
        moves_points = wanted.x or wanted.y or wanted.matrix or bool(links)
        dispatch.warn_if_stuck(solved, options, moves_points)
    pairs = zip(problem.inputs(), gradients, strict=True)
    links += [
        (tensor, slope) for tensor, slope in pairs if tensor is not None and slope is not None
    ]
    value = envelope.attach(value, links, batched, tracing)
    return Transport(value, solved, problem, batched)


def solve(
    x: Any,
    y: Any,
    lam: float | Tensor | None = None,
    *,
    mass: float | Tensor | None = None,
    unbalanced: bool = False,
    a: Any = None,
    b: Any = None,
    cost: str | CostFunction = "euclidean",
    p: float = 1,
    flatten: bool = False,
    solver: str = "auto",
    backend: str = "auto",
    gap: float | None = None,
    eps: float | None = None,
    debias: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Transport | None = None,
    progress: bool = False,
    validate: bool = True,
) -> Transport:
    """Transport x to y at the cost `min(d(x, y) ** p, 2 * lam)`. No root is taken.

    Args:
        x, y: Points (N, D) and (M, D), batched (B, N, D), or (N,) on the line. A side without a
            batch axis is shared by all problems.
        lam: Half the cap: a number, or a tensor () or (B,). `inf` gives ordinary transport.
        mass: In place of `lam`, the share of the mass to move, uncapped and at the least cost. A
            number, or a tensor () or (B,). The result tells the `lam` that it amounts to.
        unbalanced: Take weights of any totals. Unmoved mass on either side costs `lam` a unit, and
            a `mass` is in the weights' units.
        a, b: Weights (N,) and (M,), or batched, that sum to one. Zero weights mark padding.
        cost: `"euclidean"`, `"manhattan"`, `"cosine"`, or a callable (N, D), (M, D) -> (N, M).
        p: The power of the distance.
        flatten: Read (N, ...) as N samples, as for images.
        solver: `"auto"`, `"exact"` or `"sinkhorn"`.
        backend: `"auto"`, `"numba"`, `"torch"`, `"keops"`, `"geomloss"` or `"triton"`.
        gap: Stop the exact solver once `upper - lower` is at most this share of `lower`.
        eps: Sinkhorn's temperature, in cost units. The default scales with the data and `lam`.
        debias: Have Sinkhorn return the Sinkhorn divergence.
        tol: The mass that Sinkhorn's plan may put in the wrong place.
        max_iter: A limit on Sinkhorn's iterations, at which it warns. With `solver="exact"` it
            limits that solver's steps, and reaching it raises.
        init: An earlier result of the same sizes, for Sinkhorn to start from.
        progress: Show a progress bar during long solves.
        validate: Check the numbers in the tensors, which costs a GPU one wait.

    Example:
        >>> solve([0.0, 1.0, 1e30], [0.0, 1.0, 2.0], lam=1.5).value.item()
        1.0
        >>> solve([0.0, 1.0, 5.0, 1e30], [0.0, 1.0, 2.0, 3.0], mass=0.75).value
        tensor(0.5000, dtype=torch.float64)
    """
    options = check_options(locals())
    problem, batched = arguments.from_points(
        x,
        y,
        arguments.Terms(lam, mass, unbalanced),
        a,
        b,
        cost,
        p,
        _checks.flag("flatten", flatten),
    )
    return transport(problem, batched, options, init)


def solve_cost(
    cost_matrix: Any,
    lam: float | Tensor | None = None,
    *,
    mass: float | Tensor | None = None,
    unbalanced: bool = False,
    a: Any = None,
    b: Any = None,
    solver: str = "auto",
    backend: str = "auto",
    gap: float | None = None,
    eps: float | None = None,
    debias: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Transport | None = None,
    progress: bool = False,
    validate: bool = True,
) -> Transport:
    """Transport at the cost `min(cost_matrix, 2 * lam)`, differentiably in the matrix.

    The matrix is (N, M) or (B, N, M). Other arguments are those of `solve`; `debias` must stay
    off, because a matrix does not give the costs within each cloud.
    """
    options = check_options(locals())
    if options.debias:
        raise ValueError(
            "debias=True needs the costs within each cloud, which cost_matrix does not give. "
            "Use solve with points and a callable cost."
        )
    terms = arguments.Terms(lam, mass, unbalanced)
    return transport(*arguments.from_matrix(cost_matrix, terms, a, b), options, init)

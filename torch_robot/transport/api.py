"""`solve` and `solve_cost`."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_robot import _checks, _compat, _memory
from torch_robot.transport import dispatch, feedback, route
from torch_robot.transport.autograd import envelope, traced
from torch_robot.transport.autograd.learnt_eps import with_number_for_eps
from torch_robot.transport.checks.arguments import Terms
from torch_robot.transport.cost import build, pair
from torch_robot.transport.limits import PLAN_BYTES
from torch_robot.transport.options import Options, check_options, for_penalties
from torch_robot.transport.problem import INPUTS, CostFunction, Penalty, Problem, are_alike
from torch_robot.transport.result import Transport, Unsolved
from torch_robot.transport.solution import Solution, Wanted


def _has_tangent(tensor: Tensor | None) -> bool:
    if tensor is None:
        return False
    return _compat.is_transformed() or forward_ad.unpack_dual(tensor).tangent is not None


def _wanted(problem: Problem, tracing: bool) -> Wanted:
    inputs = problem.inputs()
    if _compat.in_forward_mode() and any(map(_has_tangent, inputs)):
        raise RuntimeError(
            "The robust distance has no forward-mode derivative. Use backward mode, as in "
            "jacrev(jacrev(f)) for a Hessian."
        )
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


def _check_room(problem: Problem, wanted: Wanted) -> None:
    """Refuse a batch whose plans and gradients cannot fit, however its inputs share memory."""
    (batch, n, m), like = problem.shape, problem.like
    gradients = (n * wanted.x + m * wanted.y) * problem.dimension + n * m * wanted.matrix
    size = batch * (PLAN_BYTES * (n + m) + gradients * like.element_size())
    if not _memory.fits(size, like.device):
        way_out = "Solve a part of the batch at a time." if batch > 1 else "Use fewer points."
        what = f"The plans and gradients of {batch:,} x {n:,} x {m:,}"
        raise _memory.refusal(what, size, way_out, like.device)


def _solve_eagerly(
    problem: Problem, batched: bool, options: Options, start: Tensor | None
) -> tuple[Tensor, Solution]:
    _check_room(problem, wanted := _wanted(problem, tracing=False))
    solution = dispatch.solve(problem, options, start)
    inputs, (value, *gradients) = problem.inputs(), dispatch.evaluate(solution, problem, wanted)
    links: envelope.Links = {
        name: (tensor, gradient)
        for name, tensor, gradient in zip(INPUTS, inputs, gradients, strict=True)
        if tensor is not None and gradient is not None
    }
    if problem.matrix is None and problem.function is not None and torch.is_grad_enabled():
        cost = solution.callable_cost(problem)
        if cost.requires_grad:
            links["cost"] = cost, torch.ones_like(cost)
    if options.warns_if_stuck and (wanted.x or wanted.y or wanted.matrix or "cost" in links):
        feedback.warn_if_stuck(solution, problem)
    if _compat.is_view(value):
        value = value.clone()  # A view could not be changed in place, as by `loss += penalty`.
    if not batched:
        value.squeeze_(0)  # In place, because autograd is slower with a view.
    return envelope.attach(value, links, lambda: (problem, options, start), inputs), solution


def _solve_traced(
    problem: Problem, batched: bool, options: Options
) -> tuple[Tensor, Tensor | None]:
    value, share, gradients = traced.run(problem, options, _wanted(problem, tracing=True))
    inputs = problem.named_inputs()
    links = {name: (inputs[name], gradient) for name, gradient in gradients.items()}
    value = value if batched else value.squeeze(0)
    return envelope.attach_traced(value, links, problem, options), share


def transport(problem: Problem, batched: bool, options: Options, init: Any = None) -> Transport:
    """Solve, and attach the gradients."""
    tracing = _compat.is_stand_in(problem.like)
    if problem.is_penalised:
        options = for_penalties(options, are_alike(problem.rho_x, problem.rho_y))
    # Debiasing calls the cost on other pairs of clouds too, and ranks call it on their own rows.
    if not options.debias and (tracing or not options.distributed):
        problem = pair.with_small_matrix(problem, route.LIMITS.callable_pairs)
    start = _starting_point(init, problem, options)
    problem, options, factor = with_number_for_eps(problem, options)
    solved: Solution | Unsolved
    if tracing:
        if start is not None:
            _checks.warn(
                "init has no effect under torch.compile, vmap or torch.func. Leave it out."
            )
        value, share = _solve_traced(problem, batched, options)
        solved = (tuple(problem), tuple(options))
    else:
        (value, solved), share = _solve_eagerly(problem, batched, options, start), None
    value = value if factor is None else value * factor
    return Transport(value, solved, tuple(problem), batched, share)


def between_clouds(
    x: Any, y: Any, terms: Terms, a: Any, b: Any, cost: str | CostFunction, p: float, flatten: bool
) -> tuple[Problem, bool]:
    """Call `build.from_points`, and warn of shapes that look like a mistake."""
    problem, batched = build.from_points(x, y, terms, a, b, cost, p, flatten)
    if batched and not flatten and a is b is None and not _compat.is_stand_in(problem.like):
        feedback.warn_of_misread_shape(getattr(x, "shape", ()), getattr(y, "shape", ()))
    return problem, batched


def solve(
    x: Any,
    y: Any,
    lam: float | Tensor | None = None,
    *,
    mass: float | Tensor | None = None,
    unbalanced: bool = False,
    rho: Penalty | None = None,
    a: Any = None,
    b: Any = None,
    cost: str | CostFunction = "euclidean",
    p: float = 1,
    flatten: bool = False,
    solver: str = "auto",
    backend: str = "auto",
    gap: float | None = None,
    eps: float | Tensor | None = None,
    debias: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Transport | None = None,
    progress: bool = False,
    validate: bool = True,
) -> Transport:
    """Solve the robust optimal transport problem between two point clouds.

    The cost of each move is capped at `2 * lam`, so a far outlier adds a constant and no gradient:

        W(x, y) = min over plans P of  sum_ij P[i, j] * min(d(x[i], y[j]) ** p, 2 * lam)

    The rows of P sum to `a` and its columns to `b`. No root is taken. Mass that moves at the cap is
    said to be rejected.

    Args:
        x, y: The points, as tensors, arrays, lists or DataFrames.
        lam: Half the cap: a number, or a tensor () or (B,). `inf` gives ordinary transport.
            Default: None, which needs `mass` or `rho`.
        mass: A share of the mass: a number, or a tensor () or (B,). Without `lam`, exactly that
            much moves, at the least cost. With `lam` it is a floor: at least that much moves, even
            beyond the cap. Default: None.
        unbalanced: Allow weights of any totals. Each unit of unmoved mass, on either side, then
            costs `lam`, and `mass` is in the units of the weights. Default: False.
        rho: Tie the marginals to the weights only by the penalty `rho * KL(marginal | weights)`: a
            number or a tensor () or (B,), or a pair of those for x and y, where `inf` fixes that
            side. It selects Sinkhorn, and the weights may have any totals. Default: None.
        a, b: The weights of the two sides, which sum to one. A weight of zero marks padding, which
            may be NaN. Default: equal weights.
        cost: `"euclidean"`, `"manhattan"`, `"cosine"`, or a callable from points (N, D) and (M, D)
            to distances (N, M). Default: `"euclidean"`.
        p: The power of the distance. Default: 1.
        flatten: Read inputs (N, ...) as N samples, as for images. Default: False.
        solver: `"exact"`, `"sinkhorn"` or `"auto"`, which solves exactly up to 8192 x 8192 pairs
            and to a small proven gap beyond. Default: `"auto"`.
        backend: `"numba"`, `"torch"`, `"keops"`, `"geomloss"`, `"triton"` or `"auto"`. Default:
            `"auto"`.
        gap: Stop the exact solver once `upper - lower` is at most this share of both the value and
            the cost of the kept mass. Default: None, which leaves it to `solver`, and is 1e-5 for
            the auction on a GPU.
        eps: Sinkhorn's temperature, in the units of the cost: a number, or a tensor that may be
            learnt. Default: 1% of the typical difference between costs.
        tol: The share of the mass that Sinkhorn's plan may misplace. Default: 5e-4.
        max_iter: The most iterations. Sinkhorn warns if it reaches them, and `solver="exact"`
            raises. With `backend="triton"` it limits the auction's steps, which also warns.
            Default: 2000 for Sinkhorn, and no limit for the exact solver.
        debias: Have Sinkhorn return the Sinkhorn divergence, which is zero between equal clouds.
            Default: False.
        init: An earlier result of the same sizes, for Sinkhorn to start from. Default: None.
        progress: Show a progress bar during long solves. Default: False.
        validate: Check for NaN and for bad weights, which synchronises a GPU once. Without it,
            `backend="triton"` can be captured in a CUDA graph. Default: True.

    Shape:
        x: (N, D), or (B, N, D) for a batch, or (N,) in 1-D. y: the same with M points.
        a: (N,) or (B, N). b: (M,) or (B, M). An input without a batch axis serves all problems.

    Returns:
        A `Transport`. Its `value` is differentiable in the points, the weights, `lam`, `mass`
        and `rho`.

    Raises:
        ValueError: If the shapes do not fit, a point with weight is not finite, the weights are
            invalid, or two options contradict each other.

    Warns:
        ZeroGradientWarning: If a gradient is wanted and every pair is beyond the cap.
        ConvergenceWarning: If Sinkhorn does not reach `tol`.

    Example:
        >>> solve([0.0, 1.0, 1e30], [0.0, 1.0, 2.0], lam=1.5).value.item()
        1.0
        >>> solve([0.0, 1.0, 5.0, 1e30], [0.0, 1.0, 2.0, 3.0], mass=0.75).value
        tensor(0.5000, dtype=torch.float64)
    """
    given = Options(solver, backend, eps, debias, tol, max_iter, progress, validate, gap)
    options = check_options(given._asdict())
    terms, flatten = Terms(lam, mass, unbalanced, rho), _checks.flag("flatten", flatten)
    return transport(*between_clouds(x, y, terms, a, b, cost, p, flatten), options, init)


def solve_cost(
    cost_matrix: Any,
    lam: float | Tensor | None = None,
    *,
    mass: float | Tensor | None = None,
    unbalanced: bool = False,
    rho: Penalty | None = None,
    a: Any = None,
    b: Any = None,
    solver: str = "auto",
    backend: str = "auto",
    gap: float | None = None,
    eps: float | Tensor | None = None,
    debias: bool = False,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Transport | None = None,
    progress: bool = False,
    validate: bool = True,
) -> Transport:
    """Solve the robust optimal transport problem for a given matrix of costs.

        W = min over plans P of  sum_ij P[i, j] * min(cost_matrix[i, j], 2 * lam)

    The rows of P sum to `a` and its columns to `b`.

    Args:
        cost_matrix: The costs, of any sign. `inf` forbids a pair if `lam` is finite.
        lam: Half the cap: a number, or a tensor () or (B,). `inf` gives ordinary transport.
            Default: None, which needs `mass` or `rho`.
        mass: A share of the mass: a number, or a tensor () or (B,). Without `lam`, exactly that
            much moves, at the least cost. With `lam` it is a floor: at least that much moves, even
            beyond the cap. Default: None.
        unbalanced: Allow weights of any totals. Each unit of unmoved mass, on either side, then
            costs `lam`, and `mass` is in the units of the weights. Default: False.
        rho: Tie the marginals to the weights only by the penalty `rho * KL(marginal | weights)`: a
            number or a tensor () or (B,), or a pair of those for x and y, where `inf` fixes that
            side. It selects Sinkhorn, and the weights may have any totals. Default: None.
        a, b: The weights of the two sides, which sum to one. A weight of zero marks padding, which
            may be NaN. Default: equal weights.
        solver: `"exact"`, `"sinkhorn"` or `"auto"`, which solves exactly up to 8192 x 8192 pairs
            and to a small proven gap beyond. Default: `"auto"`.
        backend: `"numba"`, `"torch"`, `"keops"`, `"geomloss"`, `"triton"` or `"auto"`. Default:
            `"auto"`.
        gap: Stop the exact solver once `upper - lower` is at most this share of both the value and
            the cost of the kept mass. Default: None, which leaves it to `solver`, and is 1e-5 for
            the auction on a GPU.
        eps: Sinkhorn's temperature, in the units of the cost: a number, or a tensor that may be
            learnt. Default: 1% of the typical difference between costs.
        tol: The share of the mass that Sinkhorn's plan may misplace. Default: 5e-4.
        max_iter: The most iterations. Sinkhorn warns if it reaches them, and `solver="exact"`
            raises. With `backend="triton"` it limits the auction's steps, which also warns.
            Default: 2000 for Sinkhorn, and no limit for the exact solver.
        debias: It must stay False, because a matrix does not give the costs within each cloud.
        init: An earlier result of the same sizes, for Sinkhorn to start from. Default: None.
        progress: Show a progress bar during long solves. Default: False.
        validate: Check for NaN and for bad weights, which synchronises a GPU once. Without it,
            `backend="triton"` can be captured in a CUDA graph. Default: True.

    Shape:
        cost_matrix: (N, M) or (B, N, M). a: (N,) or (B, N). b: (M,) or (B, M).

    Returns:
        A `Transport`. The gradient of its `value` in the matrix is the kept plan.

    Raises:
        ValueError: If a cost between points with weight is NaN, or the weights are invalid.

    Example:
        >>> solve_cost([[1.0, 9.0], [9.0, 9.0]], lam=2).value.item()
        2.5
    """
    given = Options(solver, backend, eps, debias, tol, max_iter, progress, validate, gap)
    options = check_options(given._asdict())
    if options.debias:
        raise ValueError(
            "debias=True needs the costs within each cloud, which cost_matrix does not give. "
            "Use solve with points and a callable cost."
        )
    terms = Terms(lam, mass, unbalanced, rho)
    return transport(*build.from_matrix(cost_matrix, terms, a, b), options, init)

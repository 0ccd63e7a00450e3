"""The rules that choose among the exact methods."""

import math

from torch import Tensor

from torch_robot import _memory
from torch_robot._devices import is_cuda
from torch_robot.transport.cost import near_pairs, samples
from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.limits import Limits
from torch_robot.transport.problem import Problem
from torch_robot.transport.route.case import Case
from torch_robot.transport.route.methods import Method, Route

BY_SORTING = Route(Method.SORTING, "numba", "The points are in 1-D and the cost is convex.")
_SIMPLEX = Route(Method.SIMPLEX, "numba", "The points differ in number or in weight.")
_PATHS = Route(Method.SHORTEST_PATHS, "numba", "It is an assignment whose paths should stay short.")
_AUCTION = Route(Method.AUCTION, "numba", "It is a large assignment whose paths would be long.")
_ON_MATRIX = Method.SHORTEST_PATHS, Method.AUCTION, Method.SIMPLEX
_MOST_DEVICE_PAIRS = 2**30  # The auction indexes a padded matrix with 32 bits.
_COLLAPSED_SIDE = 2048  # From this size on, a mass between collapsed clouds skips the matrix.


def on_matrix(problem: Problem, limits: Limits, assignment: bool) -> Route:
    """The method for a cost matrix that is on the CPU."""
    if not assignment:
        return _SIMPLEX
    if problem.mass is not None:
        return _PATHS if problem.shape[1] <= limits.mass_paths_side else _AUCTION
    # An auction takes its scale from the cap, and in few dimensions paths stay short anyway.
    short = problem.shape[1] <= limits.paths_side or near_pairs.has_tree(problem)
    return _PATHS if short or problem.is_uncapped else _AUCTION


def _has_few_dimensions(problem: Problem, limits: Limits) -> bool:
    return problem.is_metric and problem.dimension <= limits.few_dimensions


def work_allowed_on_matrix(problem: Problem, limits: Limits) -> float:
    """The work on one problem after which a method on the matrix hands it to the shortlist."""
    _, n, m = problem.shape
    by_tree = limits.work_per_point * (n + m)
    by_tiles = limits.work_per_pair * n * m + 3 * by_tree  # It lists three times as many partners.
    if _has_few_dimensions(problem, limits):
        return by_tree
    if near_pairs.has_tree(problem):  # Each further dimension slows the tree down.
        return min(by_tiles, by_tree * (1 + problem.dimension - limits.few_dimensions))
    return by_tiles


def for_match(matrix: Tensor, backend: str, validate: bool, limits: Limits) -> Route:
    """The route of `match` for costs (B, N, M)."""
    batch, (short, long) = len(matrix), sorted(matrix.shape[1:])
    narrowed = long > max(short**2, limits.device_side)
    long = short**2 if narrowed else long
    by_paths = short <= limits.device_paths_side and long <= limits.device_side
    if backend == "auto" and is_cuda(matrix.device) and "triton" in limits.compiled:
        pairs = batch * short * long
        fits = long <= limits.device_side and (by_paths or pairs <= limits.device_pairs)
        backend = "triton" if fits and (batch >= limits.device_batch or not validate) else "numba"
    if backend != "triton":
        return _PATHS
    if by_paths:
        return Route(Method.DEVICE_PATHS, "triton", "One side is short.", narrowed=narrowed)
    if short * long > _MOST_DEVICE_PAIRS:
        raise ValueError(
            f"backend='triton' matches at most {_MOST_DEVICE_PAIRS:,} pairs in one matrix; "
            f"cost_matrix has {matrix[0].numel():,}. Use backend='auto'."
        )
    return Route(Method.DEVICE_AUCTION, "triton", "Both sides are long.", narrowed=narrowed)


def suits_exact(case: Case, on_cpu: bool) -> bool:
    problem, limits = case.problem, case.limits
    most = limits.exact_pairs if on_cpu else limits.exact_pairs_off_cpu
    if case.pairs <= most and max(case.n, case.m) <= limits.exact_side:
        return True
    if problem.dimension == 1 and problem.is_metric:
        return problem.p == 1 or case.pairs <= limits.matrix_pairs or _can_list(case, math.inf)
    searchable = on_cpu or near_pairs.has_tree(problem)
    return searchable and case.few_are_near(limits.exact_near_pairs, limits.near_share)


def _can_list(case: Case, share: float) -> bool:
    """Whether a list of the pairs under the cap would pay, if they are under that `share`."""
    limits = case.limits
    # An assignment has a quicker solver for its matrix.
    large = case.pairs >= limits.near_from * (3 if case.assignment else 1) and (
        case.pairs >= limits.near_from_without_tree or near_pairs.has_tree(case.problem)
    )
    return large and case.few_are_near(limits.listed_pairs, share)


def _auction_stores(case: Case) -> bool:
    problem = case.problem
    return not problem.is_metric or problem.dimension > case.limits.matrix_free_dimension


def _assigns_on_device(case: Case) -> bool:
    problem, options, limits = case.problem, case.options, case.limits
    ready = problem.is_metric or problem.matrix is not None
    if not (ready and case.assignment and case.n <= limits.device_side) or case.sharded:
        return False
    if options.backend != "auto":
        return options.backend == "triton"
    # The steps of the auction are not the iterations that `max_iter` counts on the CPU.
    if problem.is_sortable or options.max_iter is not None or "triton" not in limits.compiled:
        return False
    many = case.batch >= limits.device_batch and case.batch * case.n >= limits.device_points
    fits = not _auction_stores(case) or case.batch * case.all_pairs <= limits.device_pairs
    return is_cuda(problem.like.device) and many and fits


def _refuse_if_endless(case: Case, gap: float | None) -> None:
    limits = case.limits
    if gap is not None or case.pairs <= limits.shortlist_pairs or _can_list(case, math.inf):
        return
    if case.options.solver == "exact":
        raise ValueError(
            f"solver='exact' is limited to {limits.matrix_pairs:,} pairs of points as a "
            f"matrix, and to {limits.shortlist_pairs:,} without a gap; this problem has "
            f"{case.n:,} x {case.m:,}. Pass gap=1e-3 for a value proven to 0.1%, or gap=0 to "
            "wait for the exact value, or use solver='sinkhorn'."
        )


def _on_cpu(case: Case, gap: float) -> Route:
    limits, tree = case.limits, near_pairs.has_tree(case.problem)
    longer, shorter = max(case.n, case.m), min(case.n, case.m)
    size = 2 * case.pairs * case.problem.like.element_size()  # An auction holds the transpose.
    fits = case.pairs <= limits.matrix_pairs and _memory.fits(size)
    if longer >= max(limits.thin_side, limits.thin_ratio * shorter):
        why = "One side is far longer than the other."
    elif gap and case.pairs >= (
        limits.shortlist_from if tree else limits.shortlist_from_without_tree
    ):
        why = "The problem is large, and the solve may stop at a gap."
    elif _can_list(case, limits.near_share if fits else math.inf):
        return Route(Method.LISTED_PAIRS, "numba", "Few pairs are under the cap.", gap)
    elif _has_few_dimensions(case.problem, limits) and case.pairs >= limits.exact_shortlist_from:
        why = "The problem is large, and in so few dimensions a tree finds partners quickly."
    elif fits:
        return on_matrix(case.problem, limits, case.assignment)._replace(gap=gap)
    else:
        why = "The matrix would not fit in memory."
    return Route(Method.SHORTLIST, "numba", why, gap)


def for_exact(case: Case, gap: float | None) -> Route:
    """The route of an exact solver.

    Without a `gap` it solves to the optimum, if that is within the limits.
    """
    problem, name, on_cpu = case.problem, case.options.backend, case.problem.like.is_cpu
    if _assigns_on_device(case):
        why = "These are assignments: many on a GPU, or with Triton asked for."
        gap = case.limits.auction_gap if case.options.gap is None else case.options.gap
        may_wait = case.options.validate or not case.limits.allows_no_waits
        route = Route(Method.DEVICE_AUCTION, "triton", why, gap, may_wait=may_wait)
        return route._replace(stored_share=_auction_stores(case))
    if name not in ("auto", "numba") and case.options.gap is not None:
        why = "A gap and a back end for the searches were given."
        return Route(Method.SHORTLIST, case.backend(), why, gap or 0.0, case.sharded)
    if not on_cpu and (name == "numba" or near_pairs.has_tree(problem)):
        why = "The points have few enough dimensions for a tree, or Numba was asked for."
        return Route(Method.ON_HOST, "numba", why, gap or 0.0)
    if problem.is_sortable:
        return BY_SORTING
    _refuse_if_endless(case, gap)
    if on_cpu and not case.sharded:
        return _on_cpu(case, gap or 0.0)
    if case.all_pairs <= case.limits.fetched_pairs:
        why = "The matrix is small enough to copy to the CPU."
        return Route(Method.FETCHED_MATRIX, "numba", why, sharded=case.sharded)
    backend = "numba"
    if not on_cpu:
        backend = case.backend() if problem.is_metric else "torch"
    why = "The matrix is too large to copy to the CPU."
    return Route(Method.SHORTLIST, backend, why, gap or 0.0, case.sharded)


def _is_large_and_collapsed(case: Case) -> bool:
    if not case.problem.is_metric or min(case.n, case.m) < _COLLAPSED_SIDE:
        return False
    costs = cost_array(samples.sample(case.problem, 64, by_mass=False))
    return samples.have_collapsed(costs, math.inf)


def for_mass(case: Case, usual: Route) -> Route:
    """The `usual` route if it can move a given mass in one solve, or else another that can.

    Failing that, it is the route of each solve in the search for the cap.
    """
    problem, limits, method = case.problem, case.limits, usual.method
    if usual.solver != "exact":
        return usual
    short = not problem.is_sortable or case.all_pairs <= limits.mass_pairs_on_line
    small = short and case.all_pairs <= limits.mass_pairs
    on_host = problem.like.is_cpu and not case.sharded and usual.backend == "numba"
    if method in (Method.ON_HOST, Method.LISTED_PAIRS):
        return usual._replace(moves_mass=True)
    if on_host and small and method in _ON_MATRIX and not _is_large_and_collapsed(case):
        return usual._replace(moves_mass=True)
    if on_host and problem.is_metric and not problem.is_sortable:
        return usual._replace(method=Method.SHORTLIST, moves_mass=True)
    if small and _memory.fits(3 * case.all_pairs * problem.like.element_size()):
        if on_host:
            usual = on_matrix(problem, limits, case.assignment) if problem.is_metric else usual
            return usual._replace(moves_mass=True)
        why = "A single solve on the CPU moves the given mass."
        return Route(Method.FETCHED_MATRIX, "numba", why, sharded=case.sharded, moves_mass=True)
    return usual._replace(method=Method.SHORTLIST) if method is Method.FETCHED_MATRIX else usual

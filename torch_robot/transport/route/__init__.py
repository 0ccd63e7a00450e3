"""Choosing how a problem is solved. `choose` picks the method, and `for_match` for `match`."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch_robot.transport.cost import near_pairs
from torch_robot.transport.limits import Limits
from torch_robot.transport.options import USUAL, Options, asks_for_sinkhorn
from torch_robot.transport.problem import Problem
from torch_robot.transport.route.case import Case, never_waits
from torch_robot.transport.route.exact import (
    BY_SORTING,
    for_exact,
    for_mass,
    for_match,
    on_matrix,
    suits_exact,
    work_allowed_on_matrix,
)
from torch_robot.transport.route.methods import Method, Route
from torch_robot.transport.route.sinkhorn import for_sinkhorn

__all__ = [
    "LIMITS",
    "Method",
    "Route",
    "choose",
    "for_match",
    "never_waits",
    "on_matrix",
    "overridden",
    "takes_shortcut",
    "work_allowed_on_matrix",
]

LIMITS = Limits()  # The limits that public calls use.


@contextlib.contextmanager
def overridden(**changes: Any) -> Iterator[None]:
    """Change `LIMITS` for all threads, so that a test or benchmark reaches a path at any size."""
    global LIMITS
    before, LIMITS = LIMITS, replace(LIMITS, **changes)
    try:
        yield
    finally:
        LIMITS = before


def takes_shortcut(n: int, dimension: int) -> bool:
    """Whether `choose` gives shortest paths for two such clouds, which the loss may run itself."""
    limits = LIMITS
    small = 0 < n <= limits.shortcut_side and n <= limits.paths_side and limits.is_small(n, n)
    return small and dimension > 1


def _by_options(case: Case, warm: bool) -> Route:
    problem, options, limits = case.problem, case.options, case.limits
    if options.solver == "sinkhorn":
        return for_sinkhorn(case, "Sinkhorn was asked for.")
    if options.solver == "exact" or options.gap is not None:
        return for_exact(case, options.gap)
    if warm or asks_for_sinkhorn(options):
        if suits_exact(case, on_cpu=problem.like.is_cpu):
            return for_exact(case, None)
        return for_sinkhorn(case, "The problem is large, and an option of Sinkhorn's was given.")
    if problem.is_sortable or suits_exact(case, on_cpu=True):
        return for_exact(case, None)
    if max(case.n, case.m) > limits.gap_side:
        return for_sinkhorn(case, "A side has too many points for the exact solver.")
    return for_exact(case, limits.gap if near_pairs.has_tree(problem) else limits.gap_without_tree)


def choose(
    problem: Problem,
    options: Options,
    limits: Limits,
    warm: bool = False,
    assignment: bool | None = None,
) -> Route:
    """The route for `problem`. Only a large one has its weights and a sample of its costs read.

    `warm` says that there is a start for Sinkhorn. `assignment` says whether both sides have
    equally many points of equal mass; by default that is assumed only if there are no weights.
    """
    _, n, m = problem.shape
    if assignment is None:
        assignment = n == m and problem.a is None and problem.b is None
    # The rules below would choose the same, but take longer.
    if options is USUAL and limits.is_small(n, m) and problem.like.is_cpu:
        route = BY_SORTING if problem.is_sortable else on_matrix(problem, limits, assignment)
        if problem.mass is None:
            return route
        return for_mass(Case(problem, options, limits, assignment), route)
    case = Case(problem, options, limits, assignment)
    route = _by_options(case, warm)
    return route if problem.mass is None else for_mass(case, route)

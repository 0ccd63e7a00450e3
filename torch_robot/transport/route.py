"""Choosing how a problem is solved: every threshold, and the one function that reads them."""

import contextlib
import enum
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch

from torch_robot._devices import free_bytes
from torch_robot.transport.cost import near_pairs
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem


@dataclass(frozen=True)
class Limits:
    """Counts of pairs are for one problem, unless they are said to be for the batch."""

    # `auto` is exact up to this many pairs: where either solver can be the quicker on a CPU, and,
    # from another device, while the trip to the CPU stays short.
    exact_pairs: int = 8192**2
    exact_pairs_off_cpu: int = 2048**2
    # The simplex is quadratic in the longer side, however short the other is.
    exact_side: int = 2**14
    # `auto` is also exact for larger problems with at most this many pairs under the cap.
    exact_near_pairs: int = 2**24

    # The most pairs that may be held, as a matrix and as a list. Each takes 2 to 4 GiB.
    matrix_pairs: int = 2**28
    listed_pairs: int = 2**26
    # A list of the pairs under the cap beats visiting all of them, below this share.
    near_share: float = 0.02
    # It pays from this many pairs in all: for the exact solver with a tree to find them, for the
    # same without one, and for Sinkhorn.
    near_from: int = 2**20
    near_from_without_tree: int = 2**24
    near_from_sinkhorn: int = 2**22

    # Sinkhorn stores a batch's matrix up to the first size, and up to the second if that is at
    # most an eighth of the free memory.
    always_stored_bytes: int = 2**24
    stored_bytes: int = 2**28
    # GeomLoss holds the matrix up to this many pairs, and streams beyond.
    geomloss_pairs: int = 5000**2
    # A callable's matrix is formed whole, with its graph, up to this many pairs.
    callable_pairs: int = 2**24

    # The compiled back ends that `auto` may use on a GPU, best first. Their limits are reasoned,
    # not measured.
    compiled: tuple[str, ...] = ("triton", "keops")
    # One program solves one assignment, so it takes a batch of many small ones to fill a GPU.
    triton_batch: int = 32
    triton_side: int = 512
    # The vectors of a larger problem would not fit in the registers of one program.
    triton_largest_side: int = 4096
    # Streaming should beat tiles from this many pairs in the batch, and up to this dimension.
    streamed_from: int = 2**22
    streamed_dimension: int = 64


class Costs(enum.Enum):
    """The form in which a solver sees the costs."""

    SORTED = "points on the line, in order"
    STORED = "the whole matrix"
    RECOMPUTED = "tiles that are computed for each pass"
    NEAR = "a list of the pairs under the cap"


class Route(NamedTuple):
    solver: str
    backend: str
    costs: Costs


class TooLargeError(ValueError):
    """The exact solver cannot hold the problem."""


# What public calls go by.
LIMITS = Limits()


@contextlib.contextmanager
def overridden(**changes: Any) -> Iterator[None]:
    """Change `LIMITS` for all threads, so that a test or benchmark reaches a path at any size."""
    global LIMITS
    before, LIMITS = LIMITS, replace(LIMITS, **changes)
    try:
        yield
    finally:
        LIMITS = before


class _Chooser:
    """The rules for one problem. They share one sample of its costs, drawn only if needed."""

    def __init__(self, problem: Problem, options: Options, limits: Limits) -> None:
        self.problem, self.options, self.limits = problem, options, limits
        self.batch, self.n, self.m = problem.shape
        self.all_pairs = self.n * self.m
        # The exact solver drops the points without mass. Counting them makes a GPU wait, so that
        # is left to problems large enough for the count to matter.
        if (problem.a is not None or problem.b is not None) and options.solver != "sinkhorn":
            least = min(limits.exact_pairs_off_cpu, limits.exact_pairs, limits.matrix_pairs)
            if self.all_pairs > least or max(self.n, self.m) > limits.exact_side:
                self.n, self.m = problem.support()
        self.pairs = self.n * self.m

    @cached_property
    def near_share(self) -> float:
        """The estimated share of pairs under the cap, or infinity if a problem has no cap."""
        lam = self.problem.lam
        uncapped = lam == math.inf if isinstance(lam, float) else bool(lam.isinf().any())
        return math.inf if uncapped else near_pairs.estimate_share(self.problem)

    def few_are_near(self, most: float, share: float) -> bool:
        return most > 0 and self.near_share < share and self.near_share * self.pairs <= most

    def prefers_exact(self) -> bool:
        problem, limits, local = self.problem, self.limits, self.problem.like.is_cpu
        most = limits.exact_pairs if local else limits.exact_pairs_off_cpu
        if self.pairs <= most and max(self.n, self.m) <= limits.exact_side:
            return True
        if problem.dimension == 1 and problem.is_metric:
            return True
        searchable = local or near_pairs.has_tree(problem)
        return searchable and self.few_are_near(limits.exact_near_pairs, limits.near_share)

    def assigns_on_device(self) -> bool:
        problem, options, limits = self.problem, self.options, self.limits
        if options.backend == "triton":
            longest = limits.triton_largest_side
        elif options.backend == "auto" and problem.like.is_cuda and "triton" in limits.compiled:
            many = self.batch >= limits.triton_batch and not problem.is_sortable
            longest = limits.triton_side if many else 0
        else:
            return False
        ready = problem.is_metric or problem.matrix is not None
        uniform = problem.a is None and problem.b is None
        # The kernel counts no iterations: it ends within N^2 steps.
        counted = options.solver == "exact" and options.max_iter is not None
        return ready and uniform and self.n == self.m <= longest and not counted

    def exact(self) -> Route | None:
        """None if the exact solver cannot hold the problem."""
        problem, limits = self.problem, self.limits
        if self.assigns_on_device():
            return Route("exact", "triton", Costs.STORED)
        if problem.is_sortable:
            return Route("exact", "numba", Costs.SORTED)
        fits = self.pairs <= limits.matrix_pairs
        listable = self.pairs >= limits.near_from and (
            self.pairs >= limits.near_from_without_tree or near_pairs.has_tree(problem)
        )
        if listable and self.few_are_near(
            limits.listed_pairs, limits.near_share if fits else math.inf
        ):
            return Route("exact", "numba", Costs.NEAR)
        return Route("exact", "numba", Costs.STORED) if fits else None

    def sinkhorn_backend(self) -> str:
        problem, limits, name = self.problem, self.limits, self.options.backend
        if name in ("keops", "geomloss", "triton") and not problem.is_metric:
            raise ValueError(
                f"backend={name!r} needs points and a named cost. "
                "For a matrix or a callable use backend='auto', 'numba' or 'torch'."
            )
        if name != "auto":
            return name
        if problem.like.is_cpu:
            return "numba"
        narrow = problem.is_metric and problem.dimension <= limits.streamed_dimension
        large = self.batch * self.all_pairs >= limits.streamed_from
        streams = problem.like.is_cuda and narrow and large
        return limits.compiled[0] if streams and limits.compiled else "torch"

    def sinkhorn(self) -> Route:
        limits, like, backend = self.limits, self.problem.like, self.sinkhorn_backend()
        listable = backend == "numba" and self.all_pairs >= limits.near_from_sinkhorn
        if listable and self.few_are_near(limits.listed_pairs // self.batch, limits.near_share):
            return Route("sinkhorn", backend, Costs.NEAR)
        size = self.batch * self.all_pairs * like.element_size()
        if backend == "geomloss":
            stored = self.all_pairs <= limits.geomloss_pairs
        elif backend in ("keops", "triton") or size > limits.stored_bytes:
            stored = False
        else:
            device = torch.device("cpu") if backend == "numba" else like.device
            stored = size <= limits.always_stored_bytes or size <= free_bytes(device) / 8
        return Route("sinkhorn", backend, Costs.STORED if stored else Costs.RECOMPUTED)


def choose(problem: Problem, options: Options, limits: Limits) -> Route:
    """The route for `problem`. Only a large one has its numbers read, by a sample of its costs."""
    chooser = _Chooser(problem, options, limits)
    exact = options.solver == "exact" or (options.solver == "auto" and chooser.prefers_exact())
    if exact and (route := chooser.exact()):
        return route
    if options.solver == "exact":
        raise TooLargeError(
            f"solver='exact' is limited to {limits.matrix_pairs:,} pairs of points, or "
            f"{limits.listed_pairs:,} under the cap, and this problem has {chooser.n:,} x "
            f"{chooser.m:,}. Use solver='sinkhorn' or 'auto', a smaller lam, or fewer points."
        )
    return chooser.sinkhorn()

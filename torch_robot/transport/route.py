"""Choosing how a problem is solved: every threshold, and the one function that reads them."""

import contextlib
import enum
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch

from torch_robot import _distributed
from torch_robot._devices import free_bytes
from torch_robot.transport.cost import near_pairs
from torch_robot.transport.options import USUAL, Options, asks_for_sinkhorn
from torch_robot.transport.problem import Problem


@dataclass(frozen=True)
class Limits:
    """Counts of pairs are for one problem, unless they are said to be for the batch."""

    # `auto` solves to the last digit up to this many pairs, unless a side is longer than this,
    exact_pairs: int = 8192**2
    exact_side: int = 2**14
    # and beyond, if at most this many pairs are under the cap.
    exact_near_pairs: int = 2**24
    # Otherwise it stops at this gap, up to this many points a side. Then comes Sinkhorn.
    gap: float = 1e-3
    gap_side: int = 2**20
    # With an option that only Sinkhorn has, that takes over from the last digit at once. For
    # tensors off the CPU it does so from this many pairs on, since it need not move them.
    exact_pairs_off_cpu: int = 2048**2

    # Without a gap, the shortlist goes to the last digit up to this many pairs.
    shortlist_pairs: int = 2**31
    # If it may stop at a gap, it beats the matrix from this many pairs on, with a tree and without,
    shortlist_from: int = 2**22
    shortlist_from_without_tree: int = 2**26
    # and else if one side has this many points, and this many times more than the other.
    thin_side: int = 2**13
    thin_ratio: int = 64
    # It starts from a level with at most this many points a side.
    coarsest_side: int = 64
    # The loss has a shortcut for two clouds of one size, up to this.
    shortcut_side: int = 300
    # Equal points are looked for, and merged, from this many pairs on.
    merged_from: int = 2**17
    # A given mass is moved through one larger matrix up to this many pairs, or up to that many on
    # the line. Beyond, and where a gap pays, its lam is searched for.
    bordered_pairs: int = 8192**2
    bordered_pairs_on_line: int = 2**14
    # Sinkhorn starts from the centroids of cells, from this many pairs on.
    coarse_start_from: int = 2**24

    # Up to this many pairs a device, or each rank, hands the exact solver the matrix, and at most
    # that many at once. Beyond, it hands over short lists.
    fetched_pairs: int = 2048**2
    fetched_at_once: int = 2**26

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

    @cached_property
    def _small(self) -> tuple[int, int]:
        """Under this many pairs, and this many points a side, no limit on the CPU has a say."""
        pairs = self.exact_pairs, self.near_from, self.matrix_pairs, self.shortlist_pairs
        return min(pairs), min(self.exact_side, self.thin_side)

    def is_small(self, n: int, m: int) -> bool:
        return n * m < self._small[0] and max(n, m) < self._small[1]


class Costs(enum.Enum):
    """The form in which a solver sees the costs."""

    SORTED = "points on the line, in order"
    STORED = "the whole matrix"
    FETCHED = "the whole matrix, from a device or from all ranks"
    SENT = "the points go to the CPU, which chooses again"
    RECOMPUTED = "costs that are computed again for each pass"
    NEAR = "a list of the pairs under the cap"


class Route(NamedTuple):
    solver: str
    backend: str
    costs: Costs
    gap: float = 0.0  # For the exact solver, which uses it on recomputed costs.
    coarse_start: bool = False  # For Sinkhorn.
    shared: bool = False  # Whether each rank takes its own rows.


BY_MATRIX, BY_SORTING = (Route("exact", "numba", costs) for costs in (Costs.STORED, Costs.SORTED))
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
        ranks = _distributed.rank_and_size()[1] if options.distributed else 1
        self.shared = 1 < ranks <= min(self.n, self.m)

    @cached_property
    def near_share(self) -> float:
        """The estimated share of pairs under the cap, or infinity if a problem has no cap."""
        lam = self.problem.lam
        uncapped = lam == math.inf if isinstance(lam, float) else bool(lam.isinf().any())
        return math.inf if uncapped else near_pairs.estimate_share(self.problem)

    def few_are_near(self, most: float, share: float) -> bool:
        return most > 0 and self.near_share < share and self.near_share * self.pairs <= most

    def suits_last_digit(self, on_cpu: bool) -> bool:
        problem, limits = self.problem, self.limits
        most = limits.exact_pairs if on_cpu else limits.exact_pairs_off_cpu
        if self.pairs <= most and max(self.n, self.m) <= limits.exact_side:
            return True
        if problem.dimension == 1 and problem.is_metric:
            return problem.p == 1 or self.pairs <= limits.matrix_pairs or self.can_list(math.inf)
        searchable = on_cpu or near_pairs.has_tree(problem)
        return searchable and self.few_are_near(limits.exact_near_pairs, limits.near_share)

    def can_list(self, share: float) -> bool:
        """Whether a list of the pairs under the cap would pay, if they are under that `share`."""
        limits = self.limits
        # An assignment has a quicker solver for its matrix.
        assigning = self.n == self.m and self.problem.a is None and self.problem.b is None
        large = self.pairs >= limits.near_from * (3 if assigning else 1) and (
            self.pairs >= limits.near_from_without_tree or near_pairs.has_tree(self.problem)
        )
        return large and self.few_are_near(limits.listed_pairs, share)

    def assigns_on_device(self) -> bool:
        problem, options, limits = self.problem, self.options, self.limits
        if options.backend == "triton" and options.gap is None:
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
        return ready and uniform and self.n == self.m <= longest and not (counted or self.shared)

    def _refuse_if_endless(self, gap: float | None) -> None:
        limits = self.limits
        if gap is not None or self.pairs <= limits.shortlist_pairs or self.can_list(math.inf):
            return
        if self.options.solver == "exact":
            raise ValueError(
                f"solver='exact' is limited to {limits.matrix_pairs:,} pairs of points as a "
                f"matrix, and to {limits.shortlist_pairs:,} without a gap; this problem has "
                f"{self.n:,} x {self.m:,}. Pass gap=1e-3 for a value proven to 0.1%, or gap=0 to "
                "wait for the last digit, or use solver='sinkhorn'."
            )

    def _costs_on_cpu(self, gap: float | None) -> Costs:
        limits, tree = self.limits, near_pairs.has_tree(self.problem)
        longer, shorter = max(self.n, self.m), min(self.n, self.m)
        least = limits.shortlist_from if tree else limits.shortlist_from_without_tree
        if longer >= max(limits.thin_side, limits.thin_ratio * shorter):
            return Costs.RECOMPUTED
        if gap and self.pairs >= least:
            return Costs.RECOMPUTED
        fits = self.pairs <= limits.matrix_pairs
        if self.can_list(limits.near_share if fits else math.inf):
            return Costs.NEAR
        return Costs.STORED if fits else Costs.RECOMPUTED

    def exact(self, gap: float | None) -> Route:
        """Without a `gap` the solve goes to the last digit, if that is within the limits."""
        problem, name, on_cpu = self.problem, self.options.backend, self.problem.like.is_cpu
        if self.assigns_on_device():
            return Route("exact", "triton", Costs.STORED)
        if name not in ("auto", "numba") and self.options.gap is not None:
            return Route("exact", self.backend(), Costs.RECOMPUTED, gap or 0.0, shared=self.shared)
        # A tree or a sort beats visiting all pairs, and takes few numbers to the host.
        if not on_cpu and (name == "numba" or near_pairs.has_tree(problem)):
            return Route("exact", "numba", Costs.SENT, gap or 0.0)
        if problem.is_sortable:
            return BY_SORTING
        self._refuse_if_endless(gap)
        if on_cpu and not self.shared:
            costs = self._costs_on_cpu(gap)
            return Route("exact", "numba", costs, gap or 0.0)
        if self.all_pairs <= self.limits.fetched_pairs:
            return Route("exact", "numba", Costs.FETCHED, shared=self.shared)
        backend = "numba" if on_cpu else self.backend() if problem.is_metric else "torch"
        return Route("exact", backend, Costs.RECOMPUTED, gap or 0.0, shared=self.shared)

    def given_mass(self, uncapped: Route) -> Route:
        """A fetched matrix solves it at once. Any other route is one for the search for lam."""
        limits, gap = self.limits, self.options.gap
        most = min(limits.bordered_pairs, limits.shortlist_from if gap else math.inf)
        most = min(most, limits.bordered_pairs_on_line) if self.problem.is_sortable else most
        if uncapped.solver == "exact" and self.all_pairs <= most:
            return Route("exact", "numba", Costs.FETCHED, shared=self.shared)
        return uncapped._replace(costs=Costs.RECOMPUTED)

    def backend(self) -> str:
        """For passes over all pairs."""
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
        limits, like, backend = self.limits, self.problem.like, self.backend()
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
        large = self.all_pairs >= limits.coarse_start_from
        coarse = large and backend != "geomloss" and near_pairs.has_tree(self.problem)
        costs = Costs.STORED if stored else Costs.RECOMPUTED
        return Route(
            "sinkhorn",
            backend,
            costs,
            coarse_start=coarse,
            shared=self.shared and backend != "geomloss",
        )


def choose(problem: Problem, options: Options, limits: Limits, warm: bool = False) -> Route:
    """The route for `problem`. `warm` says that there is a start for Sinkhorn.

    Only a large problem has its numbers read: its weights, and a sample of its costs.
    """
    if problem.mass is not None:
        uncapped = choose(problem._replace(mass=None), options, limits, warm)
        return _Chooser(problem, options, limits).given_mass(uncapped)
    if options is USUAL and limits.is_small(*problem.shape[1:]) and problem.like.is_cpu:
        return BY_SORTING if problem.is_sortable else BY_MATRIX  # As below, but sooner.
    chooser = _Chooser(problem, options, limits)
    if options.solver == "sinkhorn":
        return chooser.sinkhorn()
    if options.solver == "exact" or options.gap is not None:
        return chooser.exact(options.gap)
    if warm or asks_for_sinkhorn(options):
        suits = chooser.suits_last_digit(on_cpu=problem.like.is_cpu)
        return chooser.exact(None) if suits else chooser.sinkhorn()
    if problem.is_sortable or chooser.suits_last_digit(on_cpu=True):
        return chooser.exact(None)
    within = max(chooser.n, chooser.m) <= limits.gap_side
    return chooser.exact(limits.gap) if within else chooser.sinkhorn()

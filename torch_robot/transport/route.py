"""Choosing how a problem is solved. `choose` picks the method, and `for_match` for `match`."""

import contextlib
import enum
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from torch_robot import _distributed, _memory
from torch_robot._devices import CPU, is_cuda
from torch_robot.kernels.cpu.sinkhorn.schedule import MAX_ITER
from torch_robot.transport.cost import near_pairs, samples
from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.cost.products import PRODUCT_DIMENSION, uses_products
from torch_robot.transport.limits import Limits
from torch_robot.transport.options import USUAL, Options, asks_for_sinkhorn
from torch_robot.transport.problem import Problem


class Method(str, enum.Enum):
    SORTING = "sorting"
    SHORTEST_PATHS = "shortest augmenting paths"
    AUCTION = "an auction"
    SIMPLEX = "the network simplex"
    LISTED_PAIRS = "an exact solve on the pairs under the cap"
    SHORTLIST = "the multiscale shortlist"
    DEVICE_AUCTION = "an auction on the device"
    DEVICE_PATHS = "shortest augmenting paths on the device"
    FETCHED_MATRIX = "an exact solve of the matrix on the CPU"
    ON_HOST = "an exact solve of the points on the CPU"
    STORED_SINKHORN = "Sinkhorn on the stored matrix"
    STREAMED_SINKHORN = "Sinkhorn on recomputed costs"
    SHARED_SINKHORN = "Sinkhorn on one kernel for the whole batch"
    LISTED_SINKHORN = "Sinkhorn on the pairs under the cap"


_SINKHORN = frozenset(
    (
        Method.STORED_SINKHORN,
        Method.STREAMED_SINKHORN,
        Method.SHARED_SINKHORN,
        Method.LISTED_SINKHORN,
    )
)


class Route(NamedTuple):
    method: Method
    backend: str
    why: str
    gap: float = 0.0  # The gap at which the shortlist, or the auction on a device, may stop.
    sharded: bool = False  # Whether each rank takes its own rows.
    coarse_start: bool = False  # Whether Sinkhorn starts from a coarser problem.
    may_wait: bool = True  # Whether the solver may read from the device.
    moves_mass: bool = False  # Whether one solve moves a given mass, with no search for the cap.
    # The share of the rows of the costs that Sinkhorn or the device's auction stores.
    stored_share: float = 0.0
    in_one_loop: bool = False  # Whether Sinkhorn first tries its compiled loop.
    narrowed: bool = False  # Whether `match` first keeps only the best partners of the short side.

    @property
    def solver(self) -> str:
        return "sinkhorn" if self.method in _SINKHORN else "exact"


_SORTING = Route(Method.SORTING, "numba", "The points are in 1-D and the cost is convex.")
_SIMPLEX = Route(Method.SIMPLEX, "numba", "The points differ in number or in weight.")
_PATHS = Route(Method.SHORTEST_PATHS, "numba", "It is an assignment whose paths should stay short.")
_AUCTION = Route(Method.AUCTION, "numba", "It is a large assignment whose paths would be long.")
_ON_MATRIX = Method.SHORTEST_PATHS, Method.AUCTION, Method.SIMPLEX
_MOST_DEVICE_PAIRS = 2**30  # The auction indexes a padded matrix with 32 bits.
_PAIRS_IN_LEAST_TIME = 2**16  # A program's iteration is never quicker than for this many pairs.
_COLLAPSED_SIDE = 2048  # From this size on, a mass between collapsed clouds skips the matrix.
_MANY_PROBLEMS, _LARGE_KERNEL_BYTES = 16, 2**20  # Under either, the compiled loop is quicker.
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


def takes_shortcut(n: int, dimension: int) -> bool:
    """Whether `choose` gives shortest paths for two such clouds, which the loss may run itself."""
    limits = LIMITS
    small = 0 < n <= limits.shortcut_side and n <= limits.paths_side and limits.is_small(n, n)
    return small and dimension > 1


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


def never_waits(problem: Problem, options: Options, limits: Limits) -> bool:
    """Whether the call is promised to read nothing from the device, as a CUDA graph needs."""
    if options.backend != "triton" or options.validate or options.distributed:
        return False
    if problem.mass is not None or problem.unbalanced or not limits.allows_no_waits:
        return False
    if options.solver == "sinkhorn":
        return options.max_iter is not None
    _, n, m = problem.shape
    ready = problem.is_metric or problem.matrix is not None
    return ready and problem.a is None and problem.b is None and n == m <= limits.device_side


class _Chooser:
    """The rules for one problem. They share one sample of its costs, drawn only if needed."""

    def __init__(
        self, problem: Problem, options: Options, limits: Limits, assignment: bool
    ) -> None:
        self.problem, self.options, self.limits = problem, options, limits
        self.batch, self.n, self.m = problem.shape
        self.all_pairs, self.assignment = self.n * self.m, assignment
        # The exact solver drops the points without mass. Counting them synchronises the device, so
        # that is left to problems large enough for the count to matter.
        if (problem.a is not None or problem.b is not None) and options.solver != "sinkhorn":
            least = min(limits.exact_pairs_off_cpu, limits.exact_pairs, limits.matrix_pairs)
            if self.all_pairs > least or max(self.n, self.m) > limits.exact_side:
                self.n, self.m = problem.support()
        self.pairs = self.n * self.m
        ranks = _distributed.rank_and_size()[1] if options.distributed else 1
        self.sharded = 1 < ranks <= min(self.n, self.m)

    @cached_property
    def near_share(self) -> float:
        """The estimated share of pairs under the cap, or infinity if a problem has no cap."""
        problem = self.problem
        if problem.mass is None:
            return math.inf if problem.is_uncapped else near_pairs.estimate_share(problem)
        listable = problem.like.is_cpu and problem.is_metric and self.options.solver != "sinkhorn"
        return near_pairs.estimate_share(problem) if listable else math.inf

    def few_are_near(self, most: float, share: float) -> bool:
        return most > 0 and self.near_share < share and self.near_share * self.pairs <= most

    def suits_exact(self, on_cpu: bool) -> bool:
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
        large = self.pairs >= limits.near_from * (3 if self.assignment else 1) and (
            self.pairs >= limits.near_from_without_tree or near_pairs.has_tree(self.problem)
        )
        return large and self.few_are_near(limits.listed_pairs, share)

    def _auction_stores(self) -> bool:
        problem = self.problem
        return not problem.is_metric or problem.dimension > self.limits.matrix_free_dimension

    def assigns_on_device(self) -> bool:
        problem, options, limits = self.problem, self.options, self.limits
        ready = problem.is_metric or problem.matrix is not None
        if not (ready and self.assignment and self.n <= limits.device_side) or self.sharded:
            return False
        if options.backend != "auto":
            return options.backend == "triton"
        # The steps of the auction are not the iterations that `max_iter` counts on the CPU.
        if problem.is_sortable or options.max_iter is not None or "triton" not in limits.compiled:
            return False
        many = self.batch >= limits.device_batch and self.batch * self.n >= limits.device_points
        fits = not self._auction_stores() or self.batch * self.all_pairs <= limits.device_pairs
        return is_cuda(problem.like.device) and many and fits

    def _refuse_if_endless(self, gap: float | None) -> None:
        limits = self.limits
        if gap is not None or self.pairs <= limits.shortlist_pairs or self.can_list(math.inf):
            return
        if self.options.solver == "exact":
            raise ValueError(
                f"solver='exact' is limited to {limits.matrix_pairs:,} pairs of points as a "
                f"matrix, and to {limits.shortlist_pairs:,} without a gap; this problem has "
                f"{self.n:,} x {self.m:,}. Pass gap=1e-3 for a value proven to 0.1%, or gap=0 to "
                "wait for the exact value, or use solver='sinkhorn'."
            )

    def _on_cpu(self, gap: float) -> Route:
        limits, tree = self.limits, near_pairs.has_tree(self.problem)
        longer, shorter = max(self.n, self.m), min(self.n, self.m)
        size = 2 * self.pairs * self.problem.like.element_size()  # An auction holds the transpose.
        fits = self.pairs <= limits.matrix_pairs and _memory.fits(size)
        if longer >= max(limits.thin_side, limits.thin_ratio * shorter):
            why = "One side is far longer than the other."
        elif gap and self.pairs >= (
            limits.shortlist_from if tree else limits.shortlist_from_without_tree
        ):
            why = "The problem is large, and the solve may stop at a gap."
        elif self.can_list(limits.near_share if fits else math.inf):
            return Route(Method.LISTED_PAIRS, "numba", "Few pairs are under the cap.", gap)
        elif (
            _has_few_dimensions(self.problem, limits) and self.pairs >= limits.exact_shortlist_from
        ):
            why = "The problem is large, and in so few dimensions a tree finds partners quickly."
        elif fits:
            return on_matrix(self.problem, limits, self.assignment)._replace(gap=gap)
        else:
            why = "The matrix would not fit in memory."
        return Route(Method.SHORTLIST, "numba", why, gap)

    def exact(self, gap: float | None) -> Route:
        """The route of an exact solver.

        Without a `gap` it solves to the optimum, if that is within the limits.
        """
        problem, name, on_cpu = self.problem, self.options.backend, self.problem.like.is_cpu
        if self.assigns_on_device():
            why = "These are assignments: many on a GPU, or with Triton asked for."
            gap = self.limits.auction_gap if self.options.gap is None else self.options.gap
            may_wait = self.options.validate or not self.limits.allows_no_waits
            route = Route(Method.DEVICE_AUCTION, "triton", why, gap, may_wait=may_wait)
            return route._replace(stored_share=self._auction_stores())
        if name not in ("auto", "numba") and self.options.gap is not None:
            why = "A gap and a back end for the searches were given."
            return Route(Method.SHORTLIST, self.backend(), why, gap or 0.0, self.sharded)
        if not on_cpu and (name == "numba" or near_pairs.has_tree(problem)):
            why = "The points have few enough dimensions for a tree, or Numba was asked for."
            return Route(Method.ON_HOST, "numba", why, gap or 0.0)
        if problem.is_sortable:
            return _SORTING
        self._refuse_if_endless(gap)
        if on_cpu and not self.sharded:
            return self._on_cpu(gap or 0.0)
        if self.all_pairs <= self.limits.fetched_pairs:
            why = "The matrix is small enough to copy to the CPU."
            return Route(Method.FETCHED_MATRIX, "numba", why, sharded=self.sharded)
        backend = "numba"
        if not on_cpu:
            backend = self.backend() if problem.is_metric else "torch"
        why = "The matrix is too large to copy to the CPU."
        return Route(Method.SHORTLIST, backend, why, gap or 0.0, self.sharded)

    def _is_large_and_collapsed(self) -> bool:
        if not self.problem.is_metric or min(self.n, self.m) < _COLLAPSED_SIDE:
            return False
        costs = cost_array(samples.sample(self.problem, 64, by_mass=False))
        return samples.have_collapsed(costs, math.inf)

    def given_mass(self, usual: Route) -> Route:
        """The `usual` route if it can move a given mass in one solve, or else another that can.

        Failing that, it is the route of each solve in the search for the cap.
        """
        problem, limits, method = self.problem, self.limits, usual.method
        if usual.solver != "exact":
            return usual
        short = not problem.is_sortable or self.all_pairs <= limits.mass_pairs_on_line
        small = short and self.all_pairs <= limits.mass_pairs
        on_host = problem.like.is_cpu and not self.sharded and usual.backend == "numba"
        if method in (Method.ON_HOST, Method.LISTED_PAIRS):
            return usual._replace(moves_mass=True)
        if on_host and small and method in _ON_MATRIX and not self._is_large_and_collapsed():
            return usual._replace(moves_mass=True)
        if on_host and problem.is_metric and not problem.is_sortable:
            return usual._replace(method=Method.SHORTLIST, moves_mass=True)
        if small and _memory.fits(3 * self.all_pairs * problem.like.element_size()):
            if on_host:
                usual = on_matrix(problem, limits, self.assignment) if problem.is_metric else usual
                return usual._replace(moves_mass=True)
            why = "A single solve on the CPU moves the given mass."
            return Route(Method.FETCHED_MATRIX, "numba", why, sharded=self.sharded, moves_mass=True)
        return usual._replace(method=Method.SHORTLIST) if method is Method.FETCHED_MATRIX else usual

    def backend(self) -> str:
        """The back end for passes over all pairs."""
        problem, limits, name = self.problem, self.limits, self.options.backend
        if name in ("keops", "geomloss", "triton") and not problem.is_metric:
            raise ValueError(
                f"backend={name!r} needs points and a named cost for this problem. "
                "For a matrix or a callable use backend='auto', 'numba' or 'torch'."
            )
        if name != "auto":
            return name
        if problem.like.is_cpu:
            return "numba"
        narrow = problem.is_metric and problem.dimension <= limits.streamed_dimension
        large = self.batch * self.all_pairs >= limits.streamed_from
        streams = is_cuda(problem.like.device) and narrow and large and not uses_products(problem)
        return limits.compiled[0] if streams and limits.compiled else "torch"

    def _has_cheap_costs(self) -> bool:
        return self.problem.is_metric and self.problem.dimension < PRODUCT_DIMENSION

    def _stored_share(self, backend: str) -> float:
        """The share of the costs that Sinkhorn keeps in memory."""
        problem, limits, like = self.problem, self.limits, self.problem.like
        if backend == "geomloss":
            return self.all_pairs <= limits.geomloss_pairs
        if backend == "keops" or (backend == "triton" and not uses_products(problem)):
            return 0
        # In few dimensions, or on a GPU, costs are made again so quickly that they get less room.
        cheap = backend != "numba" or self._has_cheap_costs()
        most = min(limits.stored_bytes, limits.stored_bytes_if_cheap if cheap else math.inf)
        size = self.batch * self.all_pairs * like.element_size()
        least = size * (limits.least_stored_share if backend == "numba" else 1)
        if size > limits.always_stored_bytes and least <= most and backend != "triton":
            most = min(most, _memory.room(CPU if backend == "numba" else like.device) / 8)
        return min(most / size, 1) if least <= most else 0

    def _shares_kernel(self) -> bool:
        problem, eps = self.problem, self.options.eps
        if eps is None or self.batch < self.limits.shared_from or self.sharded:
            return False
        if not (problem.is_metric or problem.matrix is not None) or not problem.shares_costs:
            return False
        terms = [t for t in (problem.lam, eps) if isinstance(t, Tensor)]
        alike = all(bool((t == t.flatten()[0]).all()) for t in terms)
        return alike and _memory.fits(self.all_pairs * self.limits.shared_bytes_per_pair)

    def _outgrows_loop(self) -> bool:
        """Whether products with one kernel would beat the compiled loop, which has one for each.

        The products take more steps of Python, so only a large batch of large matrices gains. With
        cheap costs the loop is quicker for as long as it may store them.
        """
        if self._has_cheap_costs():
            return False
        size = self.all_pairs * self.problem.like.element_size()
        is_large = self.batch >= _MANY_PROBLEMS and size >= _LARGE_KERNEL_BYTES
        return is_large and self.batch * size >= self.limits.shared_before_loop_bytes

    def _loops_on_device(self) -> bool:
        """Whether Triton runs all of Sinkhorn in one launch, which cannot show its progress."""
        problem, options, limits = self.problem, self.options, self.limits
        on_cuda = is_cuda(problem.like.device) and "triton" in limits.compiled
        if not (options.backend == "triton" or (options.backend == "auto" and on_cuda)):
            return False
        ready, longer = problem.is_metric or problem.matrix is not None, max(problem.shape[1:])
        if not ready or longer > limits.device_looped_side or self.sharded or options.progress:
            return False
        pairs = longer**2 if options.debias else self.all_pairs
        work = max(pairs, _PAIRS_IN_LEAST_TIME) * (options.max_iter or MAX_ITER)
        size = self.batch * pairs * problem.like.element_size()
        return work <= limits.device_looped_work and size <= limits.stored_bytes_if_cheap

    def sinkhorn(self, why: str) -> Route:
        if not self._loops_on_device():
            return self._sinkhorn_on(self.backend(), why)
        route = self._sinkhorn_on(self.backend() if self.problem.is_metric else "torch", why)
        return route._replace(in_one_loop=True)

    def _sinkhorn_on(self, backend: str, why: str) -> Route:
        limits = self.limits
        listable = backend == "numba" and self.all_pairs >= limits.near_from_sinkhorn
        if listable and self.few_are_near(limits.listed_pairs // self.batch, limits.near_share):
            return Route(Method.LISTED_SINKHORN, backend, f"{why} Few pairs are under the cap.")
        share = self._stored_share(backend)
        method = Method.STORED_SINKHORN if share else Method.STREAMED_SINKHORN
        small = self.all_pairs <= limits.looped_pairs and not self.sharded
        coarse = self.all_pairs >= limits.coarse_start_from and near_pairs.has_tree(self.problem)
        may_loop = backend == "numba" and small and share == 1 and not coarse
        if backend == "numba" and (self._outgrows_loop() or not may_loop) and self._shares_kernel():
            why = f"{why} The problems have the same costs and eps."
            return Route(Method.SHARED_SINKHORN, backend, why, stored_share=share == 1)
        if may_loop:
            return Route(method, backend, why, stored_share=share, in_one_loop=True)
        route = Route(method, backend, why, stored_share=share)
        if never_waits(self.problem, self.options, limits):
            return route._replace(why=f"{why} It reads nothing from the device.", may_wait=False)
        ours = backend != "geomloss"  # GeomLoss runs a loop of its own.
        return route._replace(sharded=ours and self.sharded, coarse_start=ours and coarse)


def _by_options(chooser: _Chooser, warm: bool) -> Route:
    problem, options, limits = chooser.problem, chooser.options, chooser.limits
    if options.solver == "sinkhorn":
        return chooser.sinkhorn("Sinkhorn was asked for.")
    if options.solver == "exact" or options.gap is not None:
        return chooser.exact(options.gap)
    if warm or asks_for_sinkhorn(options):
        if chooser.suits_exact(on_cpu=problem.like.is_cpu):
            return chooser.exact(None)
        return chooser.sinkhorn("The problem is large, and an option of Sinkhorn's was given.")
    if problem.is_sortable or chooser.suits_exact(on_cpu=True):
        return chooser.exact(None)
    if max(chooser.n, chooser.m) > limits.gap_side:
        return chooser.sinkhorn("A side has too many points for the exact solver.")
    return chooser.exact(limits.gap if near_pairs.has_tree(problem) else limits.gap_without_tree)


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
        route = _SORTING if problem.is_sortable else on_matrix(problem, limits, assignment)
        if problem.mass is None:
            return route
        return _Chooser(problem, options, limits, assignment).given_mass(route)
    chooser = _Chooser(problem, options, limits, assignment)
    route = _by_options(chooser, warm)
    return route if problem.mass is None else chooser.given_mass(route)

"""The rules that choose how Sinkhorn holds its costs, and which loop runs it."""

import math

from torch import Tensor

from torch_robot import _memory
from torch_robot._devices import CPU, is_cuda
from torch_robot.kernels.cpu.sinkhorn.schedule import MAX_ITER
from torch_robot.transport.cost import near_pairs
from torch_robot.transport.cost.products import PRODUCT_DIMENSION, uses_products
from torch_robot.transport.route.case import Case, never_waits
from torch_robot.transport.route.methods import Method, Route

_PAIRS_IN_LEAST_TIME = 2**16  # A program's iteration is never quicker than for this many pairs.
_MANY_PROBLEMS, _LARGE_KERNEL_BYTES = 16, 2**20  # Under either, the compiled loop is quicker.


def _has_cheap_costs(case: Case) -> bool:
    return case.problem.is_metric and case.problem.dimension < PRODUCT_DIMENSION


def _stored_share(case: Case, backend: str) -> float:
    """The share of the costs that Sinkhorn keeps in memory."""
    problem, limits, like = case.problem, case.limits, case.problem.like
    if backend == "geomloss":
        return case.all_pairs <= limits.geomloss_pairs
    if backend == "keops" or (backend == "triton" and not uses_products(problem)):
        return 0
    # In few dimensions, or on a GPU, costs are made again so quickly that they get less room.
    cheap = backend != "numba" or _has_cheap_costs(case)
    most = min(limits.stored_bytes, limits.stored_bytes_if_cheap if cheap else math.inf)
    size = case.batch * case.all_pairs * like.element_size()
    least = size * (limits.least_stored_share if backend == "numba" else 1)
    if size > limits.always_stored_bytes and least <= most and backend != "triton":
        most = min(most, _memory.room(CPU if backend == "numba" else like.device) / 8)
    return min(most / size, 1) if least <= most else 0


def _shares_kernel(case: Case) -> bool:
    problem, eps = case.problem, case.options.eps
    if eps is None or case.batch < case.limits.shared_from or case.sharded:
        return False
    if not (problem.is_metric or problem.matrix is not None) or not problem.shares_costs:
        return False
    terms = [t for t in (problem.lam, eps) if isinstance(t, Tensor)]
    alike = all(bool((t == t.flatten()[0]).all()) for t in terms)
    return alike and _memory.fits(case.all_pairs * case.limits.shared_bytes_per_pair)


def _outgrows_loop(case: Case) -> bool:
    """Whether products with one kernel would beat the compiled loop, which has one for each.

    The products take more steps of Python, so only a large batch of large matrices gains. With
    cheap costs the loop is quicker for as long as it may store them.
    """
    if _has_cheap_costs(case):
        return False
    size = case.all_pairs * case.problem.like.element_size()
    is_large = case.batch >= _MANY_PROBLEMS and size >= _LARGE_KERNEL_BYTES
    return is_large and case.batch * size >= case.limits.shared_before_loop_bytes


def _loops_on_device(case: Case) -> bool:
    """Whether Triton runs all of Sinkhorn in one launch, which cannot show its progress."""
    problem, options, limits = case.problem, case.options, case.limits
    on_cuda = is_cuda(problem.like.device) and "triton" in limits.compiled
    if not (options.backend == "triton" or (options.backend == "auto" and on_cuda)):
        return False
    ready, longer = problem.is_metric or problem.matrix is not None, max(problem.shape[1:])
    if not ready or longer > limits.device_looped_side or case.sharded or options.progress:
        return False
    pairs = longer**2 if options.debias else case.all_pairs
    work = max(pairs, _PAIRS_IN_LEAST_TIME) * (options.max_iter or MAX_ITER)
    size = case.batch * pairs * problem.like.element_size()
    return work <= limits.device_looped_work and size <= limits.stored_bytes_if_cheap


def for_sinkhorn(case: Case, why: str) -> Route:
    if not _loops_on_device(case):
        return _on_backend(case, case.backend(), why)
    route = _on_backend(case, case.backend() if case.problem.is_metric else "torch", why)
    return route._replace(in_one_loop=True)


def _on_backend(case: Case, backend: str, why: str) -> Route:
    limits = case.limits
    listable = backend == "numba" and case.all_pairs >= limits.near_from_sinkhorn
    if listable and case.few_are_near(limits.listed_pairs // case.batch, limits.near_share):
        return Route(Method.LISTED_SINKHORN, backend, f"{why} Few pairs are under the cap.")
    share = _stored_share(case, backend)
    method = Method.STORED_SINKHORN if share else Method.STREAMED_SINKHORN
    small = case.all_pairs <= limits.looped_pairs and not case.sharded
    coarse = case.all_pairs >= limits.coarse_start_from and near_pairs.has_tree(case.problem)
    may_loop = backend == "numba" and small and share == 1 and not coarse
    if backend == "numba" and (_outgrows_loop(case) or not may_loop) and _shares_kernel(case):
        why = f"{why} The problems have the same costs and eps."
        return Route(Method.SHARED_SINKHORN, backend, why, stored_share=share == 1)
    if may_loop:
        return Route(method, backend, why, stored_share=share, in_one_loop=True)
    route = Route(method, backend, why, stored_share=share)
    if never_waits(case.problem, case.options, limits):
        return route._replace(why=f"{why} It reads nothing from the device.", may_wait=False)
    ours = backend != "geomloss"  # GeomLoss runs a loop of its own.
    return route._replace(sharded=ours and case.sharded, coarse_start=ours and coarse)

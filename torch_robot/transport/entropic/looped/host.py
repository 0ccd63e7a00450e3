"""Problems that one compiled loop solves on the CPU, each on a thread."""

import copy
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import as_array
from torch_robot._progress import progress_bar
from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry import softmin
from torch_robot.kernels.cpu.sinkhorn import entries, loop
from torch_robot.kernels.cpu.support.simd import LANES
from torch_robot.kernels.cpu.support.threads import spread
from torch_robot.transport.cost.gradient import gradient_in_x
from torch_robot.transport.cost.numba_matrix import cost_array, transposed_array
from torch_robot.transport.cost.products import PRODUCT_DIMENSION
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.entropic.backends.fused import Fused, masses_of, padded_to_lanes
from torch_robot.transport.entropic.backends.interface import Backend, Scaling
from torch_robot.transport.entropic.looped.base import Looped, Request, given_entries
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Evaluation, Wanted

# The work of a batch is estimated from this many iterations, to share it among threads.
_USUAL_ITERATIONS = 10
_LONG_WORK = 2**31  # If all of max_iter visits this many pairs, Ctrl-C must be able to get through.
_DIRECT_GRADIENT = 2**20  # Up to this many pairs times dimensions, a gradient takes no product.


@lru_cache(16)
def _even(size: int) -> Array:
    """Equal weights (1, size). They can be shared, because no kernel writes to them."""
    return np.full((1, size), 1 / size)


def _weights(problem: Problem) -> tuple[Array, Array]:
    if problem.a is None and problem.b is None:
        return _even(problem.shape[1]), _even(problem.shape[2])
    a, b = problem.masses(torch.float64)
    return as_array(a), as_array(b)


def _watched(task: Callable[..., None], records: Array, work: int, request: Request) -> None:
    """Run the loop on other threads, while this one shows its progress and hears Ctrl-C."""
    with progress_bar(request.progress, desc="sinkhorn", delay=0.5) as show:

        def report() -> None:
            error = f"{records[:, entries.ERROR].max():.1e}"
            show(int(records[:, entries.ITERATIONS].max()), error=error, tol=request.tol)

        spread(
            task, len(records), work, watch=report, cancel=lambda: records[:, entries.MOST].fill(0)
        )


class OnHost(Looped):
    """A batch that is solved on the CPU when it is constructed.

    Its padding must be finite, and `loop.solve` describes the arrays.
    """

    backend = "numba"

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        batch, n, m = problem.shape
        self._costs, self._weights = cost_array(problem), _weights(problem)
        self._kept: Array | None = None
        self._records = records = np.zeros((batch, entries.SIZE))
        records[:, entries.MOST] = request.max_iter
        for entry, term in enumerate(given_entries(problem, request.eps)):
            records[:, entry] = term if isinstance(term, float) else as_array(term)
        rows, columns, dtype = n + -n % LANES, m + -m % LANES, self._costs.dtype
        self._f, self._of_columns = np.zeros((batch, rows)), np.zeros((2, batch, columns))
        if request.start is not None:
            self._of_columns[0, :, :m] = request.start.numpy()
        self._u, self._v = np.empty((batch, rows), dtype), np.empty((batch, columns), dtype)
        self._rates = np.empty((2, batch), dtype)
        settings = request.tol, request.start is not None, request.is_symmetric
        results = self._f, self._of_columns, self._u, self._v, self._rates, records
        task = partial(loop.solve, self._costs, *self._weights, *settings, *results)
        work = batch * n * m * _USUAL_ITERATIONS
        if n * m * request.max_iter < _LONG_WORK and not request.progress:
            spread(task, batch, work)
        else:
            _watched(task, records, work, request)

    @staticmethod
    def takes_as_given(problem: Problem) -> bool:
        """Whether a matrix is all there is to check. The loop declines one with a bad entry."""
        return problem.x is problem.a is problem.b is None

    def vouches_for_input(self) -> bool:
        return True

    @property
    def records(self) -> Array:
        return self._records

    def _entry(self, entry: int) -> Tensor:
        return torch.from_numpy(self._records[:, entry].copy())

    def _potentials(self) -> tuple[Tensor, Tensor, Tensor]:
        _, n, m = self._problem.shape
        g, next_g = map(torch.from_numpy, self._of_columns[..., :m])
        return torch.from_numpy(self._f[:, :n]), g, next_g

    def _scaling(self) -> Scaling:
        _, n, m = self._problem.shape
        return Scaling(*map(torch.from_numpy, (self._u[:, :n], self._v[:, :m], self._rates[0])))

    def _backend_for(self, problem: Problem) -> Backend:
        return Fused(CostTiles(problem, stored=True, by_numba=True))

    @property
    def _plan(self) -> tuple[Array, Array, Array, Array]:
        """u, v, beta and the cap."""
        return self._u, self._v, self._rates[0], self._rates[1]

    def dense_plan(self, kept: bool) -> Tensor:
        return torch.from_numpy(masses_of(self._costs, *self._plan, kept))

    def _moments(self, task: Callable[..., None], width: int) -> Array:
        """Run a kernel of `softmin` that fills (B, N, width), and note the mass that is kept."""
        batch, n, m = self._problem.shape
        spread(partial(task, out := np.empty((batch, n, width))), batch * n, batch * n * m)
        self._kept = out[..., 0].sum(1)
        return out

    def _weights_of_pairs(self) -> Array:
        """The `gradient_weights` (B, N, M), for Euclidean costs with p = 1 or 2."""
        batch, n, m = self._problem.shape
        weights = np.empty((batch, n, self._v.shape[1]), self._v.dtype)
        given = self._costs, self._problem.p, *self._plan, weights
        self._moments(partial(softmin.matrix_moments, *given), 3)
        return weights[..., :m]

    @property
    def _multiplies(self) -> bool:
        """Whether a matrix product gives the gradient sooner than differences of points."""
        (_, n, m), dimension = self._problem.shape, self._problem.dimension
        return dimension >= PRODUCT_DIMENSION and n * m * dimension > _DIRECT_GRADIENT

    def _gradient_in_x(self) -> Tensor:
        problem = self._problem
        if self._multiplies:
            return gradient_in_x(problem, torch.from_numpy(self._weights_of_pairs()))
        x, y = map(as_array, problem.points)
        axes = padded_to_lanes(y.swapaxes(1, 2), 0, y.dtype)
        task = partial(softmin.points_moments, x, axes, problem.p, *self._plan)
        return torch.from_numpy(self._moments(task, 3 + x.shape[2])[..., 3:])

    def _gradient_in_y(self) -> Tensor:
        """The gradient in y, from the plan whose columns have their exact mass."""
        (g, next_g), eps = self._of_columns, self._records[:, entries.EPS, None]
        swapped = copy.copy(self)
        swapped._problem = self._problem.transposed()
        swapped._u, swapped._v = (self._v + (next_g - g) / eps).astype(self._v.dtype), self._u
        if self._multiplies:
            swapped._costs = transposed_array(self._costs)
        return swapped._gradient_in_x()

    def _gradients(self, wanted: Wanted) -> dict[str, Tensor]:
        if self._problem.norm != 2 or self._problem.p not in (1, 2):
            return {}
        found = {"x": self._gradient_in_x()} if wanted.x else {}
        return found | {"y": self._gradient_in_y()} if wanted.y else found

    def evaluate_rounded(self, wanted: Wanted, dtype: torch.dtype) -> Evaluation:
        kind = np.float32 if dtype == torch.float32 else np.float64
        value = torch.from_numpy(self._records[:, entries.VALUE].astype(kind))
        return self._evaluated(value, wanted)

    def _rejected_shares(self) -> Array:
        records, (a, b) = self._records, self._weights
        if (records[:, entries.HIGHEST] < self._rates[1]).all():
            self._kept = records[:, entries.MOVED]
        elif self._kept is None:
            self._weights_of_pairs()
        assert self._kept is not None
        return np.maximum(1 - self._kept / np.minimum(a.sum(1), b.sum(1)), 0)

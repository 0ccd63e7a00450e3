"""Problems that one compiled loop solves on the CPU, each on a thread.

At these sizes a call costs what its Python costs. So the value, the dense plan and the commonest
gradients come straight from arrays, and only other questions set up a `SoftPlan`.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import as_array
from torch_robot._progress import progress_bar
from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry import softmin
from torch_robot.kernels.cpu.sinkhorn import loop
from torch_robot.kernels.cpu.support.simd import LANES
from torch_robot.kernels.cpu.support.threads import spread
from torch_robot.transport.cost.gradient import gradient_in_x
from torch_robot.transport.cost.numba_matrix import cost_array, transposed_array
from torch_robot.transport.cost.products import PRODUCT_DIMENSION
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.entropic.backends.fused import Fused, masses_of, padded_to_lanes
from torch_robot.transport.entropic.forwarding import Forwarding
from torch_robot.transport.entropic.marginal import Marginal
from torch_robot.transport.entropic.sinkhorn import Goal, Iterate
from torch_robot.transport.entropic.soft_plan import NO_MASS, SoftPlan, out_of_iterations
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Evaluation, Wanted

_USUAL_ITERATIONS = 10  # By which a batch's work is judged, for sharing it among threads.
_LONG_WORK = 2**31  # If all of max_iter visits this many pairs, Ctrl-C must be able to get through.
_DIRECT_GRADIENT = 2**20  # Up to this many pairs times dimensions, a gradient takes no product.


class Run(NamedTuple):
    """What `loop.solve` takes and fills in."""

    costs: Array
    a: Array
    b: Array
    f: Array
    of_columns: Array
    u: Array
    v: Array
    rates: Array
    records: Array

    def worst(self) -> list[float]:
        """The highest of each entry of the records."""
        return (self.records[0] if len(self.records) == 1 else self.records.max(0)).tolist()


@lru_cache(16)
def _even(size: int) -> Array:
    """No kernel writes to them."""
    return np.full((1, size), 1 / size)


def _weights(problem: Problem) -> tuple[Array, Array]:
    if problem.a is None and problem.b is None:
        return _even(problem.shape[1]), _even(problem.shape[2])
    a, b = problem.masses(torch.float64)
    return as_array(a), as_array(b)


def _numbers(term: float | Tensor) -> float | Array:
    return as_array(term) if isinstance(term, Tensor) else term


def run_loop(
    problem: Problem, goal: Goal, start: Tensor | None, symmetric: bool, progress: bool
) -> Run:
    """For a problem on the CPU with finite padding."""
    batch, n, m = problem.shape
    records = np.zeros((batch, loop.RECORD_SIZE))
    records[:, loop.CAP], records[:, loop.MOST] = 2 * _numbers(problem.lam), goal.max_iter
    records[:, loop.EPS, None] = goal.eps.numpy()
    for entry, rho in ((loop.SOFTNESS_X, problem.rho_x), (loop.SOFTNESS_Y, problem.rho_y)):
        if rho is not None:
            records[:, entry] = 1 / _numbers(rho)
    costs, rows, columns = cost_array(problem), n + -n % LANES, m + -m % LANES
    f, of_columns, dtype = np.zeros((batch, rows)), np.zeros((2, batch, columns)), costs.dtype
    if start is not None:
        of_columns[0, :, :m] = start.numpy()
    u, v = np.empty((batch, rows), dtype), np.empty((batch, columns), dtype)
    run = Run(costs, *_weights(problem), f, of_columns, u, v, np.empty((2, batch), dtype), records)
    task = partial(loop.solve, *run[:3], goal.tol, start is not None, symmetric, *run[3:])
    work = batch * n * m * _USUAL_ITERATIONS
    if n * m * goal.max_iter < _LONG_WORK and not progress:
        spread(task, batch, work)
        return run
    with progress_bar(progress, desc="sinkhorn", delay=0.5) as show:

        def report() -> None:
            error = f"{records[:, loop.ERROR].max():.1e}"
            show(int(records[:, loop.ITERATIONS].max()), error=error, tol=goal.tol)

        spread(task, batch, work, watch=report, cancel=lambda: records[:, loop.MOST].fill(0))
    return run


class LoopedPlan(Forwarding):
    backend = "numba"

    def __init__(self, problem: Problem, run: Run, goal: Goal) -> None:
        self._problem, self._run, self._goal = problem, run, goal
        self.padded: Problem | None = None  # As for a `SoftPlan`.
        self._kept: Array | None = None

    @property
    def eps(self) -> Tensor:  # type: ignore[override]
        return self._goal.eps[:, 0]

    @property
    def g(self) -> Tensor:
        return torch.from_numpy(self._run.of_columns[0, :, : self._problem.shape[2]])

    @cached_property
    def inner(self) -> SoftPlan:
        problem, run, (batch, n, m) = self._problem, self._run, self._problem.shape
        by_row = Fused(CostTiles(problem, stored=True, by_numba=True))
        softness = problem.softness(torch.float64) if problem.is_penalised else (None, None)
        rows, columns = (
            Marginal(weights, weights.log(), backend, None if soft is None else soft[:, None])
            for weights, backend, soft in zip(
                (torch.from_numpy(side).expand(batch, -1) for side in (run.a, run.b)),
                (by_row, by_row.transposed()),
                softness,
                strict=True,
            )
        )
        found = run.f[:, :n], run.of_columns[1, :, :m], run.records[:, loop.ERROR, None]
        f, next_g, error = map(torch.from_numpy, found)
        last = Iterate(f, self.g, next_g, error, self.iterations())
        solution = SoftPlan(rows, columns, last, self._goal, self.backend)
        solution.padded = self.padded
        return solution

    def balanced_potential(self) -> Tensor:
        return self.inner.balanced_potential()

    def iterations(self) -> int:
        return int(self._run.worst()[loop.ITERATIONS])

    def shortfall(self) -> str | None:
        return out_of_iterations(self._run.worst()[loop.ERROR], self._goal)

    @property
    def _scaling(self) -> tuple[Array, Array, Array, Array]:
        """u, v, beta and the cap."""
        run = self._run
        return run.u, run.v, run.rates[0], run.rates[1]

    def dense_plan(self, kept: bool) -> Tensor:
        return torch.from_numpy(masses_of(self._run.costs, *self._scaling, kept))

    def _moments(self, task: Callable[..., None], width: int) -> Array:
        """Run a kernel of `softmin` that fills (B, N, width), and note the mass that is kept."""
        batch, n, m = self._problem.shape
        spread(partial(task, out := np.empty((batch, n, width))), batch * n, batch * n * m)
        self._kept = out[..., 0].sum(1)
        return out

    def _weights_of_pairs(self) -> Array:
        """The `gradient_weights` (B, N, M), for Euclidean costs with p = 1 or 2."""
        (batch, n, m), (u, v, beta, cap) = self._problem.shape, self._scaling
        weights = np.empty((batch, n, v.shape[1]), v.dtype)
        given = self._run.costs, self._problem.p, u, v, beta, cap, weights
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
        task = partial(softmin.points_moments, x, axes, problem.p, *self._scaling)
        return torch.from_numpy(self._moments(task, 3 + x.shape[2])[..., 3:])

    def _transposed(self) -> "LoopedPlan":
        """The plan from y to x whose columns have their exact mass. It serves only a gradient."""
        run, eps = self._run, self._run.records[:, loop.EPS, None]
        u = (run.v + (run.of_columns[1] - run.of_columns[0]) / eps).astype(run.v.dtype)
        costs = transposed_array(run.costs) if self._multiplies else run.costs
        swapped = run._replace(costs=costs, u=u, v=run.u)
        return LoopedPlan(self._problem.transposed(), swapped, self._goal)

    def evaluate(self, wanted: Wanted) -> Evaluation:
        problem, value = self._problem, torch.from_numpy(self._run.records[:, loop.VALUE].copy())
        is_plain = problem.is_metric and problem.norm == 2 and problem.p in (1, 2)
        own = {"matrix": self.dense_plan(kept=True)} if wanted.matrix else {}
        if is_plain and wanted.x:
            own["x"] = self._gradient_in_x()
        if is_plain and wanted.y:
            own["y"] = self._transposed()._gradient_in_x()
        if sum(wanted) == len(own):
            return Evaluation(value, **own)
        others = self.inner.evaluate(wanted._replace(**dict.fromkeys(own, False)))
        return others._replace(value=value, **own)

    def _kept_share(self) -> Array:
        records = self._run.records
        if (records[:, loop.HIGHEST] < self._scaling[3]).all():
            self._kept = records[:, loop.MOVED]
        elif self._kept is None:
            self._weights_of_pairs()
        assert self._kept is not None
        return np.minimum(self._kept / np.minimum(self._run.a.sum(1), self._run.b.sum(1)), 1)

    def all_rejected(self) -> bool:
        return bool(self._kept_share().min() <= (NO_MASS if self._problem.is_penalised else 0))

    def rejected_share(self) -> Tensor:
        return torch.from_numpy(1 - self._kept_share())

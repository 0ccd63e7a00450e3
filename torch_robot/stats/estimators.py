"""Minimum robust Wasserstein estimators, and their results."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_robot import _checks, _memory
from torch_robot._copies import own_copy
from torch_robot._devices import in_double, widest_float
from torch_robot._repr import Brief
from torch_robot._robust.samples import checked_sample
from torch_robot._types import Array
from torch_robot.stats import objectives
from torch_robot.stats.models import Model, Portable, Quantiles, Simulated, Simulator, suppressing
from torch_robot.stats.search import Search
from torch_robot.stats.selection import lam_with_tail, select_lambda
from torch_robot.transport.checks.arguments import as_tensor, common_device

_SCATTER = 4  # Random starts without bounds lie about this many unit steps from `init`.
_DRAWS_PER_START = 20


class _Task(NamedTuple):
    model: Portable
    data: Tensor
    lam: float
    limits: Array  # (2, P)
    budget: int
    debias: bool = False

    @property
    def points(self) -> Tensor:
        return self.data.reshape(len(self.data), -1)

    def search(
        self, start: Tensor, model: Model | None = None, data: Tensor | None = None
    ) -> Search:
        """Set up a search on the task's own model and data, or on others like them."""
        model, data = model or self.model.unpacked(), self.points if data is None else data
        return Search(model, data, start, self.limits, self.budget, self.debias)


@dataclass(frozen=True, repr=False)
class Estimate(Brief):
    """The result of `merwe` or `mrwe`. `bootstrap`, `goodness_of_fit` and `plot.fit` take it.

    Attributes:
        theta: The fitted parameters, shaped like `init`.
        distance: The robust distance from the fitted model to the data.
        lam: Half the cap that was used.
        converged: Whether the search ended at a minimum within reach of the data.
        evaluations: How often the distance was computed.
    """

    theta: Tensor
    distance: float
    lam: float
    converged: bool
    evaluations: int
    _task: _Task

    @property
    def rejected(self) -> Tensor:
        """Booleans (N,) for the data beyond the cap from every point of the fitted model."""
        with torch.no_grad():
            points = self._task.model.unpacked()(self.theta)
        return objectives.out_of_reach(points, self._task.points, self.lam).to(self.theta.device)


@dataclass(frozen=True, repr=False)
class Interval(Brief):
    """The result of `bootstrap`: a percentile interval for each parameter.

    Attributes:
        low: The lower ends of the intervals, shaped like theta.
        high: Their upper ends.
        estimates: The fits (R, ...) to the resamples.
        converged: Whether all of those converged.
    """

    low: Tensor
    high: Tensor
    estimates: Tensor
    converged: bool

    @property
    def standard_error(self) -> Tensor:
        """The standard deviation of the `estimates`, shaped like theta."""
        return self.estimates.std(0)


def _start(init: Any, data: Tensor) -> Tensor:
    start = as_tensor("init", init, data.device).detach()
    if not (isinstance(init, Tensor) and start.is_floating_point()):
        start = start.to(data.dtype)
    too_wide = start.dtype.itemsize > widest_float(data.device).itemsize
    start = start.to(data.device, data.dtype if too_wide else start.dtype)
    if start.numel() == 0 or not start.isfinite().all():
        raise ValueError(f"init must hold at least one number, all finite; got {init!r}.")
    return start


def _plain(values: Any) -> Any:
    """Replace the tensors in nested `values` by lists. The tensors may be on any device."""
    if isinstance(values, (tuple, list)):
        return [_plain(value) for value in values]
    return values.tolist() if isinstance(values, Tensor) else values


def _limits(bounds: Any, start: Tensor) -> Array:
    """`bounds` as (2, P)."""
    try:
        low, high = (None, None) if bounds is None else _plain(bounds)
        ends = [np.broadcast_to(np.array(end, float), start.shape).ravel() for end in (low, high)]
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be (low, high), each a number, None or shaped like init "
            f"{tuple(start.shape)}; got {bounds!r}."
        ) from None
    limits = np.where(np.isnan(ends), [[-math.inf], [math.inf]], ends)
    theta = in_double(start.flatten()).numpy(force=True)
    slack = torch.finfo(start.dtype).eps * abs(theta)
    if not (
        (limits[0] < limits[1]) & (limits[0] <= theta + slack) & (theta - slack <= limits[1])
    ).all():
        raise ValueError(
            f"bounds (low, high) must have low < high and contain init; got {bounds!r}."
        )
    return limits


@torch.no_grad()
def _scattered(task: _Task, start: Tensor, count: int, seed: int) -> list[Tensor]:
    """Draw up to `count` starts at which the model runs, within the bounds or around `start`."""
    search, (low, high) = task.search(start), task.limits
    spread = np.maximum(_SCATTER * search.steps().lengths, abs(search.theta))
    spread[np.isfinite(high - low)] = math.inf
    low, high = low.clip(min=search.theta - 2 * spread), high.clip(max=search.theta + 2 * spread)
    found: list[Tensor] = []
    for shares in np.random.default_rng(seed).random((_DRAWS_PER_START * count, len(low))):
        theta = start.new_tensor(low + shares * (high - low)).view_as(start)
        with suppressing(ValueError, RuntimeError, ArithmeticError):
            if task.model.unpacked()(theta).isfinite().all():
                found.append(theta)
        if len(found) == count:
            return found
    raise ValueError(
        f"The model runs at only {len(found)} of {_DRAWS_PER_START * count} random starts. Give "
        "bounds within which it is defined, or a list of starts."
    )


def _more_starts(task: _Task, start: Tensor, starts: Any, seed: int) -> list[Tensor]:
    if isinstance(starts, numbers.Number):
        count = _checks.count("starts", starts) - 1
        return _scattered(task, start, count, seed) if count else []
    given = as_tensor("starts", _plain(starts)).double()
    if given.shape[1:] != start.shape or not given.ndim or not given.isfinite().all():
        raise ValueError(
            f"starts must be a count, or finite points shaped like init, {('S', *start.shape)}; "
            f"got shape {tuple(given.shape)}."
        )
    flat = given.reshape(len(given), -1).numpy(force=True)
    slack = torch.finfo(start.dtype).eps * abs(flat)
    if ((flat + slack < task.limits[0]) | (flat - slack > task.limits[1])).any():
        raise ValueError("starts must lie within bounds. Move them, or widen those.")
    return list(given.to(start.dtype).to(start.device))


def _best(task: _Task, starts: list[Tensor]) -> Estimate:
    searches = [task.search(start) for start in starts]
    ends = [(search.run(task.lam), search) for search in searches]
    if task.debias and len(ends) > 1:  # The plain distance would prefer the narrowest fit.
        converged, best = min(ends, key=lambda end: end[1].debiased_value())
    else:
        converged, best = min(ends, key=lambda end: end[1].value)
    if not converged:
        _checks.warn(
            f"The search found no minimum within reach of the data in {best.evaluations} "
            "evaluations. Raise max_evaluations or lam, widen bounds, or start nearer.",
            _checks.ConvergenceWarning,
        )
    theta = torch.from_numpy(best.theta).to(starts[0]).view_as(starts[0])
    evaluations = sum(search.evaluations for search in searches)
    return Estimate(theta, best.value, task.lam, converged, evaluations, task)


def _task(
    model: Model, data: Tensor, start: Tensor, lam: float | None, bounds: Any, budget: int
) -> _Task:
    limits, budget = _limits(bounds, start), _checks.count("max_evaluations", budget)
    lam = select_lambda(data) if lam is None else _checks.positive("lam", lam, infinite=True)
    return _Task(Portable(model), own_copy(data), lam, limits, budget)


@torch.no_grad()
def _runs_at(model: Model, name: str, starts: list[Tensor]) -> list[Tensor]:
    for start in starts:
        if not model(start).isfinite().all():
            raise ValueError(
                f"The model gives NaN or infinite points at {name}, {start.tolist()}. "
                "Start elsewhere."
            )
    return starts


def merwe(
    data: Any,
    simulate: Simulator,
    init: Any,
    lam: float | None = None,
    *,
    debias: bool | None = None,
    m: int | None = None,
    replications: int = 20,
    bounds: tuple[Any, Any] | None = None,
    starts: Any = 1,
    seed: int = 0,
    max_evaluations: int = 2000,
) -> Estimate:
    """Fit a simulator by the minimum expected robust Wasserstein estimator.

        theta = argmin  mean over replications of  W(data, simulate(theta, m))

    A distance between samples is least for a model that is too narrow, above all in many dimensions
    and for heavy tails. The debiased estimator subtracts half the distance between two simulations,
    and leaves out the data that are beyond the cap from every simulated point.

    Args:
        data: The sample (N, ...).
        simulate: `simulate(theta, m)` draws m points with torch. It gets the same random numbers at
            every theta. Its gradient is used if it has one.
        init: Where to start: a number or a tensor.
        lam: Half the cap. `inf` gives the plain estimator, MEWE. Default: `select_lambda(data)`,
            which the debiased estimator widens for a heavy tail.
        debias: Whether to use the debiased estimator. Default: only for data in more than one
            dimension.
        m: The points in one simulation. Default: 1000 in 1-D, and otherwise N, up to 500.
        replications: The simulations that the distance is averaged over. Default: 20.
        bounds: (low, high), each a number, None, or shaped like `init`. Default: none.
        starts: How many searches to take the best of. The first is from `init`, and the others from
            random points within `bounds`, or else around `init`. Or such further points, (S, ...).
            Default: 1.
        seed: For the simulations and the random starts. Default: 0.
        max_evaluations: Of the distance, for each start. Default: 2000.

    Returns:
        An `Estimate`.

    Warns:
        ConvergenceWarning: If the search finds no minimum within reach of the data.

    Example:
        >>> data = torch.cat([torch.linspace(4, 6, 50), torch.full((5,), 900.0)])
        >>> fit = merwe(data, lambda theta, m: theta + torch.randn(m) / 2, init=0.0, m=100)
        >>> round(fit.theta.item())
        5
    """
    data = checked_sample("data", data, least=4, varied=True, device=common_device({"init": init}))
    start, dim = _start(init, data), data[0].numel()
    if m is None:
        m = 1000 if dim == 1 else min(len(data), 500)
    else:
        m = _memory.count("m", m, 32 * dim)
    debias = dim > 1 if debias is None else _checks.flag("debias", debias)
    replications = _memory.count("replications", replications, 32 * m * dim)
    # The debiased estimator needs a second simulation to compare the first with.
    model = Simulated(simulate, start, (max(replications, 1 + debias), m, dim), seed)
    if debias and lam is None:  # Under a tight cap, the objective is rough in the shape of a tail.
        lam = lam_with_tail(data)
    task = _task(model, data, start, lam, bounds, max_evaluations)._replace(debias=debias)
    first = _runs_at(model, "init", [start])
    return _best(task, first + _runs_at(model, "starts", _more_starts(task, start, starts, seed)))


def mrwe(
    data: Any,
    model: Callable[[Tensor], Distribution],
    init: Any,
    lam: float | None = None,
    *,
    m: int = 4000,
    bounds: tuple[Any, Any] | None = None,
    max_evaluations: int = 2000,
) -> Estimate:
    """Fit a 1-D distribution by the minimum robust Wasserstein estimator.

        theta = argmin  W(data, model(theta))

    Args:
        data: The sample (N,).
        model: A function from theta to a `torch.distributions.Distribution` that has `icdf`.
        init: Where to start: a number or a tensor.
        lam: Half the cap. Default: `select_lambda(data)`.
        m: The number of evenly spaced quantiles that stand for the distribution. Default: 4000.
        bounds: (low, high), each a number, None, or shaped like `init`. Default: none.
        max_evaluations: Of the distance. Default: 2000.

    Returns:
        An `Estimate`.

    Warns:
        ConvergenceWarning: If the search finds no minimum within reach of the data.

    Example:
        >>> data = torch.cat([torch.linspace(4, 6, 50), torch.full((5,), 900.0)])
        >>> round(mrwe(data, lambda mean: torch.distributions.Normal(mean, 0.5), 0.0).theta.item())
        5
    """
    data = checked_sample("data", data, least=4, varied=True, device=common_device({"init": init}))
    if data[0].numel() != 1:
        raise ValueError(f"data must be numbers (N,); got {tuple(data.shape)}. Use merwe for more.")
    start = _start(init, data)
    quantiles = Quantiles(model, _memory.count("m", m, 32), start)
    task = _task(quantiles, data, start, lam, bounds, max_evaluations)
    return _best(task, _runs_at(quantiles, "init", [start]))

"""Minimum robust Wasserstein estimators, and bootstrap intervals for them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from tqdm.auto import trange

from torch_robot import _checks, _random
from torch_robot._devices import in_double, made_on_cpu, widest_float
from torch_robot._repr import Brief
from torch_robot._scale import checked_sample
from torch_robot.kernels.cpu.jit import Array
from torch_robot.stats.search import Search
from torch_robot.stats.selection import select_lambda
from torch_robot.stats.simulators import Reparametrised
from torch_robot.transport.checks.arguments import as_tensor, common_device

Simulator = Callable[[Tensor, int], Any]
Model = Callable[[Tensor], Tensor]


@dataclass(frozen=True, repr=False)
class Estimate(Brief):
    """`theta`, shaped like `init`, and the `distance` from its model to the data at `lam`."""

    theta: Tensor
    distance: float
    lam: float
    converged: bool
    evaluations: int
    _data: Tensor
    _refit: Callable[[Tensor, Tensor], "Estimate"]


@dataclass(frozen=True, repr=False)
class Interval(Brief):
    """A percentile interval for each parameter, and the `estimates` (R, ...) behind it."""

    low: Tensor
    high: Tensor
    estimates: Tensor
    converged: bool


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
    """Nested `values` with lists in place of tensors, which may be on any device."""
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


def _estimate(
    model: Model, data: Tensor, start: Tensor, lam: float | None, limits: Array, budget: int
) -> Estimate:
    lam = select_lambda(data) if lam is None else _checks.positive("lam", lam, infinite=True)

    def points(theta: Tensor) -> Tensor:
        return model(theta.view(start.shape))

    with torch.no_grad():
        if not points(start).isfinite().all():
            raise ValueError("The model gives NaN or infinite points at init. Start elsewhere.")
    budget = _checks.count("max_evaluations", budget)
    search = Search(points, data.reshape(len(data), -1), start.flatten(), limits, budget)
    if not (converged := search.run(lam)):
        _checks.warn(
            f"The search found no minimum within reach of the data in {search.evaluations} "
            "evaluations. Raise max_evaluations or lam, widen bounds, or start nearer.",
            _checks.ConvergenceWarning,
        )
    theta = torch.from_numpy(search.theta).to(start).view(start.shape)

    def refit(resample: Tensor, theta: Tensor) -> Estimate:
        return _estimate(model, resample, theta, lam, limits, budget)

    return Estimate(theta, search.value, lam, converged, search.evaluations, data, refit)


def _with_fixed_noise(
    simulate: Simulator, start: Tensor, shape: tuple[int, int, int], seed: int
) -> Model:
    replications, m, dim = shape

    def draw(theta: Tensor) -> Tensor:
        points = as_tensor("The result of simulate", simulate(theta, m), theta.device)
        if points.shape[:1] != (m,) or points.numel() != m * dim:
            raise ValueError(
                f"simulate(theta, {m}) must give {m} points of dimension {dim}, like the data; "
                f"got shape {tuple(points.shape)}."
            )
        return points.reshape(m, dim).to(theta.device)

    def redrawn(theta: Tensor) -> Tensor:
        with _random.seeded(seed, theta.device):
            points = torch.stack([draw(theta) for _ in range(replications)])
        return points if points.is_floating_point() else points.to(theta.dtype)

    with _random.seeded(seed, start.device):
        first = draw(start)
        if isinstance(simulate, Reparametrised):
            noise = simulate.noise(start.flatten(), replications * m)
            return lambda theta: simulate.transform(theta.flatten(), noise).view(shape)
    with _random.seeded(seed, start.device):
        if not torch.allclose(draw(start), first, equal_nan=True):
            raise ValueError(
                "simulate gave different points for the same theta and seed. Draw with torch's "
                "own generator, or seed any other one inside it from torch.randint."
            )
    return redrawn


def merwe(
    data: Any,
    simulate: Simulator,
    init: Any,
    lam: float | None = None,
    *,
    m: int | None = None,
    replications: int = 20,
    bounds: tuple[Any, Any] | None = None,
    seed: int = 0,
    max_evaluations: int = 2000,
) -> Estimate:
    """The theta whose simulations are nearest to `data` (N, ...) in mean robust distance.

    Args:
        simulate: `simulate(theta, m)` draws m points with torch. It gets the same random numbers
            at every theta. Its gradient is used if it has one.
        init: Where to start: a number or a tensor.
        lam: By default `select_lambda(data)`. `inf` gives the plain estimator, MEWE.
        m: Points in a simulation. By default 1000 on the line, and else N, up to 500.
        replications: Simulations that the distance is averaged over, solved as one batch.
        bounds: (low, high), each a number, None, or shaped like `init`.
    """
    data = checked_sample("data", data, least=4, varied=True, device=common_device({"init": init}))
    start, dim = _start(init, data), data[0].numel()
    m = (1000 if dim == 1 else min(len(data), 500)) if m is None else _checks.count("m", m)
    shape = (_checks.count("replications", replications), m, dim)
    model = _with_fixed_noise(simulate, start, shape, seed)
    return _estimate(model, data, start, lam, _limits(bounds, start), max_evaluations)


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
    """The theta whose law `model(theta)` is nearest to `data` (N,) in robust distance.

    The law needs a quantile function, `icdf`, and stands in as `m` evenly spaced quantiles. The
    other arguments are those of `merwe`.
    """
    data = checked_sample("data", data, least=4, varied=True, device=common_device({"init": init}))
    if data[0].numel() != 1:
        raise ValueError(f"data must be numbers (N,); got {tuple(data.shape)}. Use merwe for more.")
    start, m = _start(init, data), _checks.count("m", m)
    levels = ((torch.arange(m, dtype=torch.float64, device="cpu") + 0.5) / m).to(start)

    def quantiles(theta: Tensor) -> Tensor:
        law = model(theta)
        if not isinstance(law, Distribution) or (law.batch_shape + law.event_shape).numel() != 1:
            raise TypeError(f"model must give one torch distribution on the line; got {law!r}.")
        try:
            return law.icdf(levels).view(1, m, 1)
        except NotImplementedError:
            raise TypeError(f"model gives {law!r}, which has no icdf. Use merwe.") from None

    return _estimate(quantiles, data, start, lam, _limits(bounds, start), max_evaluations)


def bootstrap(
    estimate: Estimate,
    confidence: float = 0.95,
    *,
    resamples: int = 200,
    seed: int = 0,
    progress: bool = False,
) -> Interval:
    """Refit to `resamples` resamples of the data, at the same lam. It shows spread, not bias."""
    tail, data = (1 - _checks.share("confidence", confidence)) / 2, estimate._data
    with _random.seeded(seed), made_on_cpu():
        picks = torch.randint(
            len(data), (_checks.count("resamples", resamples, least=2), len(data))
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", _checks.ConvergenceWarning)
        rounds = trange(resamples, desc="bootstrap", disable=not progress)
        fits = [estimate._refit(data[picks[k]], estimate.theta) for k in rounds]
    if failures := sum(not fit.converged for fit in fits):
        _checks.warn(
            f"{failures} of {resamples} refits did not converge. Raise max_evaluations or lam.",
            _checks.ConvergenceWarning,
        )
    thetas = torch.stack([fit.theta for fit in fits])
    low, high = (thetas.cpu().quantile(level, 0).to(thetas.device) for level in (tail, 1 - tail))
    return Interval(low, high, thetas, not failures)

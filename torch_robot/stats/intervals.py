"""Confidence intervals for an estimate, from fits to resamples of its data."""

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from torch_robot import _checks, _memory
from torch_robot.stats.estimators import Estimate, Interval
from torch_robot.stats.models import Model
from torch_robot.stats.refits import Refits, checked_estimate, enough_replications


def bootstrap(
    estimate: Estimate,
    confidence: float = 0.95,
    *,
    resamples: int = 200,
    seed: int = 0,
    progress: bool = False,
) -> Interval:
    """Find percentile intervals and standard errors, by fitting again to resamples of the data.

    Each fit has the same lam and new simulations, so the intervals include the noise of the
    simulation. They show the estimator's spread, and not its bias. If the model has a scale or a
    shape, or the data have outliers, fit with `debias=True` first.

    A debiased estimate is fitted to random halves of the data that it kept. Those vary as much as
    ordinary resamples, whose repeated points would bring the bias back.

    Args:
        estimate: A result of `merwe` or `mrwe`.
        confidence: The coverage of each interval. Default: 0.95.
        resamples: The number of fits. Default: 200.
        seed: For the resampling and the simulations. Default: 0.
        progress: Show a progress bar. Default: False.

    Returns:
        An `Interval`.

    Warns:
        ConvergenceWarning: If some of the fits do not converge.

    Example:
        >>> from torch.distributions import Normal
        >>> from torch_robot.stats import mrwe
        >>> fit = mrwe(torch.linspace(4, 6, 50), lambda mean: Normal(mean, 1), 5.0)
        >>> interval = bootstrap(fit, resamples=5)
        >>> bool(4 < interval.low < interval.high < 6)
        True
    """
    task, theta = checked_estimate(estimate)._task, estimate.theta
    tail, seed = (
        (1 - _checks.share("confidence", confidence)) / 2,
        _checks.count("seed", seed, least=0),
    )
    resamples = _memory.count("resamples", resamples, 8 * theta.numel(), least=2)
    model, data = task.model.unpacked(), task.points
    data = data[~estimate.rejected] if task.debias else data
    replications = enough_replications(len(data), model.size)

    def resample(k: int) -> tuple[Model, Tensor]:
        random, size = np.random.default_rng([seed, k]), len(data)
        rows = random.permutation(size)[: size // 2] if task.debias else random.choice(size, size)
        renewed = model.renewed(theta, int(random.integers(2**32)), replications)
        return renewed, data[torch.from_numpy(rows)]

    refit = Refits(estimate, resample)
    thetas = torch.stack(
        [refit(k) for k in trange(resamples, desc="bootstrap", disable=not progress)]
    )
    refit.warn_of_failures()
    # With these positions of the quantiles, the coverage does not fall with fewer resamples.
    fits = thetas.flatten(1) if theta.ndim else thetas[:, None]
    ends = np.quantile(fits.cpu().double().numpy(), [tail, 0.5, 1 - tail], 0, method="weibull")
    if task.debias:  # The fits to halves have a larger bias than the estimate.
        ends = (ends + theta.flatten().cpu().numpy() - ends[1]).clip(*task.limits)
    low, _, high = (torch.from_numpy(end).to(theta.dtype).to(theta.device) for end in ends)
    return Interval(low.view_as(theta), high.view_as(theta), thetas, not refit.failures)

"""Testing whether a fitted model could have made its data, but for the outliers."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from torch_robot import _checks
from torch_robot._devices import in_double
from torch_robot._repr import Brief
from torch_robot.stats import objectives
from torch_robot.stats.estimators import Estimate
from torch_robot.stats.models import Model
from torch_robot.stats.refits import Refits, checked_estimate, enough_replications
from torch_robot.stats.splits import split_divergence

# The settings of the divergence that serves as the statistic in several dimensions.
_PIECE, _SPLITS = 128, 2


@dataclass(frozen=True, repr=False)
class GoodnessOfFit(Brief):
    """The result of `goodness_of_fit`.

    Attributes:
        p_value: The share of simulated samples that fit as badly as the data. A small one speaks
            against the model.
        statistic: How far the kept data are from the model, in their own units.
        rejected: The share of the data that were set aside as outliers.
        converged: Whether all the fits converged.
    """

    p_value: float
    statistic: float
    rejected: float
    converged: bool


@torch.no_grad()
def _misfit(points: Tensor, data: Tensor, lam: float) -> float:
    """How far `data` (N, D) are from the model's `points` (K, M, D)."""
    points, data = in_double(points).flatten(0, 1), in_double(data)
    if data.shape[1] == 1:
        return objectives.distance(points[None], data, lam).item()
    # In more dimensions the distance alone would favour data that are narrower than the model.
    return split_divergence(points, data, _PIECE, _SPLITS, 0, lam)[0]


def goodness_of_fit(
    estimate: Estimate,
    *,
    contamination: float = 0.25,
    simulations: int = 199,
    seed: int = 0,
    progress: bool = False,
) -> GoodnessOfFit:
    """Test whether the data, without their outliers, could have come from the fitted model.

    It sets aside the data that are beyond the cap from the model, fits the rest, and measures how
    far they are from that fit. Samples that are simulated from the fit get the same treatment,
    which gives the p-value. Outliers that lie within the cap count against the model.

    Args:
        estimate: A result of `merwe` or `mrwe`.
        contamination: The largest share of the data that may be set aside. Default: 0.25.
        simulations: The number of simulated samples. The p-value is at least
            `1 / (simulations + 1)`. Default: 199.
        seed: For the simulations. Default: 0.
        progress: Show a progress bar. Default: False.

    Returns:
        A `GoodnessOfFit`.

    Warns:
        ConvergenceWarning: If some of the fits do not converge.

    Example:
        >>> from torch.distributions import Normal
        >>> from torch_robot.stats import mrwe
        >>> skewed = torch.linspace(0.005, 0.995, 200).log()
        >>> fit = mrwe(skewed, lambda theta: Normal(*theta), [0.0, 1.0], m=400)
        >>> goodness_of_fit(fit, simulations=19).p_value
        0.05
    """
    task, lam = checked_estimate(estimate)._task, estimate.lam
    most = _checks.share("contamination", contamination, below=0.5)
    count, seed = _checks.count("simulations", simulations), _checks.count("seed", seed, least=0)
    seeds = np.random.default_rng(seed)
    given, theta = task.model.unpacked(), estimate.theta
    replications = enough_replications(len(task.data), given.size)
    model = given.renewed(theta, int(seeds.integers(2**32)), replications)
    with torch.no_grad():
        reach = given(theta)

    def kept(sample: Tensor) -> Tensor:
        return sample[~objectives.out_of_reach(reach, sample, lam, most)]

    search = task.search(theta, model, data := kept(task.points))
    search.begin(lam)
    converged, first_seed = search.settle(), int(seeds.integers(2**32))
    theta = torch.from_numpy(search.theta).to(theta).view_as(theta)

    @functools.lru_cache(maxsize=1)
    def simulated(k: int) -> tuple[Model, Tensor]:
        return model, kept(model.draw(theta, len(data), first_seed + k))

    observed = _misfit(model(theta), data, lam)
    refit = Refits(replace(estimate, theta=theta), simulated)
    refit.note(converged)
    rounds = trange(count, desc="goodness of fit", disable=not progress)
    as_bad = sum(_misfit(model(refit(k)), simulated(k)[1], lam) >= observed for k in rounds)
    refit.warn_of_failures()
    rejected = 1 - len(data) / len(task.data)
    return GoodnessOfFit((1 + as_bad) / (1 + count), observed, rejected, not refit.failures)

"""Concentration bounds on the distance between a sample and its distribution."""

import math
from typing import Any

import torch

from torch_robot import _checks, _robust

_PAIRED_POINTS = 2048


def deviation(n: int, lam: Any, sigma: Any, t: float, contamination: float) -> Any:
    """The deviation that is exceeded with probability 2 exp(-t) at most. Takes tensors too."""
    return sigma * math.sqrt((1 - contamination) * 2 * t / n) + 4 * lam * (t / n + contamination)


def concentration_bound(
    n: int,
    lam: float,
    *,
    sigma: float | None = None,
    contamination: float = 0.0,
    confidence: float = 0.95,
    around: str = "mean",
) -> float:
    """Bound how far the distance from a sample to its distribution strays from its mean.

    With `t = log(2 / (1 - confidence))` and a contamination c, the default bound is

        sigma * sqrt(2 * t * (1 - c) / n) + 4 * lam * (t / n + c)

    Args:
        n: The size of the sample.
        lam: Half the cap.
        sigma: The root mean square of the capped distance between two clean points, which
            `capped_spread` estimates. Default: `2 * lam`, which holds for every distribution.
        contamination: The share of the sample that is arbitrary. Default: 0.
        confidence: The probability with which the bound holds. Default: 0.95.
        around: The centre: the distance's own `"mean"`; the mean for the `"inliers"` alone, times
            their share; or the mean for a `"clean"` sample. Outliers add half as much to the last
            two. Default: `"mean"`.

    Example:
        >>> round(concentration_bound(1000, lam=1), 3)
        0.187
    """
    n, lam = _checks.count("n", n), _checks.positive("lam", lam)
    sigma = 2 * lam if sigma is None else _checks.share("sigma", sigma, below=math.inf)
    t = math.log(2 / (1 - _checks.share("confidence", confidence)))
    share = _checks.share("contamination", contamination)
    if _checks.one_of("around", around, ("mean", "inliers", "clean")) == "clean":
        # Swapping the outliers for clean points changes the distance by 2 lam * share at most.
        return float(deviation(n, lam, sigma, t, 0) + 2 * lam * share)
    return float(deviation(n, lam, sigma, t, share) - 2 * lam * share * (around == "inliers"))


def talagrand_bound(n: int, alpha: float, *, confidence: float = 0.95) -> float:
    """Bound the distance from a large clean sample to its distribution, for any lam.

        bound = sqrt(-2 * log(1 - confidence) / (alpha * n))

    How large n must be is not known, and grows quickly with the dimension. So the bound shows a
    rate, and certifies nothing.

    Args:
        n: The size of the sample.
        alpha: The distribution must obey Talagrand's inequality `W1 ** 2 <= 2 * KL / a` for some a
            above this. For a normal distribution, a is one over the variance.
        confidence: The probability with which the bound holds. Default: 0.95.

    Example:
        >>> round(talagrand_bound(1000, alpha=0.5), 3)
        0.109
    """
    n, alpha = _checks.count("n", n), _checks.positive("alpha", alpha)
    return math.sqrt(-2 * math.log1p(-_checks.share("confidence", confidence)) / (alpha * n))


def capped_spread(x: Any, lam: float) -> float:
    """Estimate the `sigma` of `concentration_bound`: the root mean square of capped distances.

    Args:
        x: The sample (N, ...). At most 2048 of its points are paired.
        lam: Half the cap.

    Example:
        >>> capped_spread([0.0, 90.0], lam=1)
        2.0
    """
    cap = 2 * _checks.positive("lam", lam, infinite=True)
    points = _robust.subsample(_robust.checked_sample("x", x, least=2))[:_PAIRED_POINTS]
    return torch.pdist(points).clamp(max=cap).square().mean().sqrt().item()


def mean_rate(n: int, dim: int, radius: float, lam: float = math.inf) -> float:
    """The rate at which the mean distance from a sample to its distribution falls.

    It is `sqrt(radius * min(radius, lam) / n)` in 1-D, `radius * log(sqrt(n) / radius) / sqrt(n)`
    in 2-D, and `radius / n ** (1 / dim)` beyond. The bound is this times a constant that is not
    known. The logarithm counts as one at least, since it turns negative for small n.

    Args:
        n: The size of the sample.
        dim: The dimension.
        radius: Of a ball that holds the distribution.
        lam: Half the cap. Default: `inf`.

    Example:
        >>> mean_rate(100, dim=1, radius=1)
        0.1
    """
    n, dim = _checks.count("n", n), _checks.count("dim", dim)
    radius, lam = _checks.positive("radius", radius), _checks.positive("lam", lam, infinite=True)
    if dim == 1:
        return math.sqrt(radius * min(radius, lam) / n)
    if dim == 2:
        return radius / math.sqrt(n) * max(math.log(math.sqrt(n) / radius), 1)
    return float(radius / n ** (1 / dim))

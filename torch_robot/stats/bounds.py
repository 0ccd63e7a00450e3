"""How far the distance between a sample and its law strays from its mean, and that mean's rate."""

import math
from typing import Any

import torch

from torch_robot import _checks, _scale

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
    """With probability `confidence`, W(law, sample of n) lies this close to a centre.

    `around` names that: its own `"mean"`; the mean for the `"inliers"` alone, times their share; or
    the mean for a `"clean"` sample of n. Outliers add half as much to the last two.

    `contamination` is the share of the sample that is arbitrary. `sigma` is the root of
    E min(d(X, X'), 2 lam)^2 for two clean points, which `capped_spread` estimates. Its default,
    2 * lam, holds for every law.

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
    """With probability `confidence`, W(law, clean sample of n) is below this, for large n.

    The law must obey W1(law, other)^2 <= 2 KL(other, law) / a for some a above `alpha`, as a normal
    law does with a = 1 / variance. It holds for any lam. How large n must be is not known, and it
    grows as the bound to the power -(dimension + 2): the bound shows a rate, and certifies nothing.
    """
    n, alpha = _checks.count("n", n), _checks.positive("alpha", alpha)
    return math.sqrt(-2 * math.log1p(-_checks.share("confidence", confidence)) / (alpha * n))


def capped_spread(x: Any, lam: float) -> float:
    """The root of the mean of min(d, 2 lam)^2 over pairs of points of `x` (N, ...)."""
    cap = 2 * _checks.positive("lam", lam, infinite=True)
    points = _scale.subsample(_scale.checked_sample("x", x, least=2))[:_PAIRED_POINTS]
    return torch.pdist(points).clamp(max=cap).square().mean().sqrt().item()


def mean_rate(n: int, dim: int, radius: float, lam: float = math.inf) -> float:
    """The shape of the bound on E W(law, sample of n), for a law in a ball of `dim` dimensions.

    The bound is this times a constant that is not known. In the plane the logarithm is taken to be
    one at least, since the paper's expression turns negative for n below radius^2.
    """
    n, dim = _checks.count("n", n), _checks.count("dim", dim)
    radius, lam = _checks.positive("radius", radius), _checks.positive("lam", lam, infinite=True)
    if dim == 1:
        return math.sqrt(radius * min(radius, lam) / n)
    if dim == 2:
        return radius / math.sqrt(n) * max(math.log(math.sqrt(n) / radius), 1)
    return float(radius / n ** (1 / dim))

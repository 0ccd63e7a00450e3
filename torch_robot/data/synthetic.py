"""The synthetic sets of the paper.

In each, the last `contamination` share of the `n` points are outliers, moved by `shift`. The same
`seed` gives the same data, and the caller's random state is left alone.
"""

import torch
from torch import Tensor

from torch_robot import _checks, _memory, _random
from torch_robot._devices import made_on_cpu
from torch_robot.data.sample import Sample


def _outliers(n: int, contamination: float) -> Tensor:
    n = _memory.count("n", n, 16)
    return torch.arange(n) >= n - round(n * _checks.share("contamination", contamination))


@made_on_cpu()
def toy_line(
    n: int = 1000, *, contamination: float = 0.2, shift: float = 3, seed: int = 0
) -> Sample:
    """Points on the segment y = x + 1 for 0 < x < 1, with outliers above it.

    Args:
        n: The number of points. Default: 1000.
        contamination: The share of outliers, which come last. Default: 0.2.
        shift: How far above the segment they lie. Default: 3.
        seed: The same seed gives the same data. Torch's global generator is left alone. Default: 0.

    Returns:
        A `Sample` of points (n, 2).

    Example:
        >>> toy_line(10).clean.shape
        torch.Size([8, 2])
    """
    outlier = _outliers(n, contamination)
    with _random.seeded(seed):
        x = torch.rand(n)
    return Sample(torch.stack([x, x + 1 + shift * outlier], dim=1), outlier)


@made_on_cpu()
def gaussian_clouds(
    n: int = 1000,
    m: int | None = None,
    *,
    contamination: float = 0.2,
    shift: float = 2,
    seed: int = 0,
) -> tuple[Sample, Sample]:
    """Two standard normal clouds in 2-D, as in the paper's Figure 1.

    The first lies around (-1, -1) and has outliers around (-9, -9). The second is clean.

    Args:
        n: The points of the first cloud. Default: 1000.
        m: The points of the second. Default: n.
        contamination: The share of outliers in the first, which come last. Default: 0.2.
        shift: How far the second lies from the first along each axis. Default: 2.
        seed: The same seed gives the same data. Torch's global generator is left alone. Default: 0.

    Returns:
        Two `Sample`s, of points (n, 2) and (m, 2).

    Example:
        >>> x, y = gaussian_clouds(100, 50)
    """
    outlier, m = _outliers(n, contamination), n if m is None else _memory.count("m", m, 16)
    with _random.seeded(seed):
        x, y = torch.randn(n, 2) - 1 - 8 * outlier[:, None], torch.randn(m, 2) - 1 + shift
    return Sample(x, outlier), Sample(y, _outliers(m, 0))


@made_on_cpu()
def lognormal_sums(
    n: int = 1000, *, contamination: float = 0.1, shift: float = 4, seed: int = 0
) -> Sample:
    """Sums of ten standard log-normal variables, as in the paper's Table 1.

    Args:
        n: The number of sums. Default: 1000.
        contamination: The share of outliers, which come last. Default: 0.1.
        shift: Their log-mean. Default: 4.
        seed: The same seed gives the same data. Torch's global generator is left alone. Default: 0.

    Returns:
        A `Sample` of points (n,).

    Example:
        >>> lognormal_sums(10).clean.shape
        torch.Size([9])
    """
    outlier = _outliers(n, contamination)
    with _random.seeded(seed):
        noise = torch.randn(n, 10).exp().sum(1)
    return Sample(noise * (float(shift) * outlier).exp(), outlier)


@made_on_cpu()
def stable(
    n: int = 1000, *, alpha: float = 1, contamination: float = 0.1, shift: float = 4, seed: int = 0
) -> Sample:
    """Standard symmetric stable variables, as in the paper's Table 2.

    Args:
        n: The number of draws. Default: 1000.
        alpha: The index. Default: 1, which gives the Cauchy distribution.
        contamination: The share of outliers, which come last. Default: 0.1.
        shift: How far they are moved. Default: 4.
        seed: The same seed gives the same data. Torch's global generator is left alone. Default: 0.

    Returns:
        A `Sample` of points (n,).

    Example:
        >>> stable(10, alpha=1.5).clean.shape
        torch.Size([9])
    """
    outlier = _outliers(n, contamination)
    with _random.seeded(seed):
        return Sample(_random.stable_noise(n, alpha, 0, torch.empty(0)) + shift * outlier, outlier)


@made_on_cpu()
def linear_regression(
    n: int = 1000, *, contamination: float = 0.1, shift: float = 4, seed: int = 0
) -> Sample:
    """A regression with the targets `x + 1 + N(0, 1)`, for x uniform on (0, 10).

    Args:
        n: The number of rows. Default: 1000.
        contamination: The share of outliers, which come last. Default: 0.1.
        shift: Their targets gain `N(shift + x, 1)`. Default: 4.
        seed: The same seed gives the same data. Torch's global generator is left alone. Default: 0.

    Returns:
        A `Sample` of points (n, 1) and targets (n,).

    Example:
        >>> linear_regression(10).targets.shape
        torch.Size([10])
    """
    outlier = _outliers(n, contamination)
    with _random.seeded(seed):
        x, noise = 10 * torch.rand(n), torch.randn(2, n)
    return Sample(x[:, None], outlier, x + 1 + noise[0] + outlier * (shift + x + noise[1]))


@made_on_cpu()
def domain_shift(
    n: int = 200, *, contamination: float = 0.1, shift: float = 2, seed: int = 0
) -> tuple[Sample, Sample]:
    """A source and a target domain for regression, each with two normal clusters.

    The source's targets follow `sin(x / 2)`, and the target's follow `sin(x / 2 - 1)`.

    Args:
        n: The rows of each domain. Default: 200.
        contamination: The share of outliers in the source, which come last. Default: 0.1.
        shift: How far their targets are moved. Default: 2.
        seed: The same seed gives the same data. Torch's global generator is left alone. Default: 0.

    Returns:
        Two `Sample`s of points (n, 1) and targets (n,).

    Example:
        >>> source, target = domain_shift()
    """
    outlier = _outliers(n, contamination)
    first_half = torch.arange(n) < n // 2
    with _random.seeded(seed):
        source = torch.randn(n) + torch.where(first_half, -2, 2)
        target = torch.randn(n) + torch.where(first_half, -1, 2)
        noise = 0.1 * torch.randn(2, n)
    return (
        Sample(source[:, None], outlier, (source / 2).sin() + shift * outlier + noise[0]),
        Sample(target[:, None], _outliers(n, 0), (target / 2 - 1).sin() + noise[1]),
    )

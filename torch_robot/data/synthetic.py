"""The synthetic sets of the paper.

In each, the last `contamination` share of the `n` points are outliers, moved by `shift`. The same
`seed` gives the same data, and the caller's random state is left alone.
"""

import torch
from torch import Tensor

from torch_robot import _checks, _random
from torch_robot._devices import made_on_cpu
from torch_robot.data.sample import Sample


def _outliers(n: int, contamination: float) -> Tensor:
    n = _checks.count("n", n)
    return torch.arange(n) >= n - round(n * _checks.share("contamination", contamination))


@made_on_cpu()
def toy_line(
    n: int = 1000, *, contamination: float = 0.2, shift: float = 3, seed: int = 0
) -> Sample:
    """Points (n, 2) on the segment y = x + 1, 0 < x < 1, with outliers above it."""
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
    """Figure 1: unit normals (n, 2) about (-1, -1) with outliers about (-9, -9), and (m, 2) clean.

    Here `shift` is how far the second cloud lies from the first along each axis.
    """
    outlier, m = _outliers(n, contamination), n if m is None else _checks.count("m", m)
    with _random.seeded(seed):
        x, y = torch.randn(n, 2) - 1 - 8 * outlier[:, None], torch.randn(m, 2) - 1 + shift
    return Sample(x, outlier), Sample(y, _outliers(m, 0))


@made_on_cpu()
def lognormal_sums(
    n: int = 1000, *, contamination: float = 0.1, shift: float = 4, seed: int = 0
) -> Sample:
    """Table 1: sums (n,) of ten standard log-normals. Outliers have log-mean `shift`."""
    outlier = _outliers(n, contamination)
    with _random.seeded(seed):
        noise = torch.randn(n, 10).exp().sum(1)
    return Sample(noise * (float(shift) * outlier).exp(), outlier)


@made_on_cpu()
def stable(
    n: int = 1000, *, alpha: float = 1, contamination: float = 0.1, shift: float = 4, seed: int = 0
) -> Sample:
    """Table 2: standard symmetric stable variables (n,). `alpha=1` is the Cauchy law."""
    outlier = _outliers(n, contamination)
    with _random.seeded(seed):
        return Sample(_random.stable_noise(n, alpha, 0, torch.empty(0)) + shift * outlier, outlier)


@made_on_cpu()
def linear_regression(
    n: int = 1000, *, contamination: float = 0.1, shift: float = 4, seed: int = 0
) -> Sample:
    """Targets x + 1 + N(0, 1) for x (n, 1) uniform on (0, 10). Outliers gain N(shift + x, 1)."""
    outlier = _outliers(n, contamination)
    with _random.seeded(seed):
        x, noise = 10 * torch.rand(n), torch.randn(2, n)
    return Sample(x[:, None], outlier, x + 1 + noise[0] + outlier * (shift + x + noise[1]))


@made_on_cpu()
def domain_shift(
    n: int = 200, *, contamination: float = 0.1, shift: float = 2, seed: int = 0
) -> tuple[Sample, Sample]:
    """A source and a target for regression, each with features (n, 1) from two normal clusters.

    The source follows sin(x / 2) and has outlying targets. The target follows sin(x / 2 - 1).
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

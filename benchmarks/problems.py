"""The data sets of the speed benchmarks. Each is a function from sizes and a seed to two clouds."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from common import fashion_mnist

import torch_robot as tr


class Case(NamedTuple):
    x: torch.Tensor
    y: torch.Tensor
    lam: float
    a: Any = None
    b: Any = None
    p: float = 1
    cost: str = "euclidean"

    def to(self, device):
        return Case(*(t.to(device) if isinstance(t, torch.Tensor) else t for t in self))

    def to_double(self):
        weights = (None if w is None else w.double() / w.double().sum() for w in (self.a, self.b))
        return Case(self.x.double(), self.y.double(), self.lam, *weights, self.p, self.cost)

    def solve(self, x, **options):
        return tr.solve(
            x, self.y, self.lam, a=self.a, b=self.b, p=self.p, cost=self.cost, **options
        )

    def loss(self):
        module = tr.RobustWassersteinLoss(self.lam, p=self.p, cost=self.cost, reduction="sum")
        return lambda x: module(x, self.y, a=self.a, b=self.b)


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def gaussians(n, m, seed=0, shift=2):
    return [cloud.points for cloud in tr.data.gaussian_clouds(n, m, shift=shift, seed=seed)]


@functools.cache
def _images():
    return fashion_mnist().points.flatten(1)


def fashion(n, m, seed=0):
    order = torch.randperm(len(_images()), generator=seeded(seed))
    x, y = _images()[order[:n]], _images()[order[n : n + m]]
    x[: n // 10] = 1 - x[: n // 10]
    return x, y


def random_weights(n, m):
    raw = torch.rand(n + m, generator=seeded(1)) + 0.1
    return raw[:n] / raw[:n].sum(), raw[n:] / raw[n:].sum()


DATA_SETS = {
    "Figure 1, λ=3": (gaussians, 3),
    "unshifted, λ=3": (functools.partial(gaussians, shift=0.1), 3),
    "unshifted, λ=0.1": (functools.partial(gaussians, shift=0.1), 0.1),
    "Fashion-MNIST, λ=5": (fashion, 5),
}


def exact_cases(part):
    """The data, the size and the problem of each row in a part of `exact.py`."""
    for label, (draw, lam) in DATA_SETS.items():
        if part == "batch":
            sides = zip(*(draw(128, 128, seed) for seed in range(64)), strict=True)
            yield label, "64 of 128 x 128", Case(*map(torch.stack, sides), lam)
        elif part == "small":
            for n in (32, 64, 128):
                yield label, f"{n} x {n}", Case(*draw(n, n), lam)
        else:
            for n, m in ((256, 256), (1024, 1024), (2048, 2048), (1000, 700)):
                yield label, f"{n} x {m}", Case(*draw(n, m), lam)
            weighted = Case(*draw(1000, 1000), lam, *random_weights(1000, 1000))
            yield label, "1000 x 1000, weighted", weighted


def _torus(n, generator):
    around, across = 2 * math.pi * torch.rand(2, n, generator=generator)
    radius = 1 + 0.4 * across.cos()
    return torch.stack([radius * around.cos(), radius * around.sin(), 0.4 * across.sin()], 1)


def surface(n, seed=0):
    """Two scans of a torus. One is tilted, and a tenth of it is scattered through a box."""
    generator, (cos, sin) = seeded(seed), (math.cos(0.15), math.sin(0.15))
    x = _torus(n, generator) @ torch.tensor([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
    x[: n // 10] = 6 * torch.rand(n // 10, 3, generator=generator) - 3
    return Case(x, _torus(n, generator), 0.25)


def photographs(n):
    """The brightness of scikit-learn's two photographs, on a grid of about n pixels."""
    from sklearn.datasets import load_sample_images

    side = round(math.sqrt(n))
    grey = torch.tensor(np.stack(load_sample_images().images)).float().mean(3)[:, None, :, 106:533]
    a, b = torch.nn.functional.adaptive_avg_pool2d(grey, side).flatten(1)
    grid = torch.cartesian_prod(*[torch.arange(side) / side] * 2)
    return Case(grid, grid.clone(), 0.1, a / a.sum(), b / b.sum())


def normal(n, lam, p=1, dim=2, m=None, seed=0):
    x, y = torch.randn(n + (m or n), dim, generator=seeded(seed)).split([n, m or n])
    return Case(x, y, lam, p=p)


def weighted(n):
    m = n * 3 // 4
    return Case(*gaussians(n, m, shift=0.1), 1, *random_weights(n, m))


def overlapping(n, dim=3):
    """One normal distribution twice, with a fifth of one cloud moved far away."""
    case = normal(n, 1, dim=dim)
    case.x[: n // 5] += 9
    return case


def line(n, lam):
    """Figure 1's first axis, with p=2."""
    return Case(*(points[:, :1] for points in gaussians(n, n)), lam, p=2)


def all_fashion(n, mirrored=False):
    """n images, a tenth of them negatives, against the same n clean, or their mirror images."""
    x, y = _images()[:n].clone(), _images()[:n][torch.randperm(n, generator=seeded(0))]
    x[: n // 10] = 1 - x[: n // 10]
    return Case(x, y.view(n, 28, 28).flip(2).flatten(1) if mirrored else y, 5)


def embeddings(n):
    """A pretrained ResNet's features of Fashion-MNIST. A tenth of one side are negatives."""
    from training_sets import embedded

    x, y = (
        embedded(f"{name}-{n}", side.view(n, 1, 28, 28), 32)
        for name, side in zip("xy", fashion(n, n), strict=True)
    )
    return Case(x, y, float(torch.cdist(x[-500:], y[:500]).median()) / 2)


LARGE = {
    "Figure 1, λ=3": lambda n: Case(*gaussians(n, n), 3),
    "normal twice, λ=1": lambda n: normal(n, 1),
    "normal twice, p=2, λ=inf": lambda n: normal(n, math.inf, p=2),
    "3-D surface with outliers, λ=0.25": surface,
    "unequal weighted clouds, λ=1": weighted,
    "photographs, λ=0.1": photographs,
    "Fashion-MNIST, λ=5": lambda n: Case(*fashion(n, n), 5),
}

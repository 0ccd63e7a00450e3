"""The data sets of the speed benchmarks. Each is a function from sizes and a seed to two clouds."""

import functools
from typing import Any, NamedTuple

import torch

import torch_robot as tr


class Case(NamedTuple):
    x: torch.Tensor
    y: torch.Tensor
    lam: float
    a: Any = None
    b: Any = None
    p: float = 1

    def to(self, device):
        return Case(*(t.to(device) if isinstance(t, torch.Tensor) else t for t in self))

    def solve(self, x, **options):
        return tr.solve(x, self.y, self.lam, a=self.a, b=self.b, p=self.p, **options)

    def loss(self):
        module = tr.RobustWassersteinLoss(self.lam, p=self.p, reduction="sum")
        return lambda x: module(x, self.y, a=self.a, b=self.b)


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def gaussians(n, m, seed=0, shift=2):
    return [cloud.points for cloud in tr.data.gaussian_clouds(n, m, shift=shift, seed=seed)]


@functools.cache
def _images():
    return tr.data.fashion_mnist().points.flatten(1)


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
    if part == "line":
        x, y = (points[:, :1] for points in gaussians(1000, 1000))
        yield "Figure 1's first axis, λ=3", "1000 x 1000", Case(x, y, 3)
        return
    for label, (draw, lam) in DATA_SETS.items():
        if part == "batch":
            sides = zip(*(draw(128, 128, seed) for seed in range(64)), strict=True)
            yield label, "64 of 128 x 128", Case(*map(torch.stack, sides), lam)
        elif part == "small":
            yield label, "64 x 64", Case(*draw(64, 64), lam)
        else:
            for n, m in ((256, 256), (1024, 1024), (2048, 2048), (1000, 700)):
                yield label, f"{n} x {m}", Case(*draw(n, m), lam)
            weighted = Case(*draw(1000, 1000), lam, *random_weights(1000, 1000))
            yield label, "1000 x 1000, weighted", weighted

"""Problems from elsewhere, for `exact.py`: a label, a size and a case for each."""

import math
from typing import NamedTuple

import numpy as np
import torch
from problems import Case, gaussians, normal, photographs, seeded, surface


class Matrix(NamedTuple):
    costs: torch.Tensor

    def to(self, device):
        return Matrix(self.costs.to(device))


def pixels(n, m, levels):
    from sklearn.datasets import load_sample_images

    first, second = (torch.tensor(image).flatten(0, 1) for image in load_sample_images().images)
    x, y = (
        (colours[torch.randperm(len(colours), generator=seeded(0))[:size]] // (256 // levels))
        / levels
        for colours, size in ((first, n), (second, m))
    )
    return Case(x, y, 0.25)


def _collapsed(n, m, modes=1, jitter=0.0):
    case = normal(n, 3, m=m)
    return case._replace(x=case.x[torch.arange(n) % modes] + jitter * case.x.flip(0))


def duplicates():
    for n, m in ((2000, 1500), (2000, 2000)):
        yield "collapsed to one point", f"{n} x {m}", _collapsed(n, m)
    yield "collapsed to eight points", "1024 x 1024", _collapsed(1024, 1024, 8)
    for n, m in ((2000, 1500), (2000, 2000), (6000, 4500)):
        yield "pixels, four levels", f"{n} x {m}", pixels(n, m, 4)
    yield "pixels, eight levels", "2000 x 2000", pixels(2000, 2000, 8)


def _embeddings(n, m):
    """Fifty topics, and a direction that all share, as sentence embeddings have."""
    topics, noise = torch.randn(50 + 1 + n + m, 384, generator=seeded(0)).split([51, n + m])
    points = topics[torch.randint(50, (n + m,), generator=seeded(1))] + topics[-1] + noise
    return Case(*points.split([n, m]), 0.25, cost="cosine")


def points():
    for n, m in ((2000, 1500), (2000, 2000)):
        yield "collapsed, with jitter of 1e-3", f"{n} x {m}", _collapsed(n, m, jitter=1e-3)
    for n in (1000, 2000):
        case = normal(n, math.inf, p=2)
        yield "itself moved by 1e-3, p=2, λ=inf", f"{n} x {n}", case._replace(y=case.x + 1e-3)
    for side in (32, 64):
        yield "histograms of photographs", f"{side}² x {side}²", photographs(side**2)
    yield "3-D surface with outliers", "2048 x 2048", surface(2048)
    for n, m in ((1024, 1024), (1500, 1000)):
        yield "cosine cost, D=384", f"{n} x {m}", _embeddings(n, m)
    for spread in (1, 5):
        a, b = (spread * torch.randn(2, 1000, generator=seeded(1))).softmax(1)
        yield f"softmax of logits {spread} wide", "1000 x 1000", normal(1000, 1)._replace(a=a, b=b)


MATRICES = {
    "uniform": lambda random, n: random.random((n, n)),
    "integers under 10": lambda random, n: random.integers(10, size=(n, n)),
    "integers under 1000": lambda random, n: random.integers(1000, size=(n, n)),
    "90% of the entries 1e9": lambda random, n: np.where(
        random.random((n, n)) < 0.9, 1e9, random.random((n, n))
    ),
    "log-normal": lambda random, n: random.lognormal(0, 3, (n, n)),
    "constant": lambda random, n: np.ones((n, n)),
    "triangular": lambda random, n: np.triu(random.random((n, n))),
    "rows scaled from 1e-12 to 1e12": lambda random, n: (
        random.random((n, n)) * np.geomspace(1e-12, 1e12, n)[:, None]
    ),
    "row and column offsets": lambda random, n: (
        random.random((n, n)) + 100 * (random.normal(size=(n, 1)) + random.normal(size=n))
    ),
    "i times j": lambda random, n: np.outer(np.arange(n), np.arange(n)),
}


def matrices():
    cases = [(name, 1000) for name in MATRICES] + [("uniform", 4000), ("integers under 10", 4000)]
    for name, n in cases:
        costs = MATRICES[name](np.random.default_rng(0), n)
        yield name, f"{n} x {n}", Matrix(torch.from_numpy(costs).double())
    for name in ("uniform", "integers under 10"):
        costs = MATRICES[name](np.random.default_rng(0), 1500)[:, :1000]
        yield name, "1500 x 1000", Matrix(torch.from_numpy(costs).double().contiguous())


def line():
    for lam in (math.inf, 3):
        for n in (1000, 10_000, 100_000, 1_000_000):
            x, y = (cloud[:, :1].contiguous() for cloud in gaussians(n, n))
            yield f"Figure 1's first axis, λ={lam}", f"{n:,}", Case(x, y, lam)

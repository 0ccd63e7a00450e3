"""Whether the time of a default call can be told from its size, over generated problems."""

import argparse
import functools
import math
import multiprocessing
import statistics
from typing import NamedTuple

import numpy as np
import torch
from common import once, with_backward
from isolated import peak_mib, process, resident_mib
from problems import Case, normal
from tables import Report

PATIENCE = 60  # Seconds, after which a solve is stopped.
MOST_RATIO, MOST_MIB = 5, 1536


def _clusters(width):
    def draw(random, n, dim):
        centres = 3 * np.random.default_rng(dim).normal(size=(10, dim))
        return centres[random.integers(10, size=n)] + width * random.normal(size=(n, dim))

    return draw


def _sphere(random, n, dim):
    points = random.normal(size=(n, dim))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


SHAPES = {
    "normal": lambda random, n, dim: random.normal(size=(n, dim)),
    "uniform": lambda random, n, dim: 3 * random.random((n, dim)),
    "Cauchy": lambda random, n, dim: random.standard_cauchy((n, dim)),
    "log-normal": lambda random, n, dim: random.lognormal(size=(n, dim)),
    "clusters": _clusters(0.1),
    "tight clusters": _clusters(1e-5),
    "collinear": lambda random, n, dim: random.normal(size=(n, 1)) * np.ones(dim),
    "flat": lambda random, n, dim: random.normal(size=(n, dim)) * np.geomspace(1, 1e-3, dim),
    "sphere": _sphere,
    "lattice": lambda random, n, dim: (3 * random.normal(size=(n, dim))).round(),
}
# For each trait, its values. One that is listed twice is twice as likely.
TRAITS = {
    "shape": list(SHAPES),
    "dim": [2, 2, 3, 3, 8, 32],
    "ratio": [1, 1, 0.98, 0.7, 0.1, 0.005],  # Of the second side's size to the first's.
    "shift": [0, 0, 1, 10],
    "outliers": [0, 0, 30, 1e4],  # How far a fifth of the first side is moved.
    "weights": ["none", "none", "mild", "skewed"],
    "p": [1, 1, 2, 2, 0.5, 3],
    "lam": [0.05, 1, 50, math.inf],
}


class Recipe(NamedTuple):
    seed: int
    n: int
    shape: str
    dim: int
    ratio: float
    shift: float
    outliers: float
    weights: str
    p: float
    lam: float

    @classmethod
    def of(cls, seed):
        random = np.random.default_rng(seed)
        n = 500 * round(4 * 5 ** random.random())  # From 2000 to 10,000.
        return cls(seed, n, *(values[random.integers(len(values))] for values in TRAITS.values()))

    def case(self):
        random, sizes = np.random.default_rng([self.seed, 1]), (self.n, round(self.ratio * self.n))
        x, y = (SHAPES[self.shape](random, size, self.dim) for size in sizes)
        x[: self.n // 5] += self.outliers
        spread = {"none": 0, "mild": 0.5, "skewed": 3}[self.weights]
        masses = [torch.tensor(spread * random.normal(size=size)).softmax(0) for size in sizes]
        points = [torch.tensor(side, dtype=torch.float32) for side in (x, y + self.shift)]
        return Case(*points, self.lam, *(masses if spread else (None, None)), self.p)

    def __str__(self):
        sizes = f"{self.n:,} x {round(self.ratio * self.n):,} x {self.dim}"
        moved = f"shift {self.shift:g}, outliers at {self.outliers:g}"
        return (
            f"{self.shape}, {sizes}, {moved}, weights {self.weights}, p={self.p:g}, λ={self.lam:g}"
        )


def measure(case):
    """The seconds and the MiB of loss and backward, on one thread."""
    torch.set_num_threads(1)
    before = resident_mib()
    seconds = once(with_backward(lambda x: case.solve(x, validate=False).value, case.x))
    return seconds, peak_mib() - before


def measure_recipe(recipe):
    return measure(recipe.case())


def measure_generic(n, dim):
    """Two samples of one normal distribution, of nearly equal sizes, with p=2 and no cap."""
    return measure(normal(n, math.inf, p=2, dim=dim, m=round(0.98 * n)))


class Worker:
    """A process for the solves. It is replaced if one has to be stopped."""

    def __init__(self):
        self._start()

    def _start(self):
        self._pool = process()
        for seed in range(40):  # These load the kernels.
            self._pool.apply(measure_recipe, (Recipe.of(seed)._replace(n=1500),))
        self._pool.apply(measure, (normal(2500, 0.05),))  # It lists the pairs under the cap.

    def __call__(self, function, *arguments):
        try:
            return self._pool.apply_async(function, arguments).get(PATIENCE)
        except multiprocessing.TimeoutError:
            self._pool.terminate()
            self._start()
            return math.inf, math.nan


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--first-seed", type=int, default=10_000)
    arguments.add_argument("--count", type=int, default=300)
    report, work, results = Report("sweep", arguments), Worker(), []
    generic = functools.cache(lambda n, dim: work(measure_generic, n, dim)[0])
    for seed in range(report.args.first_seed, report.args.first_seed + report.args.count):
        seconds, mib = work(measure_recipe, recipe := Recipe.of(seed))
        results.append((seconds / generic(recipe.n, recipe.dim), seconds, mib, recipe))
        print(
            f"{seed}: {results[-1][0]:.1f} times, {seconds:.2f} s, {mib:.0f} MiB: {recipe}",
            flush=True,
        )
    ratios, _, memory, _ = zip(*results, strict=True)
    with report.table(
        "summary",
        "Problems",
        "Median ratio",
        "Highest ratio",
        f"Over {MOST_RATIO}",
        "Most MiB",
        f"Over {MOST_MIB} MiB",
        timed=True,
    ) as row:
        times = (
            f"{statistics.median(ratios):.1f}",
            f"{max(ratios):.1f}",
            sum(r > MOST_RATIO for r in ratios),
        )
        row(len(ratios), *times, f"{np.nanmax(memory):,.0f}", sum(m > MOST_MIB for m in memory))
    with report.table("slowest", "Seed", "Problem", "Seconds", "Ratio", "MiB") as row:
        for ratio, seconds, mib, recipe in sorted(results, reverse=True)[:8]:
            row(recipe.seed, recipe, f"{seconds:.1f}", f"{ratio:.1f}", f"{mib:,.0f}")


if __name__ == "__main__":
    main()

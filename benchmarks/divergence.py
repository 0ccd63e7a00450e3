"""`divergence` as a score of generators: its zero, its standard error and its ranking."""

import functools
import math

import numpy as np
import torch
from common import experiment_parser, fashion_mnist, run_all
from problems import seeded
from tables import Report
from training_sets import embedded

import torch_robot as tr

IMAGES, JUNK = 20_000, 0.1
REPLICATIONS = {100: 100, 1000: 40, 10_000: 10}


@functools.cache
def garments(kind):
    """The points, a function that turns some into junk, and their classes."""
    data = fashion_mnist()
    images, labels = data.points[:IMAGES], data.targets[:IMAGES]
    if kind == "Pixels":
        return images.flatten(1), lambda points: 1 - points, labels
    return embedded("first garments", images, 32), lambda points: 5 * points, labels


def source(kind, seed):
    """Clean points in random order, and a function that turns some into junk."""
    generator = seeded(seed)
    if kind == "Log-normal in 3-D":
        return torch.randn(IMAGES, 3, generator=generator).exp(), lambda points: points + 500
    points, spoil, _ = garments(kind)
    return points[torch.randperm(IMAGES, generator=generator)], spoil


def with_junk(points, spoil, share=JUNK):
    count = round(share * len(points))
    return torch.cat([spoil(points[:count]), points[count:]])


def perfect(kind, n, share, seed):
    points, spoil = source(kind, seed)
    found = tr.stats.divergence(points[:n], with_junk(points[n : 2 * n], spoil, share), seed=seed)
    return found.value, found.standard_error, found.rejected


def zero(report):
    args, kinds = report.args, ("ResNet-18 features", "Pixels", "Log-normal in 3-D")
    garments(kinds[0])  # So that the workers find the features ready.
    cells = [(kind, n, share) for kind in kinds for n in REPLICATIONS for share in (0, JUNK)]
    cases = [(*cell, seed) for cell in cells for seed in range(REPLICATIONS[cell[1]])]
    found = run_all(perfect, cases, args.out, args.workers)
    columns = "Data", "Samples", "Junk", "Left out", "Mean score", "Its spread"
    with report.table("zero", *columns, "Mean standard error", "Within two errors of zero") as row:
        for kind, n, share in cells:
            runs = [found[kind, n, share, seed] for seed in range(REPLICATIONS[n])]
            values, errors, rejected = np.array(runs).T
            figures = (f"{v:.4f}" for v in (values.mean(), values.std(ddof=1), errors.mean()))
            within = f"{(abs(values) <= 2 * errors).sum()} of {len(runs)}"
            row(kind, f"{n:,}", f"{share:.0%}", f"{rejected.mean():.1%}", *figures, within)


GENERATORS = {
    "Perfect": lambda x, labels, spoil: x,
    "Shrunk by 0.7": lambda x, labels, spoil: x.mean(0).lerp(x, 0.7),
    "Shrunk by 0.9": lambda x, labels, spoil: x.mean(0).lerp(x, 0.9),
    "Widened by 1.2": lambda x, labels, spoil: x.mean(0).lerp(x, 1.2),
    "Collapsed on 50 samples": lambda x, labels, spoil: x[torch.arange(len(x)) % 50],
    "Without one class of ten": lambda x, labels, spoil: x[labels != 1],
    "Copying the junk": lambda x, labels, spoil: with_junk(x, spoil),
}


def scored(name, seed, n=2000):
    points, spoil, labels = garments("ResNet-18 features")
    real, other = torch.randperm(IMAGES, generator=seeded(seed)).chunk(2)
    reference = with_junk(points[real[:n]], spoil)
    x = GENERATORS[name](points[other], labels[other], spoil)
    x = x[torch.randperm(len(x), generator=seeded(seed))[:n]]
    found = tr.stats.divergence(x, reference, seed=seed)
    distance = tr.solve(x, reference, tr.select_lambda(reference)).value.item()
    return found.value, found.standard_error, distance


def ranking(report, seeds=range(10)):
    args, cases = report.args, [(name, seed) for name in GENERATORS for seed in seeds]
    found = run_all(scored, cases, args.out, args.workers)
    runs = {name: np.array([found[name, seed] for seed in seeds]) for name in GENERATORS}
    behind = f"Behind the perfect one, of {len(seeds)}"
    columns = "Generator", "Mean score", "Its spread", "Mean standard error", behind
    with report.table("ranking", *columns, "The same by the robust distance") as row:
        for name, own in runs.items():
            worse = (own > runs["Perfect"]).sum(0) if name != "Perfect" else ["-"] * 3
            spread = math.sqrt(own[:, 0].var(ddof=1))
            figures = (f"{v:.3f}" for v in (own[:, 0].mean(), spread, own[:, 1].mean()))
            row(name, *figures, worse[0], worse[2])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (zero, ranking)}
    arguments = experiment_parser(__doc__, "divergence")
    arguments.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    report = Report("comparing", arguments)
    for part in report.args.parts:
        parts[part](report)

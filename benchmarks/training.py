"""Generators trained with each loss in a plain loop, on clean and on contaminated data."""

import logging
import math
import statistics
import time
import warnings

import scores
import torch
from common import experiment_parser, run_all
from tables import Report
from training_sets import CHOSEN_LATER, SETS

import torch_robot as tr

SEEDS = (0, 1, 2)
STEPS, BATCH, NOISE, WIDTH = 1500, 64, 16, 128
CONTAMINATION = 0.1
_EVALUATED = 4000  # Generated points, of which as many as there are held-out ones are compared.
_MOST_COMPARED, _MOST_AXES = 2000, 32  # The classifier sees this many principal axes.
LOSSES = {
    "minibatch": tr.nn.MinibatchRobustLoss,
    "auto": lambda: tr.RobustWassersteinLoss("auto"),
    "plain": lambda: tr.RobustWassersteinLoss(math.inf),
}


def train(data, loss, seed):
    """Samples from a generator that was trained with `loss`. Nothing is tuned for a data set."""
    torch.manual_seed(seed)
    generator = torch.nn.Sequential(
        torch.nn.Linear(NOISE, WIDTH),
        torch.nn.ReLU(),
        torch.nn.Linear(WIDTH, WIDTH),
        torch.nn.ReLU(),
        torch.nn.Linear(WIDTH, data.shape[1]),
    )
    optimiser = torch.optim.Adam(generator.parameters(), lr=3e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(STEPS):
            optimiser.zero_grad()
            batch = data[torch.randint(len(data), (BATCH,))]
            loss(generator(torch.randn(BATCH, NOISE)), batch).backward()
            optimiser.step()
            schedule.step()
    return generator(torch.randn(_EVALUATED, NOISE)).detach()


def _auroc(test, samples):
    rows = torch.cat([test, samples])
    if rows.shape[1] > _MOST_AXES:
        rows = rows @ torch.pca_lowrank(rows, _MOST_AXES)[2]
    return scores.auroc(rows.numpy())


def run(name, method, contamination, seed):
    clean, outliers = SETS[name]()
    order = torch.randperm(len(clean), generator=torch.Generator().manual_seed(seed))
    test, data = clean[order].tensor_split([min(_MOST_COMPARED, len(clean) // 3)])
    count = round(contamination * len(data))
    data[:count] = outliers[order[-count:]] if count else data[:0]
    samples = train(data, LOSSES[method](), seed)
    to_clean, to_outliers = (
        torch.cdist(samples, side[order[:_EVALUATED]]).amin(1) for side in (clean, outliers)
    )
    precision, recall = scores.precision_and_recall(samples[: len(test)], test)
    return {
        "spread": scores.spread_ratio(samples, clean),
        "deviation": scores.spread_ratio(samples, clean, mean_distance=False),
        "outliers": (to_outliers < to_clean).float().mean().item(),
        "precision": precision,
        "recall": recall,
        "auroc": _auroc(test, samples[: len(test)]),
    }


def farthest_from_one(values):
    return max(values, key=lambda value: abs(value - 1))


def data_sets(report):
    settings = [(m, share) for m in LOSSES for share in (0.0, CONTAMINATION)]
    settings.remove(("plain", 0.0))
    cases = [(name, *setting, seed) for name in SETS for setting in settings for seed in SEEDS]
    results = run_all(run, cases, report.args.out, report.args.workers)

    def cells(name, keys, summary, style, chosen):
        runs = [[results[(name, *setting, seed)] for seed in SEEDS] for setting in chosen]
        return [
            " / ".join(format(summary([run[key] for run in each]), style) for key in keys)
            for each in runs
        ]

    names = {name: name + " *" * (name in CHOSEN_LATER) for name in SETS}
    titles = [f"{m.title()}, {'dirty' if share else 'clean'}" for m, share in settings]
    dirty = [setting for setting in settings if setting[1]]
    for table, keys, summary, style, chosen in (
        ("spread", ["spread", "deviation"], farthest_from_one, ".2f", settings),
        ("outliers", ["outliers"], max, ".1%", dirty),
        ("quality", ["precision", "recall", "auroc"], statistics.mean, ".2f", settings),
    ):
        with report.table(table, "Data", *(titles[settings.index(s)] for s in chosen)) as row:
            for name, title in names.items():
                row(title, *cells(name, keys, summary, style, chosen))


def fitted_width(method, dimension, size, contamination, seed):
    """The standard deviation that is learnt for a unit Gaussian, from a wrong mean and width."""
    torch.manual_seed(seed)
    mean, log_width = torch.ones(dimension), torch.tensor(-0.7)
    optimiser = torch.optim.Adam([mean.requires_grad_(), log_width.requires_grad_()], 0.02)
    loss, steps, widths = LOSSES[method](), 500 + 16_000 // size, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(steps):
            real = torch.randn(size, dimension) + 8 * (torch.rand(size, 1) < contamination)
            optimiser.zero_grad()
            loss(mean + log_width.exp() * torch.randn(size, dimension), real).backward()
            optimiser.step()
            widths.append(log_width.exp().item())
    return statistics.mean(widths[steps // 2 :])


def gaussians(report):
    dimensions = 1, 2, 5, 10, 50, 200
    rows = [("auto", 128, 0.0)] + [("minibatch", size, 0.0) for size in (8, 16, 32, 64, 256)]
    rows += [("minibatch", size, share) for share in (0.1, 0.25) for size in (64, 256)]
    cases = [(m, d, *rest, seed) for m, *rest in rows for d in dimensions for seed in SEEDS]
    results = run_all(fitted_width, cases, report.args.out, report.args.workers)
    columns = "Loss", "Batch", "Outliers", *(f"D={d}" for d in dimensions)
    with report.table("gaussians", *columns) as row:
        for method, size, share in rows:
            each = ([results[method, d, size, share, seed] for seed in SEEDS] for d in dimensions)
            row(method, size, f"{share:.0%}", *(f"{farthest_from_one(w):.2f}" for w in each))


def rarest_cluster(method, seed):
    """The least share of eight equal clusters in 16-D, over the share that it should have."""
    torch.manual_seed(seed)
    centres = 3 * torch.randn(8, 16)
    data = centres.repeat(1000, 1) + 0.3 * torch.randn(8000, 16)
    nearest = torch.cdist(train(data, LOSSES[method](), seed), centres).argmin(1)
    return 8 * nearest.bincount(minlength=8).min().item() / len(nearest)


ON_RING = {
    "rwgan-1": {"method": "rwgan-1"},
    "minibatch": {"method": "minibatch"},
    "minibatch, repulsion 0.8": {"method": "minibatch", "repulsion": 0.8},
    "minibatch, batches of 512": {"method": "minibatch", "batch_size": 512},
}


def between_modes(name, seed):
    """The share of samples that are over eight deviations from each of eight tight clusters."""
    logging.disable(logging.WARNING)
    torch.manual_seed(seed)
    angles = torch.arange(8) * math.pi / 4
    centres = 2 * torch.stack([angles.cos(), angles.sin()], 1)
    data = centres.repeat(250, 1) + 0.05 * torch.randn(2000, 2)
    options = ON_RING[name] | {"seed": seed, "device": "cpu", "progress": False}
    tr.gan.fit(data, steps=2, **options)  # So that compiling is not timed.
    began = time.process_time()
    samples = tr.gan.fit(data, **options).sample(8000, seed=seed)
    far = torch.cdist(samples, centres).amin(1) > 0.4
    return far.float().mean().item(), time.process_time() - began


def clusters(report):
    out, workers, losses = report.args.out, report.args.workers, ("minibatch", "auto")
    results = run_all(rarest_cluster, [(m, s) for m in losses for s in SEEDS], out, workers)
    with report.table("clusters", "Loss", "Share of the rarest cluster, over its due") as row:
        for method in losses:
            row(method, ", ".join(f"{results[method, seed]:.2f}" for seed in SEEDS))
    cases = [(name, seed) for name in ON_RING for seed in SEEDS]
    results = run_all(between_modes, cases, out / "ring", workers)
    with report.table("ring", "Method", "Between the modes", "CPU seconds") as row:
        for name in ON_RING:
            shares, seconds = zip(*(results[name, seed] for seed in SEEDS), strict=True)
            row(name, ", ".join(f"{s:.0%}" for s in shares), f"{statistics.mean(seconds):.0f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gaussians, data_sets, clusters)}
    arguments = experiment_parser(__doc__, "training")
    arguments.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    report = Report("training", arguments)
    for part in report.args.parts:
        parts[part](report)

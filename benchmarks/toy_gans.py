"""Generators on vectors, by W1 from 1000 generated points to 1000 fresh clean ones."""

import functools
import math
import statistics

import torch
from common import experiment_parser, run_all
from matplotlib.figure import Figure
from tables import Report

import torch_robot as tr

SETTINGS = [(0.1, 2), (0.1, 3), (0.2, 2), (0.2, 3)]
# lam is left to the default rule, which is not told the true contamination. These two are told.
TOLD = ("rwgan-b", "rwgan-n")
VARIANTS = {method: {"method": method} for method in tr.gan.METHODS}
VARIANTS |= {f"rwgan-n {s}": {"method": "rwgan-n", "contamination": s} for s in (0.07, 0.25)}
LOG_LAMS = range(-6, 3)


def line(device, variant, contamination, shift, seed, log_lam=None):
    data = tr.data.toy_line(contamination=contamination, shift=shift, seed=seed).points
    given = {"contamination": contamination} if variant in TOLD else {}
    given |= {} if log_lam is None else {"lam": math.exp(log_lam)}
    trainer = tr.gan.fit(
        data, **VARIANTS[variant], **given, seed=seed, device=device, progress=False
    )
    samples = trainer.sample(1000, seed=seed).cpu()
    clean = tr.data.toy_line(contamination=0, seed=seed + 1000).points
    return {"w1": tr.solve(samples, clean, math.inf).value.item(), "points": samples[:200].tolist()}


def floor(contamination, seeds):
    """What a perfect copy of the training set's clean points scores."""
    values = []
    for seed in seeds:
        kept = tr.data.toy_line(contamination=contamination, seed=seed).clean
        clean = tr.data.toy_line(contamination=0, seed=seed + 1000).points
        values.append(tr.solve(kept, clean, math.inf).value.item())
    return f"{statistics.median(values):.3f} ({max(values):.3f})"


def ring(n, clusters=None):
    turns = torch.rand(n, dtype=torch.float64)
    angle = 2 * math.pi * (turns if clusters is None else (turns * clusters).round() / clusters)
    return torch.stack([angle.cos(), angle.sin()], 1) + 0.05 * torch.randn(n, 2)


def unequal_clusters(n):
    centres = torch.randn(10, 12)
    return centres[torch.linspace(1, 4, 10).multinomial(n, True)] + 0.15 * torch.randn(n, 12)


def clusters_in_256(n):
    return ring(n, 8) @ torch.linalg.qr(torch.randn(256, 2, dtype=torch.float64))[0].T


SHAPES = {
    "ring at 1e6, radius 1e3": lambda n: 1e6 + 1e3 * ring(n),
    "8 clusters": lambda n: ring(n, 8),
    "8 clusters turned into 256-D": clusters_in_256,
    "the same, with outliers in all directions": clusters_in_256,
    "10 unequal clusters in 12-D": unequal_clusters,
    "normal in 20-D, scale 1e-6": lambda n: 1e-6 * torch.randn(n, 20),
    "log-normal in 1-D": lambda n: (0.5 * torch.randn(n, 1)).exp(),
}


def other(device, name, method, seed, log_lam=None):
    """W1 to clean data, over that between two clean samples, with 10% outliers six radii away."""
    torch.manual_seed(seed)
    data, clean, twin = SHAPES[name](3000).split(1000)
    away = torch.randn_like(data[:100]) if "all directions" in name else torch.eye(1, data.shape[1])
    away = away / away.norm(dim=1, keepdim=True)
    data[:100] += 6 * (clean - clean.mean(0)).norm(dim=1).mean() * away
    lam = None if log_lam is None else math.exp(log_lam)
    trainer = tr.gan.fit(data, method, lam, seed=seed, device=device, progress=False)
    samples = trainer.sample(1000, seed=0).cpu()
    ours, floor = (tr.solve(points, clean, math.inf).value.item() for points in (samples, twin))
    return ours / floor


def drawn(results, variants, seed):
    """The samples of each method in the hardest setting."""
    (contamination, shift), columns = SETTINGS[-1], min(len(variants), 4)
    rows = -(-len(variants) // columns)
    figure = Figure(figsize=(2.5 * columns, 2.5 * rows + 0.4), layout="constrained")
    data = tr.data.toy_line(200, contamination=contamination, shift=shift).points
    for k, variant in enumerate(variants, 1):
        result = results[variant, contamination, shift, seed]
        ax = figure.add_subplot(rows, columns, k, title=f"{variant}: W₁ = {result['w1']:.3f}")
        ax.scatter(*data.T, s=30, color="0.82", label=f"data, with {contamination:.0%} outliers")
        ax.scatter(*torch.tensor(result["points"]).T, s=4, color="C1", label="generated")
        ax.set(xlim=(-0.4, 1.4), ylim=(0.5, 5.5), xticks=[], yticks=[])
    style = {"loc": "outside lower center", "ncols": 2, "frameon": False}
    figure.legend(*ax.get_legend_handles_labels(), **style)
    return figure


def toy(report):
    args = report.args
    cases = [(v, *s, seed) for seed in args.seeds for v in args.methods for s in SETTINGS]
    results = run_all(functools.partial(line, args.device), cases, args.out, args.workers)
    with report.table(
        "toy", "Median (worst)", *(f"ε={share}, η={shift}" for share, shift in SETTINGS)
    ) as row:
        for variant in args.methods:
            cells = [[results[(variant, *s, seed)]["w1"] for seed in args.seeds] for s in SETTINGS]
            row(variant, *(f"{statistics.median(cell):.3f} ({max(cell):.3f})" for cell in cells))
        row("the clean data themselves", *(floor(share, args.seeds) for share, _ in SETTINGS))
    report.figure("toy", drawn(results, args.methods, args.seeds[0]))


def shapes(report):
    args = report.args
    methods = [m for m in ("wgan", "rwgan-1", "primal", "rwgan-matched") if m in args.methods]
    seeds = {method: args.seeds[: 3 if method == "rwgan-1" else 1] for method in methods}
    cases = [(name, m, seed) for name in SHAPES for m in methods for seed in seeds[m]]
    results = run_all(functools.partial(other, args.device), cases, args.out, args.workers)
    with report.table("shapes", "W1 over that of a clean sample", *methods) as row:
        for name in SHAPES:
            row(name, *(", ".join(f"{results[name, m, s]:.1f}" for s in seeds[m]) for m in methods))


def sweep(report):
    args, seeds = report.args, report.args.seeds[:3]
    cases = [("rwgan-1", 0.1, 2, seed, log_lam) for log_lam in LOG_LAMS for seed in seeds]
    results = run_all(functools.partial(line, args.device), cases, args.out, args.workers)
    skewed = [("log-normal in 1-D", "rwgan-1", seeds[0], log_lam) for log_lam in LOG_LAMS]
    ratios = run_all(functools.partial(other, args.device), skewed, args.out, args.workers)
    found = torch.tensor([results[case]["w1"] for case in cases]).view(-1, len(seeds))
    with report.table("sweep", "ln λ", *LOG_LAMS) as row:
        row("Toy line: W1", *(f"{value:.3f}" for value in found.quantile(0.5, 1)))
        row(
            "Log-normal: W1 over that of a clean sample",
            *(f"{ratio:.1f}" for ratio in ratios.values()),
        )
    figure = Figure(figsize=(5, 3), layout="constrained")
    ax = figure.add_subplot(xlabel="ln λ", ylabel="W1 to clean data", yscale="log")
    ax.plot(LOG_LAMS, found, ".", color="0.6")
    ax.plot(LOG_LAMS, found.quantile(0.5, 1))
    report.figure("sweep", figure)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (toy, shapes, sweep)}
    arguments = experiment_parser(__doc__, "toy")
    arguments.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments.add_argument("--seeds", nargs="+", type=int, default=list(range(5)))
    methods = [method for method in tr.gan.METHODS if method != "minibatch"]  # See training.py.
    arguments.add_argument("--methods", nargs="+", choices=VARIANTS, default=methods)
    report = Report("gans", arguments)
    for part in report.args.parts:
        parts[part](report)

"""The paper's toy figure: W1 from 1000 generated points to 1000 fresh clean ones."""

import functools
import math
import statistics

import torch
from common import experiment_parser, run_all
from matplotlib.figure import Figure
from tables import Report

import torch_robot as tr

SETTINGS = [(0.1, 2), (0.1, 3), (0.2, 2), (0.2, 3)]
# lam is left to the default rule, which is not told the true contamination. rwgan-b is told.
VARIANTS = {method: {"method": method} for method in tr.gan.METHODS if method != "rwgan-n"}
VARIANTS |= {f"rwgan-n {s}": {"method": "rwgan-n", "contamination": s} for s in (0.07, 0.25)}


def line(device, variant, contamination, shift, seed):
    data = tr.data.toy_line(contamination=contamination, shift=shift, seed=seed).points
    told = {"contamination": contamination} if variant == "rwgan-b" else {}
    trainer = tr.gan.fit(
        data, **VARIANTS[variant], **told, seed=seed, device=device, progress=False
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


def shape(name, n):
    angle = 2 * math.pi * torch.rand(n, dtype=torch.float64)
    if name == "8 clusters":
        angle = (angle * 4 / math.pi).round() * math.pi / 4
    ring = torch.stack([angle.cos(), angle.sin()], 1) + 0.05 * torch.randn(n, 2)
    return {
        "ring at 1e6, radius 1e3": 1e6 + 1e3 * ring,
        "8 clusters": ring,
        "normal in 20-D, scale 1e-6": 1e-6 * torch.randn(n, 20),
        "log-normal on the line": (0.5 * torch.randn(n, 1)).exp(),
    }[name]


SHAPES = [
    "ring at 1e6, radius 1e3",
    "8 clusters",
    "normal in 20-D, scale 1e-6",
    "log-normal on the line",
]


def other(device, name, method):
    """W1 to clean data, over that between two clean samples, with 10% outliers six radii away."""
    torch.manual_seed(0)
    data, clean, twin = (shape(name, 1000) for _ in range(3))
    data[:100, 0] += 6 * (clean - clean.mean(0)).norm(dim=1).mean()
    samples = tr.gan.fit(data, method, device=device, progress=False).sample(1000, seed=0).cpu()
    ours, floor = (tr.solve(points, clean, math.inf).value.item() for points in (samples, twin))
    return ours / floor


def draw(results, variants, seed, path):
    figure = Figure(figsize=(1.45 * len(variants), 6), layout="constrained")
    grid = figure.subplots(len(SETTINGS), len(variants), sharex=True, sharey=True, squeeze=False)
    for axes, (contamination, shift) in zip(grid, SETTINGS, strict=True):
        data = tr.data.toy_line(200, contamination=contamination, shift=shift).points
        axes[0].set_ylabel(f"ε={contamination}, η={shift}")
        for ax, variant in zip(axes, variants, strict=True):
            result = results[variant, contamination, shift, seed]
            ax.scatter(*data.T, s=12, color="0.82")
            ax.scatter(*torch.tensor(result["points"]).T, s=1.5, color="C1")
            ax.set(xlim=(-0.4, 1.4), ylim=(0.5, 5.5), xticks=[], yticks=[])
            ax.set_title(f"{variant}: {result['w1']:.3f}", fontsize=8)
    figure.savefig(path, dpi=90)


def main():
    arguments = experiment_parser(__doc__, "toy")
    arguments.add_argument("--seeds", nargs="+", type=int, default=list(range(5)))
    arguments.add_argument("--methods", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    report = Report("gans", arguments)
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
    draw(results, args.methods, args.seeds[0], args.out / "toy.png")
    methods = [m for m in ("wgan", "rwgan-1", "primal", "rwgan-matched") if m in args.methods]
    cases = [(name, method) for name in SHAPES for method in methods]
    results = run_all(functools.partial(other, args.device), cases, args.out, args.workers)
    with report.table("shapes", "W1 over the sampling floor", *methods) as row:
        for name in SHAPES:
            row(name, *(f"{results[name, method]:.1f}" for method in methods))


if __name__ == "__main__":
    main()

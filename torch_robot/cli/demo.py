"""`torch-robot demo`: training with the plain and the robust loss, side by side."""

import argparse
import importlib.util
import math
from pathlib import Path

import torch
from torch import Tensor

import torch_robot as tr
from torch_robot.cli.files import CLOUD, GRID, built_in, picture_of
from torch_robot.data import pictures

_NEGATIVES = 6000  # This many are added to Fashion-MNIST.
# lam and the number of steps for each data set.
DEMOS = {"toy": (0.3, 600), "fashion-mnist": (4.0, 1500)}


def _save_comparison(path: Path, data: Tensor, results: dict[str, Tensor]) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        pictures.write_png(path, torch.cat([picture_of(data, s) for s in results.values()], dim=2))
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.9), layout="constrained")
    for ax, (title, samples) in zip(
        figure.subplots(1, 2, sharex=True, sharey=True), results.items(), strict=True
    ):
        ax.set_title(title)
        if samples.ndim > 2:
            tr.plot.sample_grid(samples[:GRID], ax=ax)
        else:
            ax.scatter(*data.T, s=30, color="0.8", label="data, 20% outliers")
            ax.scatter(*samples.T, s=3, color="C1", label="generated")
            ax.legend(loc="upper left")
    figure.savefig(path, dpi=110, format="png")


def run(args: argparse.Namespace) -> None:
    (lam, steps), data = DEMOS[args.data], built_in(args.data, args.root, args.seed, _NEGATIVES)
    if args.data == "toy":
        clean = tr.data.toy_line(CLOUD, contamination=0, seed=args.seed + 1).points
    else:
        clean = tr.data.fashion_mnist(train=False, root=args.root).points[:CLOUD]
    out = args.out or Path(f"demo-{args.data}.png")
    out.parent.mkdir(parents=True, exist_ok=True)
    print(f"{len(data.points):,} samples, {data.is_outlier.float().mean():.0%} of them outliers.")
    results = {}
    for name, value in (("Plain W1 loss", math.inf), (f"Robust loss, lam={lam:g}", lam)):
        print(f"{name}:")
        options = {"steps": args.steps or steps, "seed": args.seed, "device": args.device}
        samples = tr.gan.fit(data.points, "primal", value, **options).sample(CLOUD, seed=0).cpu()
        distance = tr.solve(samples, clean, math.inf, flatten=True).value
        print(f"  W1 to clean data: {distance:.3f}")
        if samples.ndim > 2:
            negative = samples[..., [0, 0, -1, -1], [0, -1, 0, -1]].flatten(1).mean(1) > 0.5
            print(f"  Negatives, by their bright corners: {negative.sum()} of {len(samples)}")
        results[f"{name}\nW1 to clean data: {distance:.3f}"] = samples
    _save_comparison(out, data.points, results)
    print(f"Saved {out}")

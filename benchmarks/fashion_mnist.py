"""Generators trained on Fashion-MNIST with outliers, with the defaults of `fit`.

Run it again after a stop, and it goes on from its checkpoints.
"""

import functools
import runpy
import shutil
import time
from pathlib import Path
from typing import NamedTuple

import judges
from common import add_root, experiment_parser, fashion_mnist, run_all
from matplotlib.figure import Figure
from tables import Report

import torch_robot as tr

USUAL, LONG, SAMPLES = 4000, 20_000, 5000
PRESETS = {"cpu": ("mlp", None), "gpu": ("conv", LONG)}  # None leaves the steps to `fit`.
COMPARED = ["wgan", "rwgan-1", "primal", "minibatch"]
METHODS = ["wgan", "rwgan-1", "rwgan-2", "rwgan-b", "primal", "rwgan-matched", "minibatch"]
BEST = ["rwgan-1", "rwgan-matched"]
NEARER = {"noise": 6667, "blank": 6667, "turned": 6667}  # Each kind is a tenth of the data.
EXAMPLE = Path(__file__).parents[1] / "examples" / "pretrained" / "sharper_images.py"


def use_euclidean_cost(trainer):
    trainer.objective.loss.cost = "euclidean"


# The options of `fit` for each variant of the minibatch method.
VARIANTS = {
    "Euclidean cost": lambda: {"callbacks": [use_euclidean_cost]},
    "repulsion 0.85": lambda: {"repulsion": 0.85},
    "ResNet": lambda: {"features": runpy.run_path(str(EXAMPLE))["FirstStage"]()},
}


class Case(NamedTuple):
    networks: str
    steps: int | None
    kind: str
    outliers: int
    method: str
    seed: int

    def checkpoint(self, folder):
        return folder / ("_".join(map(str, self)) + ".pt")


def run(args, *fields):
    case = Case(*fields)
    data = judges.dirty(case.kind, case.outliers, case.seed)
    path = case.checkpoint(args.out)
    for start in (case._replace(steps=steps).checkpoint(args.out) for steps in (None, USUAL)):
        if (case.steps or 0) > USUAL and start.exists() and not path.exists():
            shutil.copy(start, path)  # A longer run begins with the very steps of the usual one.
    method, _, variant = case.method.partition(", ")
    options = VARIANTS[variant]() if variant else {}
    if method == "rwgan-b":
        options["contamination"] = data.is_outlier.double().mean().item()
    fit = functools.partial(
        tr.gan.fit, method=method, networks=case.networks, device=args.device, progress=False
    )
    fit(data.points[:1000], steps=2)  # So that compiling is not timed.
    clock = time.process_time if args.device.type == "cpu" else time.perf_counter
    resumes, began = path.exists(), clock()
    trainer = fit(
        data.points, steps=case.steps, seed=case.seed, checkpoint=path, resume=resumes, **options
    )
    seconds = float("nan") if resumes else clock() - began
    samples = trainer.sample(SAMPLES, seed=case.seed).cpu()
    figures = {"lam": trainer.history["lam"][-1], "steps": trainer.step, "seconds": seconds}
    return judges.verdict(samples, case.kind, args.out) | figures


def compared(args):
    networks, steps = PRESETS[args.preset]
    return [
        Case(networks, args.steps or steps, "negatives", count, method, seed)
        for count in args.negatives
        for seed in (args.seeds if count else args.seeds[:1])
        for method in (COMPARED if count == args.negatives[0] else ["rwgan-1", "minibatch"])
        if method in args.methods
    ]


def other_methods(args):
    networks, steps = PRESETS[args.preset]
    cases = [
        Case(networks, args.steps or steps, "negatives", count, method, seed)
        for count in (6000, 3000, 0)
        for method in args.methods
        for seed in (args.seeds if count == 6000 else args.seeds[:1])
    ]
    return [case for case in cases if case.method != "minibatch" and case not in compared(args)]


def variants(args):
    (networks, steps), first = PRESETS[args.preset], args.seeds[0]
    usual = Case(networks, args.steps or steps, "negatives", 6000, "minibatch", first)
    cases = [usual._replace(method="minibatch, Euclidean cost")]
    cases += [usual._replace(method="minibatch, repulsion 0.85", seed=seed) for seed in args.seeds]
    return [*cases, usual._replace(kind="noise", outliers=NEARER["noise"])]


def features(args):
    return [
        Case(networks, args.steps or steps, "negatives", 6000, "minibatch, ResNet", args.seeds[0])
        for networks, steps in (("conv", 4000), ("mlp", None))
    ]


def long_runs(args):
    methods = [method for method in BEST if method in args.methods]
    return [
        Case("mlp", args.steps or LONG, "negatives", 6000, method, seed)
        for method in methods
        for seed in args.seeds
    ]


def convolutions(args):
    runs = [(USUAL, "rwgan-1"), (args.steps or LONG, "rwgan-1"), (USUAL, "rwgan-matched")]
    return [
        Case("conv", steps, "negatives", 6000, method, args.seeds[0])
        for steps, method in [*runs, (USUAL, "wgan")]
        if method in args.methods
    ]


def nearer(args):
    networks, steps = PRESETS[args.preset]
    return [
        Case(networks, args.steps or steps, kind, count, method, args.seeds[0])
        for kind, count in NEARER.items()
        for method in ["wgan", *BEST]
        if method in args.methods
    ]


PARTS = {
    "compared": compared,
    "variants": variants,
    "features": features,
    "methods": other_methods,
    "long": long_runs,
    "convolutions": convolutions,
    "nearer": nearer,
}
NORMAL = {"Normal share": ("normal", ".3f"), "Fréchet distance": ("frechet", ".1f")}
CLASSES = {"Classes": ("classes", "d"), "Rarest class": ("rarest", ".1%")}
BETWEEN_CRITICS = {"Last λ": ("lam", ".1f"), **NORMAL, **CLASSES}
WITH_MINIBATCH = {
    "Seconds": ("seconds", ".0f"),
    **NORMAL,
    "Precision": ("precision", ".2f"),
    "Recall": ("recall", ".2f"),
    "Spread": ("spread", ".2f"),
    "AUROC": ("auroc", ".2f"),
    "Rarest class": ("rarest", ".1%"),
}


def tabulate(report, part, results):
    columns = WITH_MINIBATCH if part in ("compared", "variants", "features") else BETWEEN_CRITICS
    with report.table(part, "Outliers", "Method", "Steps", *columns) as row:
        for first in dict.fromkeys(case._replace(seed=0) for case in results):
            runs = [result for case, result in results.items() if case._replace(seed=0) == first]
            cells = [
                ", ".join(format(result[name], style) for result in runs)
                for name, style in columns.values()
            ]
            cells[0] = "-" if "nan" in cells[0] else cells[0]
            method = f"{first.method}, {first.networks}" if part == "features" else first.method
            row(f"{first.outliers} {first.kind}", method, runs[0]["steps"], *cells)


def drawn(results, cases, folder, title, columns=3):
    rows = -(-len(cases) // columns)
    figure = Figure(figsize=(9, 9.6 / columns * rows), layout="constrained")
    for k, case in enumerate(cases, 1):
        ax = figure.add_subplot(rows, columns, k)
        ax.set_title(title.format(**case._asdict() | results[case]))
        tr.plot.sample_grid(tr.gan.load(case.checkpoint(folder)).sample(64, seed=0), ax=ax)
    return figure


def draw_part(report, part, results):
    first, folder = next(iter(results)), report.args.out
    cases, draw = [c for c in results if c.seed == first.seed], functools.partial(drawn, results)
    if part == "compared":
        alike = [case for case in cases if case.outliers == first.outliers]
        report.figure("fashion", draw(alike, folder, "{method}, {seconds:.0f} s", 2))
    elif part == "features":
        report.figure(part, draw(cases, folder, "{method}, {networks}, {steps} steps", 2))
    elif part == "convolutions":
        pair = [c for c in cases[::-1] if c.method in ("wgan", "rwgan-1") and c.steps == USUAL]
        report.figure(part, draw(pair or cases, folder, "{method}, {steps} steps", 2))
    else:
        draw(cases, folder, "{method}, {kind}, {steps} steps").savefig(folder / f"{part}.png")


def main():
    arguments = experiment_parser(__doc__, "fashion-mnist")
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=["compared"])
    arguments.add_argument("--preset", choices=PRESETS, default="cpu")
    arguments.add_argument("--steps", type=int, help="instead of the preset's, or the long runs'")
    arguments.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments.add_argument("--negatives", nargs="+", type=int, default=[6000, 15_000, 0])
    arguments.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    add_root(arguments)
    report = Report("fashion-mnist", arguments)
    args = report.args
    for part in args.parts:
        cases = PARTS[part](args)
        results = run_all(functools.partial(run, args), cases, args.out, args.workers)
        tabulate(report, part, results)
        draw_part(report, part, results)
        for kind in dict.fromkeys(["classes", *(case.kind for case in cases)]):
            print(f"Test accuracy of the judge of {kind}: {judges.accuracy(kind, args.out):.4f}")
    real = judges.verdict(fashion_mnist().points[:SAMPLES], "negatives", args.out)
    print("Real training images:", ", ".join(f"{name} {value:.3g}" for name, value in real.items()))


if __name__ == "__main__":
    main()

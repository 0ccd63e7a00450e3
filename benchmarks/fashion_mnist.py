"""Generators trained on Fashion-MNIST with outliers, with the defaults of `fit`.

Run it again after a stop, and it goes on from its checkpoints.
"""

import functools
import shutil
from typing import NamedTuple

import judges
from common import experiment_parser, run_all
from matplotlib.figure import Figure
from tables import Report

import torch_robot as tr

USUAL, LONG, SAMPLES = 4000, 20_000, 5000
PRESETS = {"cpu": ("mlp", USUAL), "gpu": ("conv", LONG)}
METHODS = ["wgan", "rwgan-1", "rwgan-2", "rwgan-b", "primal", "rwgan-matched"]
BEST = ["rwgan-1", "rwgan-matched"]
# Each kind is a tenth of the data, and the negatives a fifth.
NEARER = {"noise": 6667, "blank": 6667, "turned": 6667, "negatives": 15_000}


class Case(NamedTuple):
    networks: str
    steps: int
    kind: str
    outliers: int
    method: str
    seed: int

    def checkpoint(self, folder):
        return folder / ("_".join(map(str, self)) + ".pt")


def run(args, *fields):
    case = Case(*fields)
    data = judges.dirty(case.kind, case.outliers, case.seed)
    path, start = case.checkpoint(args.out), case._replace(steps=USUAL).checkpoint(args.out)
    if case.steps > USUAL and start.exists() and not path.exists():
        shutil.copy(start, path)  # A longer run begins with the very steps of the usual one.
    trainer = tr.gan.fit(
        data.points,
        case.method,
        contamination=data.is_outlier.double().mean().item() if case.method == "rwgan-b" else None,
        steps=case.steps,
        networks=case.networks,
        seed=case.seed,
        device=args.device,
        checkpoint=path,
        resume=path.exists(),
        progress=False,
    )
    samples = trainer.sample(SAMPLES, seed=case.seed).cpu()
    return judges.verdict(samples, case.kind, args.out) | {"lam": trainer.history["lam"][-1]}


def all_methods(args):
    (networks, steps), most = PRESETS[args.preset], max(args.negatives)
    return [
        Case(networks, args.steps or steps, "negatives", count, method, seed)
        for count in args.negatives
        for method in args.methods
        for seed in (args.seeds if count == most else args.seeds[:1])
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


PARTS = {"methods": all_methods, "long": long_runs, "convolutions": convolutions, "nearer": nearer}
COLUMNS = {
    "Last λ": ("lam", ".1f"),
    "Normal share": ("normal", ".3f"),
    "Fréchet distance": ("frechet", ".1f"),
    "Classes": ("classes", "d"),
    "Rarest class": ("rarest", ".1%"),
}


def tabulate(report, part, results):
    with report.table(part, "Outliers", "Method", "Steps", *COLUMNS) as row:
        for first in dict.fromkeys(case._replace(seed=0) for case in results):
            runs = [result for case, result in results.items() if case._replace(seed=0) == first]
            cells = [
                ", ".join(format(result[name], style) for result in runs)
                for name, style in COLUMNS.values()
            ]
            cells[0] = "-" if "nan" in cells[0] else cells[0]
            row(f"{first.outliers} {first.kind}", first.method, first.steps, *cells)


def drawn(cases, folder, title, columns=3):
    rows = -(-len(cases) // columns)
    figure = Figure(figsize=(9, 9.6 / columns * rows), layout="constrained")
    for k, case in enumerate(cases, 1):
        ax = figure.add_subplot(rows, columns, k, title=title.format(**case._asdict()))
        tr.plot.sample_grid(tr.gan.load(case.checkpoint(folder)).sample(64, seed=0), ax=ax)
    return figure


def draw_part(report, part, cases):
    cases, folder = [case for case in cases if case.seed == cases[0].seed], report.args.out
    if part == "methods":
        dirtiest = [case for case in cases if case.outliers == cases[0].outliers]
        report.figure("fashion", drawn(dirtiest, folder, "{method}"))
    elif part == "convolutions":
        pair = [c for c in cases[::-1] if c.method in ("wgan", "rwgan-1") and c.steps == USUAL]
        report.figure(part, drawn(pair or cases, folder, "{method}, {steps} steps", 2))
    else:
        drawn(cases, folder, "{method}, {kind}, {steps} steps").savefig(folder / f"{part}.png")


def main():
    arguments = experiment_parser(__doc__, "fashion-mnist")
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=["methods"])
    arguments.add_argument("--preset", choices=PRESETS, default="cpu")
    arguments.add_argument("--steps", type=int, help="instead of the preset's, or the long runs'")
    arguments.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments.add_argument("--negatives", nargs="+", type=int, default=[6000, 3000, 0])
    arguments.add_argument(
        "--seeds", nargs="+", type=int, default=[0, 1, 2], help="for the most negatives"
    )
    report = Report("fashion-mnist", arguments)
    args = report.args
    for part in args.parts:
        cases = PARTS[part](args)
        results = run_all(functools.partial(run, args), cases, args.out, args.workers)
        tabulate(report, part, results)
        draw_part(report, part, cases)
        for kind in dict.fromkeys(["classes", *(case.kind for case in cases)]):
            print(f"Test accuracy of the judge of {kind}: {judges.accuracy(kind, args.out):.4f}")
    floor = judges.verdict(tr.data.fashion_mnist().points[:SAMPLES], "negatives", args.out)
    print(f"Fréchet distance of real images: {floor['frechet']:.1f}")


if __name__ == "__main__":
    main()

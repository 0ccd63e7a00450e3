"""Tables 1 and 2 of the paper, and the time of one fit beside the same search over POT."""

import functools
import math
import statistics
from unittest import mock

import peers
import torch
from common import experiment_parser, race, run_all, threads
from matplotlib.figure import Figure
from problems import Case
from tables import Report, ms

import torch_robot as tr
from torch_robot.stats import objectives

SETTINGS = [(0.1, 1), (0.1, 4), (0.2, 1), (0.2, 4), (0, 0)]
# Mean absolute errors in the paper, for each setting: MERWE, then MEWE.
PAPER = {
    (None, 100): [(0.049, 0.092), (0.035, 0.090), (0.071, 0.157), (0.046, 0.204), (0.036, 0.034)],
    (None, 200): [(0.042, 0.093), (0.029, 0.097), (0.086, 0.178), (0.035, 0.203), (0.022, 0.022)],
    (None, 1000): [(0.037, 0.086), (0.013, 0.100), (0.081, 0.172), (0.017, 0.195), (0.012, 0.010)],
    (1, 1000): [(0.084, 1.531), (0.205, 1.529), (0.181, 1.502), (0.459, 1.820), (0.046, 1.551)],
    (0.5, 1000): [(0.088, 3.179), (0.164, 3.174), (0.171, 3.155), (0.384, 3.140), (0.045, 3.118)],
    (1.1, 1000): [(0.090, 0.658), (0.207, 0.746), (0.181, 0.676), (0.485, 1.072), (0.042, 0.613)],
}
PAPER |= {(alpha, 100): PAPER[alpha, 1000] for alpha in (1, 0.5, 1.1)}
LAMS = {"MERWE": 5, "MEWE": math.inf, "default": None}


def fit(alpha, n, contamination, shift, lam, seed, **options):
    """The true value is 0. The search starts from the estimate that the sample's median gives."""
    setting = {"contamination": contamination, "shift": shift, "seed": seed}
    if alpha is None:
        data, simulate = tr.data.lognormal_sums(n, **setting).points, tr.stats.LognormalSum()
        start = (data.median() / 15).log()
    else:
        data, simulate = tr.data.stable(n, alpha=alpha, **setting).points, tr.stats.Stable(alpha)
        start = data.median()
    return tr.stats.merwe(
        data.double(), simulate, start.double(), lam, seed=10**6 + seed, **options
    )


def cell(alpha, n, contamination, shift, estimator, replications):
    """`estimator` is a name in `LAMS`, or ln lam."""
    lam = LAMS[estimator] if estimator in LAMS else math.exp(estimator)
    fits = [fit(alpha, n, contamination, shift, lam, seed) for seed in range(replications)]
    return [(result.theta.item(), result.converged) for result in fits]


def with_error(values, digits):
    error = statistics.stdev(values) / math.sqrt(len(values))
    return f"{statistics.mean(values):.{digits}f} ± {error:.{digits}f}"


def name_of(alpha):
    return "Log-normal" if alpha is None else f"Stable {alpha}"


def tables(report):
    args = report.args
    cases = [
        (*model, *setting, estimator, args.replications)
        for model in PAPER
        for setting in SETTINGS
        for estimator in LAMS
        if estimator != "default" or model[0] is None
    ]
    results = run_all(cell, cases, args.out, args.workers)
    columns = ("ε, η", "MERWE error", "Paper", "MERWE MSE", "MEWE error", "Paper", "MEWE MSE")
    for (alpha, n), paper in PAPER.items():
        with report.table(
            f"{name_of(alpha)}, n={n}",
            f"{name_of(alpha)}, n={n}: {columns[0]}",
            *columns[1:],
            *["Default λ / λ=5"] * (alpha is None),
        ) as row:
            for setting, published in zip(SETTINGS, paper, strict=True):
                errors = {
                    estimator: [abs(theta) for theta, _ in results[key]]
                    for estimator in LAMS
                    if (key := (alpha, n, *setting, estimator, args.replications)) in results
                }
                cells = []
                for estimator, figure in zip(LAMS, published, strict=False):
                    squares = [error**2 for error in errors[estimator]]
                    cells += [
                        with_error(errors[estimator], 3),
                        f"{figure:.3f}",
                        with_error(squares, 4),
                    ]
                if "default" in errors:
                    cells.append(f"{sum(errors['default']) / sum(errors['MERWE']):.2f}")
                row("{}, {}".format(*setting), *cells)
    flags = [converged for fits in results.values() for _, converged in fits]
    print(f"\n{sum(flags):,} of {len(flags):,} fits converged; all are counted.")


def limits(report, n=300_000):
    """The estimator's own bias, which no sample size and no search removes."""
    with report.table(
        "bias",
        f"MERWE at n=m={n:,}: ε, η",
        *("{}, {}".format(*setting) for setting in SETTINGS[:4]),
    ) as row:
        for alpha in (None, 1, 1.1):
            fits = [fit(alpha, n, *setting, 5, 0, m=n, replications=1) for setting in SETTINGS[:4]]
            row(name_of(alpha), *(f"{result.theta:.3f}" for result in fits))


def against_lam(report):
    args, logs = report.args, range(-2, 8)
    cases = [(None, 200, 0.1, 4, log, args.replications) for log in (*logs, math.inf)]
    results = run_all(cell, cases, args.out, args.workers).values()
    errors = [statistics.mean(theta**2 for theta, _ in fits) for fits in results]
    with report.table("lam", "ln λ", *logs, "MEWE") as row:
        row("MSE", *(f"{error:.4f}" for error in errors))
    figure = Figure(figsize=(5, 3), layout="constrained")
    ax = figure.add_subplot(xlabel="ln λ", ylabel="MSE", yscale="log")
    ax.plot(logs, errors[:-1], "o-", label="MERWE")
    ax.axhline(errors[-1], color="C3", linestyle="--", label="MEWE")
    ax.legend()
    report.figure("merwe", figure)


def pot_distance(clouds, data, lam):
    values = [peers.pot_line(Case(cloud, data, lam), cloud) for cloud in clouds.double()]
    return torch.stack(values).mean()


def speed(report):
    fits = {}

    def fit_with(name, distance):
        with mock.patch.object(objectives, "distance", distance):
            fits[name] = fit(None, 1000, 0.1, 4, 5, seed=0)

    distances = {"Ours": objectives.distance, "Over POT's `partial_wasserstein_1d`": pot_distance}
    with threads(1):
        times = race({k: functools.partial(fit_with, k, d) for k, d in distances.items()}, 3)
    columns = "One fit, n=m=1000, k=20", "Time (ms)", "Evaluations", "Estimate", "Over ours"
    with report.table("speed", *columns, timed=True) as row:
        for name, seconds in times.items():
            found = fits[name].evaluations, f"{fits[name].theta:.4f}"
            row(name, ms(seconds), *found, f"{seconds / times['Ours']:.1f}")


if __name__ == "__main__":
    parts = {"tables": tables, "limits": limits, "lam": against_lam, "speed": speed}
    arguments = experiment_parser(__doc__, "estimators")
    arguments.add_argument("--replications", type=int, default=200, help="the paper has 1000")
    arguments.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    report = Report("estimators", arguments)
    for part in report.args.parts:
        parts[part](report)

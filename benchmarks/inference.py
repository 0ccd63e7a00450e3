"""The error rates of debiased estimates, of their intervals, and of the test of fit."""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from common import experiment_parser, run_all
from tables import Report

import torch_robot as tr

POINTS, OUTLIERS = 200, (0, 0.1)
# The fewest that give 95% intervals and tests at 5%. The defaults would take five times as long.
RESAMPLES, SIMULATIONS = 39, 19


class Setting(NamedTuple):
    simulate: Callable
    truth: list
    wrong: Callable  # Draws data that no parameters explain.
    bounds: tuple | None = None
    spoil: Callable = lambda points: points + 50


def normal(theta, m):
    return theta[0] + theta[1] * torch.randn(m)


def pareto(theta, m):
    return theta[0] * ((1 - torch.rand(m)) ** -theta[1] - 1) / theta[1]


def counts(theta, m):
    return torch.poisson(theta.expand(m))


def cloud(dim):
    return lambda theta, m: theta[0] + theta[1] * torch.randn(m, dim)


def correlated(m):
    return 0.7 * (torch.randn(m, 5) + torch.randn(m, 1))


SETTINGS = {
    "Normal: mean, scale": Setting(normal, [0, 1], lambda m: -(1 - torch.rand(m)).log()),
    "Log-normal sums: log-mean": Setting(
        tr.stats.LognormalSum(),
        [0],
        lambda m: tr.stats.LognormalSum()([0, 0.6], m),
        spoil=lambda points: 50 * points,
    ),
    "Poisson: mean": Setting(
        counts, [6], lambda m: torch.poisson(3 + 6 * torch.rand(m)), bounds=(0, None)
    ),
    "Normal in 5-D: mean, scale": Setting(cloud(5), [0, 1], correlated),
    "Pareto: scale, shape": Setting(
        pareto,
        [1, 0.5],
        lambda m: (0.7 * torch.randn(m)).exp(),
        bounds=([0.01, 0.01], [20, 3]),
        spoil=lambda points: 100 * (1 + points),
    ),
}


def fitted(setting, data, share, seed, debias, **options):
    """From a start that is a fifth off."""
    count = round(share * len(data))
    data[:count] = setting.spoil(data[:count])
    start = 1.2 * torch.tensor(setting.truth).float() + 0.1
    options |= {"bounds": setting.bounds, "debias": debias, "seed": 10**6 + seed}
    return tr.stats.merwe(data, setting.simulate, start, **options)


def replicate(name, share, debias, seed):
    warnings.simplefilter("ignore", tr.ConvergenceWarning)
    torch.manual_seed(seed)
    setting = SETTINGS[name]
    truth = torch.tensor(setting.truth).float()
    fit = fitted(setting, setting.simulate(truth, POINTS), share, seed, debias)
    interval = tr.stats.bootstrap(fit, resamples=RESAMPLES, seed=seed)
    test = tr.stats.goodness_of_fit(fit, simulations=SIMULATIONS, seed=seed)
    return {
        "theta": fit.theta.tolist(),
        "error": interval.standard_error.tolist(),
        "covers": ((interval.low <= truth) & (truth <= interval.high)).tolist(),
        "rejects": test.p_value <= 0.05,
        "converged": fit.converged and interval.converged and test.converged,
    }


def rejects_wrong(name, share, debias, seed):
    warnings.simplefilter("ignore", tr.ConvergenceWarning)
    torch.manual_seed(seed)
    fit = fitted(SETTINGS[name], SETTINGS[name].wrong(POINTS), share, seed, debias)
    return tr.stats.goodness_of_fit(fit, simulations=SIMULATIONS, seed=seed).p_value <= 0.05


def listed(values, form):
    return ", ".join(format(value, form) for value in values)


def _rates(report, table, names, debias, replications):
    args = report.args
    cells = [(name, share, debias) for name in names for share in OUTLIERS]
    seeds, fewer = range(replications), range(replications // 5)
    found = run_all(replicate, [(*c, s) for s in seeds for c in cells], args.out, args.workers)
    cases = [(*c, s) for s in fewer for c in cells]
    wrong = run_all(rejects_wrong, cases, args.out / "wrong", args.workers)
    columns = "Model", "Outliers", "Truth", "Mean estimate", "Its spread", "Mean standard error"
    columns += f"Covered, of {len(seeds)}", f"True model rejected, of {len(seeds)}"
    with report.table(table, *columns, f"Wrong model rejected, of {len(fewer)}") as row:
        for cell in cells:
            runs = {k: np.array([found[(*cell, s)][k] for s in seeds]) for k in found[(*cell, 0)]}
            row(
                cell[0],
                f"{cell[1]:.0%}",
                listed(SETTINGS[cell[0]].truth, "g"),
                listed(runs["theta"].mean(0), ".3f"),
                listed(runs["theta"].std(0, ddof=1), ".3f"),
                listed(runs["error"].mean(0), ".3f"),
                listed(runs["covers"].mean(0), ".0%"),
                f"{runs['rejects'].mean():.0%}",
                f"{np.mean([wrong[(*cell, s)] for s in fewer]):.0%}",
            )
    print(f"{sum(not run['converged'] for run in found.values())} runs had an unfinished fit.")


def debiased(report):
    _rates(report, "debiased", SETTINGS, True, report.args.replications)


def plain(report):
    names = [name for name in SETTINGS if name.startswith(("Normal:", "Log-normal", "Pareto"))]
    _rates(report, "plain", names, False, report.args.replications * 3 // 10)


def scale(dim, share, debias, seed):
    torch.manual_seed(seed)
    setting = Setting(lambda theta, m: theta * torch.randn(m, dim), [1], None)
    return fitted(setting, torch.randn(POINTS, dim), share, seed, debias).theta.item()


def scales(report, seeds=range(10), dims=(2, 5, 10, 20)):
    args, kinds = report.args, [(share, debias) for debias in (None, False) for share in OUTLIERS]
    cases = [(dim, *kind, seed) for dim in dims for kind in kinds for seed in seeds]
    found = run_all(scale, cases, args.out / "scales", args.workers)
    with report.table("scales", "Estimator", "Outliers", *(f"{dim}-D" for dim in dims)) as row:
        for share, debias in kinds:
            each = [[found[dim, share, debias, seed] for seed in seeds] for dim in dims]
            cells = [f"{np.mean(v):.3f} ± {np.std(v, ddof=1):.3f}" for v in each]
            row("The default" if debias is None else "`debias=False`", f"{share:.0%}", *cells)


def speed(report):
    torch.set_num_threads(1)
    columns = "Model", "`merwe` (s)", "`bootstrap` (s)", "`goodness_of_fit` (s)"
    with report.table("speed", *columns, timed=True) as row:
        for name, setting in SETTINGS.items():
            torch.manual_seed(0)
            data = setting.simulate(torch.tensor(setting.truth).float(), POINTS)
            fitted(setting, data, 0, 0, True)  # Loads the kernels.
            times = [time.perf_counter()]
            fit = fitted(setting, data, 0, 0, True)
            for call in (tr.stats.bootstrap, tr.stats.goodness_of_fit):
                times.append(time.perf_counter())
                call(fit)
            row(name, *(f"{t:.1f}" for t in np.diff([*times, time.perf_counter()])))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scales, debiased, plain, speed)}
    arguments = experiment_parser(__doc__, "inference")
    arguments.add_argument("--replications", type=int, default=100)
    arguments.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    report = Report("inference", arguments)
    for part in report.args.parts:
        parts[part](report)

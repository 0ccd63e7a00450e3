"""`merwe` from wrong starts, on simulators of counts, rejection samplers and smooth ones."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from common import experiment_parser, run_all
from tables import Report
from torch import distributions as laws

import torch_robot as tr

POINTS, OUTLIERS, TOO_FAR = 500, 25, 1.5


class Setting(NamedTuple):
    simulate: Callable
    truth: list
    start: list


def drawn(law):
    return lambda theta, m: law(*theta).sample((m,))


def g_and_k(theta, m):
    place, scale, skew, tails = theta
    z = torch.randn(m)
    return place + scale * z * (1 + 0.8 * (skew * z / 2).tanh()) * (1 + z**2) ** tails


def mixture(theta, m):
    return torch.randn(m) + torch.where(torch.rand(m) < theta[0], theta[1], 0)


def correlated(theta, m):
    first, second = torch.randn(2, m)
    return theta[0] * torch.stack(
        [first, theta[1] * first + (1 - theta[1] ** 2).sqrt() * second], 1
    )


def zero_inflated(theta, m):
    return torch.bernoulli(theta[0].expand(m)) * torch.poisson(theta[1].expand(m))


SETTINGS = {
    "Poisson": Setting(drawn(laws.Poisson), [3], [1]),
    "Poisson, mean 40": Setting(drawn(laws.Poisson), [40], [2]),
    "Binomial": Setting(drawn(lambda p: laws.Binomial(20, p)), [0.3], [0.8]),
    "Negative binomial": Setting(drawn(laws.NegativeBinomial), [5, 0.6], [1, 0.3]),
    "Geometric": Setting(drawn(laws.Geometric), [0.2], [0.7]),
    "Zero-inflated Poisson": Setting(zero_inflated, [0.6, 6], [0.9, 2]),
    "Gamma": Setting(drawn(laws.Gamma), [3, 2], [1, 0.3]),
    "Beta": Setting(drawn(laws.Beta), [2, 5], [1, 1]),
    "Von Mises": Setting(drawn(laws.VonMises), [0.5, 4], [-0.5, 1]),
    "Student's t": Setting(drawn(laws.StudentT), [3, 1, 2], [10, -3, 1]),
    "Weibull": Setting(drawn(laws.Weibull), [2, 1.5], [6, 0.8]),
    "Normal mixture": Setting(mixture, [0.3, 5], [0.6, 2]),
    "Correlated normals": Setting(correlated, [2, 0.8], [1, -0.2]),
}
G_AND_K = [3, 1, 2, 0.5]


def data_of(simulate, truth, seed):
    torch.manual_seed(seed)
    data = simulate(torch.tensor(truth, dtype=torch.float32), POINTS)
    data[:OUTLIERS] += (20 * data.std()).ceil()
    return data


def fit(data, simulate, start, **options):
    if data.ndim > 1:
        options |= {"m": 200, "replications": 4}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.ConvergenceWarning)
        return tr.stats.merwe(data, simulate, torch.tensor(start, dtype=torch.float32), **options)


def excess(found, best):
    """The distance over the `best`, without what the outliers add to both."""
    fixed = 2 * best.lam * OUTLIERS / POINTS
    return (found.distance - fixed) / (best.distance - fixed)


def wrong_start(name, seed):
    simulate, truth, start = SETTINGS[name]
    data = data_of(simulate, truth, seed)
    found, best = (fit(data, simulate, init, seed=seed + 1000) for init in (start, truth))
    return excess(found, best), found.converged, found.evaluations


def random_start(starts, seed):
    data, start = data_of(g_and_k, G_AND_K, seed), (5 * torch.rand(4)).tolist()
    options = {"bounds": (0, 10), "replications": 5, "seed": seed + 1000}
    found = fit(data, g_and_k, start, starts=starts, **options)
    return excess(found, fit(data, g_and_k, G_AND_K, **options))


def main():
    arguments = experiment_parser(__doc__, "simulators")
    arguments.add_argument("--seeds", nargs="+", type=int, default=list(range(4)))
    report = Report("estimators", arguments)
    args = report.args
    cases = [(name, seed) for name in SETTINGS for seed in args.seeds]
    results = run_all(wrong_start, cases, args.out, args.workers)
    columns = "Simulator", "Truth", "Start", "Distance over the best", "Converged", "Evaluations"
    with report.table("simulators", *columns) as row:
        for name, (_, truth, start) in SETTINGS.items():
            ratios, flags, counts = zip(*(results[name, seed] for seed in args.seeds), strict=True)
            shown = ", ".join(f"{ratio:.2f}" for ratio in ratios)
            row(name, truth, start, shown, sum(flags), sum(counts) // len(counts))
    cases = [(starts, 3 * seed + k) for starts in (1, 6) for seed in args.seeds for k in range(3)]
    results = run_all(random_start, cases, args.out, args.workers)
    with report.table(
        "starts", "g-and-k: `starts`", f"Over {TOO_FAR} times the best", "Worst"
    ) as row:
        for starts in (1, 6):
            ratios = [ratio for case, ratio in results.items() if case[0] == starts]
            row(
                starts, f"{sum(r > TOO_FAR for r in ratios)} of {len(ratios)}", f"{max(ratios):.2f}"
            )


if __name__ == "__main__":
    main()

"""A plain training loop with RobustWassersteinLoss("auto"), on clean and on contaminated data."""

import math
import statistics
import warnings

import torch
from common import experiment_parser, run_all
from tables import Report
from training_sets import CHOSEN_LATER, SETS

import torch_robot as tr

SEEDS = (0, 1, 2)
STEPS, BATCH, NOISE, WIDTH = 1500, 64, 16, 128
CONTAMINATION = 0.1
_EVALUATED = 4000  # W1 is taken between this many generated points, and at most as many real ones.
LOSSES = {"plain": math.inf, "auto": "auto"}


def train(data, lam, seed):
    """A generator, and the loss that it was trained with. Nothing is tuned for a data set."""
    torch.manual_seed(seed)
    generator = torch.nn.Sequential(
        torch.nn.Linear(NOISE, WIDTH),
        torch.nn.ReLU(),
        torch.nn.Linear(WIDTH, WIDTH),
        torch.nn.ReLU(),
        torch.nn.Linear(WIDTH, data.shape[1]),
    )
    loss = tr.RobustWassersteinLoss(lam)
    optimiser = torch.optim.Adam(generator.parameters(), lr=3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        optimiser.zero_grad()
        batch = data[torch.randint(len(data), (BATCH,))]
        loss(generator(torch.randn(BATCH, NOISE)), batch).backward()
        optimiser.step()
        schedule.step()
    return generator, loss


def run(name, method, contamination, seed):
    clean, outliers = SETS[name]()
    order = torch.randperm(len(clean), generator=torch.Generator().manual_seed(seed))
    test, data = clean[order].tensor_split([min(_EVALUATED, len(clean) // 3)])
    count = round(contamination * len(data))
    data[:count] = outliers[order[-count:]] if count else data[:0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        generator, loss = train(data, LOSSES[method], seed)
    with torch.no_grad():
        samples = generator(torch.randn(_EVALUATED, NOISE))
    to_clean, to_outliers = (
        torch.cdist(samples, side[order[:_EVALUATED]]).amin(1) for side in (clean, outliers)
    )
    return {
        "distance": tr.solve(samples, test, math.inf).value.item(),
        "outliers": (to_outliers < to_clean).float().mean().item(),
        "lam": loss.lam,
        "warned": bool(caught),
    }


def main():
    parser = experiment_parser(__doc__, "training")
    report = Report("training", parser)
    shares = (0.0, CONTAMINATION)
    cases = [(n, m, c, s) for n in SETS for m in LOSSES for c in shares for s in SEEDS]
    results = run_all(run, cases, report.args.out, report.args.workers)

    def field(key, *case):
        return [results[(*case, seed)][key] for seed in SEEDS]

    def ratio(name, *case):
        own, plain = field("distance", name, *case), field("distance", name, "plain", 0.0)
        worst = max(ours / theirs for ours, theirs in zip(own, plain, strict=True))
        return f"{statistics.mean(own) / statistics.mean(plain):.2f} ({worst:.2f})"

    columns = "Plain, clean: W₁", "Auto, clean", "Auto, dirty", "Plain, dirty"
    columns += "Outliers from auto", "Outliers from plain"
    with report.table("training", "Data", *columns) as row:
        for name in SETS:
            row(
                name + " *" * (name in CHOSEN_LATER),
                f"{statistics.mean(field('distance', name, 'plain', 0.0)):.3g}",
                ratio(name, "auto", 0.0),
                *(ratio(name, method, CONTAMINATION) for method in ("auto", "plain")),
                *(
                    f"{max(field('outliers', name, m, CONTAMINATION)):.1%}"
                    for m in ("auto", "plain")
                ),
            )


if __name__ == "__main__":
    main()

"""The level and the power of `two_sample_test`, beside MMD with and without trimming."""

import functools
import itertools

import numpy as np
import torch
from common import experiment_parser, run_all
from mixed_tables import TABLES, clean_rows, is_text
from tables import Report

import torch_robot as tr

REFERENCE, SAMPLE, JUNK, LEVEL = 600, 200, 10, 0.05
DIMENSIONS = 1, 10, 50
KINDS = "none", "far", "near", "central", "one row repeated", "each a copy"
CHANGES = "mean", "spread", "new cluster"


def _direction(dim):
    """A unit vector in the first fifth of the columns."""
    count = max(dim // 5, 1)
    return (np.arange(dim) < count) / count**0.5


def normal_samples(dim, change, junk, random):
    x, reference = random.normal(size=(SAMPLE, dim)), random.normal(size=(REFERENCE, dim))
    if change == "mean":
        x += {1: 0.35, 10: 0.5, 50: 0.7}[dim] * _direction(dim)
    if change == "spread":
        x *= {1: 1.4, 10: 1.15, 50: 1.07}[dim]
    if change == "new cluster":
        x[-24:] = x[-24:] / 2 + 4 * _direction(dim)
    x[:JUNK] = {
        "none": x[:JUNK],
        "far": x[:JUNK] + 20,
        "near": x[:JUNK] / 10 + 2.5 * _direction(dim),
        "central": 0,
        "one row repeated": x[JUNK],
        "each a copy": x[JUNK : 2 * JUNK],
    }[junk]
    return x, reference


@functools.cache
def _table(name):
    return clean_rows(TABLES[name])


def table_samples(name, junk, random):
    table = _table(name)
    numbers = [column for column in table if not is_text(table[column])]
    rows = table.astype(dict.fromkeys(numbers, float)).sample(
        SAMPLE + REFERENCE, random_state=random
    )
    x, reference = rows[:SAMPLE].reset_index(drop=True), rows[SAMPLE:]
    if junk in ("one row repeated", "each a copy"):
        copied = JUNK + np.arange(JUNK) * (junk == "each a copy")
        return x.iloc[np.append(copied, np.arange(JUNK, SAMPLE))], reference
    if junk != "none":
        level = {"far": 1, "near": 0.97, "central": 0.5}[junk]
        values = table[numbers].quantile(level).to_numpy() * (100 if junk == "far" else 1)
        x.loc[: JUNK - 1, numbers] = values
    return x, reference


def _kernel(x, reference):
    distances = torch.cdist(*[torch.from_numpy(np.vstack([x, reference]))] * 2)
    return (-((distances / distances[-200:, -200:].median()) ** 2)).exp().numpy()


def _permuted(kernel, n, random, permutations=199):
    signs = np.where(np.arange(len(kernel)) < n, 1 / n, -1 / (len(kernel) - n))
    each = np.vstack([signs, random.permuted(np.tile(signs, (permutations, 1)), axis=1)])
    statistics = (each @ kernel * each).sum(1)
    return (statistics >= statistics[0]).mean()


def _trimmed(kernel, n):
    """The rows to drop from the sample so that its MMD is least: greedily, and then by swaps."""
    own, across = kernel[:n, :n], kernel[:n, n:].mean(1)
    kept = np.ones(n, bool)
    for _ in range(JUNK):
        kept[np.where(kept, own @ kept / (kept.sum() - 1) - across, -np.inf).argmax()] = False
    while True:
        witness, out = own @ kept / kept.sum() - across, np.flatnonzero(~kept)
        gains = witness - witness[out, None] - (1 - own[out]) / kept.sum()
        back, away = np.unravel_index(np.where(kept, gains, -np.inf).argmax(), gains.shape)
        if gains[back, away] < 1e-12:
            return out
        kept[out[back]], kept[away] = True, False


def p_values(data, change, junk, seed):
    """Ours, and for normal data also those of trimmed MMD and of plain MMD."""
    random = np.random.default_rng([seed, len(change), KINDS.index(junk)])
    if data in TABLES:
        return [tr.stats.two_sample_test(*table_samples(data, junk, random), seed=seed).p_value]
    x, reference = normal_samples(data, change, junk, random)
    kernel = _kernel(x, reference)
    kept = np.delete(np.arange(len(kernel)), _trimmed(kernel, SAMPLE))
    return [
        tr.stats.two_sample_test(x, reference, seed=seed).p_value,
        _permuted(kernel[kept][:, kept], SAMPLE - JUNK, random),
        _permuted(kernel, SAMPLE, random),
    ]


def _rates(args, cells, replications):
    cases = [(*cell, seed) for cell in cells for seed in range(replications)]
    found = run_all(p_values, cases, args.out, args.workers)
    return {
        cell: np.mean([np.array(found[(*cell, s)]) <= LEVEL for s in range(replications)], 0)
        for cell in cells
    }


def level(report, replications=100):
    sources = (*DIMENSIONS, "CPS1988", "Diamonds")
    rates = _rates(report.args, list(itertools.product(sources, ["none"], KINDS)), replications)
    with report.table("level", f"False alarms, of {replications}", "Test", *KINDS) as row:
        for data in sources:
            each = np.array([rates[data, "none", junk] for junk in KINDS]).T
            for name, own in zip(("Ours", "Trimmed MMD", "MMD"), each, strict=False):
                label = data if data in TABLES else f"Normal in {data}-D"
                row(label, name, *(f"{rate:.0%}" for rate in own))


def power(report, replications=100):
    cells = list(itertools.product(DIMENSIONS, CHANGES, ("none", "far")))
    rates = _rates(report.args, cells, replications)
    columns = "Ours", "Trimmed MMD", "Ours, far junk", "Trimmed MMD, far junk"
    with report.table("power", f"Detected, of {replications}", *columns) as row:
        lines = {
            f"{change.capitalize()}, {dim}-D": np.append(
                rates[dim, change, "none"][:2], rates[dim, change, "far"][:2]
            )
            for change, dim in itertools.product(CHANGES, DIMENSIONS)
        }
        for label, line in (lines | {"**All nine**": np.mean([*lines.values()], 0)}).items():
            row(label, *(f"{rate:.0%}" for rate in line))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (level, power)}
    arguments = experiment_parser(__doc__, "two_sample")
    arguments.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    report = Report("comparing", arguments)
    for part in report.args.parts:
        parts[part](report)

"""`OutlierDetector` beside IsolationForest and neighbours, when each is fitted to dirty data."""

import argparse
from pathlib import Path

import numpy as np
from outliers import table_sets
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import RobustScaler
from tables import Report

import torch_robot as tr

SEEDS, SHARE = range(5), 0.1
DETECTORS = {
    "Ours": tr.stats.OutlierDetector,
    "IsolationForest": lambda: IsolationForest(random_state=0),
    "LOF": lambda: make_pipeline(RobustScaler(), LocalOutlierFactor(novelty=True)),
}


def judged(inliers, outliers, seed):
    """Half of the rows are the reference, with their outliers, and the others are scored."""
    random = np.random.default_rng(seed)
    (clean, new), (junk, new_junk) = (
        np.array_split(random.permutation(side), 2) for side in (inliers, outliers)
    )
    reference, x = np.vstack([clean, junk]), np.vstack([new, new_junk])
    truth = np.arange(len(x)) >= len(new)
    areas = [
        roc_auc_score(truth, -make().fit(reference).score_samples(x)) for make in DETECTORS.values()
    ]
    far = clean[: round(SHARE * len(clean))] + 50 * clean.std(0)
    references = clean, np.vstack([clean, far]), reference
    return areas + [(DETECTORS["Ours"]().fit(rows).predict(new) < 0).mean() for rows in references]


def table(report, name, sets):
    alarms = "False alarms: clean reference", "With far junk", "With its own outliers"
    with report.table(name, "AUROC", *DETECTORS, *alarms) as row:
        lines = {
            k: np.mean([judged(*sides, seed) for seed in SEEDS], 0) for k, sides in sets.items()
        }
        for label, line in (lines | {"**Mean**": np.mean([*lines.values()], 0)}).items():
            row(label, *(f"{v:.3f}" for v in line[:3]), *(f"{v:.1%}" for v in line[3:]))


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--root", type=Path, help="folder of ADBench's .npz files")
    report = Report("outliers", arguments)
    if report.args.root:
        files = sorted(report.args.root.glob("*.npz"), key=lambda path: path.stem.lower())
        data = {path.stem: np.load(path) for path in files}
        table(
            report, "adbench", {k: [d["X"][d["y"] == y] for y in (0, 1)] for k, d in data.items()}
        )
    sets = {k: (a, b[: round(SHARE * len(a))]) for k, (a, b) in table_sets().items()}
    table(report, "detector", sets)


if __name__ == "__main__":
    main()

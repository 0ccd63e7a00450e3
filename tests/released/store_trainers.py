"""Writes the stored trainers that test_trainers.py opens. Run it with a released version's code.

PYTHONPATH=<the release> python tests/released/store_trainers.py <file>
"""

import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torch_robot as tr


class Told(nn.Linear):
    """A network that takes labels. Those of `fit` would make the stored file large."""

    def forward(self, x, labels):
        return super().forward(x.flatten(1)) + labels[:, None]


def _table(rows, seed):
    import pandas as pd  # Pytest imports this file on machines without pandas too.

    random = np.random.default_rng(seed)
    job = random.choice(["clerk", "pilot"], rows)
    wage = (random.normal(500, 50, rows) + 400 * (job == "pilot")).round(2)
    children, union = random.poisson(2, rows), random.random(rows) < 0.3
    return pd.DataFrame({"job": job, "wage": wage, "children": children, "union": union})


def cases():
    """For each name: the data, the other arguments of `fit`, and a function for own networks."""
    table, points = _table(80, 0), tr.data.toy_line(60).points

    def own(layer, width):
        return lambda: {"generator": layer(3, width), "critic": layer(width, 1)}

    found = {
        "table": (table[["job", "wage"]], {"method": "primal"}, dict),
        "table with a reference": (table, {"reference": _table(30, 1)}, own(nn.Linear, 3)),
        "table with a column of labels": (table, {"labels": "job"}, own(Told, 3)),
        "labels": (points, {"labels": ["a", "b"] * 30}, own(Told, 2)),
        "reference": (points.double(), {"reference": points[:30].double()}, own(nn.Linear, 2)),
    }
    if hasattr(tr.nn, "MinibatchRobustLoss"):  # Gaps came with it, in the fourth release.
        gaps = table[["job", "wage"]].mask(np.random.default_rng(2).random((80, 2)) < 0.2)
        found["table with gaps"] = gaps, {}, own(nn.Linear, 1)
    return found


def behaviour(trainer, data, options):
    """Samples, the rows that are left out, and samples after two more steps."""
    labels = {"labels": options["labels"]} if "labels" in options else {}
    found = {"samples": trainer.sample(9, seed=0), "left out": trainer.left_out(data, **labels)}
    trainer.train(data, 4, progress=False, **labels)
    return found | {"trained on": trainer.sample(9, seed=0)}


def sampled(sampler, noise):
    torch.manual_seed(0)
    return sampler(noise)


def _stored(data, options, networks, folder):
    torch.manual_seed(0)
    path = Path(folder, "checkpoint.pt")
    trainer = tr.gan.fit(data, steps=2, checkpoint=path, progress=False, **options, **networks())
    noise = torch.randn(5, *np.atleast_1d(trainer.latent_dim))
    is_table = hasattr(data, "columns")
    return {
        "checkpoint": path.read_bytes(),
        "pickle": pickle.dumps(trainer),
        "sampler": (pickle.dumps(trainer.sampler), noise, sampled(trainer.sampler, noise)),
        "table": trainer.sample_table(40, seed=0).to_dict("list") if is_table else None,
        "behaviour": behaviour(trainer, data, options),
    }


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[2]))
    from tests.released import store_trainers  # So that pickles name `Told` by its module.

    stored = {}
    for name, case in store_trainers.cases().items():
        with tempfile.TemporaryDirectory() as folder:
            stored[name] = _stored(*case, folder)
    torch.save(stored, sys.argv[1])

"""Draws the manual's pictures, but for those that the demo and the benchmarks save."""

import math
import os
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_robot as tr


def save(name):
    plt.savefig(f"{name}.png", dpi=80)


DOCS = Path(__file__).resolve().parent
os.chdir(DOCS / "images")


x, y = (cloud.points for cloud in tr.data.gaussian_clouds(60, contamination=0.1, shift=1.5))
tr.plot.transport_plan(tr.solve(x, y, lam=3), x, y)
save("plan")
tr.plot.sensitivity(torch.zeros(100), torch.linspace(-15, 15, 301), [3, 4, 5, math.inf])
save("sensitivity")
tr.plot.lambda_selection(tr.stats.concentration_curves(tr.data.lognormal_sums(200).points))
save("selection")
tr.plot.history(tr.gan.fit(tr.data.toy_line().points, lam=0.15).history)
save("history")
for name in ("registration", "flow_matching", "keypoints", "barycentre", "colour_transfer"):
    runpy.run_path(DOCS.parent / "examples" / f"{name}.py")

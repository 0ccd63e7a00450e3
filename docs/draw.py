"""Draws the manual's pictures, but for those that the demo and the benchmarks save."""

import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_robot as tr


def save(name):
    plt.savefig(Path(__file__).parent / "images" / f"{name}.png", dpi=80)


x, y = (cloud.points for cloud in tr.data.gaussian_clouds(60, contamination=0.1, shift=1.5))
tr.plot.transport_plan(tr.solve(x, y, lam=3), x, y)
save("plan")
tr.plot.sensitivity(torch.zeros(100), torch.linspace(-15, 15, 301), [3, 4, 5, math.inf])
save("sensitivity")
tr.plot.lambda_selection(tr.stats.concentration_curves(tr.data.lognormal_sums(200).points))
save("selection")
tr.plot.history(tr.gan.fit(tr.data.toy_line().points, lam=0.15).history)
save("history")

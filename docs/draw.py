"""Draws the manual's pictures, except for those that the benchmarks save."""

import math
import os
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torch_robot as tr
from torch_robot import cli

DOCS = Path(__file__).resolve().parent


def save(name):
    plt.savefig(f"{name}.png", dpi=100)
    plt.close("all")


def draw_tutorial():
    """Its pictures come from the code on its page."""
    names, count = {}, 0
    text = (DOCS / "tutorial.md").read_text("utf-8")
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
        if plt.get_fignums():
            save(f"tutorial_{(count := count + 1)}")


def draw_mass(x, y, lam):
    shares = torch.linspace(0.01, 1, 100)
    costs, kept = tr.solve(x, y, mass=shares).value, tr.solve(x, y, lam).plan(kept=True).sum()
    cost = tr.solve(x, y, mass=kept).value
    _, ax = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    ax.plot(shares, costs, label="T(m), the cost of moving the share m")
    ax.plot(shares, cost + 2 * lam * (shares - kept), "--", label=f"a line of slope 2λ = {2 * lam}")
    ax.plot(kept, cost, "ko", label="the share that this cap keeps")
    ax.set(xlabel="m, the share of the mass that moves", ylabel="Cost", xlim=(0, 1), ylim=0)
    ax.legend()


os.chdir(DOCS / "images")
draw_tutorial()

x, y = (cloud.points for cloud in tr.data.gaussian_clouds(40, contamination=0.1, shift=0.5))
draw_mass(x, y, lam=2)
save("mass")
torch.manual_seed(1)
x, y = torch.randn(30, 2), torch.randn(30, 2) + torch.tensor([1.5, 0])
x[:3] = x[:3] / 3 - torch.tensor([7.0, 0])
_, ax = plt.subplots(figsize=(8, 4), layout="constrained")
tr.plot.transport_plan(tr.solve(x, y, lam=3), x, y, ax=ax)
ax.set(xlabel="First coordinate", ylabel="Second coordinate")
save("plan")
tr.plot.sensitivity(torch.zeros(100), torch.linspace(-15, 15, 301), [3, 4, 5, math.inf])
save("sensitivity")
_, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
curves = tr.stats.concentration_curves(tr.data.lognormal_sums(200).points)
tr.plot.lambda_selection(curves, axes=axes)
save("selection")
tr.plot.history(tr.gan.fit(tr.data.toy_line().points, lam=0.15).history)
save("history")
cli.main(["demo", "--out", "demo.png"])
GALLERY = "registration flow_matching keypoints domain_adaptation barycentre colour_transfer"
for name in GALLERY.split():
    runpy.run_path(DOCS.parent / "examples" / f"{name}.py", run_name="__main__")

"""Barycentres on the way from a heart to a star, from two scans of each, all with outliers."""

import math

import matplotlib.pyplot as plt
import torch
from matplotlib.path import Path

import torch_robot as tr


def filled(outline):
    grid = torch.cartesian_prod(*[torch.linspace(-1.2, 1.2, 40)] * 2)
    return grid[Path(outline).contains_points(grid)]


torch.manual_seed(0)
t = 2 * math.pi * torch.arange(200) / 200
lift = 13 * t.cos() - 5 * (2 * t).cos() - 2 * (3 * t).cos() - (4 * t).cos()
heart = filled(torch.stack([t.sin() ** 3, lift / 16], 1))
star = filled((0.8 + 0.3 * (5 * t).cos())[:, None] * torch.stack([t.sin(), t.cos()], 1))
# Outliers that clouds with most of the weight share would count as data, so each scan has its own.
places = [-1.8, 1.8], [-1.8, -1.8], [1.8, 1.8], [1.8, -1.8]
clouds = [
    torch.cat([shape, torch.tensor(place) + 0.15 * torch.randn(len(shape) // 6, 2)])
    for shape, place in zip((heart, heart, star, star), places, strict=True)
]

_, grid = plt.subplots(2, 5, figsize=(11, 3.8), sharex=True, sharey=True, layout="tight")
for axes, (name, lam) in zip(grid, {"plain": math.inf, "robust": 0.15}.items(), strict=True):
    between = [tr.barycenter(clouds, lam, weights=[1 - w, 1 - w, w, w]) for w in (0.25, 0.5, 0.75)]
    stray = (torch.cat(between).norm(dim=1) > 1.3).float().mean()
    print(f"Share of points off the shapes, {name}: {stray:.3f}")
    for k, (ax, points) in enumerate(zip(axes, [clouds[0], *between, clouds[2]], strict=True)):
        ax.scatter(*points.T, s=2, color="C0" if k % 4 else "0.5")
        ax.set(aspect=1, xticks=[], yticks=[])
    axes[0].set_ylabel(name)
plt.savefig("barycentre.png", dpi=80)

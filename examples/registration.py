"""Register a simulated 3-D scan, a fifth of which is clutter, to a model of the object."""

import math

import matplotlib.pyplot as plt
import torch

import torch_robot as tr


def knot(n):
    t = 2 * math.pi * (torch.arange(n) + torch.rand(n)) / n
    curve = [t.sin() + 2 * (2 * t).sin(), 0.7 * (t.cos() - 2 * (2 * t).cos()), -(3 * t).sin()]
    return torch.stack(curve, 1) + 0.08 * torch.randn(n, 3)


def moved(points, pose):
    """Turned about the axis `pose[:3]` by its length, then shifted by `pose[3:]`."""
    return points @ torch.linalg.cross(torch.eye(3), pose[None, :3]).matrix_exp() + pose[3:]


def register(scan, model, loss):
    pose = torch.zeros(6, requires_grad=True)
    optimizer = torch.optim.Adam([pose], 0.1, betas=(0.5, 0.9))
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 80)
    for _ in range(80):
        optimizer.zero_grad()
        loss(moved(scan, pose), model).backward()
        optimizer.step()
        decay.step()
    return moved(scan, pose.detach())


torch.manual_seed(0)
model, truth = knot(500), knot(400)
clutter = torch.randn(100, 3) * torch.tensor([0.6, 1.2, 0.4]) + torch.tensor([7.0, 1, 2])
scan = moved(torch.cat([truth, clutter]), torch.tensor([0.3, -0.4, 0.4, 1.0, -1.0, 0.5]))
results = {
    "Start": scan,
    "Plain": register(scan, model, tr.RobustWassersteinLoss(math.inf, p=2)),
    "Robust": register(scan, model, tr.RobustWassersteinLoss(mass=0.8, p=2)),
}

figure, axes = plt.subplots(1, 3, figsize=(10, 2.9), sharex=True, sharey=True, layout="constrained")
for ax, (name, points) in zip(axes, results.items(), strict=True):
    error = (points[:400] - truth).norm(dim=1).mean()
    print(f"{name}, mean error: {error:.3f}")
    ax.scatter(*model.T[:2], s=22, color="0.8", label="model")
    ax.scatter(*points[:400].T[:2], s=3, color="C0", label="scan")
    ax.scatter(*points[400:].T[:2], s=12, color="C1", marker="x", label="clutter in the scan")
    ax.set(title=f"{name}: mean error {error:.2f}", aspect=1, xticks=[], yticks=[])
axes[0].set_ylabel("Seen from above")
style = {"loc": "outside lower center", "ncols": 3, "frameon": False, "markerscale": 2}
figure.legend(*axes[0].get_legend_handles_labels(), **style)
plt.savefig("registration.png", dpi=100)

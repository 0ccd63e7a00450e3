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
    "start": scan,
    "plain": register(scan, model, tr.RobustWassersteinLoss(math.inf, p=2)),
    "robust": register(scan, model, tr.RobustWassersteinLoss(mass=0.8, p=2)),
}

_, axes = plt.subplots(1, 3, figsize=(11, 2.8), subplot_kw={"projection": "3d"}, layout="tight")
for ax, (name, points) in zip(axes, results.items(), strict=True):
    error = (points[:400] - truth).norm(dim=1).mean()
    print(f"Mean error, {name}: {error:.3f}")
    for cloud, colour in ((model, "0.7"), (points[:400], "C0"), (points[400:], "C3")):
        ax.scatter(*cloud.T, s=4, color=colour, clip_on=False)
    ax.set(title=f"{name}: error {error:.2f}", xlim=(-3.5, 7.5), ylim=(-4, 4), zlim=(-2, 3))
    ax.set_box_aspect((11, 8, 5), zoom=1.45)
    ax.view_init(55, -80)
    ax.set_axis_off()
plt.savefig("registration.png", dpi=80)

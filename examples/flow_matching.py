"""Flow matching on data with 10% outliers: clean the data first, then pair them with noise."""

import math

import matplotlib.pyplot as plt
import torch
from torch import nn

import torch_robot as tr


def ring(n):
    angle = 2 * math.pi * torch.rand(n)
    return 2 * torch.stack([angle.cos(), angle.sin()], 1) + 0.1 * torch.randn(n, 2)


def train(data, steps=600):
    velocity = nn.Sequential(
        nn.Linear(3, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 2)
    )
    optimizer = torch.optim.Adam(velocity.parameters(), 2e-2)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        noise, batch = torch.randn(128, 2), data[torch.randint(len(data), (128,))]
        rows, columns = tr.solve(noise, batch, math.inf, p=2).sample_pairs(256)
        start, end, time = noise[rows], batch[columns], torch.rand(256, 1)
        optimizer.zero_grad()
        guess = velocity(torch.cat([start.lerp(end, time), time], 1))
        nn.functional.mse_loss(guess, end - start).backward()
        optimizer.step()
        decay.step()
    return velocity


@torch.no_grad()
def paths(velocity, n, steps=40):
    points = [torch.randn(n, 2)]
    for step in range(steps):
        time = torch.full((n, 1), step / steps)
        points.append(points[-1] + velocity(torch.cat([points[-1], time], 1)) / steps)
    return torch.stack(points)


torch.manual_seed(0)
data = torch.cat([ring(1800), torch.tensor([8.0, 2]) + 0.4 * torch.randn(200, 2)])
cleaned = data[~tr.stats.find_outliers(data).flags]

_, axes = plt.subplots(1, 2, figsize=(10, 3.2), sharex=True, sharey=True, layout="tight")
for ax, (name, used) in zip(axes, {"Plain": data, "Robust": cleaned}.items(), strict=True):
    flow = paths(train(used), 1000)
    stray = ((flow[-1].norm(dim=1) - 2).abs() > 0.5).float().mean()
    print(f"{name}, share of samples over 0.5 inside or outside the ring: {stray:.3f}")
    ax.scatter(*data.T, s=14, color="0.85", label="data")
    lines = flow[:, :120].movedim(2, 0).numpy()
    ax.plot(*lines, color="C0", linewidth=0.4, label=["paths", *[None] * 119])
    ax.scatter(*flow[-1].T, s=3, color="C1", zorder=3, label="samples")
    ax.set(title=f"{name}: {stray:.1%} off the ring", aspect=1, xticks=[], yticks=[])
ax.legend(loc="lower right")
plt.savefig("flow_matching.png", dpi=100)

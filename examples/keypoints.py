"""Learn descriptors through a matching, when a third of each view's keypoints have no partner."""

import math

import matplotlib.pyplot as plt
import torch
from torch import nn

import torch_robot as tr

POINTS, SHARED = 30, 20
TRUTH = torch.diag(torch.arange(POINTS) < SHARED).float()
torch.manual_seed(0)
MIXING = torch.randn(24, 24) / 5


def views(batch):
    """Raw features (2, batch, POINTS, 24): what a point is, mixed with how each view is lit."""
    identity = torch.randn(2, batch, POINTS, 8)
    identity[1, :, :SHARED] = identity[0, :, :SHARED] + 0.15 * torch.randn(batch, SHARED, 8)
    return torch.cat([identity, torch.randn(2, batch, POINTS, 16)], -1) @ MIXING


def train(dustbins):
    """A function from two views to the log of the share of each keypoint that each other gets."""
    describe = nn.Linear(24, 8)
    lam = nn.Parameter(torch.tensor(0.5)) if dustbins else math.inf
    layer = tr.nn.RobustMatching(lam, eps=0.05, tol=0.01, log=True, dustbins=dustbins)

    def log_matches(features):
        first, second = nn.functional.normalize(describe(features), dim=-1)
        return layer(1 - first @ second.mT) + math.log(POINTS)

    # The last row and column are the dustbins, where the points without a partner belong.
    wanted = nn.functional.pad(TRUTH, (0, int(dustbins), 0, int(dustbins))).bool()
    wanted[SHARED:POINTS, POINTS:] = wanted[POINTS:, SHARED:POINTS] = True
    optimizer = torch.optim.Adam([*describe.parameters(), *layer.parameters()], 0.03)
    for _ in range(120):
        optimizer.zero_grad()
        (-log_matches(views(8))[:, wanted].mean()).backward()
        optimizer.step()
    return log_matches


test, places = views(100), torch.rand(2, POINTS, 2)
places[1, :SHARED] = places[0, :SHARED]
places[1, :, 0] += 1.3

_, axes = plt.subplots(1, 2, figsize=(10, 2.6), layout="tight")
for ax, name in zip(axes, ("plain", "robust"), strict=True):
    found = train(dustbins=name == "robust")(test)[:, :POINTS, :POINTS].exp() > 0.5
    recall, wrong = (
        (found * TRUTH).sum() / (100 * SHARED),
        (found * (1 - TRUTH)).sum() / found.sum(),
    )
    print(f"Found {recall:.3f} of the true matches. Share of wrong ones, {name}: {wrong:.3f}")
    for i, j in found[0].nonzero().tolist():
        ax.plot(*torch.stack([places[0, i], places[1, j]]).T, color="C0" if TRUTH[i, j] else "C1")
    ax.scatter(*places.flatten(0, 1).T, s=12, color="0.2", zorder=3)
    ax.set(title=f"{name}: finds {recall:.0%}, and {wrong:.0%} are wrong", xticks=[], yticks=[])
plt.savefig("keypoints.png", dpi=80)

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


def draw(ax, matches, places):
    for i, j in matches.nonzero().tolist():
        style = ("C0", "-", "true match") if TRUTH[i, j] else ("C1", "--", "wrong match")
        line = torch.stack([places[0, i], places[1, j]]).T
        ax.plot(*line, color=style[0], linestyle=style[1], linewidth=1.2, label=style[2])
    for left in (0, 1.3):
        ax.add_patch(plt.Rectangle((left - 0.07, -0.07), 1.14, 1.14, color="0.94"))
    ax.scatter(*places[:, :SHARED].flatten(0, 1).T, s=16, c="0.2", zorder=3, label="has a partner")
    ax.scatter(*places[:, SHARED:].flatten(0, 1).T, c="0.2", marker="x", zorder=3, label="has none")
    ax.set_xticks([0.5, 1.8], ["first view", "second view"])
    ax.set(yticks=[], frame_on=False)


test, places = views(100), torch.rand(2, POINTS, 2)
places[:, :SHARED, 1] = torch.linspace(0, 1, SHARED)
places[1, :SHARED] = places[0, :SHARED]
places[1, :, 0] += 1.3

figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for ax, name in zip(axes, ("Plain", "Robust"), strict=True):
    found = train(dustbins=name == "Robust")(test)[:, :POINTS, :POINTS].exp() > 0.5
    recall = (found * TRUTH).sum() / (100 * SHARED)
    wrong = (found * (1 - TRUTH)).sum() / found.sum()
    print(f"{name} found {recall:.3f} of the true matches. The share of wrong ones: {wrong:.3f}")
    draw(ax, found[0], places)
    ax.set_title(f"{name}: {recall:.0%} of matches found, {wrong:.0%} wrong")
legend = {artist.get_label(): artist for artist in [*axes[0].lines, *axes[0].collections]}
figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False)
plt.savefig("keypoints.png", dpi=100)

"""The exact loss, forward and backward from float32 points, beside POT and SciPy."""

import statistics

import ot
import torch
from common import describe, header, ms, parser, race, row, with_backward
from scipy.optimize import linear_sum_assignment

import torch_robot as tr

# Rows, columns, and whether the points have random weights.
SIZES = [(256, 256, 0), (1024, 1024, 0), (2048, 2048, 0), (1000, 700, 0), (1000, 1000, 1)]


def pot_loss(x, y, lam, a=None, b=None):
    a = x.new_full((len(x),), 1 / len(x)) if a is None else a
    b = y.new_full((len(y),), 1 / len(y)) if b is None else b
    return ot.emd2(a, b, torch.cdist(x, y).clamp(max=2 * lam), numItermax=10**8)


def scipy_loss(x, y, lam):
    with torch.no_grad():
        _, columns = linear_sum_assignment(torch.cdist(x, y).clamp_(max=2 * lam).cpu().numpy())
    matched = y[torch.from_numpy(columns)]
    return torch.linalg.vector_norm(x - matched, dim=-1).clamp(max=2 * lam).mean()


def gaussians(shift):
    def draw(n, m, seed=0):
        return [cloud.points for cloud in tr.data.gaussian_clouds(n, m, shift=shift, seed=seed)]

    return draw


def fashion():
    images = tr.data.fashion_mnist().points.flatten(1)

    def draw(n, m, seed=0):
        order = torch.randperm(len(images), generator=torch.Generator().manual_seed(seed))
        x, y = images[order[:n]], images[order[n : n + m]]
        x[: n // 10] = 1 - x[: n // 10]
        return x, y

    return draw


def data_sets():
    return {
        "Figure 1, λ=3": (gaussians(2), 3),
        "unshifted, λ=3": (gaussians(0.1), 3),
        "unshifted, λ=0.1": (gaussians(0.1), 0.1),
        "Fashion-MNIST, λ=5": (fashion(), 5),
    }


def compare(label, size, x, losses):
    """Time the losses, check that they agree, and return our lead over the quickest peer."""
    calls = {name: with_backward(loss, x) for name, loss in losses.items()}
    values = [call()[0] for call in calls.values()]
    assert all(torch.isclose(value, values[0], rtol=1e-3) for value in values), values
    times = race(calls)
    lead = min(time for name, time in times.items() if name != "ours") / times["ours"]
    row(label, size, *(ms(times.get(name)) for name in ("ours", "POT", "SciPy")), f"{lead:.1f}")
    return lead


def single(label, draw, lam, n, m, weighted, device):
    x, y = (points.to(device) for points in draw(n, m))
    a = b = None
    if weighted:
        raw = torch.rand(n + m, generator=torch.Generator().manual_seed(1)).to(device) + 0.1
        a, b = raw[:n] / raw[:n].sum(), raw[n:] / raw[n:].sum()
    loss = tr.RobustWassersteinLoss(lam)
    losses = {"ours": lambda x: loss(x, y, a=a, b=b), "POT": lambda x: pot_loss(x, y, lam, a, b)}
    if n == m and not weighted:
        losses["SciPy"] = lambda x: scipy_loss(x, y, lam)
    return compare(label, f"{n} x {m}" + ", weighted" * weighted, x, losses)


def batched(label, draw, lam, batch, n, device):
    x, y = (
        torch.stack(side).to(device)
        for side in zip(*(draw(n, n, seed) for seed in range(batch)), strict=True)
    )
    loss = tr.RobustWassersteinLoss(lam, reduction="sum")
    losses = {
        "ours": lambda x: loss(x, y),
        "SciPy": lambda x: sum(scipy_loss(*pair, lam) for pair in zip(x, y, strict=True)),
    }
    return compare(label, f"{batch} of {n} x {n}", x, losses)


def on_the_line(device):
    x, y = (points[:, :1].to(device) for points in gaussians(2)(1000, 1000))
    loss = tr.RobustWassersteinLoss(3)
    losses = {"ours": lambda x: loss(x, y), "POT": lambda x: pot_loss(x, y, 3)}
    compare("Figure 1's first axis, λ=3", "1000 x 1000", x, losses)


def main():
    arguments = parser(__doc__)
    parts = ["single", "small", "batch", "line"]
    arguments.add_argument("--parts", nargs="+", choices=parts, default=parts)
    args = arguments.parse_args()
    describe(args.device)
    sets = data_sets()
    header("Data", "Size", "Ours (ms)", "POT (ms)", "SciPy (ms)", "Lead")
    leads = [
        single(label, *sets[label], *size, args.device)
        for label in (sets if "single" in args.parts else ())
        for size in SIZES
    ]
    for label in sets if "small" in args.parts else ():
        single(label, *sets[label], 64, 64, False, args.device)
    for label in sets if "batch" in args.parts else ():
        batched(label, *sets[label], 64, 128, args.device)
    if "batch" in args.parts and args.device.type == "cuda":
        batched("Figure 1, λ=3", *sets["Figure 1, λ=3"], 256, 256, args.device)
    if "line" in args.parts:
        on_the_line(args.device)
    if leads:
        mean = statistics.geometric_mean(leads)
        print(f"\nSingle problems from 256 up: geometric mean {mean:.1f}, least {min(leads):.1f}")


if __name__ == "__main__":
    main()

"""Generators trained on Fashion-MNIST with negatives, judged by two small CNNs.

Run it again after a stop, and it goes on from its checkpoints.
"""

import functools

import torch
from common import experiment_parser, run_all
from matplotlib.figure import Figure
from tables import Report
from torch import nn

import torch_robot as tr

PRESETS = {
    "cpu": {"networks": "mlp", "steps": 4000},
    "gpu": {"networks": "conv", "steps": 20_000},
}
# Chosen on seeds from 100 up. rwgan-matched is left to the default rule.
LAMS = {
    "wgan": None,
    "rwgan-1": 1.0,
    "rwgan-2": 1.0,
    "rwgan-b": None,
    "primal": 4.0,
    "rwgan-matched": None,
}
SAMPLES = 5000


def cnn(classes):
    features = [nn.Conv2d(1, 16, 3, 2, 1), nn.ReLU(), nn.Conv2d(16, 32, 3, 2, 1), nn.ReLU()]
    features += [nn.Flatten(), nn.Linear(32 * 49, 64), nn.ReLU()]
    return nn.Sequential(*features, nn.Linear(64, classes))


def train_judge(images, labels, steps):
    torch.manual_seed(0)
    net = cnn(int(labels.max()) + 1)
    optimizer = torch.optim.Adam(net.parameters(), 3e-3)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for batch in torch.randint(len(images), (steps, 128)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(net(images[batch]), labels[batch]).backward()
        optimizer.step()
        decay.step()
    return net.state_dict()


@torch.no_grad()
def judges(folder):
    """The CNN that tells negatives, and the one that tells the ten classes."""
    path = folder / "judges.pt"
    if not path.exists():
        data = tr.data.fashion_mnist(60_000)
        with torch.enable_grad():
            polarity = train_judge(data.points, data.is_outlier.long(), 300)
            classes = train_judge(data.clean, data.targets[:60_000], 2000)
        folder.mkdir(parents=True, exist_ok=True)
        torch.save([polarity, classes], path.with_suffix(".partial"))
        path.with_suffix(".partial").replace(path)
    nets = cnn(2), cnn(10)
    for net, state in zip(nets, torch.load(path, weights_only=True), strict=True):
        net.load_state_dict(state)
    return nets


def frechet(first, second):
    first, second = first.double(), second.double()
    covariances = first.T.cov(), second.T.cov()
    cross = torch.linalg.eigvals(covariances[0] @ covariances[1]).real.clamp(min=0).sqrt().sum()
    means = (first.mean(0) - second.mean(0)).square().sum()
    return (means + sum(covariances).trace() - 2 * cross).item()


@torch.no_grad()
def judge(samples, folder):
    polarity, classes = judges(folder)
    features = classes[:-1](samples)
    test = classes[:-1](tr.data.fashion_mnist(train=False).points)
    shares = classes[-1](features).argmax(1).bincount(minlength=10) / len(samples)
    return {
        "normal": (polarity(samples).argmax(1) == 0).float().mean().item(),
        "frechet": frechet(features, test),
        "classes": int((shares >= 0.02).sum()),
        "rarest": shares.min().item(),
    }


def run(args, method, negatives, seed):
    data = tr.data.fashion_mnist(negatives, seed=seed)
    options = PRESETS[args.preset] | ({"steps": args.steps} if args.steps else {})
    if method == "rwgan-b":
        options["contamination"] = data.is_outlier.double().mean().item()
    options |= {"checkpoint": args.out / f"{method}_{negatives}_{seed}.pt", "resume": True}
    trainer = tr.gan.fit(
        data.points, method, LAMS[method], seed=seed, device=args.device, progress=False, **options
    )
    samples = trainer.sample(SAMPLES, seed=seed).cpu()
    return judge(samples, args.out) | {"lam": trainer.history["lam"][-1]}


def draw(args, negatives):
    figure = Figure(figsize=(9, 3.2 * -(-len(args.methods) // 3)), layout="constrained")
    for k, method in enumerate(args.methods, 1):
        ax = figure.add_subplot(-(-len(args.methods) // 3), 3, k, title=method)
        trainer = tr.gan.load(args.out / f"{method}_{negatives}_{args.seeds[0]}.pt")
        tr.plot.sample_grid(trainer.sample(64, seed=0), ax=ax)
    figure.savefig(args.out / "samples.png", dpi=90)


@torch.no_grad()
def report_judges(folder):
    (polarity, classes), test = judges(folder), tr.data.fashion_mnist(10_000, train=False)
    first = (polarity(test.points).argmax(1) == test.is_outlier).float().mean()
    second = (classes(test.clean).argmax(1) == test.targets[:10_000]).float().mean()
    floor = judge(tr.data.fashion_mnist().points[:SAMPLES], folder)["frechet"]
    print(f"Test accuracy: negatives {first:.4f}, classes {second:.3f}")
    print(f"Fréchet distance of real images: {floor:.1f}")


def main():
    arguments = experiment_parser(__doc__, "fashion-mnist")
    arguments.add_argument("--preset", choices=PRESETS, default="cpu")
    arguments.add_argument("--steps", type=int, help="instead of the preset's")
    arguments.add_argument("--methods", nargs="+", choices=LAMS, default=list(LAMS))
    arguments.add_argument("--negatives", nargs="+", type=int, default=[6000, 3000, 0])
    arguments.add_argument(
        "--seeds", nargs="+", type=int, default=[0, 1, 2], help="for the most negatives"
    )
    report = Report("gans", arguments)
    args = report.args
    args.out /= args.preset + (f"-{args.steps}" if args.steps else "")
    report_judges(args.out)
    most = max(args.negatives)
    cases = [
        (method, negatives, seed)
        for negatives in args.negatives
        for method in args.methods
        for seed in (
            args.seeds
            if negatives == most or (method, negatives) == ("wgan", 0)
            else args.seeds[:1]
        )
    ]
    results = run_all(functools.partial(run, args), cases, args.out, args.workers)
    with report.table(
        "fashion-mnist",
        "Negatives",
        "Method",
        "λ",
        "Normal share",
        "Fréchet distance",
        "Classes",
        "Rarest class",
    ) as row:
        for key in dict.fromkeys(case[:2] for case in cases):
            runs = [result for case, result in results.items() if case[:2] == key]

            def each(name, style, runs=runs):
                return ", ".join(format(result[name], style) for result in runs)

            lam = f"{runs[0]['lam']:.1f}".replace("nan", "-")
            row(
                key[1],
                key[0],
                lam,
                each("normal", ".3f"),
                each("frechet", ".1f"),
                each("classes", "d"),
                each("rarest", ".1%"),
            )
    draw(args, most)


if __name__ == "__main__":
    main()

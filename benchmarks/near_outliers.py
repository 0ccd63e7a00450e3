"""Fashion-MNIST with outliers that lie near the data, and with a rare class that must survive."""

import functools
import runpy
from pathlib import Path

import judges
import numpy as np
import torch
from common import experiment_parser, run_all
from tables import Report

import torch_robot as tr
from torch_robot._datasets.trusted import hashes

OUTLIERS, TRUSTED, SAMPLES = 6667, 300, 5000
KINDS = ["digits", "blank", "turned", "noise", "negatives"]
WAYS = ["wgan", "no reference", "pixels", "features"]
CLASSES = "top trousers pullover dress coat sandal shirt sneaker bag boot".split()  # noqa: SIM905
TOPS, BOOT = (0, 2, 4, 6), 9
_EXAMPLE = Path(__file__).parents[1] / "examples" / "pretrained" / "trusted_images.py"


def _trusted(seed):
    """From the test images, so that none is in the training data."""
    images = tr.data.fashion_mnist(train=False).points
    return images[
        torch.randperm(len(images), generator=torch.Generator().manual_seed(seed))[:TRUSTED]
    ]


def _remembering_features(folder):
    """The example's ResNet. Its features of the clean images are computed once for all runs."""
    net, path = runpy.run_path(str(_EXAMPLE))["ResNetFeatures"]().eval(), folder / "features.pt"
    images = tr.data.fashion_mnist().points
    if not path.exists():
        with torch.no_grad():
            torch.save(torch.cat([net(part) for part in images.split(256)]), path)
    known = dict(zip(hashes(images).tolist(), torch.load(path), strict=True))

    def features(batch):
        keys = hashes(batch).tolist()
        if new := [k for k, key in enumerate(keys) if key not in known]:
            known.update(zip([keys[k] for k in new], net(batch[new]), strict=True))
        return torch.stack([known[key] for key in keys])

    return features


def cleaning(args, kind, way, seed):
    clean = kind == "none"
    data = judges.dirty("negatives" if clean else kind, 0 if clean else OUTLIERS, seed)
    options = {"method": "wgan"} if way == "wgan" else {}
    if way in ("pixels", "features"):
        options["reference"] = _trusted(seed)
    if way == "features":
        options["features"] = _remembering_features(args.out)
    trainer = tr.gan.fit(data.points, seed=seed, device=args.device, progress=False, **options)
    samples, left_out = trainer.sample(SAMPLES, seed=seed).cpu(), trainer.left_out(data.points)
    lost, classes = left_out[~data.is_outlier].float(), data.targets[~data.is_outlier]
    return judges.verdict(samples, "negatives" if clean else kind, args.out) | {
        "found": left_out[data.is_outlier].float().mean().item(),
        "lost": [lost[classes == k].mean().item() for k in range(len(CLASSES))],
    }


def rare_class(args, way, seed):
    data, random = tr.data.fashion_mnist(), torch.Generator().manual_seed(seed)
    order = torch.randperm(len(data.points), generator=random)
    tops = order[torch.isin(data.targets[order], torch.tensor(TOPS))][:19_000]
    images = data.points[torch.cat([tops, order[data.targets[order] == BOOT][:1000]])]
    is_boot = torch.arange(len(images)) >= len(tops)
    labels = is_boot.long() if way == "labels" else None
    method = "wgan" if way == "wgan" else "rwgan-1"
    trainer = tr.gan.fit(
        images, method, labels=labels, seed=seed, device=args.device, progress=False
    )
    left_out = trainer.left_out(images, labels=labels).float()

    def boots(**options):
        samples = trainer.sample(SAMPLES, seed=seed, **options).cpu()
        return (judges.classes_of(samples, args.out) == BOOT).float().mean().item()

    return {
        "Boots generated": boots(),
        "Boots when asked for": boots(labels=1) if way == "labels" else np.nan,
        "Boots left out": left_out[is_boot].mean().item(),
        "Tops left out": left_out[~is_boot].mean().item(),
    }


def _percent(value):
    return "-" if np.isnan(value) else f"{value:.1%}"


def near(report):
    args = report.args
    args.out.mkdir(parents=True, exist_ok=True)
    _remembering_features(args.out)
    groups = [(kind, way) for kind in args.kinds for way in WAYS]
    cases = [(*group, seed) for seed in args.seeds for group in groups]
    results = run_all(functools.partial(cleaning, args), cases, args.out, args.workers)
    columns = [
        "Outliers generated",
        "Outliers left out",
        "Clean left out",
        "Classes that paid most",
    ]
    with report.table("near", "Outliers", "Training", *columns, "Fréchet distance") as row:
        for kind, way in groups:
            runs = [results[kind, way, seed] for seed in args.seeds]
            lost = np.mean([run["lost"] for run in runs], 0)
            worst = [
                f"{CLASSES[k]} {lost[k]:.0%}" for k in (-lost).argsort()[:2] if lost[k] > 0.005
            ]
            row(
                kind,
                way,
                "-" if kind == "none" else ", ".join(_percent(1 - run["normal"]) for run in runs),
                _percent(np.mean([run["found"] for run in runs])),
                _percent(lost.mean()),
                ", ".join(worst) or "-",
                f"{np.mean([run['frechet'] for run in runs]):.1f}",
            )


def rare(report):
    args, ways = report.args, ["wgan", "no labels", "labels"]
    cases = [(way, seed) for way in ways for seed in args.seeds]
    results = run_all(functools.partial(rare_class, args), cases, args.out, args.workers)
    columns = list(results[cases[0]])
    with report.table("rare", "Training", *columns) as row:
        for way in ways:
            cells = ([_percent(results[way, seed][c]) for seed in args.seeds] for c in columns)
            row(way, *("-" if "-" in cell else ", ".join(cell) for cell in cells))


def main():
    parts, arguments = {"near": near, "rare": rare}, experiment_parser(__doc__, "near-outliers")
    arguments.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments.add_argument("--kinds", nargs="+", choices=["none", *KINDS], default=["none", *KINDS])
    arguments.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    report = Report("real-data", arguments)
    for part in report.args.parts:
        parts[part](report)


if __name__ == "__main__":
    main()

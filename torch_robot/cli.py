"""The command line: `torch-robot demo`, `train`, `sample` and `check`."""

import argparse
import contextlib
import importlib.util
import logging
import math
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

import torch_robot as tr
from torch_robot import _checks, _checkup, _distributed, _pictures

_GRID, _CLOUD, _NEGATIVES = 64, 1000, 6000
# lam and steps of the demo on each data set.
_DEMOS = {"toy": (0.3, 600), "fashion-mnist": (4.0, 1500)}


def _built_in(args: argparse.Namespace, negatives: int) -> tr.data.Sample:
    if args.data == "toy":
        return tr.data.toy_line(seed=args.seed)
    return tr.data.fashion_mnist(negatives, root=args.root, seed=args.seed)


def _picture(data: Tensor, samples: Tensor) -> Tensor:
    return _pictures.grid(samples[:_GRID]) if samples.ndim > 2 else _pictures.scatter(data, samples)


def _save_comparison(path: Path, data: Tensor, results: dict[str, Tensor]) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        _pictures.write_png(path, torch.cat([_picture(data, s) for s in results.values()], dim=2))
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.9), layout="constrained")
    for ax, (title, samples) in zip(
        figure.subplots(1, 2, sharey=True), results.items(), strict=True
    ):
        ax.set_title(title)
        if samples.ndim > 2:
            tr.plot.sample_grid(samples[:_GRID], ax=ax)
        else:
            ax.scatter(*data.T, s=30, color="0.8", label="data, 20% outliers")
            ax.scatter(*samples.T, s=3, color="C1", label="generated")
            ax.legend(loc="upper left")
    figure.savefig(path, dpi=110, format="png")


def _demo(args: argparse.Namespace) -> None:
    (lam, steps), data = _DEMOS[args.data], _built_in(args, _NEGATIVES)
    if args.data == "toy":
        clean = tr.data.toy_line(_CLOUD, contamination=0, seed=args.seed + 1).points
    else:
        clean = tr.data.fashion_mnist(train=False, root=args.root).points[:_CLOUD]
    out = args.out or Path(f"demo-{args.data}.png")
    out.parent.mkdir(parents=True, exist_ok=True)
    print(f"{len(data.points):,} samples, {data.is_outlier.float().mean():.0%} of them outliers.")
    results = {}
    for name, value in (("Plain W1 loss", math.inf), (f"Robust loss, lam={lam:g}", lam)):
        print(f"{name}:")
        options = {"steps": args.steps or steps, "seed": args.seed, "device": args.device}
        samples = tr.gan.fit(data.points, "primal", value, **options).sample(_CLOUD, seed=0).cpu()
        distance = tr.solve(samples, clean, math.inf, flatten=True).value
        print(f"  W1 to clean data: {distance:.3f}")
        if samples.ndim > 2:
            negative = samples[..., [0, 0, -1, -1], [0, -1, 0, -1]].flatten(1).mean(1) > 0.5
            print(f"  Negatives, by their bright corners: {negative.sum()} of {len(samples)}")
        results[f"{name}: {distance:.3f} from clean"] = samples
    _save_comparison(out, data.points, results)
    print(f"Saved {out}")


@contextlib.contextmanager
def _ranks(name: str) -> Iterator[torch.device]:
    """Join the process group that torchrun describes, if there is one. Yields our device."""
    device = _checks.device(name)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield device
        return
    if device.type == "cuda":
        torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"])))
    if not dist.is_initialized():
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield device
    finally:
        dist.destroy_process_group()


def _train(args: argparse.Namespace) -> None:
    if args.data in _DEMOS:
        data = _built_in(args, args.negatives or 0).points
    else:
        data = tr.data.load(args.data, image_size=args.image_size, progress=True)
        print(f"Read {len(data):,} samples of shape {tuple(data.shape[1:])} from {args.data}")
    checkpoint, picture = args.out / "checkpoint.pt", args.out / "samples.png"
    if checkpoint.exists() and not args.resume:
        raise FileExistsError(f"{checkpoint} exists. Add --resume, or choose another --out.")

    def draw(trainer: tr.gan.Trainer) -> None:
        args.out.mkdir(parents=True, exist_ok=True)
        samples = trainer.sample(_GRID if data.ndim > 2 else _CLOUD, seed=0)
        _pictures.write_png(picture, _picture(data, samples))

    def draw_at_checkpoints(trainer: tr.gan.Trainer) -> None:
        if trainer.step % args.checkpoint_every == 0:
            draw(trainer)

    names = "method lam contamination steps batch_size networks standardize seed precision "
    names += "checkpoint_every resume"
    with _ranks(args.device) as device:
        first = _distributed.rank_and_size()[0] == 0
        logging.getLogger("torch_robot").setLevel(logging.INFO if first else logging.ERROR)
        trainer = tr.gan.fit(
            data,
            device=device,
            checkpoint=checkpoint,
            callbacks=[draw_at_checkpoints] * first,
            **{name: getattr(args, name) for name in names.split()},
        )
        if first:
            draw(trainer)
            print(f"Trained to step {trainer.step}. Saved {checkpoint} and {picture}")


def _sample(args: argparse.Namespace) -> None:
    path = args.checkpoint / "checkpoint.pt" if args.checkpoint.is_dir() else args.checkpoint
    samples = tr.gan.load(path, device=args.device).sample(args.n, seed=args.seed).cpu()
    out = args.out or Path("samples.png" if samples.ndim > 2 else "samples.npy")
    ending = _checks.one_of("The ending of --out", out.suffix.lower(), (".npy", ".png"))
    out.parent.mkdir(parents=True, exist_ok=True)
    if ending == ".npy":
        with out.open("wb") as file:
            np.save(file, samples.numpy())
    else:
        _pictures.write_png(
            out, _pictures.grid(samples) if samples.ndim > 2 else _picture(samples, samples)
        )
    print(f"Saved {len(samples)} samples to {out}")


def _check(args: argparse.Namespace) -> int:
    device, failures = _checks.device(args.device), 0
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"torch_robot {tr.__version__} with torch {torch.__version__} on {name}\n")
    print(f"{'Solver':<20}{'Back end':<10}Against the CPU in float64")
    for trial, verdict, failed in _checkup.verdicts(device):
        print(f"{trial.name:<20}{trial.backend:<10}{verdict}", flush=True)
        failures += failed
    if failures:
        print(f"\n{failures} of {len(_checkup.TRIALS)} checks failed.")
        return 1
    devices = list(dict.fromkeys([device, torch.device("cpu")]))
    print(f"\n{'Loss and backward (ms)':<30}" + "".join(f"{each!s:>10}" for each in devices))
    for case in _checkup.TIMED:
        times = "".join(f"{1e3 * _checkup.seconds(case, each):>10.1f}" for each in devices)
        print(f"{case:<30}{times}", flush=True)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torch-robot", description=tr.__doc__)
    parser.add_argument("--version", action="version", version=tr.__version__)
    commands = parser.add_subparsers(required=True, metavar="command")
    demo = commands.add_parser("demo", help="train with the plain and the robust loss, and compare")
    demo.add_argument("--data", choices=_DEMOS, default="toy")
    demo.add_argument("--out", type=Path, help="the picture (default: demo-DATA.png)")
    train = commands.add_parser("train", help="train a robust generator")
    train.add_argument(
        "--data",
        default="toy",
        help="toy, fashion-mnist, an image folder, or a .csv, .npy, .npz or .pt file",
    )
    train.add_argument(
        "--out", type=Path, default=Path("runs/train"), help="folder for the results"
    )
    train.add_argument("--method", choices=tr.gan.METHODS, default="rwgan-1")
    train.add_argument(
        "--lam", type=float, help="half the cap, in the data's units (default: chosen)"
    )
    train.add_argument(
        "--contamination", type=float, help="expected share of outliers (default: 0.1)"
    )
    train.add_argument("--negatives", type=int, help="negatives to add to fashion-mnist")
    train.add_argument("--image-size", type=int, help="side to scale a folder's images to")
    train.add_argument("--batch-size", type=int, help="over all processes")
    train.add_argument(
        "--networks", choices=("mlp", "conv"), help="default: conv for images on a GPU"
    )
    train.add_argument(
        "--standardize",
        action=argparse.BooleanOptionalAction,
        help="scale a table's columns alike (default: if they differ widely and there is no --lam)",
    )
    train.add_argument("--precision", choices=("float32", "bfloat16", "float16"), default="float32")
    train.add_argument("--checkpoint-every", type=int, default=500, metavar="STEPS")
    train.add_argument("--resume", action="store_true", help="go on from the checkpoint in --out")
    sample = commands.add_parser("sample", help="draw from a trained generator")
    sample.add_argument("checkpoint", type=Path, help="a checkpoint, or the folder that holds it")
    sample.add_argument("-n", type=int, default=_GRID, help="number of samples")
    sample.add_argument("--out", type=Path, help="an .npy or .png file")
    for command in (demo, train):
        command.add_argument("--steps", type=int, help="generator updates")
        command.add_argument("--root", type=Path, help="folder of Fashion-MNIST's IDX files")
    check = commands.add_parser("check", help="compile the solvers, test them and time them")
    for command in (demo, train, sample):
        command.add_argument("--seed", type=int, default=0)
    for command, run in ((demo, _demo), (train, _train), (sample, _sample), (check, _check)):
        command.add_argument("--device", default="auto", help="auto, cpu, cuda, ...")
        command.set_defaults(run=run)
    return parser


def _refuse_idle_flags(args: argparse.Namespace) -> None:
    given = {name for name, value in vars(args).items() if value is not None}
    for name in given & {"root", "negatives"}:
        if args.data != "fashion-mnist":
            raise ValueError(f"--{name} is for --data fashion-mnist.")
    if "image_size" in given and args.data in _DEMOS:
        raise ValueError("--image-size is for a folder of images.")
    if "steps" in given:
        _checks.count("--steps", args.steps)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    log, handler = logging.getLogger("torch_robot"), logging.StreamHandler(sys.stdout)
    log.addHandler(handler)
    try:
        _refuse_idle_flags(args)
        return args.run(args) or 0
    except (ValueError, TypeError, OSError, ImportError, FloatingPointError) as error:
        print(f"torch-robot: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted." + " Go on with --resume." * (args.run is _train), file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)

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
from torch_robot import _checks, _cli_files, _distributed, _pictures
from torch_robot._checkup import precompile, report
from torch_robot.data.writing import write_csv

_FLOATS = "float32", "float64"
_GRID = 64  # Images in a picture of samples.
_CLOUD = 1000  # Points in a plot of samples.
_NEGATIVES = 6000  # In the demo on Fashion-MNIST.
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
        figure.subplots(1, 2, sharex=True, sharey=True), results.items(), strict=True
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
        results[f"{name}\nW1 to clean data: {distance:.3f}"] = samples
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
        given = _cli_files.Input(_built_in(args, args.negatives or 0).points)
    else:
        given = _cli_files.read(Path(args.data), args.image_size, args.columns, args.missing)
        count, *shape = given.data.shape
        print(f"Read {count:,} samples of shape {tuple(shape)} from {args.data}")
    data, reference = given.data, None
    if args.reference is not None:
        reference = _cli_files.read_like(args.reference, given, args.columns, args.missing)
    checkpoint, picture = args.out / "checkpoint.pt", args.out / "samples.png"
    if checkpoint.exists() and not args.resume:
        raise FileExistsError(f"{checkpoint} exists. Add --resume, or choose another --out.")

    def draw(trainer: tr.gan.Trainer) -> None:
        args.out.mkdir(parents=True, exist_ok=True)
        if isinstance(data, Tensor):
            real, samples = data, trainer.sample(_GRID if data.ndim > 2 else _CLOUD, seed=0)
        else:
            real, samples = _cli_files.plotted(data, trainer.sample_table(_CLOUD, seed=0))
        _pictures.write_png(picture, _picture(real, samples))

    def draw_at_checkpoints(trainer: tr.gan.Trainer) -> None:
        if trainer.step % args.checkpoint_every == 0:
            draw(trainer)

    names = (
        "method lam contamination repulsion steps batch_size networks standardize seed precision "
    )
    names += "checkpoint_every resume"
    with _ranks(args.device) as device:
        first = _distributed.rank_and_size()[0] == 0
        logging.getLogger("torch_robot").setLevel(logging.INFO if first else logging.ERROR)
        trainer = tr.gan.fit(
            data,
            reference=reference,
            device=device,
            checkpoint=checkpoint,
            callbacks=[draw_at_checkpoints] if first else [],
            **{name: getattr(args, name) for name in names.split()},
        )
        if first:
            draw(trainer)
            print(f"Trained to step {trainer.step}. Saved {checkpoint} and {picture}")
            left_out = trainer.left_out(data)
            written = " and ".join(map(str, _cli_files.write_left_out(args.out, given, left_out)))
            print(f"Left out {left_out.sum():,} of {len(left_out):,} samples. See {written}")


def _sample(args: argparse.Namespace) -> None:
    path = args.checkpoint / "checkpoint.pt" if args.checkpoint.is_dir() else args.checkpoint
    trainer = tr.gan.load(path, device=args.device)
    samples = trainer.sample(args.n, seed=args.seed).cpu()
    out = args.out or Path("samples.png" if samples.ndim > 2 else "samples.npy")
    ending = _checks.one_of("The ending of --out", out.suffix.lower(), (".csv", ".npy", ".png"))
    out.parent.mkdir(parents=True, exist_ok=True)
    if ending == ".csv":
        table = trainer.sample_table(args.n, seed=args.seed)
        write_csv(out, list(table.columns), table.itertuples(index=False))
    elif ending == ".npy":
        with out.open("wb") as file:
            np.save(file, samples.numpy())
    else:
        _pictures.write_png(
            out, _pictures.grid(samples) if samples.ndim > 2 else _picture(samples, samples)
        )
    print(f"Saved {len(samples)} samples to {out}")


def _check(args: argparse.Namespace) -> int:
    return report.run(_checks.device(args.device))


def _compile(args: argparse.Namespace) -> None:
    for line in precompile.run([getattr(torch, name) for name in args.dtype]):
        print(line, flush=True)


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
        help="toy, fashion-mnist, an image folder, a table (CSV, xlsx or Parquet), or an .npy, "
        ".npz or .pt file",
    )
    train.add_argument(
        "--reference", type=Path, help="a file or folder with a few hundred trusted samples"
    )
    train.add_argument(
        "--columns", nargs="+", metavar="NAME", help="the columns of a table to use (default: all)"
    )
    train.add_argument(
        "--missing", choices=("raise", "drop"), help="for rows with missing values (default: raise)"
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
    train.add_argument(
        "--repulsion", type=float, help="for minibatch: under 1, samples are more typical"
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
    train.add_argument(
        "--resume", action="store_true", help="continue from the checkpoint in --out"
    )
    sample = commands.add_parser("sample", help="draw from a trained generator")
    sample.add_argument("checkpoint", type=Path, help="a checkpoint, or the folder that holds it")
    sample.add_argument("-n", type=int, default=_GRID, help="number of samples")
    sample.add_argument("--out", type=Path, help="a .csv, .npy or .png file")
    for command in (demo, train):
        command.add_argument("--steps", type=int, help="generator updates")
        command.add_argument("--root", type=Path, help="folder of Fashion-MNIST's IDX files")
    check = commands.add_parser("check", help="test the solvers on a device, and time them")
    for command in (demo, train, sample):
        command.add_argument("--seed", type=int, default=0)
    for command, run in ((demo, _demo), (train, _train), (sample, _sample), (check, _check)):
        command.add_argument("--device", default="auto", help="auto, cpu, cuda, ...")
        command.set_defaults(run=run)
    ahead = commands.add_parser("compile", help="fill the compile cache, as for a container image")
    ahead.add_argument("--dtype", nargs="+", choices=_FLOATS, default=_FLOATS, help="default: both")
    ahead.set_defaults(run=_compile)
    return parser


def _refuse_idle_flags(args: argparse.Namespace) -> None:
    given = {name for name, value in vars(args).items() if value is not None}
    for name in given & {"root", "negatives"}:
        if args.data != "fashion-mnist":
            raise ValueError(f"--{name} is for --data fashion-mnist.")
    if "image_size" in given and args.data in _DEMOS:
        raise ValueError("--image-size is for a folder of images.")
    if given & {"columns", "missing"} and args.data in _DEMOS:
        raise ValueError("--columns and --missing are for a table in a file.")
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
        message = str(error).replace('missing="drop"', "--missing drop")
        print(f"torch-robot: error: {message.replace('columns=', '--columns')}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        advice = " Continue with --resume." if args.run is _train else ""
        print(f"Interrupted.{advice}", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)

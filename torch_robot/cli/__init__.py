"""The command line: `torch-robot demo`, `train`, `sample`, `check` and `compile`."""

import argparse
import logging
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import torch

import torch_robot as tr
from torch_robot import _checks
from torch_robot.cli import demo, precompile, training
from torch_robot.cli.checkup import report
from torch_robot.cli.demo import DEMOS
from torch_robot.cli.files import GRID
from torch_robot.data.columns import KINDS
from torch_robot.data.tables import MISSING

_FLOATS = "float32", "float64"
# The library's messages name its arguments, for which these flags stand.
_FLAGS = {
    r'missing="(\w+)"': r"--missing \1",
    "columns=": "--columns",
    "header=True": "--header",
    "header=False": "--no-header",
    r"image_size=\(height, width\)": "--image-size HEIGHT WIDTH",
    "In fit and find_outliers, kinds": "--kinds",
}


def _with_flags(message: str) -> str:
    for argument, flag in _FLAGS.items():
        message = re.sub(argument, flag, message)
    return message


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return _with_flags(super().format(record))


def _kind(text: str) -> tuple[str, str]:
    name, _, kind = text.rpartition("=")
    if not name or kind not in KINDS:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=KIND, with a kind among {KINDS}")
    return name, kind


def _check(args: argparse.Namespace) -> int:
    return report.run(_checks.device(args.device))


def _compile(args: argparse.Namespace) -> None:
    for line in precompile.run([getattr(torch, name) for name in args.dtype]):
        print(line, flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torch-robot", description=tr.__doc__)
    parser.add_argument("--version", action="version", version=tr.__version__)
    commands = parser.add_subparsers(required=True, metavar="command")
    compare = commands.add_parser(
        "demo", help="train with the plain and the robust loss, and compare"
    )
    compare.add_argument("--data", choices=DEMOS, default="toy")
    compare.add_argument("--out", type=Path, help="the picture (default: demo-DATA.png)")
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
    train.add_argument("--missing", choices=MISSING, help="for missing values (default: raise)")
    train.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether a table has a row of names (default: guessed)",
    )
    train.add_argument(
        "--kinds",
        nargs="+",
        action="extend",
        type=_kind,
        metavar="NAME=KIND",
        help="make a column a number or a category, or skip it (default: guessed)",
    )
    train.add_argument(
        "--out", type=Path, default=Path("runs/train"), help="folder for the results"
    )
    train.add_argument("--method", choices=tr.gan.METHODS, help="default: rwgan-1")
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
    train.add_argument(
        "--image-size",
        type=int,
        nargs="+",
        metavar="SIZE",
        help="for a folder: a side, or height and width",
    )
    train.add_argument("--batch-size", type=int, help="over all processes")
    train.add_argument(
        "--networks", choices=("mlp", "conv"), help="default: conv for images on a GPU"
    )
    train.add_argument(
        "--standardize",
        action=argparse.BooleanOptionalAction,
        help="scale a table's columns alike (default: if they differ widely and there is no --lam)",
    )
    train.add_argument(
        "--precision", choices=("float32", "bfloat16", "float16"), help="default: float32"
    )
    train.add_argument("--checkpoint-every", type=int, default=500, metavar="STEPS")
    train.add_argument(
        "--resume", action="store_true", help="continue from the checkpoint in --out"
    )
    sample = commands.add_parser("sample", help="draw from a trained generator")
    sample.add_argument("checkpoint", type=Path, help="a checkpoint, or the folder that holds it")
    sample.add_argument("-n", type=int, default=GRID, help="number of samples")
    sample.add_argument("--out", type=Path, help="a .csv, .npy or .png file")
    for command in (compare, train):
        command.add_argument("--steps", type=int, help="generator updates")
        command.add_argument("--root", type=Path, help="folder of Fashion-MNIST's IDX files")
    check = commands.add_parser("check", help="test the solvers on a device, and time them")
    for command, seed in ((compare, 0), (train, None), (sample, 0)):
        command.add_argument("--seed", type=int, default=seed, help="default: 0")
    runs = {compare: demo.run, train: training.train, sample: training.sample, check: _check}
    for command, run in runs.items():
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
    if "image_size" in given and args.data in DEMOS:
        raise ValueError("--image-size is for a folder of images.")
    if given & {"columns", "missing", "header"} and args.data in DEMOS:
        raise ValueError("--columns, --missing and --header are for a table in a file.")
    if "steps" in given:
        _checks.count("--steps", args.steps)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    log, handler = logging.getLogger("torch_robot"), logging.StreamHandler(sys.stdout)
    handler.setFormatter(_Formatter())
    log.addHandler(handler)
    try:
        _refuse_idle_flags(args)
        return args.run(args) or 0
    except (ValueError, TypeError, OSError, ImportError, FloatingPointError) as error:
        print(f"torch-robot: error: {_with_flags(str(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        advice = " Continue with --resume." if args.run is training.train else ""
        print(f"Interrupted.{advice}", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)

"""`torch-robot train` and `torch-robot sample`."""

import argparse
import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

import torch_robot as tr
from torch_robot import _checks, _distributed
from torch_robot.cli import files
from torch_robot.cli.demo import DEMOS
from torch_robot.cli.files import CLOUD, GRID, picture_of
from torch_robot.data import pictures
from torch_robot.data.writing import write_csv
from torch_robot.gan.checkpoint import read

# These flags go to `fit` as they are.
_OPTIONS = (
    *("method", "lam", "contamination", "repulsion", "steps", "batch_size", "networks"),
    *("standardize", "seed", "precision", "checkpoint_every", "resume"),
)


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


def _input(args: argparse.Namespace, reading: files.Reading, checkpoint: Path) -> files.Input:
    if args.data not in DEMOS:
        given = files.read(Path(args.data), reading)
        count, *shape = given.data.shape
        print(f"Read {count:,} samples of shape {tuple(shape)} from {args.data}")
        return given
    seed = args.seed
    if seed is None:  # It draws the data too, so a run that is resumed needs its own.
        seed = read(checkpoint)["seed"] if checkpoint.exists() else 0
    return files.Input(files.built_in(args.data, args.root, seed, args.negatives or 0).points)


def train(args: argparse.Namespace) -> None:
    checkpoint, picture = args.out / "checkpoint.pt", args.out / "samples.png"
    if checkpoint.exists() and not args.resume:
        raise FileExistsError(f"{checkpoint} exists. Add --resume, or choose another --out.")
    reading = files.Reading.of(args)
    given = _input(args, reading, checkpoint)
    data = given.data
    reference = None if args.reference is None else files.read_like(args.reference, given, reading)

    def draw(trainer: tr.gan.Trainer) -> None:
        args.out.mkdir(parents=True, exist_ok=True)
        if isinstance(data, Tensor):
            real, samples = data, trainer.sample(GRID if data.ndim > 2 else CLOUD, seed=0)
        else:
            real, samples = files.plotted(data, trainer.sample_table(CLOUD, seed=0))
        pictures.write_png(picture, picture_of(real, samples))

    def draw_at_checkpoints(trainer: tr.gan.Trainer) -> None:
        if trainer.step % args.checkpoint_every == 0:
            draw(trainer)

    with _ranks(args.device) as device:
        first = _distributed.rank_and_size()[0] == 0
        logging.getLogger("torch_robot").setLevel(logging.INFO if first else logging.ERROR)
        trainer = tr.gan.fit(
            data,
            kinds=args.kinds and dict(args.kinds),
            reference=reference,
            device=device,
            checkpoint=checkpoint,
            callbacks=[draw_at_checkpoints] if first else [],
            **{name: getattr(args, name) for name in _OPTIONS},
        )
        if first:
            draw(trainer)
            print(f"Trained to step {trainer.step}. Saved {checkpoint} and {picture}")
            left_out = trainer.left_out(data)
            written = " and ".join(map(str, files.write_left_out(args.out, given, left_out)))
            print(f"Left out {left_out.sum():,} of {len(left_out):,} samples. See {written}")


def sample(args: argparse.Namespace) -> None:
    path = args.checkpoint / "checkpoint.pt" if args.checkpoint.is_dir() else args.checkpoint
    trainer = tr.gan.load(path, device=args.device)
    samples = trainer.sample(args.n, seed=args.seed).cpu()
    out = args.out or Path("samples.png" if samples.ndim > 2 else "samples.npy")
    ending = _checks.one_of("The ending of --out", out.suffix.lower(), (".csv", ".npy", ".png"))
    out.parent.mkdir(parents=True, exist_ok=True)
    if ending == ".csv":
        table = trainer.sample_table(args.n, seed=args.seed)
        write_csv(out, list(table.columns), files.cells_of(table))
    elif ending == ".npy":
        with out.open("wb") as file:
            np.save(file, samples.numpy())
    else:
        pictures.write_png(
            out, pictures.grid(samples) if samples.ndim > 2 else picture_of(samples, samples)
        )
    print(f"Saved {len(samples)} samples to {out}")

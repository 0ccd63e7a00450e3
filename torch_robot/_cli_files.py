"""The files that `torch-robot train` reads, and its account of the samples that were left out."""

import importlib.util
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robot import _checks, _frames, _pictures
from torch_robot.data import formats, load, read_table
from torch_robot.data.images import read_images
from torch_robot.data.writing import write_csv

_MOST_SHOWN = 256


class Input(NamedTuple):
    data: Any  # A tensor or a DataFrame.
    files: list[str] | None = None  # For a folder, the name of each image.


def read(path: Path, side: int | None, columns: list[str] | None, missing: str | None) -> Input:
    kind, for_tables = formats.kind_of(path := path.expanduser()), columns or missing
    if kind not in formats.TABLES and for_tables:
        raise ValueError(f"--columns and --missing are for a table, and {path} is not one.")
    if kind == "folder":
        side = None if side is None else _checks.count("--image-size", side)
        return Input(*read_images(path, side, progress=True))
    # A text file of plain numbers needs no pandas.
    plain = kind == "text" and not for_tables and importlib.util.find_spec("pandas") is None
    if kind not in formats.TABLES or plain or side is not None:
        return Input(load(path, image_size=side))
    if columns is not None and len(columns) == 1:
        columns = [name.strip() for name in columns[0].split(",")]
    return Input(read_table(path, columns=columns, missing=missing or "raise"))


def read_like(path: Path, given: Input, columns: list[str] | None, missing: str | None) -> Any:
    """The samples at `path`. A folder's images get the size and the colours of the `given` ones."""
    if not path.expanduser().is_dir() or given.data.ndim != 4:
        return read(path, None, columns, missing).data
    images, channels = read(path, given.data.shape[-1], None, None).data, given.data.shape[1]
    if images.shape[1] != channels:
        images = images.mean(1, keepdim=True).expand(-1, channels, -1, -1)
    return images


def plotted(real: Any, generated: Any) -> tuple[Tensor, Tensor]:
    """The columns of two DataFrames as numbers, those with the most different values first."""
    names = generated.nunique().sort_values(ascending=False, kind="stable").index[:2]
    columns = [_frames.column_of(name, real[name]) for name in names]
    return _frames.encode("data", real, columns), _frames.encode("samples", generated, columns)


def write_left_out(folder: Path, given: Input, left_out: Tensor) -> list[Path]:
    """List the samples in the mask `left_out`, and draw them if they are images."""
    places = left_out.nonzero()[:, 0]
    listing = folder / "left_out.csv"
    picture = folder / "left_out.png"
    if given.files is not None:
        write_csv(listing, ["file"], ([given.files[k]] for k in places.tolist()))
    elif isinstance(given.data, Tensor):
        write_csv(listing, ["row"], places[:, None].tolist())
    else:
        write_csv(
            listing, ["row", *given.data.columns], given.data.iloc[places.numpy()].itertuples()
        )
    if given.data.ndim <= 2 or not len(places):
        picture.unlink(missing_ok=True)  # It would be from an earlier step of this run.
        return [listing]
    shown = torch.linspace(0, len(places) - 1, min(len(places), _MOST_SHOWN), device="cpu")
    _pictures.write_png(picture, _pictures.grid(given.data[places[shown.round().long()]]))
    return [listing, picture]

"""The data that the commands read, and the pictures and lists that they write."""

import argparse
import importlib.util
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robot.data import (
    Sample,
    fashion_mnist,
    formats,
    frames,
    load,
    pictures,
    read_table,
    toy_line,
)
from torch_robot.data.columns import column_of, holds_numbers
from torch_robot.data.images import checked_size, read_images
from torch_robot.data.pages import Size
from torch_robot.data.writing import write_csv

GRID = 64  # The number of images in a picture of samples.
CLOUD = 1000  # The number of points in a plot of samples.
_MOST_SHOWN = 256


class Input(NamedTuple):
    data: Any  # A tensor or a DataFrame.
    files: list[str] | None = None  # For a folder, the name of each image.


class Reading(NamedTuple):
    """The flags that say how to read a file."""

    image_size: Size | None = None
    columns: list[str] | None = None
    missing: str | None = None
    header: bool | None = None

    @classmethod
    def of(cls, args: argparse.Namespace) -> "Reading":
        size, columns = args.image_size, args.columns
        if size is not None and len(size) == 1:
            size = size[0]
        if columns is not None and len(columns) == 1:
            columns = [name.strip() for name in columns[0].split(",")]
        return cls(checked_size("--image-size", size), columns, args.missing, args.header)


def built_in(name: str, root: Path | None, seed: int, negatives: int) -> Sample:
    return toy_line(seed=seed) if name == "toy" else fashion_mnist(negatives, root=root, seed=seed)


def read(path: Path, reading: Reading) -> Input:
    kind, (size, columns, missing, header) = formats.kind_of(path := path.expanduser()), reading
    if kind not in formats.TABLES and (columns or missing or header is not None):
        raise ValueError(
            f"--columns, --missing and --header are for a table, and {path} is not one."
        )
    if kind == "folder":
        return Input(*read_images(path, size, progress=True))
    # A text file of plain numbers needs no pandas.
    plain = kind == "text" and not (columns or missing or importlib.util.find_spec("pandas"))
    if kind not in formats.TABLES or plain or size is not None:
        return Input(load(path, image_size=size, header=header))
    return Input(read_table(path, columns=columns, missing=missing or "raise", header=header))


def read_like(path: Path, given: Input, reading: Reading) -> Any:
    """The samples at `path`. A folder's images get the size and the colours of the `given` ones."""
    if not path.expanduser().is_dir() or given.data.ndim != 4:
        return read(path, reading._replace(image_size=None)).data
    _, channels, height, width = given.data.shape
    images = read(path, Reading((height, width))).data
    if images.shape[1] != channels:
        images = images.mean(1, keepdim=True).expand(-1, channels, -1, -1)
    return images


def picture_of(data: Tensor, samples: Tensor) -> Tensor:
    return pictures.grid(samples[:GRID]) if samples.ndim > 2 else pictures.scatter(data, samples)


def plotted(real: Any, generated: Any) -> tuple[Tensor, Tensor]:
    """The two columns with the most different values, as numbers, from each of two DataFrames."""
    names = generated.nunique().sort_values(ascending=False, kind="stable").index[:2]
    kinds = {name: "number" if holds_numbers(generated[name]) else None for name in names}
    columns = [column_of(name, real[name], kind) for name, kind in kinds.items()]
    tables = [frames.encode("data", table, columns, gaps=True) for table in (real, generated)]
    real, generated = (frames.completed("data", table, columns, tables[0]) for table in tables)
    return real, generated


def cells_of(table: Any, index: bool = False) -> Iterator[tuple[Any, ...]]:
    """The rows of a DataFrame, with None in their gaps."""
    return iter(table.astype(object).where(table.notna(), None).itertuples(index=index))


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
            listing,
            ["row", *given.data.columns],
            cells_of(given.data.iloc[places.numpy()], index=True),
        )
    if given.data.ndim <= 2 or not len(places):
        picture.unlink(missing_ok=True)  # It would be from an earlier step of this run.
        return [listing]
    shown = torch.linspace(0, len(places) - 1, min(len(places), _MOST_SHOWN), device="cpu")
    pictures.write_png(picture, pictures.grid(given.data[places[shown.round().long()]]))
    return [listing, picture]

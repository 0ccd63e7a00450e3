"""Users' own samples: arrays, tables of numbers and folders of images, as tensors."""

import array
import math
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot._memory import TooLargeError, check_file
from torch_robot.data import cells, delimited, formats
from torch_robot.data.header import checked_header
from torch_robot.data.images import checked_size, read_images
from torch_robot.data.layout import layout_of, log_empty_columns
from torch_robot.transport.checks.arguments import as_points

_FOR_TABLES = "read_table takes tables with text and missing values."
_WAY_OUT = "Save a part of it, or read it piece by piece, as numpy.load does with mmap_mode='r'."


def _read_npy(path: Path, file: IO[bytes]) -> Any:
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise TypeError(f"{path} holds Python objects. Save an array of numbers, of one shape.")
    # The array, and its copy as floats.
    check_file(
        path, math.prod(shape) * (dtype.itemsize + (4 if dtype.itemsize < 4 else 8)), _WAY_OUT
    )
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def _the_only(path: Path, names: list[str], kind: str) -> str:
    if len(names) != 1:
        raise TypeError(
            f"{path} holds {len(names)} {kind}s ({', '.join(names[:9])}). Save only one."
        )
    return names[0]


def _read_tensor(path: Path) -> Any:
    check_file(path, 2 * path.stat().st_size, _WAY_OUT)
    content = torch.load(path, map_location="cpu", weights_only=True)
    if isinstance(content, dict):
        content = {str(name): value for name, value in content.items()}
        content = content[_the_only(path, list(content), "item")]
    return content.detach() if isinstance(content, Tensor) else content


def _read_archive(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        name = _the_only(path, archive.namelist(), "array")
        with archive.open(name) as file:
            return _read_npy(path, file)


def _read_array(path: Path) -> Any:
    with path.open("rb") as file:
        return _read_npy(path, file)


def _read_binary(path: Path, read: Callable[[Path], Any]) -> Tensor:
    try:
        content = read(path)
    except TypeError as error:
        raise ValueError(str(error)) from None
    except (TooLargeError, PermissionError):
        raise
    except Exception as error:  # Damage surfaces as nearly any kind of exception.
        raise ValueError(
            f"{path} is damaged, or holds more than numbers ({type(error).__name__}). "
            "Save one array or tensor again."
        ) from error
    points = as_points(str(path), content)
    channels_last = points.ndim == 4 and points.shape[3] <= 4 < points.shape[1]
    return points.permute(0, 3, 1, 2).contiguous() if channels_last else points


def _read_numbers(path: Path, header: bool | None) -> Tensor:
    """A table (N, D) in a text file, in double precision."""
    with delimited.opened(path) as sheet:
        layout, values = layout_of(path, sheet, header), array.array("d")
        check_file(path, 8 * sheet.length * layout.width, "Save a part of its rows.")
        first, *head = (row for row in sheet.head if row.line >= layout.start)
        used = {k for row in (first, *head) for k, cell in enumerate(row.cells) if cell}
        every = range(layout.row_names, layout.width)
        columns, empty = [k for k in every if k in used], [k for k in every if k not in used]
        try:
            for line, row, _ in layout.body(sheet.rows):
                # A column that began empty has gaps, and this raises for the first.
                for k in (k for k in empty if row[k]):
                    layout.number("", first.line, k)
                plain = cells.plain_numbers([row[k] for k in columns], layout.mark)
                values.extend(plain or [layout.number(row[k], line, k) for k in columns])
        except cells.CellError as error:
            raise ValueError(f"{error} {_FOR_TABLES}") from None
    if not values:
        raise ValueError(f"{path} has no numbers.")
    log_empty_columns(path, list(map(layout.name_of, empty)))
    return torch.frombuffer(values, dtype=torch.float64).view(-1, len(columns))


def load(
    path: str | os.PathLike[str],
    *,
    image_size: int | tuple[int, int] | None = None,
    header: bool | None = None,
    progress: bool = False,
) -> Tensor:
    """Read a file of numbers, or a folder of images, as a tensor.

    Args:
        path: A table of numbers such as a CSV, an .npy, an .npz of one array, a .pt of one tensor,
            or a folder of images. Files in a folder that cannot be read are skipped, and logged.
        image_size: The (height, width) to which images are scaled, after their centre is cropped to
            that shape. One number gives a square. Default: a square of their median size, up to 64.
        header: Whether a table's first row has the names of its columns. Default: guessed.
        progress: Show a progress bar if a folder takes long. Default: False.

    Returns:
        Samples (N, ...). Arrays (N, H, W, C) become (N, C, H, W). Images are (N, C, H, W), and are
        grey if all of them are. They lie in [0, 1], except for a few with wild values, which are
        logged.

    Raises:
        ValueError: If the file is damaged, holds text or missing values, or would not fit in
            memory.

    Example:
        >>> images = load("photos", image_size=32)  # doctest: +SKIP
    """
    path = Path(path).expanduser()
    kind, header = formats.kind_of(path), checked_header(header)
    if header is not None and kind not in formats.TABLES:
        raise ValueError(f"header is for a table, and {path} is not one.")
    if kind == "folder":
        size = checked_size("image_size", image_size)
        return read_images(path, size, _checks.flag("progress", progress))[0]
    if image_size is not None:
        raise ValueError(f"image_size is for a folder of images, and {path} is a file.")
    if kind == "text":
        return _read_numbers(path, header)
    if kind in formats.TABLES:
        name = "a spreadsheet" if kind == "xlsx" else "a Parquet table"
        raise ValueError(f"{path} is {name}. Read it with read_table, or save it as CSV.")
    return _read_binary(
        path, {"npy": _read_array, "npz": _read_archive, "pickle": _read_tensor}[kind]
    )

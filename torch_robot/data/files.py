"""Users' own samples: telling what a path holds, and reading arrays."""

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
from torch_robot.data.images import read_images
from torch_robot.data.memory import TooLargeError, check_fits
from torch_robot.data.tables import read_table
from torch_robot.transport.checks.arguments import as_points

_WAY_OUT = "Save a part of it, or read it piece by piece, as numpy.load does with mmap_mode='r'."
_SPREADSHEET = "is a spreadsheet. Save it as CSV."
# By their first bytes.
_OTHER_FORMATS = {
    (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"II*\0", b"MM\0*"): "is one image. Give its folder.",
    (b"\x1f\x8b",): "is compressed. Unpack it with gunzip.",
    (b"\xd0\xcf\x11\xe0",): _SPREADSHEET,
}


def _read_npy(path: Path, file: IO[bytes]) -> Any:
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise TypeError(f"{path} holds Python objects. Save an array of numbers, of one shape.")
    # The array, and its copy as floats.
    check_fits(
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
    check_fits(path, 2 * path.stat().st_size, _WAY_OUT)
    content = torch.load(path, map_location="cpu", weights_only=True)
    if isinstance(content, dict):
        content = {str(name): value for name, value in content.items()}
        content = content[_the_only(path, list(content), "item")]
    return content.detach() if isinstance(content, Tensor) else content


def _read_archive(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if any(name.endswith("data.pkl") for name in names):
            return _read_tensor(path)
        if not all(name.endswith(".npy") for name in names):
            sheet = {"xl/workbook.xml", "content.xml"} & set(names)
            raise TypeError(f"{path} {_SPREADSHEET if sheet else 'is an archive. Unpack it.'}")
        with archive.open(_the_only(path, names, "array")) as file:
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


def _read_file(path: Path) -> Tensor:
    with path.open("rb") as file:
        head = file.read(8)
    for marks, verdict in _OTHER_FORMATS.items():
        if head.startswith(marks):
            raise ValueError(f"{path} {verdict}")
    if head.startswith(b"\x93NUMPY"):
        return _read_binary(path, _read_array)
    if head.startswith(b"PK\x03\x04"):
        return _read_binary(path, _read_archive)
    return _read_binary(path, _read_tensor) if head.startswith(b"\x80") else read_table(path)


def load(
    path: str | os.PathLike[str], *, image_size: int | None = None, progress: bool = False
) -> Tensor:
    """The samples (N, ...) in a file, or the images (N, C, S, S) in [0, 1] under a folder.

    A file is a table of numbers such as a CSV, an .npy, an .npz of one array, or a .pt of one
    tensor. Arrays (N, H, W, C) become (N, C, H, W). Images are cropped to their central square and
    scaled to `image_size`, by default their median size up to 64. They are grey if all of them are.
    Files that are skipped are logged. `progress` shows a bar if a folder takes long.
    """
    path = Path(path).expanduser()
    if path.is_dir():
        side = None if image_size is None else _checks.count("image_size", image_size)
        return read_images(path, side, _checks.flag("progress", progress))
    if not path.exists():
        raise FileNotFoundError(
            f"{path} does not exist. Give a file of numbers or a folder of images."
        )
    if image_size is not None:
        raise ValueError(f"image_size is for a folder of images, and {path} is a file.")
    return _read_file(path)

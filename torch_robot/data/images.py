"""A folder of images, read into one tensor with little memory beside it."""

import contextlib
import logging
import math
import os
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot._memory import TooLargeError, check_file
from torch_robot._progress import progress_bar
from torch_robot._types import Array

_log = logging.getLogger(__name__)
_LARGEST_SIDE, _MOST_NAMED = 64, 10
_GREY = ("1", "L", "LA", "La", "F", "I")
# For each EXIF orientation: whether to swap the axes, and then to flip rows and columns.
_UPRIGHT = {2: "c", 3: "rc", 4: "r", 5: "s", 6: "sc", 7: "src", 8: "sr"}
_ORIENTATION = 0x0112


class _Page(NamedTuple):
    path: Path
    number: int
    side: int
    grey: bool


class _UnreadableError(Exception):
    """The fault is in the file, which is skipped. Any other error is ours, and is raised."""


@contextlib.contextmanager
def _blaming_the_file() -> Iterator[None]:
    """For calls that parse a file. Pillow reports damage with nearly any kind of exception."""
    too_large = _pillow().DecompressionBombError
    try:
        yield
    except (MemoryError, too_large):
        raise
    except Exception as error:
        raise _UnreadableError from error


@contextlib.contextmanager
def _opened(page: _Page) -> Iterator[Any]:
    with contextlib.ExitStack() as stack:
        with _blaming_the_file():
            image = stack.enter_context(_pillow().open(page.path))
            image.seek(page.number)
        yield image


def _pillow(module: str = "Image") -> Any:
    return _checks.require(f"PIL.{module}", "vision")


def _files(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """All but hidden files, in order. Links are followed, unless they lead back up."""
    above |= {folder.resolve()}
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if not path.is_dir():
            yield path
        elif path.resolve() not in above:
            yield from _files(path, above)


def _pages(path: Path) -> list[_Page]:
    """From the headers alone. The further frames of other formats are animation or previews."""
    with _blaming_the_file(), _pillow().open(path) as image:
        pages = []
        for number in range(image.n_frames if image.format == "TIFF" else 1):
            image.seek(number)
            pages.append(_Page(path, number, min(image.size), image.mode.split(";")[0] in _GREY))
        return pages


def _raw_mode(tile: Any) -> str:
    given = tile[3][0] if isinstance(tile[3], tuple) and tile[3] else tile[3]
    return given if isinstance(given, str) else ""


def _low_bytes(page: _Page) -> Array:
    """Pillow keeps only the high byte of 16-bit colour. In the other byte order that is the low."""
    other = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}
    with _opened(page) as image:
        for k, tile in enumerate(image.tile):
            mode = _raw_mode(tile)[:-1] + other[_raw_mode(tile)[-1]]
            given = mode if isinstance(tile[3], str) else (mode, *tile[3][1:])
            is_named = hasattr(tile, "_replace")  # Before Pillow 11 it may be a plain tuple.
            image.tile[k] = tile._replace(args=given) if is_named else (*tile[:3], given)
        with _blaming_the_file():
            image.load()
        return np.asarray(image)


def _upright(pixels: Array, image: Any) -> Array:
    try:
        turns = _UPRIGHT.get(image.getexif().get(_ORIENTATION), "")
    except Exception:  # Cameras write all kinds of mistakes there, and the picture is still good.
        return pixels
    pixels = pixels.swapaxes(1, 2) if "s" in turns else pixels
    return pixels[:, :: -1 if "r" in turns else 1, :: -1 if "c" in turns else 1]


def _decode(page: _Page, side: int) -> tuple[Array, str, float, float]:
    """The pixels (C, S, S) in the file's own units; the kind of those; their least and greatest."""
    pillow, fit = _pillow(), _pillow("ImageOps").fit
    with _opened(page) as image:
        deep = image.mode in ("RGB", "RGBA") and any(";16" in _raw_mode(t) for t in image.tile[:1])
        in_bytes = not deep and image.mode[0] not in "IF"
        with _blaming_the_file():
            image.draft(None, (2 * side, 2 * side))  # A JPEG then decodes at a smaller size.
            image.load()
        if in_bytes:
            flat = image
            if image.mode[-1] in "Aa" or image.mode == "P" or "transparency" in image.info:
                white = pillow.new("RGBA", image.size, "white")
                flat = pillow.alpha_composite(white, image.convert("RGBA"))
            with _blaming_the_file():  # Some modes, such as LAB, may have no conversion.
                flat = flat.convert("L" if page.grey else "RGB")
            small = fit(flat, (side, side))
            return _upright(np.atleast_3d(small).transpose(2, 0, 1), image), "byte", 0, 255
        raw = np.atleast_3d(image).astype(np.float32)
        raw = (256 * raw + _low_bytes(page))[..., :3] if deep else raw
        low, high = float(raw.min()), float(raw.max())
        if not math.isfinite(high - low):
            raise _UnreadableError("A pixel is NaN or infinite.")
        planes = [
            fit(pillow.fromarray(plane), (side, side)) for plane in raw.transpose(2, 0, 1).copy()
        ]
        pixels = _upright(np.stack(planes).clip(low, high), image)
        return pixels, "float" if image.mode == "F" else "integer", low, high


def _white(kind: str, high: float) -> float:
    """The value of white, for pixels of which the greatest in the folder is `high`."""
    if kind == "integer":  # Sensors have 8, 10, 12, 14 or 16 bits.
        return 4.0 ** max(math.ceil(math.log(high + 1, 4) - 1e-9), 4) - 1 if high < 2**16 else high
    return next((usual for usual in (1, 255) if usual / 4 < high <= usual), high or 1)


def _report(folder: Path, skipped: list[Path]) -> str:
    known, parts = _pillow().registered_extensions(), []
    for label, named_like_images in (("Damaged", True), ("Not images", False)):
        paths = [path for path in skipped if (path.suffix.lower() in known) == named_like_images]
        names = [os.path.relpath(path, folder) for path in paths[:_MOST_NAMED]]
        more = f" and {len(paths) - len(names)} more" if len(paths) > len(names) else ""
        if names:
            parts.append(f" {label}: {', '.join(names)}{more}.")
    return f"Skipped {len(skipped)} files.{''.join(parts)}"


def _fill(out: Array, pages: list[_Page], skipped: list[Path], progress: bool) -> list[_Page]:
    """Decode into `out`, and return its pages. Images of one kind are scaled alike."""
    kinds: dict[str, list[tuple[int, float, float]]] = {}
    read: list[_Page] = []
    with progress_bar(progress, total=len(pages), desc="images", delay=1) as show:
        for done, page in enumerate(pages, 1):
            try:
                out[len(read)], kind, low, high = _decode(page, out.shape[-1])
            except _UnreadableError:
                skipped.append(page.path)
            else:
                kinds.setdefault(kind, []).append((len(read), low, high))
                read.append(page)
            show(done)
    for kind, found in kinds.items():
        places, lows, highs = zip(*found, strict=True)
        black = min(*lows, 0)
        span = max(highs) - black if black else _white(kind, max(highs))
        for place in places:
            out[place] = (out[place] - black) / (span or 1)
    return read


def read_images(folder: Path, side: int | None, progress: bool) -> tuple[Tensor, list[str]]:
    """The images, and the name of each one's file within `folder`."""
    too_large = _pillow().DecompressionBombError
    pages, skipped, read = [], [], []
    for path in _files(folder):
        try:
            pages += _pages(path)
        except too_large:
            raise TooLargeError(
                f"{path} has more than the limit of {2 * _pillow().MAX_IMAGE_PIXELS:,} pixels. "
                "Scale it down, or raise PIL.Image.MAX_IMAGE_PIXELS."
            ) from None
        except _UnreadableError:
            skipped.append(path)
    if pages:
        side = side or statistics.median_low(min(page.side, _LARGEST_SIDE) for page in pages)
        shape = len(pages), 1 if all(page.grey for page in pages) else 3, side, side
        check_file(folder, 4 * math.prod(shape), "Give a smaller image_size, or fewer images.")
        read = _fill(images := np.empty(shape, np.float32), pages, skipped, progress)
    if not read:
        raise ValueError(f"{folder} has no image that can be read. {_report(folder, skipped)}")
    if skipped:
        _log.warning(_report(folder, list(dict.fromkeys(skipped))))
    names = [
        os.path.relpath(page.path, folder) + (f", page {page.number + 1}" if page.number else "")
        for page in read
    ]
    return torch.from_numpy(images[: len(read)]), names

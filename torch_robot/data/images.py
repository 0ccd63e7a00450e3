"""A folder of images, read into one tensor with little memory beside it."""

import itertools
import logging
import math
import os
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot._memory import TooLargeError, check_file
from torch_robot._progress import progress_bar
from torch_robot._types import Array
from torch_robot.data.pages import (
    Decoded,
    NotFiniteError,
    Page,
    Size,
    UnreadableError,
    decode,
    pages_of,
    pillow,
)

_log = logging.getLogger(__name__)
_LARGEST_SIDE, _MOST_NAMED = 64, 10
_MUCH_CROPPED, _SQUEEZED = 0.5, 1e-3
# Up to this share of the images do not set the scale, if their values lie beyond the range of the
# others by this many times that range.
_FEW_IMAGES, _FAR_BEYOND = 0.1, 50


def checked_size(name: str, size: Any) -> Size | None:
    if size is None:
        return None
    sides = list(size) if isinstance(size, (tuple, list)) else [size, size]
    if len(sides) != 2:
        raise ValueError(f"{name} must be one number, or a height and a width; got {size!r}.")
    return _checks.count(name, sides[0]), _checks.count(name, sides[1])


def _files(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Yield all files but hidden ones, in order. Links are followed, unless they lead back up."""
    above |= {folder.resolve()}
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if not path.is_dir():
            yield path
        elif path.resolve() not in above:
            yield from _files(path, above)


def _white(kind: str, high: float) -> float:
    """The value of white, for pixels of which the greatest in the folder is `high`."""
    if kind != "integer":
        return next((usual for usual in (1, 255) if usual / 4 < high <= usual), high or 1)
    if high >= 2**16:
        return high
    # Sensors have 8, 10, 12, 14 or 16 bits.
    return 4.0 ** max(math.ceil(math.log(high + 1, 4) - 1e-9), 4) - 1


def _listed(folder: Path, paths: list[Path]) -> str:
    paths = list(dict.fromkeys(paths))
    names = ", ".join(os.path.relpath(path, folder) for path in paths[:_MOST_NAMED])
    return f"{names} and {len(paths) - _MOST_NAMED} more" if len(paths) > _MOST_NAMED else names


def _fault_of(path: Path, error: UnreadableError) -> str:
    if isinstance(error, NotFiniteError):
        return "With NaN or infinite pixels, or none with data"
    return "Damaged" if path.suffix.lower() in pillow().registered_extensions() else "Not images"


def _report(folder: Path, skipped: dict[Path, str]) -> str:
    """Name the `skipped` files, grouped by their faults."""
    report = f"Skipped {len(skipped)} files."
    for fault in sorted(set(skipped.values())):
        report += f" {fault}: {_listed(folder, [p for p in skipped if skipped[p] == fault])}."
    return report


def _fill(
    out: Array, pages: list[Page], skipped: dict[Path, str], progress: bool
) -> dict[Page, Decoded]:
    """Decode into `out`, and return the pages that could be read. Their pixels are views of it."""
    read: dict[Page, Decoded] = {}
    with progress_bar(progress, total=len(pages), desc="images", delay=1) as show:
        for done, page in enumerate(pages, 1):
            try:
                image = decode(page, (out.shape[2], out.shape[3]))
            except UnreadableError as error:
                skipped[page.path] = _fault_of(page.path, error)
            else:
                out[len(read)] = image.pixels
                read[page] = image._replace(pixels=out[len(read)])
            show(done)
    return read


def _sets_the_scale(lows: Array, highs: Array) -> Array:
    """Which images count for the folder's range. A few that lie far beyond the others do not."""
    few = max(int(_FEW_IMAGES * len(lows)), 1) if len(lows) > 3 else 0
    low, high = min(np.sort(lows)[few], 0), np.sort(highs)[-1 - few]
    reach = _FAR_BEYOND * (high - low) if np.median(highs - lows) > 0 else np.inf
    return (lows >= low - reach) & (highs <= high + reach)


def _rescale(read: dict[Page, Decoded]) -> list[Page]:
    """Scale all images of one kind alike into [0, 1]. Returns those that lie far outside."""
    outside: list[Page] = []
    for kind in {image.kind for image in read.values()}:
        pages = [page for page, image in read.items() if image.kind == kind]
        lows, highs = np.array([(read[page].low, read[page].high) for page in pages]).T
        usual = _sets_the_scale(lows, highs)
        black, high = min(float(lows[usual].min()), 0), float(highs[usual].max())
        span = high - black if black else _white(kind, high)
        for page in pages:
            pixels = read[page].pixels
            pixels[:] = (pixels - black) / (span or 1)
        outside += itertools.compress(pages, ~usual)
    return outside


def _is_squeezed(image: Decoded) -> bool:
    """Whether the middle half of an image's pixels differ, but hardly, on the folder's scale."""
    if image.kind == "byte":
        return False
    lower, upper = np.quantile(image.pixels, [0.25, 0.75])
    return bool(0 < upper - lower < _SQUEEZED)


def _log_changes(folder: Path, read: dict[Page, Decoded], outside: list[Page]) -> None:
    first_sides = {page.path: page.side for page in reversed(read)}
    squeezed = [page for page, image in read.items() if _is_squeezed(image)]
    changes = {
        "would be blank on white, so their transparent parts are black": [
            page for page, image in read.items() if image.on_black
        ],
        "have pixels without data, which get the least value of their image": [
            page for page, image in read.items() if image.lacks_data
        ],
        "have values far beyond those of the others, and so outside 0 to 1": outside,
        "have nearly no contrast, since a few extreme pixels set the scale. Clip those first": (
            squeezed if len(squeezed) > len(read) / 2 else []
        ),
        "are smaller pages of a TIFF file, and may be overviews that are not marked as such": [
            page for page in read if page.side < first_sides[page.path]
        ],
        "lose over half their area to cropping, which image_size=(height, width) can avoid": [
            page for page, image in read.items() if image.cropped > _MUCH_CROPPED
        ],
    }
    for change, pages in changes.items():
        if pages:
            names = _listed(folder, [page.path for page in pages])
            _log.warning("%d of %d images %s: %s.", len(pages), len(read), change, names)


def read_images(folder: Path, size: Size | None, progress: bool) -> tuple[Tensor, list[str]]:
    """The images, and the name of each one's file within `folder`."""
    too_large = pillow().DecompressionBombError
    pages, skipped, read = [], {}, {}
    for path in _files(folder):
        try:
            pages += pages_of(path)
        except too_large:
            raise TooLargeError(
                f"{path} has more than the limit of {2 * pillow().MAX_IMAGE_PIXELS:,} pixels. "
                "Scale it down, or raise PIL.Image.MAX_IMAGE_PIXELS."
            ) from None
        except UnreadableError as error:
            skipped[path] = _fault_of(path, error)
    if pages:
        side = statistics.median_low(min(page.side, _LARGEST_SIDE) for page in pages)
        shape = len(pages), 1 if all(page.grey for page in pages) else 3, *(size or (side, side))
        check_file(folder, 4 * math.prod(shape), "Give a smaller image_size, or fewer images.")
        read = _fill(images := np.empty(shape, np.float32), pages, skipped, progress)
    if not read:
        raise ValueError(f"{folder} has no image that can be read. {_report(folder, skipped)}")
    if skipped:
        _log.warning(_report(folder, skipped))
    _log_changes(folder, read, _rescale(read))
    names = [
        os.path.relpath(page.path, folder) + (f", page {page.number + 1}" if page.number else "")
        for page in read
    ]
    return torch.from_numpy(images[: len(read)]), names

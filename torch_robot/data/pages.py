"""Decoding one image, or one page of a TIFF file, with Pillow."""

import contextlib
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_robot import _checks
from torch_robot._types import Array

Size = tuple[int, int]  # The height and the width.
_GREY = ("1", "L", "LA", "La", "F", "I")
# For each EXIF orientation: whether to swap the axes, and then to flip rows and columns.
_UPRIGHT = {2: "c", 3: "rc", 4: "r", 5: "s", 6: "sc", 7: "src", 8: "sr"}
_ORIENTATION = 0x0112
# TIFF's tags for a page's role, with the values that mark a smaller copy or a mask of another page.
_ROLES = {254: (1, 3, 4, 5, 6, 7), 255: (2,)}
_NO_DATA = 42113  # GDAL's tag for the value that stands for a pixel without data.
# Without that tag, codes are whole numbers from this one down, or else numbers of a huge size.
_HIGHEST_CODE, _HUGE = -999, 1e30
_MOST_CODES = 3  # An image that was joined from several sources may have the code of each.
_NEARLY_WHITE = 230


class Page(NamedTuple):
    path: Path
    number: int
    side: int  # The length of the shorter side.
    grey: bool


class Decoded(NamedTuple):
    pixels: Array  # (C, H, W), in the file's own units.
    kind: str  # The kind of those units: "byte", "integer" or "float".
    low: float
    high: float
    cropped: float  # The share of the image that was cut off.
    on_black: bool = False  # Whether it was put on black, since it would vanish on white.
    lacks_data: bool = False  # Whether it had pixels without data.


class UnreadableError(Exception):
    """The fault is in the file, which is skipped. Any other error is ours, and is raised."""


class NotFiniteError(UnreadableError):
    """The file is intact, but has pixels that are NaN or infinite, or none with data."""


@contextlib.contextmanager
def _blaming_the_file() -> Iterator[None]:
    """Blame the file for any error of a call that parses it.

    Pillow reports damage with nearly any kind of exception.
    """
    too_large = pillow().DecompressionBombError
    try:
        yield
    except (MemoryError, too_large):
        raise
    except Exception as error:
        raise UnreadableError from error


@contextlib.contextmanager
def _opened(page: Page) -> Iterator[Any]:
    with contextlib.ExitStack() as stack:
        with _blaming_the_file():
            image = stack.enter_context(pillow().open(page.path))
            image.seek(page.number)
        yield image


def pillow(module: str = "Image") -> Any:
    return _checks.require(f"PIL.{module}", "vision")


def pages_of(path: Path) -> list[Page]:
    """List the images in a file from its headers.

    Only a TIFF file can have several, since further frames of other formats are animation or
    previews.
    """
    with _blaming_the_file(), pillow().open(path) as image:
        pages: list[Page] = []
        overviews: list[Page] = []
        for number in range(image.n_frames if image.format == "TIFF" else 1):
            image.seek(number)
            tags = getattr(image, "tag_v2", {})
            is_overview = any(tags.get(tag) in values for tag, values in _ROLES.items())
            page = Page(path, number, min(image.size), image.mode.split(";")[0] in _GREY)
            (overviews if is_overview else pages).append(page)
        return pages or overviews[:1]


def _raw_mode(tile: Any) -> str:
    given = tile[3][0] if isinstance(tile[3], tuple) and tile[3] else tile[3]
    return given if isinstance(given, str) else ""


def _low_bytes(page: Page) -> Array:
    """Read the low bytes of 16-bit colour.

    Pillow keeps only the high byte, so the file is decoded again in the other byte order.
    """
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


def _turns(image: Any) -> str:
    try:
        return _UPRIGHT.get(image.getexif().get(_ORIENTATION), "")
    except Exception:  # Cameras write all kinds of mistakes there, and the picture is still good.
        return ""


def _upright(pixels: Array, turns: str) -> Array:
    pixels = pixels.swapaxes(1, 2) if "s" in turns else pixels
    return np.flip(pixels, tuple(axis for axis, flip in enumerate("rc", 1) if flip in turns))


def _opaque(image: Any) -> tuple[Any, bool]:
    """Put a transparent image on white, or on black if its shapes are white.

    Also returns whether it is on black.
    """
    if not (image.mode[-1] in "Aa" or image.mode == "P" or "transparency" in image.info):
        return image, False
    image = image.convert("RGBA")
    flat = pillow().alpha_composite(pillow().new("RGBA", image.size, "white"), image)
    least_alpha, most_alpha = image.getextrema()[3]
    if least_alpha == most_alpha or min(low for low, _ in flat.getextrema()) < _NEARLY_WHITE:
        return flat, False
    return pillow().alpha_composite(pillow().new("RGBA", image.size, "black"), image), True


def _low_codes(pixels: Array) -> list[float]:
    """The least values among the `pixels`, if they look like codes for no data.

    A true measurement can equal such a code, but then it does not lie far below the others.
    """
    if not (pixels <= _HIGHEST_CODE).any():
        return []
    values = np.unique(pixels)
    # Beside a single other value, several low ones are more likely the levels of a mask.
    for count in range(min(_MOST_CODES, max(len(values) - 2, 1)), 0, -1):
        codes, others = values[:count], values[count:]
        is_far = len(others) > 0 and others[0] - codes[-1] > np.ptp(others)
        if is_far and codes[-1] <= _HIGHEST_CODE and not (codes % 1).any():
            return codes.tolist()
    return []


def _without_data(raw: Array, image: Any) -> Array:
    """The mask of the pixels that have the file's no-data value, or else a customary one."""
    with contextlib.suppress(AttributeError, KeyError, ValueError), np.errstate(over="ignore"):
        value = np.float32(image.tag_v2[_NO_DATA])
        return np.isnan(raw) if np.isnan(value) else raw == value
    huge = np.isfinite(raw) & (np.abs(raw) > _HUGE)
    return huge | np.isin(raw, _low_codes(raw[np.isfinite(raw) & ~huge]))


def decode(page: Page, size: Size) -> Decoded:
    """Crop the centre of an image to the shape of `size`, scale it to that, and turn it upright."""
    fit = pillow("ImageOps").fit
    with _opened(page) as image:
        deep = image.mode in ("RGB", "RGBA") and any(";16" in _raw_mode(t) for t in image.tile[:1])
        with _blaming_the_file():
            image.draft(
                None, (2 * max(size), 2 * max(size))
            )  # A JPEG then decodes at a smaller size.
            image.load()
        turns = _turns(image)
        target = size if "s" in turns else size[::-1]  # Pillow takes the width first.
        ratio = (image.width / image.height) / (target[0] / target[1])
        cropped = 1 - min(ratio, 1 / ratio)
        if not deep and image.mode[0] not in "IF":
            flat, on_black = _opaque(image)
            with _blaming_the_file():  # Some modes, such as LAB, may have no conversion.
                flat = flat.convert("L" if page.grey else "RGB")
            pixels = np.atleast_3d(fit(flat, target)).transpose(2, 0, 1)
            return Decoded(_upright(pixels, turns), "byte", 0, 255, cropped, on_black)
        raw = np.atleast_3d(image).astype(np.float32)
        raw = (256 * raw + _low_bytes(page))[..., :3] if deep else raw
        if (absent := _without_data(raw, image)).all():
            raise NotFiniteError
        raw[absent] = raw[~absent].min()
        low, high = float(raw.min()), float(raw.max())
        if not math.isfinite(high - low):
            raise NotFiniteError
        planes = [fit(pillow().fromarray(plane), target) for plane in raw.transpose(2, 0, 1).copy()]
        pixels = _upright(np.stack(planes).clip(low, high), turns)
        kind = "float" if image.mode == "F" else "integer"
        return Decoded(pixels, kind, low, high, cropped, lacks_data=bool(absent.any()))

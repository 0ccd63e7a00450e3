"""Users' own samples: an .npy file, or a folder of images."""

import logging
import os
import statistics
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot.transport.checks.arguments import as_points

_log = logging.getLogger(__name__)
_LARGEST_SIDE = 64


def _read_array(path: Path) -> Tensor:
    try:
        array = np.load(path, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is not an .npy file of numbers ({error})") from None
    if not isinstance(array, np.ndarray):
        raise ValueError(f"{path} is an archive of arrays. Save the one you want with numpy.save.")
    points = as_points(str(path), array)
    channels_last = points.ndim == 4 and points.shape[3] <= 4 < points.shape[1]
    return points.permute(0, 3, 1, 2).contiguous() if channels_last else points


def _open_image(path: Path) -> Any:
    """The image, upright, in 8-bit grey or colour and not much larger than needed; or None."""
    pillow, ops = (_checks.require(f"PIL.{name}", "vision") for name in ("Image", "ImageOps"))
    try:
        with pillow.open(path) as file:
            image = ops.exif_transpose(file)
            if image.mode.startswith("I"):  # Pillow would clip 16 bits, not scale them.
                image = pillow.fromarray((np.asarray(image) / 257).clip(0, 255).astype(np.uint8))
            grey = image.mode in ("1", "L", "LA", "F")
            white = pillow.new("RGBA", image.size, "white")
            return pillow.alpha_composite(white, image.convert("RGBA")).convert(
                "L" if grey else "RGB"
            )
    except (OSError, ValueError, SyntaxError, pillow.DecompressionBombError):
        return None


def _read_images(folder: Path, image_size: int | None) -> Tensor:
    ops, images, skipped = _checks.require("PIL.ImageOps", "vision"), [], []
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if hidden or (image := _open_image(path)) is None:
            skipped.append(path.name)
            continue
        side = min(*image.size, image_size or _LARGEST_SIDE)
        images.append(ops.fit(image, (side, side)))
    if not images:
        raise ValueError(f"{folder} has no image that can be read among its {len(skipped)} files.")
    if skipped:
        _log.warning("Skipped %d files that are not images, such as %s.", len(skipped), skipped[0])
    side = image_size or statistics.median_low(image.width for image in images)
    mode = "RGB" if any(image.mode == "RGB" for image in images) else "L"
    pixels = np.stack([np.atleast_3d(image.convert(mode).resize((side, side))) for image in images])
    return torch.from_numpy(pixels).permute(0, 3, 1, 2).contiguous() / 255


def load(path: str | os.PathLike[str], *, image_size: int | None = None) -> Tensor:
    """The samples (N, ...) in an .npy file, or the images (N, C, S, S) in [0, 1] under a folder.

    Arrays (N, H, W, C) become (N, C, H, W). Images are cropped to their central square and scaled
    to `image_size`, by default their median size up to 64. They are grey if all of them are.
    Other files are skipped, and their count is logged.
    """
    path = Path(path).expanduser()
    if path.is_dir():
        return _read_images(
            path, None if image_size is None else _checks.count("image_size", image_size)
        )
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Give an .npy file or a folder of images.")
    if image_size is not None:
        raise ValueError(f"image_size is for a folder of images, and {path} is a file.")
    return _read_array(path)

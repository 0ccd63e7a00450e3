"""Pictures as tensors (C, H, W) in [0, 1], and PNG files of them, with no optional dependency."""

import math
import struct
import zlib
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from torch_robot._devices import made_on_cpu

_SIDE = 480


def grid(images: Tensor, columns: int | None = None) -> Tensor:
    """`images` (N, H, W) or (N, C, H, W) side by side. Values outside [0, 1] are scaled into it."""
    if images.ndim not in (3, 4):
        raise ValueError(f"images must be (N, H, W) or (N, C, H, W); got {tuple(images.shape)}.")
    images = images.detach().cpu().float()
    images = images[:, None] if images.ndim == 3 else images
    images = images[:, :3] if images.shape[1] >= 3 else images[:, :1]
    low, high = images.aminmax()
    if low < -0.01 or high > 1.01 or high - low < 0.1:
        images = (images - low) / (high - low).clamp(min=1e-30)
    columns = columns or math.ceil(math.sqrt(len(images)))
    framed = functional.pad(images, (1, 1, 1, 1, 0, 0, 0, -len(images) % columns), value=0.5)
    rows = framed.unflatten(0, (-1, columns)).permute(2, 0, 3, 1, 4)
    return rows.flatten(3).flatten(1, 2).clamp(0, 1)


@made_on_cpu()
def scatter(data: Tensor, samples: Tensor) -> Tensor:
    """The first two coordinates of `data` in grey and `samples` in orange, on the data's range."""

    def plane(points: Tensor) -> Tensor:
        points = points.detach().cpu().double().reshape(len(points), -1)
        height = torch.linspace(0, 1, len(points), dtype=points.dtype)[:, None]
        return torch.cat([points, height], dim=1)[:, :2]

    low, high = plane(data[:100_000]).quantile(torch.tensor([0.005, 0.995]).double(), dim=0)
    canvas = torch.ones(3, _SIDE, _SIDE)
    for points, colour, size in ((data, (0.7, 0.7, 0.7), 5), (samples, (0.9, 0.4, 0.0), 2)):
        places = _SIDE * (0.1 + 0.8 * (plane(points) - low) / (high - low).clamp(min=1e-30))
        x, y = places[((places >= 0) & (places < _SIDE)).all(1)].long().T
        hits = torch.zeros(1, _SIDE, _SIDE).index_put_((0 * x, _SIDE - 1 - y, x), torch.ones(()))
        dots = functional.max_pool2d(hits, size, 1, size // 2)[0, :_SIDE, :_SIDE] > 0
        canvas[:, dots] = torch.tensor(colour)[:, None]
    return functional.pad(canvas, (1, 1, 1, 1), value=0.5)


def write_png(path: Path, picture: Tensor) -> None:
    def chunk(kind: bytes, content: bytes) -> bytes:
        return (
            struct.pack(">I", len(content))
            + kind
            + content
            + struct.pack(">I", zlib.crc32(kind + content))
        )

    channels, height, width = picture.shape
    # Each row starts with a zero, which says that it is not filtered.
    rows = functional.pad((255 * picture).round().byte().permute(1, 2, 0).flatten(1), (1, 0))
    header = struct.pack(">IIBBBBB", width, height, 8, 2 if channels == 3 else 0, 0, 0, 0)
    body = chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(rows.numpy().tobytes()))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + body + chunk(b"IEND", b""))

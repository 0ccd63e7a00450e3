"""Fashion-MNIST (Zalando Research; Xiao, Rasul and Vollgraf, 2017), with negatives as outliers."""

import gzip
import math
import os
import zlib
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks, _random
from torch_robot._devices import made_on_cpu
from torch_robot.data.sample import Sample

_DEBIAN_FOLDER = Path("/usr/share/datasets/fashion-mnist")


def _read_idx(path: Path, axes: int) -> Tensor:
    """An IDX file of bytes: two zeros, the type 8, the count of axes, their sizes, the data."""
    content, damaged = path.read_bytes(), f"{path} is damaged or is not an IDX file"
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{damaged} ({error}). Delete it and fetch it again.") from None
    header = 4 + 4 * axes
    shape = [int.from_bytes(content[start : start + 4], "big") for start in range(4, header, 4)]
    if content[:4] != bytes([0, 0, 8, axes]) or len(content) != header + math.prod(shape):
        raise ValueError(f"{damaged} with {axes} axes. Delete it and fetch it again.")
    return torch.from_numpy(np.frombuffer(content, np.uint8, offset=header).reshape(shape).copy())


def _find(folders: list[Path], prefix: str) -> list[Path] | None:
    """The files of images and labels in the first folder that has both."""
    for folder in folders:
        for place in (folder, folder / "FashionMNIST" / "raw", folder / "raw"):
            found = []
            for stem in (f"{prefix}-images-idx3-ubyte", f"{prefix}-labels-idx1-ubyte"):
                files = [path for path in (place / stem, place / f"{stem}.gz") if path.is_file()]
                found += files[:1]
            if len(found) == 2:
                return found
    return None


def _locate(root: str | os.PathLike[str] | None, prefix: str, download: bool) -> list[Path]:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "torch_robot"
    folders = [_DEBIAN_FOLDER, cache] if root is None else [Path(root).expanduser()]
    advice = (
        f"Fashion-MNIST's {prefix} files are not in {' or '.join(map(str, folders))}. Give root a "
        "folder of its IDX files, install Debian's dataset-fashion-mnist, or allow the download"
    )
    files = _find(folders, prefix)
    if files is None and download:
        datasets = _checks.require("torchvision.datasets", "vision")
        try:
            datasets.FashionMNIST(folders[-1], download=True)
        except (OSError, RuntimeError) as error:
            raise FileNotFoundError(f"{advice}, which failed: {error}") from error
        files = _find(folders, prefix)
    if files is None:
        raise FileNotFoundError(f"{advice} with download=True.")
    return files


@made_on_cpu()
def fashion_mnist(
    negatives: int = 0,
    *,
    train: bool = True,
    root: str | os.PathLike[str] | None = None,
    download: bool = True,
    seed: int = 0,
) -> Sample:
    """Zalando Research's Fashion-MNIST, with inverted images added as outliers.

    Args:
        negatives: The number of inverted images, which come last. Default: 0.
        train: The 60,000 training images, or else the 10,000 test images. Default: True.
        root: A folder of the IDX files, gzipped or not, or torchvision's root. Default: where
            Debian installs them, and then the user's cache.
        download: Have torchvision download missing files. Default: True.
        seed: Chooses the images that are inverted. Default: 0.

    Returns:
        A `Sample` of images (N, 1, 28, 28) in [0, 1], with their classes as targets.

    Raises:
        FileNotFoundError: If the files are missing and cannot be downloaded.

    Example:
        >>> fashion_mnist(negatives=6000).points.shape  # doctest: +SKIP
        torch.Size([66000, 1, 28, 28])
    """
    negatives = _checks.count("negatives", negatives, least=0)
    image_file, label_file = _locate(root, "train" if train else "t10k", download)
    images, labels = _read_idx(image_file, 3), _read_idx(label_file, 1).long()
    if len(images) != len(labels):
        raise ValueError(
            f"{image_file} has {len(images)} images but {label_file} has {len(labels)} labels. "
            "Delete both and fetch them again."
        )
    if negatives > len(images):
        raise ValueError(f"negatives must be at most {len(images)}; got {negatives}.")
    with _random.seeded(seed):
        chosen = torch.randperm(len(images))[:negatives]
    points = torch.cat([images, 255 - images[chosen]])[:, None].float().div_(255)
    is_outlier = torch.arange(len(points)) >= len(images)
    return Sample(points, is_outlier, torch.cat([labels, labels[chosen]]))

"""Checkpoint files: written atomically, versioned, and read without running any code."""

import os
import zipfile
from pathlib import Path
from typing import Any

import torch

FORMAT, VERSION = "torch_robot.trainer", 1
PathLike = str | os.PathLike[str]


class CheckpointError(ValueError):
    """A checkpoint is damaged, is from a newer release, or belongs to another run."""


def write(path: PathLike, state: dict[str, Any]) -> None:
    """Replace `path` in one step, so that a kill leaves either the old file or the new one."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            torch.save({"format": FORMAT, "version": VERSION, **state}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: PathLike) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            # torch.load does not verify the archive's checksums.
            if (member := zipfile.ZipFile(file).testzip()) is not None:
                raise zipfile.BadZipFile(f"wrong checksum in {member}")
            file.seek(0)
            state = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # Damage surfaces as nearly any kind of exception.
            raise CheckpointError(
                f"{path} is damaged or is not a checkpoint ({type(error).__name__}). "
                "Restore it from a copy, or train again."
            ) from error
    if not isinstance(state, dict) or state.get("format") != FORMAT or "version" not in state:
        raise CheckpointError(f"{path} was not written by torch_robot's Trainer.")
    if state["version"] != VERSION:
        raise CheckpointError(
            f"{path} has format version {state['version']}, and this release reads up to version "
            f"{VERSION}. Upgrade torch-robot."
        )
    return state

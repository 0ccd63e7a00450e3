"""Checkpoint files: written atomically, versioned, and read without running any code."""

import io
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import torch

from torch_robot.gan.networks import latent_dim

FORMAT, VERSION = "torch_robot.trainer", 4
PathLike = str | os.PathLike[str]


class CheckpointError(ValueError):
    """A checkpoint is damaged, is from a newer release, or belongs to another run."""


def write(path: PathLike, state: dict[str, Any]) -> None:
    """Replace `path` in one step, so that a kill leaves either the old file or the new one."""
    path = Path(path)
    partial, content = path.with_name(f".{path.name}.partial"), io.BytesIO()
    # Writing to the file itself, torch would turn a full disk into an obscure RuntimeError.
    torch.save({"format": FORMAT, "version": VERSION, **state}, content)
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            file.write(content.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        kept = " The earlier checkpoint is kept." if path.is_file() else ""
        raise OSError(
            error.errno, f"Cannot write {path}: {error.strerror or error}.{kept}"
        ) from error
    finally:
        partial.unlink(missing_ok=True)


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """Complete the recipe. Its planned steps follow from the 30% of them that annealed."""
    if (recipe := state.get("recipe")) is None:
        return state
    shape, annealed = tuple(recipe["shape"]), recipe["anneal_steps"]
    size = math.prod(shape)
    near = range(max(int(annealed / 0.3) - 2, 1), int(annealed / 0.3) + 4)
    fitting = [steps for steps in near if round(0.3 * steps) == annealed]
    planned = min(fitting, key=lambda steps: (steps % 10 > 0, steps % 5 > 0, -steps))
    recipe = {key: value for key, value in recipe.items() if key != "radius"}
    recipe |= {"shape": shape, "noise": (latent_dim(size),), "axes": 0, "spanned": size}
    recipe |= {"own": (), "standardize": False, "rejected": None, "screen": False}
    return state | {"recipe": recipe | {"steps": max(planned, len(state["history"]["lam"]))}}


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
    check_version(path, state["version"])
    return upgraded(_from_version_1(state) if state["version"] == 1 else state)


def check_version(origin: PathLike, version: Any) -> None:
    if version not in range(1, VERSION + 1):
        raise CheckpointError(
            f"{origin} has format version {version}, and this release reads up to version "
            f"{VERSION}. Upgrade torch-robot."
        )


def profile_from_recipe(recipe: dict[str, Any] | None) -> dict[str, Any]:
    """The profile of a run from before version 3, when `fit` knew only the data's shape."""
    return {} if recipe is None else {"schema": {"shape": tuple(recipe["shape"]), "columns": None}}


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A trainer's state of any version, with the keys that later versions have added."""
    # Only float16 has left a trace in earlier versions: the state of its gradient scaler.
    precision = "float16" if state["phases"]["generator"]["scaler"] else "float32"
    profile = state.get("profile") or profile_from_recipe(state.get("recipe"))
    return {"precision": precision} | state | {"profile": profile}

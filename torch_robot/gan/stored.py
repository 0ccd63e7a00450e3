"""The two stored forms of a trainer: the state that a checkpoint holds, and its pickle.

In a pickle, the networks, the objective, the optimisers and the schedule stand as themselves, since
users can hold and change them. All else is plain state, so the private classes behind it can move.
"""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import nn

from torch_robot import _random
from torch_robot._datasets import Encoder
from torch_robot.gan import checkpoint
from torch_robot.gan.checkpoint import CheckpointError, PathLike
from torch_robot.gan.history import NAMES, History, diverged
from torch_robot.gan.phase import Phase

if TYPE_CHECKING:
    from torch_robot.gan.trainer import Trainer


def _modules(trainer: "Trainer") -> dict[str, nn.Module]:
    modules = {
        "generator": trainer.generator,
        "averaged": trainer._averaged,
        "objective": trainer.objective,
    }
    units = trainer._encoder.units
    return modules if units is None else modules | {"units": units}


def state_of(trainer: "Trainer") -> dict[str, Any]:
    profile = trainer._encoder.state_dict()
    del profile["units"]  # They are among the modules.
    return {
        "modules": {name: module.state_dict() for name, module in _modules(trainer).items()},
        "phases": {name: phase.state_dict() for name, phase in trainer._phases.items()},
        "history": {k: torch.from_numpy(np.array(v, float)) for k, v in trainer.history.items()},
        "method": type(trainer.objective).__name__,
        "lam": trainer.objective.lam,
        "seed": trainer._seed,
        "random": trainer._stream.state,
        "position": trainer._position,
        "recipe": trainer._recipe,
        "profile": profile,
        "precision": trainer._phases["generator"].precision,
    }


def _overwrite(trainer: "Trainer", state: dict[str, Any]) -> None:
    """Undo `state_of`. If the state does not fit, this may fail after it has changed a part."""
    modules = _modules(trainer)
    if state["method"] != type(trainer.objective).__name__:
        raise ValueError(f"it was trained with {state['method']}")
    if state["modules"].keys() != modules.keys():
        raise ValueError("one from fit opens with torch_robot.gan.load")
    for name, module in modules.items():
        module.load_state_dict(state["modules"][name])
    for name, phase in trainer._phases.items():
        phase.load_state_dict(state["phases"][name])
    trainer.history = {name: state["history"][name].tolist() for name in NAMES}
    trainer.objective.lam, trainer._seed = state["lam"], state["seed"]
    trainer._stream.state, trainer._position = state["random"], state["position"]
    encoder = Encoder.from_state_dict(state["profile"])
    encoder.units = trainer._encoder.units
    trainer._encoder = encoder.to(trainer.device)


def restore(trainer: "Trainer", state: dict[str, Any], origin: PathLike) -> None:
    """Give the trainer a `state` of any version, or raise and leave the trainer as it was."""
    before = copy.deepcopy(trainer.state_dict())
    try:
        _overwrite(trainer, checkpoint.upgraded(state))
    except (KeyError, RuntimeError, ValueError) as error:
        _overwrite(trainer, before)
        raise CheckpointError(f"{origin} does not fit this trainer: {error}") from error


def save(trainer: "Trainer", path: PathLike) -> None:
    """Write a checkpoint, unless the training has diverged. The last good one then stays."""
    trainer._history.read()  # It raises if a loss was not finite.
    parameters = [p for module in _modules(trainer).values() for p in module.parameters()]
    if not torch.stack([p.isfinite().all() for p in parameters]).all():
        raise diverged("A parameter is not finite", trainer.step + 1)
    if trainer._rank == 0:
        checkpoint.write(path, trainer.state_dict())
    if trainer.objective.distributed:  # So that no rank reads the file before it is there.
        torch.distributed.barrier()


def pickled_form(attributes: dict[str, Any]) -> dict[str, Any]:
    return attributes | {
        "_version": checkpoint.VERSION,
        "_encoder": attributes["_encoder"].state_dict(),
        "_history": attributes["_history"].read(),
        "_stream": attributes["_stream"].state,
        "_phases": {name: phase.parts() for name, phase in attributes["_phases"].items()},
    }


def _encoder_of_earlier(old: dict[str, Any]) -> Encoder:
    """Build the encoder of an earlier trainer.

    Its profile and schema are stand-ins, which hold only the pickled attributes.
    """
    state = checkpoint.profile_from_recipe(old["_recipe"])
    if (profile := old.pop("_profile", None)) is not None:
        state = vars(profile) | {"schema": vars(profile.schema)}
        state["conditions"] = profile.conditions and profile.conditions.state_dict()
        names = "reference", "hashes", "dropped", "projection", "sketch", "sketch_dropped"
        state["verdicts"] = profile.verdicts and dict(zip(names, profile.verdicts, strict=True))
    encoder = Encoder.from_state_dict(state)
    encoder.units = old.pop("_units")
    return encoder


def attributes_from(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a trainer, from its `pickled_form` or from those of an earlier release."""
    state = dict(state)
    device = next(state["generator"].parameters()).device  # `map_location` may have changed it.
    if "_encoder" not in state:
        encoder = _encoder_of_earlier(state)
        state["_history"], state["_stream"] = state["_history"].read(), state["_stream"].state
        state["_phases"] = {name: phase.parts() for name, phase in state["_phases"].items()}
    else:
        checkpoint.check_version("The pickled trainer", state.pop("_version"))
        encoder = Encoder.from_state_dict(state["_encoder"])
    stream = _random.Stream(state["_seed"], device)
    stream.state = {kind: tensor.cpu() for kind, tensor in state["_stream"].items()}
    return state | {
        "device": device,
        "_encoder": encoder.to(device),
        "_history": History(state["_history"]),
        "_stream": stream,
        "_phases": {name: Phase.from_parts(p, device) for name, p in state["_phases"].items()},
        "_recent": [],
    }

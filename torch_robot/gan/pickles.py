"""The pickled form of a trainer, and the reader of the form that earlier releases pickled.

The networks, the objective, the optimisers and the schedule are pickled as themselves, since users
can hold and change them. All else is plain state, so the private classes behind it can move.
"""

from typing import Any

from torch_robot import _random
from torch_robot._datasets import Encoder
from torch_robot.gan import checkpoint
from torch_robot.gan.history import History
from torch_robot.gan.phase import Phase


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

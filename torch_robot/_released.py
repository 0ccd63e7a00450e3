"""The names in the pickles of earlier releases that no longer stand where they did.

A pickle finds a class by its module and name. A class that has moved is put back under that name,
and one that is gone gets a stand-in, which only holds the pickled data. `gan/stored.py` and
`transport/stored/earlier.py` read the stand-ins.
"""

import importlib
import sys
import types
from typing import Any

# From each old place, under torch_robot, to the module that has the class now.
_MOVED = {
    "_categories.Categories": "_robust.categories",
    "gan.conditions.Conditions": "_datasets.conditions",
    "gan.sampling.ConditionalSampler": "_datasets.sampler",
    "gan.units.Units": "_datasets.units",
}
# For each module, the names that get a stand-in if it lacks them. () marks a named tuple.
_GONE = {
    "_frames": "Column()",
    "gan.profile": "Profile",
    "gan.schema": "Schema",
    "gan.trusted": "Verdicts()",
    "transport.blend": "Part()",
    "transport.cap_search": "_proven_bracket",
    "transport.cost.near_pairs": "NearPairs()",
    "transport.cost.tiles": "CostTiles",
    "transport.cost.torch_matrix": "TorchCosts",
    "transport.dispatch": "_solve_unchecked",
    "transport.entropic.backends.compiled": "Keops",
    "transport.entropic.backends.fused": "Fused _Pass()",
    "transport.entropic.backends.interface": "Moments() Scaling()",
    "transport.entropic.backends.near": "Near",
    "transport.entropic.backends.plain": "Plain",
    "transport.entropic.backends.shared": "Shared",
    "transport.entropic.fused": "Fused _Pass()",
    "transport.entropic.near": "Near",
    "transport.entropic.sinkhorn": "Marginal()",
    "transport.entropic.soft_plan": "SoftPlan",
    "transport.entropic.solution": "EntropicSolution",
    "transport.entropic.streamed": "Keops",
    "transport.entropic.tiled": "Tiled Moments() Scaling()",
    "transport.exact.device_plan": "DevicePlan",
    "transport.exact.on_device": "Assignment",
    "transport.exact.plans": "Plans()",
    "transport.exact.solution": "ExactSolution",
    "transport.exact.sparse_plan": "SparsePlan",
    "transport.exact.triton_assignment": "TritonAssignment",
    "transport.neighbours": "NearPairs()",
    "transport.partial": "Partial",
    "transport.route": "Limits",
    "transport.unbalanced": "Unbalanced",
}


class _Fields(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


def _names_in(place: str) -> dict[str, Any]:
    """The namespace of a module, which is made if it no longer exists."""
    path = f"torch_robot.{place}"
    try:
        return vars(importlib.import_module(path))
    except ModuleNotFoundError:
        return vars(sys.modules.setdefault(path, types.ModuleType(path)))


def restore_names() -> None:
    for old, home in _MOVED.items():
        place, name = old.rsplit(".", 1)
        _names_in(place)[name] = _names_in(home)[name]
    for place, entries in _GONE.items():
        for entry in entries.split():
            name, bases = entry.removesuffix("()"), (_Fields,) if entry.endswith("()") else ()
            stand_in = type(name, bases, {"__module__": f"torch_robot.{place}"})
            _names_in(place).setdefault(name, stand_in)

"""Short descriptions of objects that hold tensors."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torch_robot import _compat

_MOST_NUMBERS = 4


def brief(value: Any) -> str:
    """Describe `value` briefly: a few numbers in full, more by their shape, a callable by name."""
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, Tensor):
        if value.numel() > _MOST_NUMBERS or value.ndim > 1 or _compat.is_stand_in(value):
            return f"<tensor {tuple(value.shape)}>"
        numbers = ", ".join(map(brief, value.reshape(-1).tolist()))
        return f"[{numbers}]" if value.ndim else numbers
    if callable(value):
        return str(getattr(value, "__name__", type(value).__name__))
    return repr(value)


def arguments(fields: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={brief(value)}" for name, value in fields.items())


class Brief:
    """A base for dataclasses declared with `repr=False`. Private fields are left out."""

    def __repr__(self: Any) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
        return f"{type(self).__name__}({arguments({name: getattr(self, name) for name in names})})"

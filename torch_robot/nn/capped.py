"""What the losses and layers share: a lam that can change, and a repr of their settings."""

import inspect
from typing import Any

from torch import Tensor, nn

from torch_robot import _checks, _compat, _repr
from torch_robot._copies import to_store
from torch_robot.transport.checks.arguments import check_positive, check_rho
from torch_robot.transport.options import Options, check_options


def check_reduction(reduction: Any) -> str:
    return _checks.one_of("reduction", reduction, ("mean", "sum", "none"))


def reduced(values: Tensor, reduction: str) -> Tensor:
    if reduction == "none":
        return values
    return values.mean() if reduction == "mean" else values.sum()


def _defaults(kind: type) -> dict[str, Any]:
    """The default keyword arguments of the library's own class, even for a user's subclass."""
    own = next(base for base in kind.__mro__ if base.__module__.startswith("torch_robot.nn."))
    parameters = inspect.signature(own).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def _checked_rho(rho: Any) -> Any:
    """Check `rho`, and return it in a form in which a module finds its Parameters."""
    if rho is None:
        return None
    sides = check_rho(rho)
    if not isinstance(rho, (tuple, list, nn.ParameterList)):
        return sides[0]
    if not any(isinstance(side, nn.Parameter) for side in sides):
        return sides
    # The list would turn a plain tensor into a Parameter that is learnt too.
    return nn.ParameterList(nn.Parameter(t, False) if type(t) is Tensor else t for t in sides)


class CappedModule(nn.Module):
    """A module whose arguments are attributes. `lam`, `mass` and `rho` are checked when set."""

    lam: Any

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("lam", "mass"):
            value = None if value is None else check_positive(name, value)
        if name == "rho":
            self._modules.pop(name, None)
            value = _checked_rho(value)
        if name in ("lam", "mass", "rho", "eps", "projections") and not isinstance(
            value, nn.Parameter
        ):
            _compat.forget_parameter(self, name)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        constants = [k for k, v in state.items() if type(v) is Tensor and not v.requires_grad]
        return state | {name: to_store(state[name]) for name in constants}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A module pickled by an earlier version lacks the options that came later.
        super().__setstate__(state)
        for name, default in _defaults(type(self)).items():
            if not hasattr(self, name):
                setattr(self, name, default)

    def checked_options(self) -> Options:
        """The attributes that are options of the solver. A Parameter is not in `__dict__`."""
        if "eps" in self.__dict__:
            return check_options(self.__dict__)
        return check_options({**self.__dict__, "eps": self.eps})

    def extra_repr(self) -> str:
        defaults = {"lam": None, **_defaults(type(self))}
        settings = {name: getattr(self, name) for name in defaults}
        changed = {k: v for k, v in settings.items() if isinstance(v, Tensor) or v != defaults[k]}
        return _repr.arguments(changed)

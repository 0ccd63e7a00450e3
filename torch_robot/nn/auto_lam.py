"""The base of the losses that take `lam="auto"`: when they choose lam, and where they keep it.

A chosen lam lives in the buffer `auto_lam` alone, and the attribute `lam` is read from there. So
whatever loads, averages or swaps the buffers of a model changes its lam too.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks, _compat
from torch_robot._devices import CPU, widest_float
from torch_robot.nn import auto_choice
from torch_robot.nn.auto_choice import Batch
from torch_robot.nn.capped import CappedModule
from torch_robot.transport.checks.arguments import check_positive

_BUFFER = "auto_lam"
# Without momentum, the scale of the data is measured once in so many calls. The first number holds
# early in the training and after a change was seen, and the second at other times.
_STRIDE, _EARLY_CALLS, _LATE_STRIDE = 10, 300, 100
_MOST_DRIFT = 2.0  # The loss warns if the scale has changed by this factor.
_PATIENCE = 3  # The change must be seen in this many measurements in a row.


def is_auto(lam: Any) -> bool:
    return isinstance(lam, str) and lam == "auto"


def _checked_momentum(momentum: Any) -> float | None:
    if momentum is not None and not 0 <= _checks.number("momentum", momentum) <= 1:
        raise ValueError(f"momentum must be from 0 to 1, or None; got {momentum}.")
    return None if momentum is None else float(momentum)


def _drift(before: list[float], now: list[float]) -> float:
    """The least factor by which all the typical distances have changed, or 1 if they disagree."""
    ratios = [new / old for old, new in zip(before, now, strict=True) if min(old, new) > 0] or [1]
    return min(max(1, min(ratios)), max(ratios))


class AutoLamModule(CappedModule):
    momentum: float | None
    validate: bool

    # What the buffer held when it was last read. Compiled code cannot read it, and uses these.
    _has_lam = _is_final = False
    # The last reading of a buffer on a GPU: the tensor, its count of changes, and the numbers.
    _reading: tuple[Tensor, int, list[float]] | None = None
    _last_call_had_graph = False
    # The watch on the scale of the data.
    _calls = _times_drifted = 0
    _first_distances: list[float] | None = None

    def __init__(self, lam: Any, momentum: float | None) -> None:
        super().__init__()
        self.lam, self.momentum = lam, momentum
        if momentum is not None and not is_auto(lam):
            raise ValueError('momentum is for lam="auto". With any other lam, leave it out.')

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "momentum":
            value = _checked_momentum(value)
        if name != "lam":
            return super().__setattr__(name, value)
        if is_auto(value):
            return self._restart([0, 0, 0])
        if isinstance(value, str):
            raise TypeError(f'lam must be a number, a tensor or "auto"; got {value!r}.')
        value = None if value is None else check_positive("lam", value)
        if self._is_automatic and isinstance(value, float):
            return self._restart([value, 1, 0])
        if isinstance(value, torch.nn.Parameter):  # Registering it fails while `lam` can be read.
            self._parameters[name] = None
        super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        if name != "lam" or not self._reads_buffer():
            return super().__getattr__(name)
        if (numbers := self._numbers()) is not None:
            return auto_choice.read(numbers)[0] or "auto"
        return auto_choice.read_traced(self._stored) if self._has_lam else "auto"

    @property
    def _is_automatic(self) -> bool:
        return _BUFFER in self.__dict__.get("_buffers", ())

    @property
    def _stored(self) -> Tensor:
        stored = self._buffers[_BUFFER]
        assert stored is not None
        return stored

    def _reads_buffer(self) -> bool:
        """Whether lam comes from the buffer.

        It does not if it is fixed, or if a tensor or None stands in for it.
        """
        return self._is_automatic and "lam" not in self.__dict__ and "lam" not in self._parameters

    def _restart(self, numbers: list[float]) -> None:
        """Put `numbers` into the buffer, which is made if need be, and restart the watch."""
        _compat.forget_parameter(self, "lam")
        self.__dict__.pop("lam", None)
        device = self._stored.device if self._is_automatic else torch.get_default_device()
        self._place(torch.tensor(numbers, dtype=torch.float64, device=CPU), device)
        self.__dict__.update(_calls=0, _times_drifted=0, _first_distances=None)

    def _place(self, stored: Tensor, device: torch.device) -> None:
        """Put the buffer's numbers on `device`.

        They always exist, so that a model that was built on the meta device works.
        """
        device = CPU if device.type == "meta" else device
        with torch.inference_mode(False):
            self.register_buffer(_BUFFER, stored.to(widest_float(device), copy=True).to(device))
        self._numbers()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Let the buffer follow the module to a device, but not to a type that would round it."""
        if not self._is_automatic:
            return super()._apply(fn, recurse)
        stored = self._stored
        self._buffers[_BUFFER] = stored.float()  # Some devices refuse double precision.
        super()._apply(fn, recurse)
        self._place(torch.zeros(3, device=CPU) if stored.is_meta else stored, self._stored.device)
        return self

    def _numbers(self) -> list[float] | None:
        """The buffer's numbers, or None under a tracer and for an ensemble that is mapped."""
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return None
        stored = _compat.unwrapped(self._stored)
        if type(stored) is not Tensor or stored.is_meta or stored.ndim > 1:
            return None
        last = self._reading
        if last is not None and last[0] is stored and last[1] == _compat.version(stored):
            return last[2]
        with _compat.outside_transforms():
            numbers = stored.tolist()
        lam, is_final = auto_choice.read(numbers)
        # Reading synchronises a GPU. A write through `.data` is not counted as a change, so the
        # reading is kept only there, and only once the choice is final.
        keeps = is_final and not stored.is_cpu and not stored.is_inference()
        reading = (stored, _compat.version(stored), numbers) if keeps else None
        self.__dict__.update(_has_lam=lam is not None, _is_final=is_final, _reading=reading)
        return numbers

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_reading": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.__dict__.pop("_automatic", False) and "lam" in self.__dict__:
            self._adopt(self.__dict__["lam"])  # Earlier versions had this flag, and no buffer.

    def _adopt(self, lam: Any) -> None:
        """Take over a lam that was stored under its own name, where NaN means none yet."""
        self._restart([0, 0, 0])
        if not isinstance(lam, Tensor):
            self.lam = lam
        elif not lam.isnan().any():
            self.lam = lam.detach().clone() if lam.ndim else lam.item()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._is_automatic and isinstance(lam := self.__dict__.get("lam"), Tensor):
            destination[f"{prefix}lam"] = lam.detach().cpu().double()

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        """Accept the state of a loss with any kind of lam. A fixed lam stays as it was given."""
        state = dict(state)
        stored, key = state.pop(prefix + _BUFFER, None), f"{prefix}lam"
        if "lam" in self._parameters:
            if stored is not None:
                state.setdefault(key, self.lam)
        elif (lam := state.pop(key, None)) is not None and self._is_automatic:
            self._adopt(lam)
        elif stored is not None and self._is_automatic:
            self._restart(stored.tolist())
        if self._is_automatic:
            state[prefix + _BUFFER] = self._stored
        super()._load_from_state_dict(state, prefix, *others)

    def _is_new_training_call(self) -> bool:
        """Whether this call counts as training.

        It does not in validation, or when activation checkpointing repeats a call.
        """
        if torch.compiler.is_compiling():
            return self.training and torch.is_grad_enabled()
        repeats = self._last_call_had_graph and _compat.in_backward()
        self.__dict__["_last_call_had_graph"] = torch.is_grad_enabled()
        return self.training and torch.is_grad_enabled() and not repeats

    def _update(self, batch: Batch, momentum: float) -> None:
        if self._has_lam and not (batch.trains or momentum):
            return
        stored = auto_choice.updated(self._stored, momentum, batch)
        if torch.compiler.is_compiling():
            self._buffers[_BUFFER] = stored
            if batch.trains:
                self._has_lam = self._is_final = True
            return
        with _compat.outside_transforms(), torch.no_grad():
            _compat.unwrapped(self._stored).copy_(_compat.unwrapped(stored))
        if not momentum:
            self.__dict__.update(_calls=0, _first_distances=None)

    def _watch_scale(self, get_batch: Callable[[], Batch]) -> None:
        """Warn once if the data have grown or shrunk since lam was chosen."""
        self.__dict__["_calls"] = (calls := self._calls) + 1
        stride = _STRIDE if calls < _EARLY_CALLS or self._times_drifted else _LATE_STRIDE
        if calls % stride or self._times_drifted >= _PATIENCE:
            return
        batch = get_batch()
        if _compat.is_stand_in(batch.clouds) or not (now := auto_choice.typical_distances(batch)):
            return
        self._first_distances = self._first_distances or now
        factor = _drift(self._first_distances, now)
        drifted = not 1 / _MOST_DRIFT < factor < _MOST_DRIFT
        self._times_drifted = self._times_drifted + 1 if drifted else 0
        if self._times_drifted == _PATIENCE:
            _checks.warn(
                f'The distances within {batch.name} are {factor:.2g} times those from which "auto" '
                f"chose lam, so it may {'let outliers in' if factor < 1 else 'reject good data'}. "
                "Pass momentum=0.1 for lam to follow them, or momentum=0 to keep it as it is."
            )

    def _lam_for(self, get_batch: Callable[[], Batch]) -> Any:
        """The lam for a call. `get_batch` is called only if the data have to be measured.

        A validation batch that is too small to choose from gets an infinite lam.
        """
        if not self._reads_buffer():
            return self.lam
        if _compat.is_exporting() and not self._has_lam:
            raise RuntimeError(
                'lam="auto" has not been chosen yet. Call the loss once before export.'
            )
        numbers, counts = self._numbers(), self._is_new_training_call()
        momentum = self.momentum if counts and self.momentum else 0.0
        may_choose = not self._has_lam or (torch.is_grad_enabled() and not self._is_final)
        if (may_choose or momentum) and not _compat.is_exporting():
            self._update(get_batch(), momentum)
            numbers = self._numbers()
        if numbers is None:
            return auto_choice.read_traced(self._stored)
        if counts and self.momentum is None and self.validate:
            self._watch_scale(get_batch)
        return auto_choice.read(numbers)[0] or math.inf

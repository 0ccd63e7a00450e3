"""From users' arguments to a `Problem`: types, shapes and devices. No value is read here."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.masked import MaskedTensor

from torch_robot import _checks, _compat, _memory
from torch_robot._devices import widest_float
from torch_robot.transport.checks.numbers import UNBALANCED_NEEDS_CAP
from torch_robot.transport.problem import Kind, Problem, kind_of

KEEPS_TYPE = (torch.float32, torch.float64)


def _is_masked(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_is_masked(item) for item in value if not isinstance(item, (float, int)))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def _numeric_array(value: Any) -> NDArray[Any]:
    """Copy `value` to an array. A table of booleans beside other numbers becomes floats."""
    array = np.array(value, order="C")
    if array.dtype != object:
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    for kind in set(map(type, array.flat)):
        if not issubclass(kind, (numbers.Real, np.bool_)):
            raise TypeError(f"it holds a {kind.__name__}")
    columns = [str(kind).lower() for kind in getattr(value, "dtypes", ())] if array.ndim > 1 else []
    single = "float32" in columns and set(columns) <= {"float32", "bool", "boolean"}
    return array.astype(np.float32 if single else np.float64)


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """`value` as a real, dense tensor. Only arrays and lists are put on `device`."""
    if isinstance(value, MaskedTensor) or (not isinstance(value, Tensor) and _is_masked(value)):
        raise ValueError(
            f"{name} is a masked array, whose masked values would count as data. Leave them out, "
            "as numpy.ma.compress_rows does, or fill them."
        )
    if not isinstance(value, Tensor):
        if isinstance(value, (list, tuple)) and any(isinstance(v, Tensor) for v in value):
            raise TypeError(
                f"{name} is a list of tensors. Join them with torch.stack, or pad clouds of "
                "unequal size and give the padding zero weight."
            )
        if isinstance(value, np.ndarray) and not _memory.fits(value.nbytes):
            raise _memory.refusal(f"A copy of {name}", value.nbytes, "Pass a part of it.")
        try:
            value = torch.from_numpy(_numeric_array(value))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be a tensor, or an array or rectangular list of numbers; "
                f"got {type(value).__name__} ({error})."
            ) from None
        if device is not None and device.type != "cpu":
            value = value.to(device, widest_float(device) if value.dtype.itemsize == 8 else None)
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(f"{name} must be real and dense; got {value.dtype}, {value.layout}.")
    return value


def check_room_for_matrix(matrix: Tensor, count: int, way_out: str) -> None:
    """Raise if `matrix` is a view, as from `expand`, and `count` entries of it would not fit."""
    size = count * max(matrix.element_size(), 4)
    if not _memory.fits(size, matrix.device) and not matrix.is_contiguous():
        what = (
            f"cost_matrix is a view, and its {' x '.join(f'{n:,}' for n in matrix.shape)} entries"
        )
        raise _memory.refusal(what, size, way_out, matrix.device)


def common_device(given: dict[str, Any]) -> torch.device | None:
    """The one device of those of the named arguments that are tensors, if there are any."""
    devices = {name: value.device for name, value in given.items() if isinstance(value, Tensor)}
    device = None
    for other in devices.values():
        if device is not None and other != device:
            places = ", ".join([f"{name} on {place}" for name, place in devices.items()])
            raise ValueError(f"Tensors must be on one device; got {places}. Move them with .to().")
        device = other
    return device


def working_type(given: list[Any], tensors: list[Tensor]) -> torch.dtype:
    """The widest float type given, float32 at least. Lists and integers follow the others."""
    floats = [
        tensor.dtype
        for value, tensor in zip(given, tensors, strict=True)
        if tensor.is_floating_point() and not isinstance(value, (list, tuple))
    ]
    if floats:
        return torch.float64 if torch.float64 in floats else torch.float32
    small = all([tensor.dtype.itemsize <= 2 for tensor in tensors])
    return torch.float32 if small else widest_float(tensors[0].device)


def as_points(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """A sample (N, ...) as floats of single or double precision."""
    tensor = as_tensor(name, value, device)
    if tensor.ndim == 0:
        raise ValueError(f"{name} must have an axis of samples; got a single number.")
    return tensor.to(working_type([value], [tensor]))


def as_cloud(name: str, points: Tensor, flatten: bool, may_be_empty: bool) -> Tensor:
    """`points` as (B, N, D)."""
    shape = tuple(points.shape)
    if not shape or (len(shape) > 3 and not flatten):
        raise ValueError(
            f"{name} must have shape (N,), (N, D) or (B, N, D); got {shape}. "
            "For images and other samples with several axes, pass flatten=True."
        )
    count = shape[1] if len(shape) == 3 and not flatten else shape[0]
    if len([size for size in shape if size == 0]) > (1 if may_be_empty and count == 0 else 0):
        raise ValueError(
            f"{name} is empty (shape {shape}); it needs at least one point, unless unbalanced=True."
        )
    if len(shape) == 2:
        return points.unsqueeze(0)
    return points[None, ..., None].flatten(2) if flatten or len(shape) == 1 else points


def _weights(name: str, value: Any, size: int, like: Tensor, batches: dict[str, int]) -> Any:
    if value is None:
        return None
    weights = as_tensor(name, value, like.device)
    if weights.ndim not in (1, 2) or weights.shape[-1] != size:
        raise ValueError(
            f"{name} must have one weight for each point: shape ({size},) or (B, {size}); "
            f"got {tuple(weights.shape)}."
        )
    if not weights.is_floating_point():
        weights = weights.to(like.dtype)
    if weights.ndim == 1:
        return weights.unsqueeze(0)
    batches[name] = weights.shape[0]
    return weights


def check_positive(name: str, value: Any) -> float | Tensor:
    """Check that `lam`, `mass` or `rho` is a positive number, or a tensor of at most one axis."""
    if not isinstance(value, (Tensor, np.ndarray, list, tuple)):
        return _checks.positive(name, value, infinite=name != "mass")
    value = as_tensor(name, value)
    if value.ndim > 1 or value.numel() == 0:
        raise ValueError(f"{name} must be a number or have shape (B,); got {tuple(value.shape)}.")
    return value


def check_rho(rho: Any) -> tuple[float | Tensor, float | Tensor]:
    """The penalties of x and of y. One that serves both is returned twice."""
    if not isinstance(rho, (tuple, list, torch.nn.ParameterList)):
        both = check_positive("rho", rho)
        return both, both
    if len(rho) != 2:
        raise ValueError(
            f"rho must be one penalty, or a pair for x and y; got {len(rho)} of them. For one "
            "penalty for each problem of a batch, pass a tensor."
        )
    return check_positive("rho", rho[0]), check_positive("rho", rho[1])


class Terms(NamedTuple):
    """What decides how much mass moves, as the user gave it."""

    lam: Any
    mass: Any = None
    unbalanced: Any = False
    rho: Any = None

    def checked(self) -> tuple[float | Tensor, float | Tensor | None]:
        """Check the terms, and return lam and mass. lam is infinite if it was not given."""
        unbalanced = _checks.flag("unbalanced", self.unbalanced)
        if self.rho is not None:
            check_rho(self.rho)
            if self.mass is not None or unbalanced:
                raise ValueError(
                    "rho goes with neither mass nor unbalanced=True. It decides by itself how much "
                    "mass moves, and allows weights of any totals. Use rho alone, or with lam."
                )
        elif self.lam is None and self.mass is None:
            raise TypeError(
                "Give lam, half the cap on the cost, or mass, the share to move, or rho, the "
                "penalty on the marginals."
            )
        mass = None if self.mass is None else check_positive("mass", self.mass)
        if not unbalanced and isinstance(mass, float) and mass > 1:
            raise ValueError(
                f"mass is the share to move, so it must be at most 1; got {mass}. For an amount, "
                "in the units of the weights, pass unbalanced=True."
            )
        if self.lam is None:
            return math.inf, mass
        lam = check_positive("lam", self.lam)
        if unbalanced and isinstance(lam, float) and lam == math.inf:
            raise ValueError(UNBALANCED_NEEDS_CAP)
        return lam, mass


def _per_problem(name: str, value: Any, like: Tensor, batches: dict[str, int]) -> Any:
    """Give a tensor `value` the shape (B,) or (1,) and the device of `like`.

    Anything else stays as it is.
    """
    if not isinstance(value, Tensor):
        return value
    if value.ndim:
        batches[name] = value.shape[0]
    return value.reshape(-1).to(like.device, widest_float(like.device))


def _warn_if_one_for_each_point(batches: dict[str, int], n: int, m: int) -> None:
    """Warn if a single problem has as many values of lam, mass or rho as it has points."""
    batch = max(batches.values())
    if batch > 1 and batch in (n, m) and batches.keys() <= {"lam", "mass", "rho"}:
        name = max(batches, key=batches.__getitem__)
        _checks.warn(
            f"{name} has {batch} entries, as many as there are points. It is read as one value for "
            f"each of {batch} separate problems, because a point cannot have a {name} of its own. "
            "Pass one number, and weigh the points with a and b. If you meant a batch, give an "
            "input a batch axis, as in x[None]."
        )


def assemble(
    like: Tensor, n: int, m: int, terms: Terms, a: Any, b: Any, batches: dict[str, int]
) -> Problem:
    """A problem without its costs. Adds the batch sizes of the weights and terms to `batches`."""
    a, b = _weights("a", a, n, like, batches), _weights("b", b, m, like, batches)
    lam, mass = terms.checked()
    lam, mass = _per_problem("lam", lam, like, batches), _per_problem("mass", mass, like, batches)
    rho_x = rho_y = None
    if terms.rho is not None:
        of_x, of_y = check_rho(terms.rho)
        rho_x = _per_problem("rho" if of_x is of_y else "rho[0]", of_x, like, batches)
        rho_y = rho_x if of_x is of_y else _per_problem("rho[1]", of_y, like, batches)
    batch = 1
    for size in batches.values():
        if size == 0 or (size != 1 and batch not in (1, size)):
            sizes = ", ".join([f"{name} has {size}" for name, size in batches.items()])
            raise ValueError(f"Batch sizes must be equal or 1, and not 0: {sizes}.")
        batch = max(batch, size)
    if batches and not _compat.is_stand_in(like):
        _warn_if_one_for_each_point(batches, n, m)
    if terms.rho is not None:
        return Problem((batch, n, m), lam, a, b, kind=Kind.PENALISED, rho_x=rho_x, rho_y=rho_y)
    kind = kind_of(terms.lam is not None, mass is not None, bool(terms.unbalanced))
    return Problem((batch, n, m), lam, a, b, mass=mass, kind=kind)

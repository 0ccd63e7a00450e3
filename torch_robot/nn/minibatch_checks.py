"""The checks of `MinibatchRobustLoss`'s settings and inputs."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks
from torch_robot.transport.checks import arguments, column_order

_FEWEST_TO_SPLIT = 4  # Half of them may be left out, and each piece needs one.
NORMS = {"euclidean": 2, "manhattan": 1}
_BACKENDS = ("auto", "numba", "triton")


def checked_setting(name: str, value: Any) -> Any:
    if name == "lam" and (value is None or getattr(value, "requires_grad", False)):
        raise TypeError('lam must be a number or "auto". It has no gradient, so it is not learnt.')
    if name == "lam" and isinstance(value, (Tensor, list, tuple)) and torch.as_tensor(value).ndim:
        raise ValueError("lam must be a single number.")
    if name == "repulsion":
        return _checks.share(name, value, below=math.inf)
    if name in ("cost", "backend"):
        return _checks.one_of(name, value, NORMS if name == "cost" else _BACKENDS)
    return _checks.flag(name, value) if name == "validate" else value


def checked_batches(fake: Any, real: Any, other: Any) -> dict[str, Tensor]:
    """The batches that were given, by name, as floats of one type on one device."""
    columns = None if isinstance(real, Tensor) else column_order.column_names(real)
    given = {"fake": fake, "real": real} | ({} if other is None else {"other": other})
    device, found = arguments.common_device(given), {}
    for name, value in given.items():
        value = value if columns is None else column_order.in_order_of(name, value, "real", columns)
        found[name] = arguments.as_tensor(name, value, device)
    least, shape = _FEWEST_TO_SPLIT if other is None else 1, tuple(found["fake"].shape)
    for name, batch in found.items():
        if batch.ndim == 0 or len(batch) < least or not batch.numel():
            raise ValueError(
                f"{name} must be a batch (N, ...) of at least {least} samples; got shape "
                f"{tuple(batch.shape)}. Use a larger batch, and drop_last=True in a DataLoader."
            )
    if found["real"].shape[1:] != shape[1:]:
        raise ValueError(
            f"fake and real must hold samples of one shape; got {shape[1:]} and "
            f"{tuple(found['real'].shape[1:])}."
        )
    if other is not None and found["other"].shape != shape:
        raise ValueError(
            f"other must have the shape of fake, {shape}; got {tuple(found['other'].shape)}."
        )
    if other is not None and other is fake:
        raise ValueError("other is fake itself. Generate it from noise of its own.")
    dtype = arguments.working_type(list(given.values()), list(found.values()))
    return {name: batch.to(dtype) for name, batch in found.items()}


def checked_labels(labels: Any, batches: dict[str, Tensor]) -> Tensor:
    if "other" not in batches:
        raise ValueError(
            "labels needs other, because the halves of a batch have different labels. Generate two "
            "batches for the real batch's labels, and pass the second as other."
        )
    real, fakes = batches["real"], len(batches["fake"])
    labels = arguments.as_tensor("labels", labels, real.device)
    arguments.common_device({"real": real, "labels": labels})
    if labels.shape[:1] != (len(real),) or fakes != len(real) or not labels.numel():
        raise ValueError(
            f"labels must have one entry for each row of real and of fake; got shape "
            f"{tuple(labels.shape)} for {len(real)} and {fakes} rows."
        )
    return labels.detach()


def refuse_non_finite(named: dict[str, Tensor]) -> None:
    """Raise if any of the `named` tensors is not finite. It reads from the device once."""
    tensors = [tensor.detach() for tensor in named.values()]
    if math.isfinite(sum(tensor.sum() for tensor in tensors)):
        return
    for name, tensor in zip(named, tensors, strict=True):
        if len(rows := (~tensor.isfinite()).nonzero()):
            raise ValueError(
                f"{name} has a NaN or infinite value in sample {int(rows[0, 0])}. Remove such "
                "samples, or fill them."
            )

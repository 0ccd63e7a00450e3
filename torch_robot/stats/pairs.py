"""A sample and its reference as tensors of one type, from arrays, DataFrames or features."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_robot import _robust
from torch_robot.data import frames
from torch_robot.data.columns import Column, describe, is_frame, text_columns
from torch_robot.nn.features import evaluate
from torch_robot.transport.checks.arguments import common_device
from torch_robot.transport.checks.column_order import column_names, in_order_of

Features = Callable[[Tensor], Any]
_FEATURE_BATCH = 256


def from_frames(
    x: Any, reference: Any, kinds: Any = None, gaps: bool = False
) -> tuple[Any, Any, list[Column]]:
    """Encode `x` and `reference` alike, if all that are given are DataFrames, and list the columns.

    Anything else comes back with no columns. If `gaps` are allowed, they are filled from the
    reference, or from `x` if there is none.
    """
    x = in_order_of("x", x, "reference", column_names(reference))
    if not is_frame(x) or not (reference is None or is_frame(reference)):
        return x, reference, []
    if reference is None:
        columns = describe("x", x, kinds)
        return frames.completed("x", frames.encode("x", x, columns, gaps), columns), None, columns
    if list(x.columns) != list(reference.columns):  # They share no names, so places count.
        return x, reference, []
    columns = describe("x", _stacked(x, reference), kinds)
    x, reference = (
        frames.encode("x", x, columns, gaps),
        frames.encode("reference", reference, columns, gaps),
    )
    complete = frames.completed("reference", reference, columns)
    return frames.completed("x", x, columns, reference), complete, columns


def _stacked(x: Any, reference: Any) -> Any:
    """The rows of both DataFrames. A column that is empty in `x` takes its type from the other."""
    return sys.modules["pandas"].concat([x.dropna(axis=1, how="all"), reference])[reference.columns]


def one_hot(codes: Tensor, columns: list[Column]) -> Tensor:
    """The categories (N, L) of a table's `codes` (N, D). Two different ones are one apart."""
    parts = [
        codes[:, [k]] == torch.arange(len(columns[k].levels or ()), device=codes.device)
        for k in text_columns(columns)
    ]
    return torch.cat([codes[:, :0] > 0, *parts], 1).to(codes.dtype) / 2**0.5


def checked_pair(x: Any, reference: Any, scaled: bool, least: int = 1) -> tuple[Tensor, Tensor]:
    """Check `x` and the reference, and give them one type.

    Without a reference, `x` is returned twice. If `scaled` is set, the data must not be constant.
    """
    device = common_device({"x": x, "reference": reference})
    if reference is None:
        return (x := _robust.checked_sample("x", x, 4, True, device)), x
    x = _robust.checked_sample("x", x, least, device=device)
    reference = _robust.checked_sample(
        "reference", reference, max(4 * scaled, least), scaled, device
    )
    if x[0].numel() != reference[0].numel():
        raise ValueError(
            "x and reference must hold points of one shape; "
            f"got {tuple(x.shape[1:])} and {tuple(reference.shape[1:])}."
        )
    dtype = torch.promote_types(x.dtype, reference.dtype)
    return x.to(dtype).contiguous(), reference.to(dtype).reshape(-1, *x.shape[1:]).contiguous()


def features_of(points: Tensor, features: Features) -> Tensor:
    """The features (N, K) of `points` (N, ...). A `frozen` module gets them on its own device."""
    home = next(features.parameters(), points) if isinstance(features, nn.Module) else points
    parts = []
    for batch in points.split(_FEATURE_BATCH):
        each = [part.reshape(len(batch), -1) for part in evaluate(features, batch.to(home.device))]
        parts.append(torch.cat(each, 1).to(points.dtype).to(points.device))
    if not (found := torch.cat(parts)).isfinite().all():
        raise ValueError("features gave NaN or infinite values. Check the range that it expects.")
    return found

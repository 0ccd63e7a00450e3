"""Drawing pairs from a plan that comes in pieces."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_robot._devices import CPU, send, widest_float
from torch_robot.transport.solution import Piece


def _uniform(shape: tuple[int, ...], generator: torch.Generator | None, like: Tensor) -> Tensor:
    source = CPU if generator is None else generator.device
    levels = torch.rand(shape, generator=generator, dtype=widest_float(source), device=source)
    # Rounding to a narrower type must not give one.
    below_one = 1 - torch.finfo(like.dtype).eps
    return send(levels.to(like.dtype).clamp_(max=below_one), like.device)


def draw_pairs(
    pieces: Iterable[Piece], shape: tuple[int, int], generator: torch.Generator | None
) -> Tensor:
    """Rows and columns (2, B, n), in proportion to their mass.

    Each piece takes over each draw with its share of the mass so far, so one pass is enough.
    """
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator; got {type(generator).__name__}.")
    drawn: Tensor | None = None
    total: Tensor | float = 0.0
    for row, column, mass in pieces:
        reached = mass.to(widest_float(mass.device)).cumsum(1)
        total = total + reached[:, -1:]
        levels = _uniform(shape, generator, reached) * total
        found = torch.searchsorted(reached, levels, right=True)
        inside = found < reached.shape[1]
        pairs = torch.stack(
            [side.gather(1, found.where(inside, 0)) for side in (row, column)]
        ).long()
        drawn = pairs if drawn is None else pairs.where(inside, drawn)
    assert drawn is not None and isinstance(total, Tensor)  # noqa: PT018
    if not total.all():
        where = f" in problem {int(total.argmin())}" if len(total) > 1 else ""
        raise ValueError(f"No mass is kept{where}, so there are no pairs to draw. Raise lam.")
    return drawn

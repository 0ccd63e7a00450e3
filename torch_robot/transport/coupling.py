"""Transport plans, in the forms that solutions hold them, and choosing pairs from one."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torch_robot import _compat
from torch_robot._devices import CPU, send, widest_float
from torch_robot.transport.problem import Problem


class Piece(NamedTuple):
    """Entries (B, E) of a plan. Those without mass may point at anything."""

    row: Tensor
    column: Tensor
    mass: Tensor


def scaled(share: Tensor, values: Tensor) -> Tensor:
    """Multiply each problem's `values` (B, ...) by its `share` (B,), a double on the CPU."""
    share = send(share.to(values.dtype), values.device)
    return share.view(-1, *[1] * (values.ndim - 1)) * values


def log_scaled(share: Tensor, logs: Tensor) -> Tensor:
    """Do as `scaled` does, for the logarithms (B, N, M) of the values."""
    return send(share.log().to(logs.dtype), logs.device)[:, None, None] + logs


class LinearMap(ABC):
    """A plan as a matrix. With `kept` it is only the part that moves under the cap."""

    shape: tuple[int, int, int]  # (B, N, M)

    @abstractmethod
    def plan(self, kept: bool = False) -> Tensor: ...

    def log_plan(self, kept: bool = False) -> Tensor:
        return self.plan(kept).log()

    @abstractmethod
    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        """The plan times `values`. Shapes: (B, M, K) -> (B, N, K)."""


class GibbsTerm(NamedTuple):
    """The entropic plan `share * exp(u[i] + v[j] - beta * min(cost[i, j], cap))`.

    `u` (B, N) and `v` (B, M) may have one more point each, for an unbalanced problem. The other
    tensors are (B,), and the type of `cap` is the one in which the costs are computed.
    """

    share: Tensor
    u: Tensor
    v: Tensor
    beta: Tensor
    cap: Tensor
    problem: Problem  # It gives the costs.


class Coupling(LinearMap):
    """A plan whose entries can also be listed."""

    @abstractmethod
    def pieces(self) -> Iterator[Piece]:
        """The kept plan, in pieces that fit in memory."""

    def merged_pieces(self) -> Iterator[Piece]:
        """`pieces` in which a row is never split, and no pair is there twice."""
        return self.pieces()

    def sparse_plan(self) -> Tensor:
        return self.plan().to_sparse()

    def gibbs_terms(self) -> list[GibbsTerm]:
        """The terms that an entropic plan is the sum of. An exact plan has none."""
        return []

    def rejected_entries(self) -> tuple[Tensor, Tensor] | None:
        """Indices (3, E) and masses of the pairs that move at the cap, if an exact plan has any."""
        return None


class SparseCoupling(Coupling):
    """A plan that is a short list of entries."""

    def _entries(self, kept: bool) -> tuple[Tensor, Tensor]:
        parts = [entries_of(self.pieces()), None if kept else self.rejected_entries()]
        indices, masses = zip(*filter(None, parts), strict=True)
        return torch.cat(indices, 1), torch.cat(masses)

    def plan(self, kept: bool = False) -> Tensor:
        return as_sparse(*self._entries(kept), self.shape).to_dense()

    def sparse_plan(self) -> Tensor:
        return as_sparse(*self._entries(kept=False), self.shape)

    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        (indices, mass), (batch, n, m) = self._entries(kept), self.shape
        k, rows, columns = send(indices, values.device)
        rows, columns = (columns, rows) if transpose else (rows, columns)
        out = values.new_zeros(batch, m if transpose else n, values.shape[2])
        moved = send(mass.to(values.dtype), values.device)[:, None] * values[k, columns]
        return out.index_put((k, rows), moved, accumulate=True)


def entries_of(pieces: Iterable[Piece]) -> tuple[Tensor, Tensor]:
    """Indices (3, E) and masses of the entries with mass, on the CPU."""
    indices, masses = [], []
    for piece in pieces:
        k, e = piece.mass.nonzero().unbind(1)
        indices.append(torch.stack([k, piece.row[k, e], piece.column[k, e]]).cpu())
        masses.append(piece.mass[k, e].cpu().double())
    return torch.cat(indices, 1), torch.cat(masses)


def as_sparse(indices: Tensor, masses: Tensor, shape: tuple[int, int, int]) -> Tensor:
    return _compat.unchecked_sparse(indices.cpu().long(), masses.cpu(), shape)


def merged(pieces: Iterable[Piece], shape: tuple[int, int, int]) -> Piece:
    """Merge short `pieces` into one, in which no pair occurs twice."""
    plan = as_sparse(*entries_of(pieces), shape).coalesce()
    problems, *pairs = plan.indices()
    counts = problems.bincount(minlength=shape[0]).tolist()
    fields = (field.split(counts) for field in (*pairs, plan.values()))
    return Piece._make(pad_sequence(list(parts), batch_first=True) for parts in fields)


class Mixture(Coupling):
    """A weighted sum of the kept plans of `parts`, each with its share (B,).

    A part may have more points than `shape` has. They come last, and are left out.
    """

    def __init__(self, shape: tuple[int, int, int], parts: Sequence[tuple[Tensor, Any]]) -> None:
        self.shape, self._terms = shape, parts

    def plan(self, kept: bool = False) -> Tensor:
        _, n, m = self.shape
        return add_up([scaled(s, part.plan(kept=True)[:, :n, :m]) for s, part in self._terms])

    def log_plan(self, kept: bool = False) -> Tensor:
        _, n, m = self.shape
        first, *others = (log_scaled(s, part.log_plan(True)[:, :n, :m]) for s, part in self._terms)
        return functools.reduce(torch.logaddexp, (term.to(first) for term in others), first)

    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        source, target = (1, 2) if transpose else (2, 1)

        def moved(part: Coupling) -> Tensor:
            padded = pad(values, (0, 0, 0, part.shape[source] - self.shape[source]))
            return part.apply(padded, transpose, kept=True)[:, : self.shape[target]]

        return add_up([scaled(share, moved(part)) for share, part in self._terms])

    def _within_shape(self, row: Tensor, column: Tensor, mass: Tensor) -> Piece:
        return Piece(row, column, mass * ((row < self.shape[1]) & (column < self.shape[2])))

    def pieces(self) -> Iterator[Piece]:
        for share, part in self._terms:
            for row, column, mass in part.pieces():
                yield self._within_shape(row, column, scaled(share, mass))

    def merged_pieces(self) -> Iterator[Piece]:
        if not self.gibbs_terms():
            yield merged(self.pieces(), self.shape)
            return
        # Entropic plans come in the same strips, so their masses can be added.
        shares, parts = zip(*self._terms, strict=True)
        for strips in zip(*(part.merged_pieces() for part in parts), strict=True):
            masses = [scaled(s, strip.mass) for s, strip in zip(shares, strips, strict=True)]
            yield self._within_shape(strips[0].row, strips[0].column, add_up(masses))

    def sparse_plan(self) -> Tensor:
        return as_sparse(*entries_of(self.pieces()), self.shape)

    def gibbs_terms(self) -> list[GibbsTerm]:
        return [
            term._replace(share=share * term.share)
            for share, part in self._terms
            for term in part.gibbs_terms()
        ]


def kept_part(
    shape: tuple[int, int, int], plan: LinearMap, total: Tensor | None = None
) -> LinearMap:
    """The part of `plan` that is under the cap and within `shape`, times `total` (B,)."""
    return Mixture(shape, [(torch.ones(shape[0], device=CPU) if total is None else total, plan)])


def add_up(terms: list[Tensor]) -> Tensor:
    """The sum, in the type and on the device of the first."""
    return sum((term.to(terms[0]) for term in terms[1:]), terms[0])


def _uniform(shape: tuple[int, ...], generator: torch.Generator | None, like: Tensor) -> Tensor:
    source = CPU if generator is None else generator.device
    levels = torch.rand(shape, generator=generator, dtype=widest_float(source), device=source)
    # Rounding to a narrower type must not give one.
    below_one = 1 - torch.finfo(like.dtype).eps
    return send(levels.to(like.dtype).clamp_(max=below_one), like.device)


def draw_pairs(
    pieces: Iterable[Piece], shape: tuple[int, int], generator: torch.Generator | None
) -> Tensor:
    """Draw rows and columns (2, B, n), in proportion to their mass.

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


def heaviest_columns(pieces: Iterable[Piece], shape: tuple[int, int, int]) -> Tensor:
    """For each row (B, N) the first column with its largest mass, or -1 if it has none.

    All the entries of a row must be in one piece, and no pair may be there twice.
    """
    (batch, n, m), columns = shape, None
    for row, column, mass in pieces:
        row = row.long().where(mass > 0, n)  # Entries without mass go to a spare row.
        most = mass.new_zeros(batch, n + 1).scatter_reduce(1, row, mass, "amax")
        candidates = column.long().where(mass == most.gather(1, row), m)
        columns = row.new_full((batch, n + 1), m) if columns is None else columns
        columns = columns.scatter_reduce(1, row, candidates, "amin")
    assert columns is not None
    return columns.where(columns < m, -1)[:, :n]

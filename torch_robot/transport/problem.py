"""The one form in which every solver receives its input."""

import enum
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robot._devices import CPU, move_together, no_autocast, send, widest_float

CostFunction = Callable[[Tensor, Tensor], Tensor]
Penalty = float | Tensor | tuple[float | Tensor, float | Tensor]
# The fields that can need a gradient.
TERMS = ("lam", "mass", "rho_x", "rho_y")
INPUTS = ("x", "y", "matrix", "a", "b", *TERMS)


class Kind(enum.Enum):
    """What decides how much mass moves. Stored results and exported programs hold the values.

    Weights are shares that sum to one, except in the last four kinds. In the unbalanced ones, each
    unit of unmoved mass costs lam.
    """

    CAPPED = "capped"  # Mass that would cost more than 2 * lam is rejected.
    PARTIAL = "partial"  # Exactly `mass` moves, and lam is infinite.
    FLOORED = "floored"  # As CAPPED, but at least `mass` moves.
    UNBALANCED = "unbalanced"
    UNBALANCED_PARTIAL = "unbalanced partial"
    UNBALANCED_FLOORED = "unbalanced floored"
    PENALISED = "penalised"  # KL penalties of rho_x and rho_y tie the marginals to any weights.


def kind_of(has_lam: bool, has_mass: bool, unbalanced: bool) -> Kind:
    if not has_mass:
        return Kind.UNBALANCED if unbalanced else Kind.CAPPED
    if has_lam:
        return Kind.UNBALANCED_FLOORED if unbalanced else Kind.FLOORED
    return Kind.UNBALANCED_PARTIAL if unbalanced else Kind.PARTIAL


def is_unbalanced(kind: Kind) -> bool:
    return kind in (Kind.UNBALANCED, Kind.UNBALANCED_PARTIAL, Kind.UNBALANCED_FLOORED)


def terms_of(kind: Kind) -> tuple[str, ...]:
    """The fields of a `Problem` that hold this kind's numbers, one for each problem of a batch."""
    if kind is Kind.PENALISED:
        return ("lam", "rho_x", "rho_y")
    if kind in (Kind.PARTIAL, Kind.UNBALANCED_PARTIAL):
        return ("mass",)
    if kind in (Kind.FLOORED, Kind.UNBALANCED_FLOORED):
        return ("lam", "mass")
    return ("lam",)


def _part(tensor: Tensor | None, axis: int, index: Tensor | slice) -> Tensor | None:
    if tensor is None:
        return None
    if isinstance(index, slice):
        return tensor[:, index] if axis == 1 else tensor[:, :, index]
    return tensor.index_select(axis, send(index, tensor.device))


def are_alike(first: float | Tensor | None, second: float | Tensor | None) -> bool:
    """Whether two terms are known to be equal without reading a tensor."""
    if isinstance(first, Tensor) or isinstance(second, Tensor):
        return first is second
    return first == second


def _count_with_mass(weights: Tensor | None, size: int) -> int:
    return size if weights is None else int(weights.count_nonzero(-1).max())


class Problem(NamedTuple):
    """A batch of transport problems. A tensor with a batch size of one is shared by all of them.

    The cost is `matrix` if there is one, else `function(x, y) ** p` if there is one, else the
    distance between the points in the given `norm`, to the power `p`.
    """

    shape: tuple[int, int, int]  # (B, N, M)
    lam: float | Tensor  # (B,)
    a: Tensor | None = None  # (B, N); None is uniform.
    b: Tensor | None = None  # (B, M)
    x: Tensor | None = None  # (B, N, D)
    y: Tensor | None = None  # (B, M, D)
    matrix: Tensor | None = None  # (B, N, M)
    function: CostFunction | None = None
    norm: int = 2
    p: float = 1.0
    # A callable must not see padding, so x and y have it replaced. These are the points as they
    # were given.
    given: tuple[Tensor, Tensor] | None = None
    mass: float | Tensor | None = None  # (B,)
    kind: Kind = Kind.CAPPED  # `dispatch` reduces the others to kinds that the solvers know.
    # The next two say how new points must be prepared, to be compared with y.
    cosine: bool = False  # The points have been put on a sphere.
    columns: list[Any] | None = None  # The names of the coordinates, if they came from a table.
    rho_x: float | Tensor | None = None  # (B,). Infinity fixes the marginal.
    rho_y: float | Tensor | None = None

    @property
    def points(self) -> tuple[Tensor, Tensor]:
        assert self.x is not None
        assert self.y is not None
        return self.x, self.y

    @property
    def like(self) -> Tensor:
        """A tensor with the device and the type of the results."""
        return self.points[0] if self.matrix is None else self.matrix

    @property
    def is_metric(self) -> bool:
        """Whether the cost is a power of a distance that the kernels compute themselves."""
        return self.matrix is None and self.function is None

    @property
    def dimension(self) -> int:
        """D, or zero if there are no points."""
        return 0 if self.x is None else self.x.shape[2]

    @property
    def shares_costs(self) -> bool:
        """Whether all problems of the batch have the same costs, before their caps."""
        return all(len(t) == 1 for t in (self.points if self.matrix is None else [self.matrix]))

    @property
    def is_sortable(self) -> bool:
        """Whether the order of the points in 1-D leads to the plan."""
        return self.p >= 1 and self.is_metric and self.dimension == 1

    @property
    def is_uncapped(self) -> bool:
        """Whether some problem of the batch has no cap. It reads a lam that is a tensor."""
        return (
            bool(self.lam.isinf().any()) if isinstance(self.lam, Tensor) else self.lam == math.inf
        )

    @property
    def has_fixed_mass(self) -> bool:
        """Whether `mass` is given in the place of lam, and not as a floor beside it."""
        return terms_of(self.kind) == ("mass",)

    @property
    def has_floor(self) -> bool:
        return terms_of(self.kind) == ("lam", "mass")

    @property
    def unbalanced(self) -> bool:
        return is_unbalanced(self.kind)

    @property
    def is_penalised(self) -> bool:
        return self.kind is Kind.PENALISED

    @property
    def has_any_totals(self) -> bool:
        """Whether the weights count as they are, and not as shares."""
        return self.unbalanced or self.is_penalised

    def with_terms(
        self, lam: float | Tensor | None, mass: float | Tensor | None = None
    ) -> "Problem":
        """The problem with this `lam`, `mass` or both, and the kind that goes with them."""
        kind = kind_of(lam is not None, mass is not None, self.unbalanced)
        return self._replace(lam=math.inf if lam is None else lam, mass=mass, kind=kind)

    def support(self) -> tuple[int, int]:
        """The most points with mass that a problem has, in x and in y."""
        return _count_with_mass(self.a, self.shape[1]), _count_with_mass(self.b, self.shape[2])

    def inputs(self) -> tuple[Tensor | None, ...]:
        """The tensors that can need a gradient, in the order of `INPUTS`."""
        lam = self.lam if isinstance(self.lam, Tensor) else None
        if self.kind is Kind.CAPPED:  # This is the commonest, and the test is the quickest.
            return self.x, self.y, self.matrix, self.a, self.b, lam, None, None, None
        others = [t if isinstance(t, Tensor) else None for t in (self.mass, self.rho_x, self.rho_y)]
        return self.x, self.y, self.matrix, self.a, self.b, lam, *others

    def named_inputs(self) -> dict[str, Tensor]:
        pairs = zip(INPUTS, self.inputs(), strict=True)
        return {name: tensor for name, tensor in pairs if tensor is not None}

    def with_inputs(self, tensors: Iterable[Tensor | None]) -> "Problem":
        """The problem with other `inputs`. A term that is a number stays."""
        x, y, matrix, a, b, *given = tensors
        pairs = zip(TERMS, given, strict=True)
        terms: dict[str, Any] = {name: term for name, term in pairs if term is not None}
        return self._replace(x=x, y=y, matrix=matrix, a=a, b=b, **terms)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Problem":
        """The problem with `change` applied to its `inputs`, which are its only tensor fields."""
        fields: list[Any] = [change(f) if isinstance(f, Tensor) else f for f in self]
        return Problem(*fields)

    def snapshot(self) -> "Problem":
        """A copy that later changes to the inputs do not reach."""
        return self.map(
            lambda tensor: (tensor.detach() if tensor.requires_grad else tensor).clone()
        )

    def converted(self, dtype: torch.dtype) -> "Problem":
        """Convert the costs to `dtype`. A callable still gets its points in their original type."""
        x, y, matrix = (None if t is None else t.to(dtype) for t in (self.x, self.y, self.matrix))
        converted = self._replace(x=x, y=y, matrix=matrix)
        function = self.function
        before = self.like.dtype
        if function is None or dtype == before:
            return converted
        return converted._replace(function=lambda x, y: function(x.to(before), y.to(before)))

    def select(self, start: int, stop: int) -> "Problem":
        """Problems `start:stop` of the batch."""
        if stop - start == self.shape[0]:
            return self
        part = self.map(lambda tensor: tensor[start:stop] if len(tensor) > 1 else tensor)
        return part._replace(shape=(stop - start, *self.shape[1:]))

    def restrict(self, rows: Tensor | slice, columns: Tensor | slice) -> "Problem":
        """The problem between some of the points; weights are not scaled back to one."""
        x, a = _part(self.x, 1, rows), _part(self.a, 1, rows)
        y, b = _part(self.y, 1, columns), _part(self.b, 1, columns)
        matrix = _part(_part(self.matrix, 1, rows), 2, columns)
        part = self._replace(x=x, y=y, matrix=matrix, a=a, b=b)
        n, m = [side.shape[1] for side in part.points] if matrix is None else matrix.shape[1:]
        return part._replace(shape=(self.shape[0], n, m))

    def transposed(self) -> "Problem":
        """The problem from y to x."""
        batch, n, m = self.shape
        swapped = self._replace(shape=(batch, m, n), x=self.y, y=self.x, a=self.b, b=self.a)
        if self.is_penalised:
            swapped = swapped._replace(rho_x=self.rho_y, rho_y=self.rho_x)
        if self.matrix is not None:
            return swapped._replace(matrix=self.matrix.mT)
        if (function := self.function) is not None:
            return swapped._replace(function=lambda y, x: function(x, y).mT)
        return swapped

    def weights(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Weights (B, N) and (B, M) that sum to one."""
        batch, n, m = self.shape
        device = self.like.device

        def normalised(given: Tensor | None, size: int) -> Tensor:
            if given is None:
                return torch.full((batch, size), 1 / size, dtype=dtype, device=device)
            given = given.detach().to(dtype)
            return (given / given.sum(-1, keepdim=True)).expand(batch, size)

        return normalised(self.a, n), normalised(self.b, m)

    def totals(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The mass (B,) of x and of y."""
        one = self.like.new_ones(self.shape[0], dtype=dtype)

        # The quotes are for torch 2.9, which cannot compile a union of types.
        def total(weights: "Tensor | None", size: int) -> Tensor:
            if self.has_any_totals and weights is not None:
                return one * weights.detach().sum(1, dtype=dtype)
            return one if size else torch.zeros_like(one)

        return total(self.a, self.shape[1]), total(self.b, self.shape[2])

    def required_share(self) -> Tensor:
        """`mass` as a share (B,) of the lighter side's total. It is zero if that side has none."""
        assert self.mass is not None
        if not (self.unbalanced or isinstance(self.mass, Tensor)):
            return torch.full(self.shape[:1], self.mass, dtype=torch.float64, device=CPU)
        lighter = torch.minimum(*self.totals(widest_float(self.like.device)))
        return (self.mass / lighter).detach().where(lighter > 0, 0)

    def masses(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Weights (B, N) and (B, M) as the entropic solver counts them."""
        if not self.is_penalised:
            return self.weights(dtype)
        (a, b), (of_x, of_y) = self.weights(dtype), self.totals(dtype)
        # Two fixed marginals need the same total to the last digit.
        of_y = of_y.where(torch.add(*self.softness(dtype)) > 0, of_x)
        return a * of_x[:, None], b * of_y[:, None]

    def softness(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """One over rho, (B,) for x and for y. It is zero for a fixed marginal."""
        one = self.like.new_ones(self.shape[0], dtype=dtype)
        if self.rho_x is None or self.rho_y is None:
            return 0 * one, 0 * one
        return (one / self.rho_x).detach().to(dtype), (one / self.rho_y).detach().to(dtype)

    def caps(self, dtype: torch.dtype) -> Tensor:
        """Twice lam, of shape (B,)."""
        if isinstance(self.lam, Tensor):
            return 2 * self.lam.detach().to(dtype).expand(self.shape[0])
        return self.like.new_full(self.shape[:1], 2, dtype=dtype) * self.lam


def on_cpu(problem: Problem) -> Problem:
    if problem.like.is_cpu:
        return problem
    moved = problem.with_inputs(move_together(problem.inputs(), CPU))
    function, device = problem.function, problem.like.device
    if function is None:
        return moved

    def on_its_device(x: Tensor, y: Tensor) -> Tensor:
        with no_autocast(device):
            return function(x.to(device), y.to(device)).cpu()

    return moved._replace(function=on_its_device)


def with_all_digits(problem: Problem) -> Problem:
    """Convert `problem` to double precision, on the CPU if its own device has no doubles."""
    wide = widest_float(problem.like.device) == torch.float64
    return (problem if wide else on_cpu(problem)).converted(torch.float64)

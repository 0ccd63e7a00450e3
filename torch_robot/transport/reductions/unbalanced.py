"""Weights of any totals, as capped transport with one more point on each side.

The lighter side's new point has the mass that it lacks, and is beyond the cap from everything. That
mass then costs the cap, which is lam a unit too much. Other rejected mass costs lam on either side.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robot._devices import send, widest_float
from torch_robot.transport.cost.curvature import Direction
from torch_robot.transport.coupling import LinearMap, kept_part, scaled
from torch_robot.transport.problem import CostFunction, Kind, Problem, with_all_digits
from torch_robot.transport.reductions.blend import Blend, Part
from torch_robot.transport.solution import Evaluation, Solution, Wanted

# A solver takes a problem, a start, and the least share of the mass that is on a real, lighter
# side.
Solve = Callable[[Problem, Tensor | None, float], Solution]


def _far_coordinate(problem: Problem) -> Tensor:
    """A first coordinate that is beyond the cap from every point with mass."""

    def farthest(points: Tensor, weights: Tensor | None) -> Tensor:
        first = points.detach()[..., 0]
        return (first if weights is None else first.where(weights > 0, 0)).max()

    x, y = problem.points
    end = torch.maximum(farthest(x, problem.a), farthest(y, problem.b))
    return end + end.abs() / 1024 + 2 * problem.caps(end.dtype).max() ** (1 / problem.p)


def _flagged(points: Tensor) -> Tensor:
    """Append a copy of the first of `points`, and one more coordinate that marks the copy."""
    return torch.cat([pad(points, (0, 1)), pad(points[:, :1].detach(), (0, 1), value=1)], 1)


def _blocked_if_flagged(function: CostFunction) -> CostFunction:
    def cost(x: Tensor, y: Tensor) -> Tensor:
        return function(x[:, :-1], y[:, :-1]).where(x[:, -1:] + y[:, -1] == 0, torch.inf)

    return cost


def _with_far_points(problem: Problem) -> Problem:
    if problem.is_metric:
        far = pad(_far_coordinate(problem).view(1, 1, 1), (0, problem.dimension - 1))
        x, y = (torch.cat([side, far.expand(len(side), 1, -1)], 1) for side in problem.points)
        return problem._replace(x=x, y=y)
    if problem.matrix is not None:
        problem = problem._replace(matrix=pad(problem.matrix, (0, 1, 0, 1), value=torch.inf))
    if problem.function is None:
        return problem
    (x, y), given = map(_flagged, problem.points), problem.given
    given = given and (_flagged(given[0]), _flagged(given[1]))
    return problem._replace(x=x, y=y, function=_blocked_if_flagged(problem.function), given=given)


def balanced(problem: Problem) -> tuple[Problem, Tensor]:
    """Make the balanced problem that stands in.

    Also returns the total (B,) that its weights are shares of.
    """
    (batch, n, m), widest = problem.shape, widest_float(problem.like.device)
    given = zip((problem.a, problem.b), problem.weights(widest), strict=True)
    a, b = (even if own is None else own.to(widest).expand(batch, -1) for own, even in given)
    of_x, of_y = (side.sum(1, keepdim=True) for side in (a, b))
    if problem.a is None and problem.b is None:
        of_y = of_x  # They are equal, whatever rounding says.
    total = torch.maximum(of_x, of_y)
    empty = total == 0
    a, b = (
        torch.cat([side, total - own + empty], 1) / (total + empty)
        for side, own in ((a, of_x), (b, of_y))
    )
    inner = _with_far_points(problem)._replace(shape=(batch, n + 1, m + 1), a=a, b=b)
    return inner._replace(kind=Kind.CAPPED), total[:, 0]


class Scale(NamedTuple):
    """How the balanced problem relates to the given one. Figures are doubles (B,) on the CPU."""

    total: Tensor  # The mass that its weights are shares of.
    surplus: Tensor  # By how much x is heavier than y.
    lam: Tensor
    weights: tuple[Tensor, Tensor]
    widened: bool  # Whether it needed double precision to hold the far point.


def solve_unbalanced(problem: Problem, start: Tensor | None, solve: Solve) -> "Unbalanced":
    widened = problem.is_metric and not _far_coordinate(problem).isfinite()
    with torch.no_grad():
        inner, total = balanced(with_all_digits(problem) if widened else problem)
    if inner.is_metric and not inner.points[0][0, -1, 0].isfinite():
        raise ValueError("With unbalanced=True, (2 * lam) ** (1 / p) overflows. Lower lam.")
    a, b = inner.weights(total.dtype)
    figures = torch.stack([total, total * (b[:, -1] - a[:, -1]), inner.caps(total.dtype) / 2])
    total, surplus, lam = figures.cpu().double()
    if start is not None:
        start = torch.cat([start.cpu().double(), lam[:, None]], 1)
    lighter = 1 - surplus.abs() / total
    solution = solve(inner, start, lighter.where(lighter > 0, 1).min().item())
    return Unbalanced(problem.shape, solution, Scale(total, surplus, lam, (a, b), widened))


def _highest(potential: Tensor, weights: Tensor, eps: Tensor | None) -> Tensor:
    """The maximum (B,) of `potential` over the points with mass, or its soft form at `eps`."""
    logs = send(weights, potential.device).to(potential.dtype).log()
    potential = potential.where(logs > -torch.inf, -torch.inf)
    if eps is None:
        return potential.amax(1)
    eps = eps.to(potential)
    return eps * (logs + potential / eps[:, None]).logsumexp(1)


class Unbalanced(Blend):
    """The solution for any totals.

    Its potentials are the gradients in the weights, and exact ones are at most lam.
    """

    def __init__(self, shape: tuple[int, int, int], inner: Solution, scale: Scale) -> None:
        super().__init__(shape, [Part(scale.total, inner)])
        self._inner = inner
        self._total, self._surplus, self._lam, self._weights, self._widened = scale

    def _stand_in(self, problem: Problem) -> tuple[Problem, Tensor]:
        return balanced(with_all_digits(problem) if self._widened else problem)

    def _as_gradients(self, f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        """The real points' potentials, shifted so that they are the gradients in the weights.

        Balanced potentials are free up to a shift, f + c and g - c. On the heavier side some mass
        stays put and costs lam, so that side's highest potential must be lam. With equal totals the
        value has a kink, and the shift is the mean of those that the two sides ask for.

        For example, with lam = 3, f = [0, 1], g = [2] and x heavier, c = 3 - 1 = 2. The gradients
        are [2, 3] and [0].
        """
        f, g, (a, b) = f[:, :-1], g[:, :-1], self._weights
        lam, heavier = send(torch.stack([self._lam, self._surplus.sign()]).to(f.dtype), f.device)
        for_x = lam - _highest(f, a[:, :-1], self.eps)
        for_y = _highest(g, b[:, :-1], self.eps) - lam
        shift = torch.where(
            heavier > 0, for_x, torch.where(heavier < 0, for_y, (for_x + for_y) / 2)
        )
        shift, lam = shift.nan_to_num(0, 0, 0)[:, None], lam[:, None]
        f, g = f + shift, g - shift
        return (f.minimum(lam), g.minimum(lam)) if self.eps is None else (f, g)

    def _less_surplus(self, values: Tensor, price: Tensor | float) -> Tensor:
        overpaid = (price * self._surplus.abs()).to(values.dtype)
        return scaled(self._total, values) - send(overpaid, values.device)

    def evaluate(self, wanted: Wanted) -> Evaluation:
        priced = wanted.a or wanted.b
        found = self._inner.evaluate(wanted._replace(a=priced, b=priced))
        f, g = (
            (None, None)
            if found.a is None or found.b is None
            else self._as_gradients(found.a, found.b)
        )
        x, y, matrix = (t if t is None else scaled(self._total, t[:, :-1]) for t in found[1:4])
        return Evaluation(
            self._less_surplus(found.value, self._lam),
            x,
            y,
            None if matrix is None else matrix[..., :-1],
            f if wanted.a else None,
            g if wanted.b else None,
            None if found.lam is None else self._less_surplus(found.lam, 1.0),
        )

    def kept(self, cap: Tensor) -> tuple[Tensor, Tensor]:
        cost, mass = self._inner.kept(cap)
        return self._total * cost, self._total * mass

    def callable_cost(self, problem: Problem) -> Tensor:
        return super().callable_cost(self._stand_in(problem)[0])

    def following(self, problem: Problem) -> LinearMap:
        if self.solver == "exact":
            return self.coupling()
        inner, total = self._stand_in(problem)
        return kept_part(self._shape, self._inner.following(inner), total.cpu())

    def hessian_product(self, problem: Problem, direction: Direction) -> Direction:
        x, y, matrix, lam = direction
        x, y = (None if moves is None else pad(moves, (0, 0, 0, 1)) for moves in (x, y))
        padded = Direction(x, y, None if matrix is None else pad(matrix, (0, 1, 0, 1)), lam)
        found = self._inner.hessian_product(self._stand_in(problem)[0], padded)
        x, y, matrix = (None if change is None else change[:, :-1] for change in found[:3])
        trimmed = x, y, None if matrix is None else matrix[..., :-1], found.lam
        return Direction._make(None if t is None else scaled(self._total, t) for t in trimmed)

    def all_rejected(self) -> bool:
        if not self._inner.all_rejected():
            return False
        # A side without mass has nothing to move, whatever lam is.
        both_have_mass = self._surplus.abs() < self._total
        return bool((both_have_mass & (self.kept(2 * self._lam)[1] <= 1e-6 * self._total)).any())

    def rejected_share(self) -> Tensor:
        # The inner problem also rejects the surplus, which is no part of the lighter side.
        kept, lighter = 1 - self._inner.rejected_share(), self._total - self._surplus.abs()
        missing = 1 - scaled((self._total / lighter).where(lighter > 0, 0), kept)
        return scaled((lighter > 0).double(), missing).clamp(0, 1)

    def potentials(self) -> tuple[Tensor, Tensor]:
        return self._as_gradients(*self._inner.potentials())

    def rejected(self) -> tuple[Tensor, Tensor]:
        x, y = self._inner.rejected()
        return x[:, :-1], y[:, :-1]

    def bracket(self) -> tuple[Tensor, Tensor]:
        lower, upper = (self._less_surplus(end, self._lam) for end in self._inner.bracket())
        return lower, upper

"""Weights of any totals, as capped transport with one more point on each side.

The lighter side's new point has the mass that it lacks, and is beyond the cap from everything. That
mass then costs the cap, which is lam a unit too much. Other rejected mass costs lam on either side.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robot._devices import send, widest_float
from torch_robot.transport.blend import Blend, Part, scaled
from torch_robot.transport.problem import CostFunction, Problem, with_all_digits
from torch_robot.transport.solution import Coupling, Evaluation, Solution, Wanted

Solve = Callable[[Problem, Tensor | None], Solution]


def _far_coordinate(problem: Problem) -> Tensor:
    """A first coordinate that is beyond the cap from every point with mass."""
    ends = [
        points.detach()[..., 0]
        if weights is None
        else points.detach()[..., 0].where(weights > 0, 0)
        for points, weights in zip(problem.points, (problem.a, problem.b), strict=True)
    ]
    end = torch.maximum(ends[0].max(), ends[1].max())
    return end + end.abs() / 1024 + 2 * problem.caps(end.dtype).max() ** (1 / problem.p)


def _flagged(points: Tensor) -> Tensor:
    """`points` and a copy of the first, with one more coordinate that tells the copy."""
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


def _balanced(problem: Problem) -> tuple[Problem, Tensor]:
    """The problem that stands in, and the total (B,) that its weights are shares of."""
    (batch, n, m), widest = problem.shape, widest_float(problem.like.device)
    given = zip((problem.a, problem.b), problem.weights(widest), strict=True)
    a, b = (even if own is None else own.to(widest).expand(batch, -1) for own, even in given)
    of_x, of_y = (side.sum(1, keepdim=True) for side in (a, b))
    if problem.a is None and problem.b is None:
        of_y = of_x  # Whatever rounding says.
    total = torch.maximum(of_x, of_y)
    empty = total == 0
    a, b = (
        torch.cat([side, total - own + empty], 1) / (total + empty)
        for side, own in ((a, of_x), (b, of_y))
    )
    inner = _with_far_points(problem)._replace(shape=(batch, n + 1, m + 1), a=a, b=b)
    return inner._replace(unbalanced=False), total[:, 0]


class _Trimmed(Coupling):
    """The kept plan of the problem that stands in, scaled back and without the new points."""

    def __init__(self, inner: Coupling, total: Tensor) -> None:
        self._inner, self._total = inner, total

    def plan(self, kept: bool = False) -> Tensor:
        return scaled(self._total, self._inner.plan(kept=True)[:, :-1, :-1])

    def apply(self, values: Tensor, transpose: bool, kept: bool) -> Tensor:
        moved = self._inner.apply(pad(values, (0, 0, 0, 1)), transpose, kept=True)
        return scaled(self._total, moved[:, :-1])


class Unbalanced(_Trimmed, Blend):
    """Its potentials are the gradients in the weights. Exact ones are at most lam."""

    _inner: Solution

    def __init__(self, problem: Problem, start: Tensor | None, solve: Solve) -> None:
        self._widened = problem.is_metric and not _far_coordinate(problem).isfinite()
        with torch.no_grad():
            inner, total = self._stand_in(problem)
        if inner.is_metric and not inner.points[0][0, -1, 0].isfinite():
            raise ValueError("With unbalanced=True, (2 * lam) ** (1 / p) overflows. Lower lam.")
        self._weights = inner.weights(total.dtype)
        lacks = self._weights[1][:, -1] - self._weights[0][:, -1]
        figures = torch.stack([total, total * lacks, inner.caps(total.dtype) / 2])
        # The surplus is that of x over y.
        total, self._surplus, self._lam = figures.cpu().double()
        if start is not None:
            start = torch.cat([start.cpu().double(), self._lam[:, None]], 1)
        _Trimmed.__init__(self, solve(inner, start), total)
        Blend.__init__(self, problem.shape, [Part(total, self._inner)])

    def _stand_in(self, problem: Problem) -> tuple[Problem, Tensor]:
        return _balanced(with_all_digits(problem) if self._widened else problem)

    def _levelled(self, f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        """Real points' potentials, with the constant that gives the heavier side's best lam."""
        tops = []
        for potential, weights in zip((f, g), self._weights, strict=True):
            logs = send(weights[:, :-1], f.device).to(f.dtype).log()
            own = potential[:, :-1].where(logs > -torch.inf, -torch.inf)
            eps = None if self.eps is None else self.eps.to(f)[:, None]
            tops.append(own.amax(1) if eps is None else eps[:, 0] * (logs + own / eps).logsumexp(1))
        lam, side = send(torch.stack([self._lam, self._surplus.sign()]).to(f.dtype), f.device)
        # Equal totals are a kink of the value, unless mass is rejected. Then both agree.
        by_x, by_y = lam - tops[0], tops[1] - lam
        shift = torch.where(side > 0, by_x, torch.where(side < 0, by_y, (by_x + by_y) / 2))
        shift, lam = shift.nan_to_num(0, 0, 0)[:, None], lam[:, None]
        f, g = f[:, :-1] + shift, g[:, :-1] - shift
        return (f.minimum(lam), g.minimum(lam)) if self.eps is None else (f, g)

    def _less_surplus(self, values: Tensor, price: Tensor | float) -> Tensor:
        overpaid = (price * self._surplus.abs()).to(values.dtype)
        return scaled(self._total, values) - send(overpaid, values.device)

    def evaluate(self, wanted: Wanted) -> Evaluation:
        priced = wanted.a or wanted.b
        found = self._inner.evaluate(wanted._replace(a=priced, b=priced))
        f, g = (
            (None, None) if found.a is None or found.b is None else self._levelled(found.a, found.b)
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

    def following(self, problem: Problem) -> Coupling:
        if self.solver == "exact":
            return self
        inner, total = self._stand_in(problem)
        return _Trimmed(self._inner.following(inner), total.cpu())

    def all_rejected(self) -> bool:
        if not self._inner.all_rejected():
            return False
        # A side without mass has nothing to move, whatever lam is.
        both_have_mass = self._surplus.abs() < self._total
        return bool((both_have_mass & (self.kept(2 * self._lam)[1] <= 1e-6 * self._total)).any())

    def potentials(self) -> tuple[Tensor, Tensor]:
        return self._levelled(*self._inner.potentials())

    def rejected(self) -> tuple[Tensor, Tensor]:
        x, y = self._inner.rejected()
        return x[:, :-1], y[:, :-1]

    def bracket(self) -> tuple[Tensor, Tensor]:
        lower, upper = (self._less_surplus(end, self._lam) for end in self._inner.bracket())
        return lower, upper

"""A cap with a floor on the mass that moves.

The objective is the cost of the moved mass plus lam for each unit that stays on either side, and at
least `mass` must move. That objective is convex in the moved mass. So if the capped solution moves
enough, the floor is idle and that solution is the answer. Otherwise exactly `mass` moves, and the
answer is the partial solution plus the price of what stays.
"""

import functools
import operator
from collections.abc import Callable

import torch
from torch import Tensor

from torch_robot._devices import CPU, move_together, send, widest_float
from torch_robot.transport.cost.curvature import Direction
from torch_robot.transport.coupling import LinearMap, kept_part
from torch_robot.transport.problem import Problem
from torch_robot.transport.reductions.blend import Blend, Part, weighted_sum
from torch_robot.transport.solution import Evaluation, Solution, Wanted

# A shortfall of this share is taken for the rounding of a mass or of weights in single precision.
_ROUNDING = 2.0**-22


def _without_floor(problem: Problem) -> Problem:
    return problem.with_terms(problem.lam)


def _only_mass(problem: Problem) -> Problem:
    return problem.with_terms(None, problem.mass)


class Floored(Blend):
    """The solution under a floor.

    Each problem takes the capped solution, or the partial one if the capped one moves too little.

    `solve` solves a problem that has no floor. `prove` brackets the exact value of one that has,
    which an entropic plan cannot do. `explain` raises if the mass is out of range.

    The figures that are kept here are doubles (B,) on the CPU.
    """

    lam: Tensor

    def __init__(
        self,
        problem: Problem,
        solve: Callable[[Problem], Solution],
        prove: Callable[[Problem], tuple[Tensor, Tensor]],
        explain: Callable[[Problem], None] | None,
    ) -> None:
        self._capped = solve(_without_floor(problem))
        self._capped_share, self._required, self._given_lam, of_x, of_y = self._figures(problem)
        if explain is not None and not ((self._required > 0) & (self._required <= 1)).all():
            explain(problem)
        self._required = self._required.nan_to_num().clamp(0, 1)
        self._unmoved = of_x + of_y - 2 * self._required * of_x.minimum(of_y)
        self._active = self._capped_share - (1 - self._required) > _ROUNDING
        parts, self.lam = [Part((~self._active).double(), self._capped)], self._given_lam
        if self._active.any():
            partial = solve(_only_mass(self._with_mass_to_move(problem)))
            assert partial.lam is not None
            parts = [*parts, Part(self._active.double(), partial)][int(self._active.all()) :]
            self.lam = partial.lam.maximum(self.lam).where(self._active, self.lam)
            self._partial_lam = partial.lam
        super().__init__(problem.shape, parts)
        self.mass_decides = bool(self._active.any())
        self.bracket_takes_a_solve = self.solver != "exact"
        if self.solver != "exact":
            self.eps = weighted_sum(parts, operator.attrgetter("eps"))
            self._prove = functools.partial(prove, problem.snapshot())

    def _figures(self, problem: Problem) -> list[Tensor]:
        """The rejected and the required share, lam and the two totals, read in one copy."""
        totals = problem.totals(widest_float(problem.like.device)) if problem.unbalanced else (1, 1)
        figures = [self._capped.rejected_share(), problem.required_share(), problem.lam, *totals]
        moved = move_together([f if isinstance(f, Tensor) else None for f in figures], CPU)
        ones = torch.ones(problem.shape[0], dtype=torch.float64, device=CPU)
        pairs = zip(figures, moved, strict=True)
        return [ones * (number if tensor is None else tensor.detach()) for number, tensor in pairs]

    def _with_mass_to_move(self, problem: Problem) -> Problem:
        """Replace each problem that has an empty side by a copy of one whose floor is active.

        The batch can then be solved in one call.
        """
        if self._required.all():
            return problem
        own = torch.arange(problem.shape[0], device=CPU)
        index = send(own.where(self._required > 0, own[self._active][0]), problem.like.device)
        return problem.map(lambda tensor: tensor[index] if len(tensor) > 1 else tensor)

    def _if_active(self, figure: Tensor) -> Tensor:
        return figure.where(self._active, 0)

    def _plus(self, values: Tensor, figure: Tensor) -> Tensor:
        """Add `figure` to `values` (B, ...) in the problems whose floor is active."""
        added = send(self._if_active(figure).to(values.dtype), values.device)
        return values + added.view(-1, *[1] * (values.ndim - 1))

    def evaluate(self, wanted: Wanted) -> Evaluation:
        of_mass = self._if_active(2 * (self.lam - self._given_lam)) if wanted.mass else None
        wanted = wanted._replace(mass=False)
        if not self._active.any():
            return self._capped.evaluate(wanted)._replace(mass=of_mass)
        found = {solution: solution.evaluate(wanted) for _, solution in self._parts}
        partial = self._parts[-1].solution
        found[partial] = found[partial]._replace(lam=torch.zeros_like(self.lam))

        def blended(name: str, added: Tensor | None = None) -> Tensor | None:
            if not getattr(wanted, name, True):
                return None
            values = weighted_sum(self._parts, lambda solution: getattr(found[solution], name))
            return values if added is None else self._plus(values, added)

        value = blended("value", self._given_lam * self._unmoved)
        assert value is not None
        x, y, matrix = map(blended, ("x", "y", "matrix"))
        a, b = blended("a", self._given_lam), blended("b", self._given_lam)
        return Evaluation(value, x, y, matrix, a, b, blended("lam", self._unmoved), of_mass)

    def hessian_product(self, problem: Problem, direction: Direction) -> Direction:
        if not self._active.any():
            return self._capped.hessian_product(_without_floor(problem), direction)
        return super().hessian_product(problem, direction)

    def callable_cost(self, problem: Problem) -> Tensor:
        return super().callable_cost(_without_floor(problem))

    def all_rejected(self) -> bool:
        return False

    def rejected_share(self) -> Tensor:
        return (1 - self._required).where(self._active, self._capped_share)

    def _by_side(self, field: Callable[[Solution], tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        found = {solution: field(solution) for _, solution in self._parts}
        widest = {s: [t.to(widest_float(t.device)) for t in sides] for s, sides in found.items()}
        x = weighted_sum(self._parts, lambda solution: widest[solution][0])
        return x, weighted_sum(self._parts, lambda solution: widest[solution][1])

    def potentials(self) -> tuple[Tensor, Tensor]:
        return self._by_side(lambda solution: solution.potentials())

    def rejected(self) -> tuple[Tensor, Tensor]:
        return self._by_side(lambda solution: solution.rejected())

    def bracket(self) -> tuple[Tensor, Tensor]:
        if self.solver != "exact":
            return self._prove()
        ends = self._by_side(lambda solution: solution.bracket())
        lower, upper = (self._plus(end, self._given_lam * self._unmoved) for end in ends)
        if not self._active.any():
            return lower, upper
        # A capped solve that stopped at a gap can move too little although its optimum does not.
        # The partial solution then has a lower lam, and its bound does not cover larger masses.
        covered = (~self._active | (self._partial_lam >= self._given_lam)).to(lower.device)
        return lower.where(covered, self._capped.bracket()[0].to(lower).minimum(upper)), upper

    def following(self, problem: Problem) -> LinearMap:
        if self._active.any():
            return super().following(problem)
        return kept_part(self._shape, self._capped.following(_without_floor(problem)))

"""The solution of a problem with a given mass: the kept plans of capped problems, blended."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from torch_robot.transport.coupling import scaled
from torch_robot.transport.problem import Problem
from torch_robot.transport.reductions.blend import Blend, Part, weighted_sum
from torch_robot.transport.solution import Evaluation, Wanted


class Partial(Blend):
    """A blend of the plans of `parts`. Those in `priced` give each problem its potentials.

    The `bracket` is (2, B), or a function that finds it when it is wanted.
    """

    lam: Tensor
    mass_decides = True

    def __init__(
        self,
        problem: Problem,
        parts: list[Part],
        priced: list[Part],
        lam: Tensor,
        value: Tensor,
        bracket: Tensor | Callable[[], tuple[Tensor, Tensor]],
    ) -> None:
        super().__init__(problem.shape, parts)
        self._priced, self.lam, self._value, self._bracket = priced, lam, value, bracket
        self.bracket_takes_a_solve = not isinstance(bracket, Tensor)
        self._has_mass = [side > 0 for side in problem.weights(torch.float32)]
        self._rejected_share = (1 - problem.required_share()).clamp(min=0)

    def at_points(self, problem: Problem) -> "Partial | None":
        moved = {}
        for solution in {part.solution for part in self._parts + self._priced}:
            if (found := solution.at_points(problem)) is None:
                return None
            moved[solution] = found
        blend = copy.copy(self)
        blend._parts = [Part(share, moved[solution]) for share, solution in self._parts]
        blend._priced = [Part(share, moved[solution]) for share, solution in self._priced]
        return blend

    def evaluate(self, wanted: Wanted) -> Evaluation:
        of_mass = 2 * self.lam if wanted.mass else None
        wanted = wanted._replace(lam=False, mass=False)
        involved = {part.solution for part in self._parts + self._priced if any(wanted)}
        found = {solution: solution.evaluate(wanted) for solution in involved}

        def blended(name: str, parts: list[Part]) -> Tensor | None:
            if not getattr(wanted, name):
                return None
            return weighted_sum(parts, lambda solution: getattr(found[solution], name))

        x, y, matrix = (blended(name, self._parts) for name in ("x", "y", "matrix"))
        # Unmoved mass is free here, where under the cap it costs lam.
        a, b = (
            None if potential is None else potential - scaled(self.lam, torch.ones_like(potential))
            for potential in (blended("a", self._priced), blended("b", self._priced))
        )
        return Evaluation(self._value.clone(), x, y, matrix, a, b, mass=of_mass)

    def all_rejected(self) -> bool:
        return False

    def rejected_share(self) -> Tensor:
        return self._rejected_share

    def potentials(self) -> tuple[Tensor, Tensor]:
        found = {solution: solution.potentials() for _, solution in self._priced}
        f = weighted_sum(self._priced, lambda solution: found[solution][0])
        return f, weighted_sum(self._priced, lambda solution: found[solution][1])

    def rejected(self) -> tuple[Tensor, Tensor]:
        found = {solution: solution.rejected() for _, solution in self._parts}
        x = 1 - weighted_sum(self._parts, lambda solution: 1 - found[solution][0])
        y = 1 - weighted_sum(self._parts, lambda solution: 1 - found[solution][1])
        return x * self._has_mass[0].to(x.device), y * self._has_mass[1].to(y.device)

    def bracket(self) -> tuple[Tensor, Tensor]:
        lower, upper = (
            self._bracket.clone() if isinstance(self._bracket, Tensor) else self._bracket()
        )
        return lower, upper

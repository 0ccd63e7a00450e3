"""The result that users see."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torch_robot import _checks, _compat, _copies, _memory, _repr
from torch_robot._devices import CPU, send
from torch_robot.transport import dispatch, stored
from torch_robot.transport.checks.arguments import as_tensor
from torch_robot.transport.cost.rounded_cap import with_rounded_cap
from torch_robot.transport.coupling import LinearMap, draw_pairs, heaviest_columns
from torch_robot.transport.critic import Critic
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Outcome, Solution
from torch_robot.transport.stored.form import Unsolved

_INDEX_BYTES = 48  # For each entry of a sparse tensor: three indices, and a copy to sort them.


def _marks(problem: Problem, solved: Outcome | Unsolved) -> dict[str, _copies.Mark]:
    """A mark for each input that a method may read again later, to tell whether it has changed."""
    inputs = problem.named_inputs()
    if isinstance(solved, Outcome):
        if solved.solver == "exact":
            inputs.pop("matrix", None)
    elif _compat.is_transformed() or _compat.is_exporting() or torch.jit.is_tracing():
        return {}  # No result outlives these.
    return {name: _copies.mark(tensor) for name, tensor in inputs.items()}


class Transport:
    """A solved transport problem, as `solve` and `solve_cost` return it.

    Shapes are given for one problem, and gain a leading axis B for a batch. Only `value` is
    differentiable in the inputs, unless a method is given `differentiable=True`. The other fields
    are computed when they are first read. With `mass` or `unbalanced`, rejected mass stays where it
    is, and is in no plan.

    A result can be pickled or saved, and opens with `torch.load(path, weights_only=True)`.

    Example:
        >>> from torch_robot import solve
        >>> t = solve([0.0, 90.0], [1.0, 2.0], lam=3)
        >>> t.value.item(), t.rejected_x.tolist(), t.plan(kept=True).tolist()
        (3.5, [0.0, 1.0], [[0.5, 0.0], [0.0, 0.0]])
    """

    def __init__(
        self,
        value: Tensor,
        solved: Outcome | Unsolved,
        fields_of_problem: tuple[Any, ...],
        batched: bool,
        rejected_share: Tensor | None = None,
    ) -> None:
        # Torch 2.11 cannot return an object from compiled code if it was made from a named tuple.
        problem = Problem(*fields_of_problem)
        self._value, self._solved, self._batched = value, solved, batched
        self._shape, lam = problem.shape, problem.lam if problem.mass is None else None
        self._lam = lam.detach().clone() if isinstance(lam, Tensor) else lam
        self._rejected_share = rejected_share
        self._inputs = problem if isinstance(solved, Outcome) else None
        self._marks = _marks(problem, solved)

    def __getstate__(self) -> dict[str, Any]:
        own = self._value, self._solution, self._shape, self._batched, self._lam
        changed = self._changed(self._inputs)
        return stored.stored_form(stored.Contents(*own, self._inputs, changed))

    def __setstate__(self, state: dict[str, Any]) -> None:
        read = stored.from_stored_form if "version" in state else stored.from_earlier_form
        contents = read(state)
        self._value, self._solved, self._shape, self._batched, self._lam, inputs, changed = contents
        self._inputs, self._rejected_share, self._marks = inputs, None, {}
        if inputs is not None:  # A tensor's count of changes starts again when it is loaded.
            self._marks = _marks(inputs, self._solved) | dict.fromkeys(changed, _copies.CHANGED)

    def __copy__(self) -> "Transport":
        """A shallow copy keeps the graph, which the stored form has not."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def _changed(self, problem: Problem | None) -> set[str]:
        """The names of the inputs of `problem` that were changed in place after the solve."""
        inputs = {} if problem is None else problem.named_inputs()
        marked = inputs.keys() & self._marks.keys()
        return {name for name in marked if _copies.has_changed(inputs[name], self._marks[name])}

    @property
    def _solution(self) -> Outcome:
        # The operator returns only what autograd needs, so other fields take a second solve.
        if not isinstance(self._solved, Outcome):
            if _compat.is_transformed():
                raise RuntimeError("Inside vmap and torch.func only a Transport's value is known.")
            # Compiled code may be the caller, and must not try to trace the solver.
            solution: Solution = torch.compiler.disable(self._solve_again)(*self._solved)
            self._solved = solution
        return self._solved

    def _solve_again(self, fields: tuple[Any, ...], options: tuple[Any, ...]) -> Solution:
        if self._changed(problem := Problem(*fields)):
            raise RuntimeError(
                "An input has been changed in place since this solve. Under torch.compile, every "
                "field but value takes a second solve, which would now be of other data. Read the "
                "field before the change, or solve again."
            )
        solution, self._inputs = dispatch.solve(problem, Options(*options)), problem
        return solution

    def _present(self, tensor: Tensor) -> Tensor:
        value = self._value
        if tensor.dtype != value.dtype:
            tensor = tensor.to(value.dtype)
        if not (tensor.is_cpu and value.is_cpu):
            tensor = tensor.to(value.device) if tensor.is_sparse else send(tensor, value.device)
        return tensor if self._batched else tensor[0]

    @property
    def value(self) -> Tensor:
        """The cost of the plan, or from Sinkhorn the entropic distance. Shape: ()."""
        return self._value

    @property
    def solver(self) -> str:
        """`"exact"` or `"sinkhorn"`."""
        return self._solution.solver

    @property
    def backend(self) -> str:
        """The back end that ran."""
        return self._solution.backend

    @property
    def method(self) -> str:
        """What ran: `"line"`, `"assignment"`, `"simplex"`, `"shortlist"` or `"sinkhorn"`.

        The exact solver that stays on a GPU is `"auction"`.

        If the problems of a padded batch took different ones, they are joined by `" and "`.
        """
        return self._solution.method

    def _per_problem(self, values: Tensor) -> float | Tensor:
        return self._present(values.expand(self._shape[0])) if self._batched else values.item()

    @property
    def eps(self) -> float | Tensor | None:
        """Sinkhorn's temperature: a number, or (B,) for a batch. None if the solve was exact."""
        eps = self._solution.eps
        return None if eps is None else self._per_problem(eps)

    @property
    def lam(self) -> float | Tensor:
        """Half the cap: a number, or (B,) for a batch that was given a tensor or a `mass`.

        With a `mass` it is a `lam` at which this plan is the kept part of an optimal one. So it is
        the given `lam` while a floor is idle, and larger otherwise.
        """
        lam = self._solution.lam if self._lam is None else self._lam
        assert lam is not None
        return self._per_problem(lam) if isinstance(lam, Tensor) else lam

    @property
    def iterations(self) -> int:
        """What `max_iter` counts, for the problem that took most. For the auction, its steps."""
        return self._solution.iterations()

    @property
    def converged(self) -> bool:
        """Whether every problem of the batch met the tolerance."""
        return self._solution.converged

    @cached_property
    def potentials(self) -> tuple[Tensor, Tensor]:
        """The dual variables f (N,) and g (M,). If exact, f[i] + g[j] <= the capped cost."""
        f, g = self._solution.potentials()
        return self._present(f), self._present(g)

    @cached_property
    def _rejected(self) -> list[Tensor]:
        return [self._present(side).clamp(0, 1) for side in self._solution.rejected()]

    @property
    def rejected_x(self) -> Tensor:
        """The share of each point's weight, 0 to 1, that is not kept. Shape: (N,).

        That is what moves at the cap, and with `mass`, `unbalanced` or `rho` what does not move.
        """
        return self._rejected[0]

    @property
    def rejected_y(self) -> Tensor:
        """The same for the points of y. Shape: (M,)."""
        return self._rejected[1]

    @cached_property
    def _bracket(self) -> list[Tensor]:
        return [self._present(end) for end in self._solution.bracket()]

    @property
    def lower(self) -> Tensor:
        """A lower bound on the exact distance, converged or not, up to rounding. Shape: ()."""
        return self._bracket[0]

    @property
    def upper(self) -> Tensor:
        """An upper bound on the exact distance, converged or not, up to rounding. Shape: ()."""
        return self._bracket[1]

    def _coupling(self, differentiable: bool) -> LinearMap:
        solution = self._solution
        if not _checks.flag("differentiable", differentiable) or solution.solver == "exact":
            return solution.coupling()
        if self._inputs is None:  # A stored result with no points on one side.
            return solution.coupling()
        if self._changed(self._inputs):
            raise RuntimeError(
                "An input has been changed in place since this solve, so differentiable=True would "
                "give wrong gradients. Solve again."
            )
        return solution.following(with_rounded_cap(self._inputs))

    def _check_room_for_plan(self, beside_each: int = 0) -> None:
        # An exact plan is filled in double precision, and an entropic one is joined from strips.
        (batch, n, m), width = self._shape, self._value.element_size()
        size = (
            batch * n * m * (beside_each + (8 + width % 8 if self.solver == "exact" else 2 * width))
        )
        device = CPU if self.solver == "exact" else self._value.device
        if not _memory.fits(size, device):
            others = "apply_plan, assignment or sample_pairs"
            others = f"sparse_plan, {others}" if self.solver == "exact" else others
            what = f"A dense plan of {f'{batch:,} x ' if batch > 1 else ''}{n:,} x {m:,}"
            raise _memory.refusal(what, size, f"Use {others}, which need no matrix.", device)

    def plan(self, *, kept: bool = False, differentiable: bool = False) -> Tensor:
        """The mass that moves between each pair of points, as a tensor (N, M).

        Args:
            kept: Leave out the rejected mass. Default: False.
            differentiable: Pass gradients to the costs, the points, the weights and `lam`, by
                implicit differentiation. Default: False.

        Raises:
            ValueError: If an exact plan is asked to be differentiable.
            MemoryError: If the plan would not fit in memory.
        """
        if differentiable and self.solver == "exact":
            raise ValueError(
                "differentiable=True needs an entropic plan, since small changes of the costs "
                "leave an exact one as it is. Solve with solver='sinkhorn'."
            )
        self._check_room_for_plan()
        kept = _checks.flag("kept", kept)
        if _checks.flag("differentiable", differentiable):
            return self._present(self._coupling(differentiable).plan(kept))
        return self._present(self._solution.dense_plan(kept))

    def log_plan(self, *, kept: bool = False, differentiable: bool = False) -> Tensor:
        """The logarithm of an entropic plan, as a tensor (N, M).

        It is computed in the log domain, so it is finite wherever the plan has mass, even if that
        mass is too small for a float. Pairs without mass, such as padding, have `-inf`.

        Args:
            kept: Leave out the rejected mass. Default: False.
            differentiable: Pass gradients on, as `plan` does. Default: False.

        Raises:
            ValueError: If the solve was exact.
        """
        if self.solver == "exact":
            raise ValueError(
                "log_plan needs an entropic plan, since an exact one is zero for nearly all pairs. "
                "Solve with solver='sinkhorn'."
            )
        self._check_room_for_plan()
        return self._present(self._coupling(differentiable).log_plan(_checks.flag("kept", kept)))

    def assignment(self) -> Tensor:
        """For each point of x, the point of y that gets most of its kept mass. Shape: (N,).

        It is -1 for a point that keeps no mass, and the first of several that tie.

        Example:
            >>> from torch_robot import solve
            >>> solve([0.0, 5.0, 90.0], [5.5, 0.5, 9.0], lam=2).assignment().tolist()
            [1, 0, -1]
        """
        columns = heaviest_columns(self._solution.coupling().merged_pieces(), self._shape)
        return send(columns if self._batched else columns[0], self._value.device)

    def critic(self) -> nn.Module:
        """The optimal dual potential f as a module, which scores any points (K, D) -> (K,).

        It is `f(z) = min_j (min(cost(z, y[j]), 2 * lam) - g[j])`, and a soft minimum after
        Sinkhorn, which `rho` multiplies by `rho / (rho + eps)`. On x it gives `potentials[0]`, and
        it is highest far from y. Its range is at most `2 * lam`. If the cost is a metric it is
        1-Lipschitz, and for an exact solve its mean over x less its mean over y is the distance. It
        is differentiable in the points that it scores.

        Example:
            >>> from torch_robot import solve
            >>> x, y = [0.0, 1.0, 90.0], [0.5, 1.5, 2.5]
            >>> f = (t := solve(x, y, lam=2)).critic()
            >>> bool((f(x).mean() - f(y).mean()).isclose(t.value))
            True
        """
        solution = self._solution
        if self._inputs is None or self._inputs.y is None:
            raise ValueError(
                "critic needs points, and this result has none: it is from solve_cost, or was "
                "stored without them. Use potentials, or solve again."
            )
        if self._changed(self._inputs) & {"y", "b", "lam", "rho_x"}:
            raise RuntimeError(
                "y, b, lam or rho has been changed in place since this solve. Call critic() "
                "before that, or solve again."
            )
        return Critic(self._inputs, solution, self._batched)

    def sparse_plan(self) -> Tensor:
        """`plan()` as a coalesced COO tensor.

        An exact plan has at most N + M - 1 entries. One that stopped at a gap may have a few more.
        An entropic plan is dense, so it takes more memory in this form than in `plan()`.

        Raises:
            MemoryError: If an entropic plan would not fit in memory.
        """
        if self.solver != "exact":
            self._check_room_for_plan(beside_each=_INDEX_BYTES)
        return self._present(self._solution.coupling().sparse_plan()).coalesce()

    def sample_pairs(
        self, n: int, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Draw pairs of points from the kept plan, with replacement. Outliers are never drawn.

        Args:
            n: The number of pairs.
            generator: The source of random numbers. Default: torch's global generator.

        Returns:
            The indices (n,) into x and the indices (n,) into y.

        Raises:
            ValueError: If no mass is kept.
        """
        pieces = self._solution.coupling().pieces()
        shape = (self._shape[0], _memory.count("n", n, 48 * self._shape[0], least=0))
        rows, columns = send(draw_pairs(pieces, shape, generator), self._value.device)
        return (rows, columns) if self._batched else (rows[0], columns[0])

    def _carried(self, values: Any, transpose: bool, tracked: bool) -> tuple[Tensor, torch.Size]:
        """Reshape `values` to (B, M, K), and also return the shape that each point's value had."""
        batch, n, m = self._shape
        size, values = n if transpose else m, as_tensor("values", values, self._value.device)
        may_be_batched = values.ndim == 3 or (values.ndim > 3 and self._batched)
        if not (may_be_batched and values.shape[:2] in ((1, size), (batch, size))):
            if values.shape[:1] != (size,):
                raise ValueError(
                    f"values must have shape ({size},), ({size}, K, ...) or ({batch}, {size}, K, "
                    f"...): one entry for each point of {'x' if transpose else 'y'}; "
                    f"got {tuple(values.shape)}."
                )
            values = values[None]
        count = batch * (n + m) * (values.shape[2:].numel() + 1)
        if not _memory.fits(need := 2 * count * self._value.element_size(), self._value.device):
            what = f"Carrying values of shape {tuple(values.shape[2:])} for each point"
            raise _memory.refusal(what, need, "Carry a part at a time.", self._value.device)
        flat = (values if tracked else values.detach()).unsqueeze(-1).flatten(2)
        return flat.to(self._value.dtype).expand(batch, size, -1), values.shape[2:]

    def apply_plan(
        self,
        values: Any,
        *,
        transpose: bool = False,
        kept: bool = False,
        differentiable: bool = False,
    ) -> Tensor:
        """Compute `plan() @ values` without forming the dense plan.

        Args:
            values: One value for each point of y.
            transpose: Carry values from x to y instead. Default: False.
            kept: Leave out the rejected mass. Default: False.
            differentiable: Pass gradients to `values`, and through an entropic plan to its inputs.
                Default: False.

        Shape:
            (M, ...) -> (N, ...). In a batch, values whose first two axes are (B, M) are each
            problem's own.
        """
        values, each = self._carried(values, transpose, differentiable)
        moved = self._present(self._coupling(differentiable).apply(values, transpose, kept))
        return moved.reshape(*moved.shape[:-1], *each)

    def barycentric_map(
        self,
        values: Any,
        *,
        transpose: bool = False,
        kept: bool = False,
        differentiable: bool = False,
    ) -> Tensor:
        """For each point of x, the mean of `values` over where its mass goes.

        With `values=y` this maps x onto y. A point that moves no mass gets NaN, and passes on no
        gradient.

        Args:
            values: One value for each point of y.
            transpose: Map the points of y instead. Default: False.
            kept: Leave out the rejected mass. Default: False.
            differentiable: Pass gradients on, as `apply_plan` does. Default: False.

        Shape:
            (M, ...) -> (N, ...), as for `apply_plan`.
        """
        values, each = self._carried(values, transpose, differentiable)
        values = torch.nn.functional.pad(values, (0, 1), value=1)
        sums = self._present(self._coupling(differentiable).apply(values, transpose, kept))
        moves = sums[..., -1:] > 0
        means = (sums[..., :-1] / sums[..., -1:].where(moves, 1)).where(moves, torch.nan)
        return means.reshape(*means.shape[:-1], *each)

    def __repr__(self) -> str:
        shown: dict[str, Any] = {"value": self._value, "lam": self._lam}
        if isinstance(self._solved, Outcome):  # Else the other fields would take a solve.
            shown |= {"lam": self.lam} if self._lam is None else {}
            shown |= {"method": self.method, "backend": self.backend}
            shown |= {} if self.eps is None else {"eps": self.eps}
            shown |= {"converged": self.converged}
        if not self._batched and isinstance(self._lam, Tensor):
            shown["lam"] = self._lam[0]
        return f"Transport({_repr.arguments(shown)})"


torch.serialization.add_safe_globals([Transport])  # So that weights_only=True opens it.


def rejected_share(result: Transport) -> Tensor | None:
    """The share (B,) of the mass that was not kept, on any device. None in an exported program."""
    solved = result._solved
    return solved.rejected_share() if isinstance(solved, Solution) else result._rejected_share


def solution_of(result: Transport) -> Solution:
    assert isinstance(result._solution, Solution)
    return result._solution

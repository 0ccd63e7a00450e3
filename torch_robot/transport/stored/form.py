"""A result as one dict of plain tensors and values, which names no class of any solver.

docs/checkpoints.md describes the keys. A change to them needs a new `VERSION`, and the old one must
still be read. `earlier.py` reads versions 1 and 2, which were no such dict.
"""

import pickle
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from torch import Tensor

from torch_robot._copies import own_copy, to_store
from torch_robot._types import plain
from torch_robot.transport import coupling, dispatch
from torch_robot.transport.coupling import Coupling, GibbsTerm, LinearMap, Mixture, Piece
from torch_robot.transport.entropic.gibbs import GibbsPlan
from torch_robot.transport.problem import Kind, Problem, kind_of
from torch_robot.transport.reductions import unbalanced
from torch_robot.transport.reductions.blend import refuse_to_follow
from torch_robot.transport.solution import Outcome

VERSION = 4
# The fields of a Problem that are stored as they are. One that is missing takes its default.
_INPUT_FIELDS = (
    *("shape", "x", "y", "matrix", "a", "b", "lam", "mass", "rho_x", "rho_y"),
    *("function", "norm", "p", "given", "cosine", "columns"),
)
# The fields of a Problem and its Options. Torch 2.9 cannot carry named tuples over a graph break.
Unsolved = tuple[tuple[Any, ...], tuple[Any, ...]]


class Contents(NamedTuple):
    """All that a `Transport` holds."""

    value: Tensor
    solved: Outcome | Unsolved
    shape: tuple[int, int, int]
    batched: bool
    lam: float | Tensor | None  # As it was given, or None with a mass.
    inputs: Problem | None
    changed: Collection[str] = ()  # The inputs that were changed in place after the solve.


class StoredEntries(coupling.SparseCoupling):
    def __init__(self, shape: tuple[int, int, int], pieces: list[Any], rejected: Any) -> None:
        self.shape, self._pieces, self._rejected = shape, pieces, rejected

    def pieces(self) -> Iterator[Piece]:
        return map(Piece._make, self._pieces)

    def merged_pieces(self) -> Iterator[Piece]:
        yield coupling.merged(self.pieces(), self.shape)

    def rejected_entries(self) -> tuple[Tensor, Tensor] | None:
        return self._rejected


class Restored(Outcome):
    """The `fields` of a stored result, and its plan. Only a Sinkhorn result needs its `problem`."""

    def __init__(self, fields: dict[str, Any], plan: Coupling, problem: Problem | None) -> None:
        self._fields, self._plan, self._problem = fields, plan, problem
        self.solver, self.backend, self.method = (
            fields[k] for k in ("solver", "backend", "method")
        )
        self.converged, self.eps, self.lam = fields["converged"], fields["eps"], fields["lam"]
        self.mass_decides = fields["mass_decides"]
        self.bracket_takes_a_solve = fields["bracket"] is None

    def iterations(self) -> int:
        return self._fields["iterations"]

    def potentials(self) -> tuple[Tensor, Tensor]:
        return self._fields["potentials"]

    def rejected(self) -> tuple[Tensor, Tensor]:
        return self._fields["rejected"]

    def bracket(self) -> tuple[Tensor, Tensor]:
        if self._problem is not None and self.bracket_takes_a_solve:
            return dispatch.exact_bracket(self._problem)
        return self._fields["bracket"]

    def coupling(self) -> Coupling:
        return self._plan

    def following(self, problem: Problem) -> LinearMap:
        if not (terms := self._plan.gibbs_terms()):
            return self._plan
        if self.mass_decides:
            refuse_to_follow()
        (term,), capped = terms, problem.with_terms(problem.lam) if problem.has_floor else problem
        inner, total = unbalanced.balanced(capped) if problem.unbalanced else (capped, None)
        plan = GibbsPlan.of(term._replace(problem=inner.snapshot())).following(inner)
        if total is None and not problem.has_floor:
            return plan
        return coupling.kept_part(problem.shape, plan, None if total is None else total.cpu())


def _copied(value: Any) -> Any:
    """Copy the tensors in `value`, so that they have no graph and hold only their own memory."""
    if isinstance(value, (tuple, list)):
        return tuple(map(_copied, value))
    return own_copy(value) if isinstance(value, Tensor) else value


def _pickles(function: Any) -> bool:
    try:
        pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _stored_inputs(problem: Problem | None, entropic: bool) -> dict[str, Any] | None:
    """What a critic or an entropic plan needs. A cost function is kept if it can or must be."""
    if problem is None:
        return None
    needs_function = entropic and problem.matrix is None
    if problem.function is not None and not needs_function and not _pickles(problem.function):
        problem = problem._replace(function=None, x=None, y=None, given=None)
    if not entropic:
        if problem.y is None:
            return None
        problem = problem._replace(matrix=None)
    problem = problem.map(to_store)
    columns = problem.columns and list(map(plain, problem.columns))
    problem = problem._replace(columns=columns, given=_copied(problem.given))
    return {name: getattr(problem, name) for name in _INPUT_FIELDS} | {"kind": problem.kind.value}


def problem_from(stored: dict[str, Any]) -> Problem:
    """Rebuild a problem from its inputs as any version stored them.

    Up to version 3 they did not name their kind.
    """
    if "kind" in stored:
        kind = Kind(stored["kind"])
    else:
        has_mass = stored.get("mass") is not None
        kind = kind_of(stored.get("floor", False), has_mass, stored.get("unbalanced", False))
    return Problem(**{name: stored[name] for name in _INPUT_FIELDS if name in stored}, kind=kind)


def _costs_as_solved(term: GibbsTerm, inputs: Problem) -> dict[str, Tensor]:
    """The solver's own copy of the points or the matrix, without any points that it added."""
    (_, n, m), solved = inputs.shape, term.problem
    if solved.matrix is not None:
        return {"matrix": _copied(solved.matrix[:, :n, :m])}
    (x, y), dimension = solved.points, inputs.dimension
    return {"x": _copied(x[:, :n, :dimension]), "y": _copied(y[:, :m, :dimension])}


def stored_form(contents: Contents) -> dict[str, Any]:
    outcome, inputs = contents.solved, contents.inputs
    assert isinstance(outcome, Outcome)
    plan, terms = outcome.coupling(), outcome.coupling().gibbs_terms()
    state = {
        "version": VERSION,
        **{name: _copied(getattr(contents, name)) for name in ("value", "shape", "batched")},
        "given_lam": contents.lam,
        "inputs": _stored_inputs(inputs, entropic=bool(terms)),
        "changed": sorted(contents.changed),
    }
    for name in ("solver", "backend", "method", "converged", "eps", "lam", "mass_decides"):
        state[name] = _copied(getattr(outcome, name))
    for name in ("iterations", "potentials", "rejected"):
        state[name] = _copied(getattr(outcome, name)())
    put_off = outcome.bracket_takes_a_solve and inputs is not None and not contents.changed
    state["bracket"] = None if put_off else _copied(outcome.bracket())
    if not terms or inputs is None:
        pieces = _copied(list(plan.pieces()))
        return state | {"pieces": pieces, "rejected_entries": plan.rejected_entries()}
    costs = _costs_as_solved(terms[0], inputs) if contents.changed else {}
    return state | {"terms": [_copied(term[:5]) for term in terms], "costs": costs}


def from_stored_form(state: dict[str, Any]) -> Contents:
    if state["version"] > VERSION:
        raise ValueError(
            f"This result was stored in format version {state['version']}, and this release reads "
            f"up to version {VERSION}. Upgrade torch-robot."
        )
    shape, inputs = state["shape"], state["inputs"] and problem_from(state["inputs"])
    plan: Coupling
    if "pieces" in state:
        plan, problem = StoredEntries(shape, state["pieces"], state["rejected_entries"]), None
    else:
        problem = inputs._replace(**state["costs"]).snapshot()
        terms = [GibbsTerm._make([*term, problem]) for term in state["terms"]]
        parts = [(term.share, GibbsPlan.of(term)) for term in terms]
        whole = problem.mass is None and not problem.unbalanced
        plan = parts[0][1] if whole else Mixture(shape, parts)
    outcome = Restored(state, plan, problem)
    given = state["value"], outcome, shape, state["batched"], state["given_lam"]
    return Contents(*given, inputs, state["changed"])

"""Results that versions 1 and 2 pickled. Those held the solvers' own objects, by their names.

For a name that is gone, `_released.py` supplies a stand-in that only holds the pickled data. A
class that still exists is unpickled as itself, so the readers call none of its methods, and read
named tuples by position.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot.transport import dispatch
from torch_robot.transport.cost.partners import price_massless
from torch_robot.transport.cost.rounded_cap import with_rounded_cap
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.coupling import Piece, entries_of
from torch_robot.transport.entropic.backends.plain import Plain
from torch_robot.transport.entropic.marginal import Marginal
from torch_robot.transport.entropic.sinkhorn import Goal, Iterate
from torch_robot.transport.entropic.soft_plan import SoftPlan
from torch_robot.transport.exact.plans import rejected_in_order
from torch_robot.transport.limits import Limits
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem
from torch_robot.transport.reductions import partial, unbalanced
from torch_robot.transport.reductions.blend import Part
from torch_robot.transport.stored.form import Contents, Restored, StoredEntries, problem_from

_PROBLEM_FIELDS = "shape lam a b x y matrix function norm p given mass unbalanced"
_EARLIER_LIMITS = Limits(looped_pairs=0)
_OPTION_FIELDS = (
    "solver backend eps debias tol max_iter progress validate gap distributed may_stall"
)


def _problem(fields: tuple[Any, ...]) -> Problem:
    stored = dict(zip(_PROBLEM_FIELDS.split(), fields, strict=False))
    # A tuple of version 1 ends before this field, and so has today's default in its place.
    return problem_from(stored | {"unbalanced": stored.get("unbalanced") is True})


def _exact(plan: StoredEntries, old: dict[str, Any], **fields: Any) -> Restored:
    usual = {"solver": "exact", "converged": True, "eps": None, "mass_decides": False}
    return Restored(usual | {"lam": old.get("lam")} | fields, plan, None)


def _potentials(
    old: dict[str, Any], both: Tensor, n: int, padding: Tensor
) -> tuple[Tensor, Tensor]:
    """Split the potentials into f and g, and price the points without mass as each version did."""
    f, g = both.tensor_split([n], 1)
    if "_padded" not in old:
        no_x, no_y = padding.tensor_split([n], 1)
        f = torch.where(no_x, -g.masked_fill(no_y, -math.inf).amax(1, keepdim=True), f)
        return f, torch.where(no_y, -f.amax(1, keepdim=True), g)
    if old["_padded"] is None:
        return f, g
    problem = _problem(old["_padded"]).map(Tensor.cpu)
    return price_massless(problem, f, g)


def _from_host(old: dict[str, Any], value: Tensor) -> Restored:
    """Read an `ExactSolution`, a `SparsePlan` or a `DevicePlan`.

    An inner one may not know its value.
    """
    problem, (quanta, pairs, real, summary, budget) = _problem(old["_problem"]), old["_plans"]
    sides, (mass, potential, rejected) = problem.shape[1:], torch.from_numpy(real).unbind(1)
    upper = old.get("_total")
    if upper is None:
        upper = torch.from_numpy(old["_value"]) if len(old["_value"]) else value.reshape(-1)
    slack = torch.from_numpy(summary[:, 8]) if summary.shape[1] > 8 else torch.zeros(1)
    method = "assignment" if sides[0] == sides[1] and np.ptp(quanta) == 0 else "simplex"
    piece = *torch.from_numpy(pairs).unbind(1), mass
    return _exact(
        StoredEntries(problem.shape, [piece], rejected_in_order(quanta, real[:, 2], sides[0])),
        old,
        backend=old.get("backend", "numba"),
        method=old.get("method", "line" if problem.is_sortable else method),
        iterations=int(budget[:, 0].max()),
        potentials=_potentials(old, potential, sides[0], torch.from_numpy(quanta == 0)),
        rejected=rejected.split(sides, 1),
        bracket=(upper - slack.to(upper), upper),
    )


def _from_triton(old: dict[str, Any]) -> Restored:
    """Read an `Assignment` or a `TritonAssignment`, whose tensors have an entry for each column."""
    rows, kept, paid, g = old["_rows"], old["_kept_y"], old["_paid"], old["_g"]
    (batch, n), by_row = rows.shape, old["_columns"]
    piece = rows, torch.arange(n, device=rows.device).expand_as(rows), old["_mass"]
    rejected = entries_of([Piece(*piece[:2], (~kept).double() / n)])
    return _exact(
        StoredEntries((batch, n, n), [piece], rejected),
        old,
        backend="triton",
        method="assignment",
        iterations=n,
        potentials=((paid - g).gather(1, by_row), g),
        rejected=((~kept).gather(1, by_row), ~kept),
        bracket=(paid.mean(1), paid.mean(1)),
    )


def _from_sinkhorn(old: dict[str, Any]) -> SoftPlan:
    """Read an `EntropicSolution` or a `SoftPlan`. The costs are computed again from the points."""
    (a, log_a, backend, *_), (b, log_b, *_) = old["_rows"], old["_columns"]
    problem = _problem(vars(backend)["problem"])
    plain = Plain(CostTiles(problem, stored=False, by_numba=problem.like.is_cpu))
    rows, columns = Marginal(a, log_a, plain), Marginal(b, log_b, plain.transposed())
    g, error = old["g" if "g" in old else "_g"], torch.zeros_like(old["_eps"])
    last = Iterate(old["_f"], g, old["_next_g"], error, old.get("_iterations", 0))
    solution = SoftPlan(rows, columns, last, Goal(old["_eps"], 0, 0, None), old["backend"])
    solution.found_shortfall = None if old["converged"] else "It was stored unfinished"
    solution.padded = old.get("padded") and _problem(old["padded"])
    return solution


def _from_partial(old: dict[str, Any], value: Tensor) -> partial.Partial:
    parts, priced = (
        [Part(share, _solution(solution, value)) for share, solution in old[name]]
        for name in ("_parts", "_priced")
    )
    a, b = (has_mass.double() for has_mass in old["_has_mass"])
    outline = Problem(old["_shape"], math.inf, a, b, matrix=a.new_empty(0)).with_terms(None, 1.0)
    if not isinstance(bracket := old["_bracket"], Tensor):  # A call, which waits to be made.
        problem = _problem(bracket.args[0])
        bracket = lambda: dispatch.exact_bracket(problem)  # noqa: E731
    return partial.Partial(outline, parts, priced, old["lam"], old["_value"], bracket)


def _solution(pickled: Any, value: Tensor) -> Any:
    old = vars(pickled)
    if "_priced" in old:
        return _from_partial(old, value)
    if "_surplus" in old:
        scale = unbalanced.Scale(*(old[f"_{name}"] for name in unbalanced.Scale._fields))
        return unbalanced.Unbalanced(old["_shape"], _solution(old["_inner"], value), scale)
    if "_plans" in old:
        return _from_host(old, value)
    return _from_triton(old) if "_kept_y" in old else _from_sinkhorn(old)


def from_earlier_form(state: dict[str, Any]) -> Contents:
    """Read the `__dict__` of a `Transport` of version 1 or 2."""
    value, pickled, inputs = state["_value"], state["_solved"], state.get("_inputs")
    inputs = inputs and _problem(inputs[0])
    if isinstance(pickled, tuple):  # It was made under torch.compile, and is not solved yet.
        problem = _problem(pickled[0])
        options = Options(**dict(zip(_OPTION_FIELDS.split(), pickled[1], strict=False)))
        # Those versions had no compiled loop, which stops at another point within the tolerance.
        solved = dispatch.solve_problem(with_rounded_cap(problem), options, None, _EARLIER_LIMITS)
        inputs, lam = problem, problem.lam
    elif "_lam" in state:
        solved, lam = _solution(pickled, value), None
    elif isinstance(solved := _solution(pickled, value), SoftPlan):
        lam = (inputs := solved.coupling().gibbs_terms()[0].problem).lam
    else:
        lam = _problem(vars(pickled)["_problem"]).lam
    return Contents(
        value, solved, state["_shape"], state["_batched"], state.get("_lam", lam), inputs
    )

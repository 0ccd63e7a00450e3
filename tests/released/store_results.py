"""Writes the stored results that test_results.py opens. Run it with a released version's code.

PYTHONPATH=<checkout of the release> python tests/released/store_results.py <file>
"""

import io
import math
import sys

import torch

import torch_robot as tr
from torch_robot.transport import route

SINKHORN = {"solver": "sinkhorn", "eps": 0.2}
HAS_FLOORS = hasattr(tr.Transport, "critic")  # Both came with the third release.


def fields(t):
    """All that a result of the released versions can tell."""
    values = torch.linspace(0, 1, t.rejected_y.shape[-1])
    names = "value solver backend method eps lam iterations converged potentials lower upper"
    found = {name: getattr(t, name) for name in [*names.split(), "rejected_x", "rejected_y"]}
    return found | {
        "plan": t.plan(),
        "sparse_plan": t.sparse_plan().to_dense(),
        "apply_plan": t.apply_plan(values, kept=True),
        "barycentric_map": t.barycentric_map(values, differentiable=t.method == "line"),
        "sample_pairs": t.sample_pairs(5, torch.Generator().manual_seed(0)),
        "repr": repr(t),
    }


def results():
    x, y = torch.randn(2, 2, 9, 2, generator=torch.Generator().manual_seed(0))
    x[:, 0] += 20
    a = torch.arange(9.0).flip(0) / 36
    yield "assignment", tr.solve(x[0], y[0], 1)
    yield "line", tr.solve(x[0, :, 0], y[0, :7, 0], 1, p=2)
    yield "padded batch", tr.solve(x, y, torch.tensor([1.0, math.inf]), a=a, cost="manhattan")
    yield "matrix", tr.solve_cost(torch.cdist(x, y), 1)
    yield "callable", tr.solve(x[0], y[0], 1, a=a, cost=torch.cdist)
    yield "debiased", tr.solve(x[0], y[0], 1, debias=True, **SINKHORN)
    yield "torch back end", tr.solve(x, y, 1, a=a, backend="torch", **SINKHORN)
    for solver, options in {"exact": {}, "entropic": SINKHORN}.items():
        yield f"{solver} cosine", tr.solve(x, y, 0.3, cost="cosine", **options)
        yield f"{solver} mass", tr.solve(x, y, mass=0.7, **options)
        yield f"{solver} unbalanced", tr.solve(x[0], y[0], 1, a=3 * a, unbalanced=True, **options)
        yield f"{solver} both", tr.solve(x[0], y[0], mass=0.5, a=3 * a, unbalanced=True, **options)
        if HAS_FLOORS:
            yield f"{solver} floor", tr.solve(x, y, torch.tensor([0.01, 2]), mass=0.7, **options)
            terms = {"mass": 0.5, "a": 3 * a, "unbalanced": True}
            yield f"{solver} unbalanced floor", tr.solve(x[0], y[0], 0.01, **terms, **options)
    with route.overridden(shortlist_from=0, coarsest_side=4):
        yield "shortlist", tr.solve(x[0], y[0], 1, gap=0.01)
        yield "searched mass", tr.solve(x[0], y[0], mass=0.7, gap=0.01)


def programs():
    """Exported losses, with their inputs, value and gradient."""
    x, y = torch.randn(2, 9, 2, generator=torch.Generator().manual_seed(0))
    kinds = [{"lam": 0.5}, {"mass": 0.7}, {"lam": 0.5, "unbalanced": True, **SINKHORN}]
    for terms in kinds + [{"lam": 0.01, "mass": 0.7}] * HAS_FLOORS:
        loss, file, leaf = tr.RobustWassersteinLoss(**terms), io.BytesIO(), x.clone()
        program = torch.export.export(loss, (x, y))
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # It holds the paths of this machine.
        torch.export.save(program, file)
        value = loss(leaf.requires_grad_(), y)
        expected = value.detach(), torch.autograd.grad(value, leaf)[0]
        yield repr(loss), (file.getvalue(), (x, y), expected)


def pickled(thing):
    torch.save(thing, file := io.BytesIO())
    return file.getvalue()


if __name__ == "__main__":
    modules = tr.RobustWassersteinLoss(mass=0.7), tr.nn.RobustMatching(1, eps=0.2)
    modules += (tr.nn.SlicedRobustLoss(1), tr.nn.BoundedCritic(torch.nn.Linear(2, 1), 0.3))
    arguments = [torch.randn(2, 5, 2), torch.rand(1, 4, 5), torch.randn(2, 5), torch.randn(1, 5, 2)]
    stored = {
        "results": {name: (pickled(t), fields(t)) for name, t in results()},
        "programs": dict(programs()),
        "modules": {
            type(module).__name__: (pickled(module), module.state_dict(), given, module(*given))
            for module, given in zip(modules, arguments, strict=True)
        },
    }
    torch.save(stored, sys.argv[1])

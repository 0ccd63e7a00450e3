"""What every kind of solution must do, with padding on either side, and after it is stored."""

import copy
import io
import pickle
import pickletools

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr

N, M, LAM = 11, 9, 0.9
SINKHORN = {"solver": "sinkhorn", "eps": 0.1, "tol": 1e-9}
# For each kind: the limits that lead to it, the dimension, and the arguments.
KINDS = {
    "line": ({}, 1, {"p": 2}),
    "simplex": ({}, 2, {}),
    "callable": ({}, 2, {"cost": torch.cdist}),
    "listed pairs": ({"near_from": 0, "near_share": 2}, 2, {}),
    "shortlist": ({"shortlist_from": 0, "coarsest_side": 4}, 2, {"gap": 1e-12}),
    "given mass": ({}, 2, {"lam": None, "mass": 0.6}),
    "searched mass": ({"mass_pairs": 0}, 2, {"lam": None, "mass": 0.6}),
    "idle floor": ({}, 2, {"mass": 0.1}),
    "active floor": ({}, 2, {"mass": 0.95}),
    "unbalanced": ({}, 2, {"unbalanced": True}),
    "unbalanced mass": ({}, 2, {"lam": None, "mass": 0.6, "unbalanced": True}),
    "sinkhorn": ({}, 2, SINKHORN),
    "sinkhorn in torch": ({}, 2, {"backend": "torch", **SINKHORN}),
    "sinkhorn in one launch": ({}, 2, {"backend": "triton", **SINKHORN}),
    "sparse sinkhorn": ({"near_from_sinkhorn": 0, "near_share": 2}, 2, SINKHORN),
    "entropic mass": ({}, 2, {"lam": None, "mass": 0.6, **SINKHORN}),
    "entropic idle floor": ({}, 2, {"mass": 0.1, **SINKHORN}),
    "entropic unbalanced": ({}, 2, {"unbalanced": True, **SINKHORN}),
    "penalised": ({}, 2, {"rho": (0.7, 3.0), **SINKHORN}),
}


class Case:
    def __init__(self, kind, padded, limits):
        changes, dim, options = KINDS[kind]
        limits(**changes)
        if options.get("backend") == "triton":
            pytest.importorskip("triton")
        self.options = {"lam": LAM} | options
        self.x, self.y = torch.randn(2, N, dim).double(), torch.randn(2, M, dim).double()
        self.x[:, 0] += 4
        self.a, self.b = 0.5 + torch.rand(2, N).double(), 0.5 + torch.rand(2, M).double()
        for side, points, weights in (("x", self.x, self.a), ("y", self.y, self.b)):
            if side in padded:
                weights[0, 1:3], weights[1, -1] = 0, 0
                points[weights == 0] = torch.nan
            weights /= weights.sum(1, keepdim=True)
        self.a *= 1.5 if options.keys() & {"unbalanced", "rho"} else 1
        self.leaf = self.x.clone().requires_grad_()
        self.result = tr.solve(self.leaf, self.y, a=self.a, b=self.b, **self.options)
        self.costs = torch.cdist(self.x.nan_to_num(), self.y.nan_to_num()) ** options.get("p", 1)
        self.moves_all = "mass" not in options and "unbalanced" not in options


@pytest.fixture(params=["", "x", "y", "xy"], ids=lambda sides: f"padded {sides}")
def padded(request):
    return request.param


@pytest.fixture(params=KINDS)
def case(request, padded, limits):
    return Case(request.param, padded, limits)


def close(found, expected):
    assert_close(found, expected, atol=2e-6, rtol=1e-5, equal_nan=True)


def test_the_fields_agree_with_the_plan(case):
    t, a, b = case.result, case.a, case.b
    plan, kept = t.plan(), t.plan(kept=True)
    assert t.converged
    assert (kept >= 0).all()
    rho_x, rho_y = case.options.get("rho", (torch.inf, torch.inf))
    close(plan.sum(2), a * (-t.potentials[0] / rho_x).exp() if case.moves_all else kept.sum(2))
    close(plan.sum(1), b * (-t.potentials[1] / rho_y).exp() if case.moves_all else kept.sum(1))
    close(t.rejected_x, (1 - kept.sum(2) / a).clamp(min=0).where(a > 0, 0))
    close(t.rejected_y, (1 - kept.sum(1) / b).clamp(min=0).where(b > 0, 0))
    close(t.sparse_plan().to_dense(), plan)
    assert torch.equal(t.assignment(), kept.argmax(2).where(kept.amax(2) > 0, -1))
    rows, columns = t.sample_pairs(50)
    assert (kept[torch.arange(2)[:, None], rows, columns] > 0).all()
    assert all(side.isfinite().all() for side in t.potentials)
    assert (t.lower <= t.upper + 1e-9).all()
    if t.solver == "exact":
        unmoved = a.sum(1) + b.sum(1) - 2 * kept.sum((1, 2))
        close(t.value, (kept * case.costs).sum((1, 2)) + (case.options["lam"] or 0) * unmoved)
        close(t.lower, t.value)


@pytest.mark.parametrize("differentiable", [False, True])
def test_the_values_of_padding_are_never_read(case, differentiable):
    t = case.result
    if differentiable and t.solver != "exact" and case.options["lam"] is None:
        with pytest.raises(ValueError, match="blend of two"):
            t.apply_plan(case.y, differentiable=True)
        return
    for kept in (False, True):
        options, plan = {"kept": kept, "differentiable": differentiable}, t.plan(kept=kept)
        close(t.apply_plan(case.y, **options), plan @ case.y.nan_to_num())
        close(t.apply_plan(case.x, transpose=True, **options), plan.mT @ case.x.nan_to_num())


def test_padding_changes_neither_the_value_nor_the_gradient(case):
    (gradient,) = torch.autograd.grad(case.result.value.sum(), case.leaf)
    assert (gradient[case.a == 0] == 0).all()
    for k, (rows, columns) in enumerate(zip(case.a > 0, case.b > 0, strict=True)):
        x, weights = (
            case.x[k, rows].requires_grad_(),
            {"a": case.a[k, rows], "b": case.b[k, columns]},
        )
        alone = tr.solve(x, case.y[k, columns], **weights, **case.options).value
        close(case.result.value[k], alone)
        assert_close(gradient[k, rows], torch.autograd.grad(alone, x)[0], atol=1e-4, rtol=0)


def everything(t, y):
    names = "value solver backend method eps lam iterations converged potentials lower upper"
    found = [getattr(t, name) for name in [*names.split(), "rejected_x", "rejected_y"]]
    found += [t.plan(), t.plan(kept=True), t.sparse_plan().to_dense(), t.assignment()]
    found += [t.barycentric_map(y), t.sample_pairs(5, torch.Generator().manual_seed(0))]
    found += [t.critic()(y.nan_to_num()), repr(t)]
    if t.solver != "exact":
        found += [t.log_plan().clamp(min=-99)]
        found += [t.plan(differentiable=True)] if isinstance(t.lam, float) else []
    return found


def test_a_stored_result_is_whole_and_names_no_solver(case):
    torch.save(case.result, file := io.BytesIO())
    opened = torch.load(io.BytesIO(file.getvalue()), weights_only="cost" not in case.options)
    expected = everything(case.result, case.y)
    for twin in (opened, copy.deepcopy(opened)):
        for found, value in zip(everything(twin, case.y), expected, strict=True):
            if isinstance(value, str) or value is None:
                assert found == value
            else:
                close(found, value)
    words = [str(word) for _, word, _ in pickletools.genops(pickle.dumps(case.result))]
    assert [w for w in words if w.startswith("torch_robot")] == ["torch_robot.transport.result"]


@pytest.mark.parametrize("kind", ["sinkhorn", "entropic unbalanced", "entropic idle floor"])
def test_a_stored_plan_is_still_differentiable(kind, limits):
    case, weights = Case(kind, "y", limits), torch.randn(2, N, M)
    gradients = [
        torch.autograd.grad((t.plan(differentiable=True) * weights).sum(), x)[0]
        for x, t in ((case.leaf, case.result), copy.deepcopy((case.leaf, case.result)))
    ]
    close(*gradients)


@pytest.mark.parametrize("kind", ["sinkhorn", "entropic unbalanced", "entropic mass"])
def test_a_change_of_the_inputs_does_not_reach_the_stored_plan(kind, limits):
    case = Case(kind, "", limits)
    plan, lower = case.result.plan(), case.result.lower
    case.y += 1
    opened = pickle.loads(pickle.dumps(case.result))
    close((opened.plan(), opened.lower), (plan, lower))
    with pytest.raises(RuntimeError, match="changed in place"):
        opened.critic()


def test_a_cost_that_does_not_pickle_loses_only_the_critic():
    t = tr.solve(torch.rand(5, 2), torch.rand(4, 2), 1, cost=lambda x, y: torch.cdist(x, y))
    opened = pickle.loads(pickle.dumps(t))
    close(opened.plan(), t.plan())
    with pytest.raises(ValueError, match="stored without them"):
        opened.critic()


def test_a_newer_form_is_refused():
    state = tr.solve([0.0], [1.0], 1).__getstate__() | {"version": 5}
    with pytest.raises(ValueError, match="Upgrade"):
        object.__new__(tr.Transport).__setstate__(state)

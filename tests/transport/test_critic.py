"""The dual potential as a module, and the other views of a plan."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, st
from tests.reference import array, awkward_problem, capped, emd, seeds, uniform

SINKHORN = {"solver": "sinkhorn", "eps": 0.2, "tol": 1e-9}
KINDS = [
    {"lam": 0.6},
    {"lam": 0.6, **SINKHORN},
    {"lam": 0.2, "cost": "cosine"},
    {"lam": 0.6, "cost": torch.cdist, "p": 2},
    {"mass": 0.63},
    {"mass": 0.63, **SINKHORN},
    {"lam": 0.01, "mass": 0.63},
    {"lam": 0.6, "a": [1, 2, 3, 4, 1, 0], "unbalanced": True},
    {"lam": 0.6, "b": [1, 2, 3, 4, 0], "unbalanced": True},
    {"lam": 0.6, "a": [1, 2, 3, 4, 1, 0], "unbalanced": True, **SINKHORN},
    {"lam": 0.6, "b": [1, 2, 3, 4, 0], "unbalanced": True, **SINKHORN},
    {"lam": 0.6, "unbalanced": True, **SINKHORN},
    {"rho": (0.5, 2), "a": [1, 2, 0, 4, 1, 1], "b": [1, 2, 3, 4, 0], **SINKHORN},
    {"mass": 0.63, "a": [1, 2, 3, 4, 1, 0], "unbalanced": True, **SINKHORN},
]


@given(seeds, st.sampled_from([0.1, 1, math.inf]), st.sampled_from(["euclidean", "manhattan"]))
def test_it_solves_the_papers_dual(seed, lam, cost):
    x, y, a, b = awkward_problem(seed, largest=60)
    critic = tr.solve(x, y, lam, a=a, b=b, cost=cost).critic()
    gain = uniform(a, len(x)) @ array(critic(x)) - uniform(b, len(y)) @ array(critic(y))
    assert gain == pytest.approx(emd(capped(x, y, lam, cost), a, b), abs=1e-8)
    z = np.concatenate([x, y, 9 * np.random.default_rng(seed).normal(size=(50, x.shape[1]))])
    scores = array(critic(z))
    assert (scores[:, None] - scores <= capped(z, z, lam, cost) + 1e-9).all()


@pytest.mark.parametrize("options", KINDS)
def test_on_x_it_is_the_potential(device, options):
    x, y = torch.randn(2, 6, 3).double().to(device), torch.randn(5, 3).double().to(device)
    t = tr.solve(x, y, **options)
    critic, z = t.critic(), torch.randn(4, 3).double().to(device)
    assert_close(critic(x)[:, :5], t.potentials[0][:, :5], atol=1e-6, rtol=0)
    assert gradcheck(critic, z.requires_grad_(), fast_mode=True)


def test_it_is_a_module_of_its_own():
    x, y = torch.rand(2, 9, 1, 4, 4)
    t = tr.solve(x, y, 3, flatten=True)
    critic = t.critic()
    scores = critic(x)
    torch.save((t, critic), file := io.BytesIO())
    y += 1
    stored, twin = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for other in (critic, twin, stored.critic(), copy.deepcopy(critic).double()):
        assert_close(other(x).float(), scores)
    assert critic(x * math.nan).isnan().all()
    assert critic(x[:0]).shape == (0,)
    with pytest.raises(RuntimeError, match="changed in place"):
        t.critic()
    with pytest.raises(ValueError, match=r"z must be points of shape \(K, 16\)"):
        critic(torch.rand(3, 5))
    with pytest.raises(ValueError, match="critic needs points"):
        tr.solve_cost(torch.rand(3, 3), 1).critic()


@pytest.mark.parametrize("searched", [False, True])
@pytest.mark.parametrize("options", KINDS)
def test_assignment_and_the_kept_plan(device, limits, options, searched):
    limits(**{"mass_pairs": 0} if searched else {})
    x, y = torch.randn(2, 6, 3).double().to(device), torch.randn(5, 3).double().to(device)
    x[:, 0] -= 50
    t = tr.solve(x, y, **options)
    kept, columns = t.plan(kept=True), t.assignment()
    assert_close(kept, t.apply_plan(torch.eye(5, device=device), kept=True))
    assert (columns.dtype, columns.device) == (torch.int64, device)
    assert_close(columns < 0, kept.sum(2) == 0)
    assert_close(kept.gather(2, columns.clamp(min=0)[..., None])[..., 0], kept.amax(2))


@pytest.mark.parametrize(
    "terms", [{"lam": 1}, {"mass": 0.6}, {"lam": 1, "b": [1, 2, 3, 0], "unbalanced": True}], ids=str
)
def test_the_log_plan_is_the_log_of_the_plan(device, terms):
    x, y = torch.randn(5, 2).double().to(device), torch.randn(4, 2).double().to(device)
    t = tr.solve(x, y, **terms, **SINKHORN)
    for kept in (False, True):
        assert_close(t.log_plan(kept=kept), t.plan(kept=kept).log())
        if "mass" not in terms:
            assert_close(t.log_plan(kept=kept, differentiable=True), t.log_plan(kept=kept))
    with pytest.raises(ValueError, match="log_plan needs an entropic plan"):
        tr.solve(x, y, **terms).log_plan()


def test_the_log_plan_is_finite_where_the_plan_underflows():
    x = torch.arange(6.0)
    t = tr.solve(x, x, math.inf, p=2, solver="sinkhorn", eps=0.05)
    assert (t.plan() == 0).any()
    assert_close(t.log_plan() + t.log_plan().T, -2 * (x[:, None] - x) ** 2 / 0.05 - 2 * math.log(6))


def test_with_unequal_totals_a_far_point_scores_lam():
    for a, b in (([1, 1], [3, 2]), ([3, 2], [1, 1])):
        t = tr.solve([0.0, 1.0], [0.1, 1.2], 2, a=a, b=b, unbalanced=True)
        assert t.critic()([99.0]).item() == pytest.approx(2)


def test_an_assignment_takes_the_first_of_tied_columns():
    assert tr.solve([0.0], [-1.0, 1.0], 9).assignment().tolist() == [0]


@pytest.mark.parametrize("options", [{}, {"solver": "sinkhorn", "eps": 0.3, "tol": 1e-10}])
def test_a_padded_batch_scores_as_its_problems_do_alone(options):
    x, y, z = torch.randn(3, 4, 9, 2).double()
    a, b = (torch.arange(9) < torch.tensor([[9, 3, 5, 8], [4, 9, 2, 7]])[..., None]).double()
    a, b = a / a.sum(1, keepdim=True), b / b.sum(1, keepdim=True)
    result = tr.solve(x, y, 0.9, a=a, b=b, **options)
    f, g = result.potentials
    for k in range(4):
        reduced = torch.cdist(torch.cat([x[k], z[k]]), y[k]).clamp(max=1.8) - g[k]
        if options:
            expected = -0.3 * (b[k].log() - reduced / 0.3).logsumexp(1)
        else:
            expected = reduced[:, b[k] > 0].amin(1)
        assert_close(torch.cat([f[k], result.critic()(z)[k]]), expected)

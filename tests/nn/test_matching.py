"""`RobustMatching` in the log domain and with dustbins, against unrolled Sinkhorn."""

import math

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.nn.functional import normalize, pad
from torch.testing import assert_close

import torch_robot as tr
from tests.reference import gradients, partial_lp


def unrolled(scores, a, b, iterations=2000):
    """The log-plan of plain Sinkhorn."""
    v = torch.zeros_like(b)
    for _ in range(iterations):
        u = a.log() - (scores + v).logsumexp(1)
        v = b.log() - (scores + u[:, None]).logsumexp(0)
    return scores + u[:, None] + v


def even(size):
    return torch.full((size,), 1 / size, dtype=torch.float64)


@pytest.mark.parametrize(("lam", "eps"), [(0.5, 0.1), (math.inf, 0.02)])
def test_the_log_likelihood_and_its_gradient(device, lam, eps):
    left, right = normalize(torch.randn(2, 12, 16), dim=-1)
    costs, layer = 1 - left @ right.T, tr.nn.RobustMatching(lam, eps=eps, tol=1e-6, log=True)
    found = gradients(lambda c: layer(c).diagonal().mean(), costs.to(device))
    truth = gradients(
        lambda c: unrolled(-c.clamp(max=2 * lam) / eps, even(12), even(12), 5000).diagonal().mean(),
        costs.double(),
    )
    assert_close([t.cpu().double() for t in found], list(truth), atol=2e-2, rtol=1e-3)


def test_dustbins_are_the_layer_of_superglue(device):
    scores, bin_score = torch.randn(5, 7).double(), torch.tensor(0.7).double()
    weights, a, b = torch.randn(6, 8).double(), torch.ones(5).double(), torch.ones(7).double()

    def theirs(scores, bin_score):
        bordered = pad(scores - bin_score, (0, 1, 0, 1)) + bin_score
        return weights * unrolled(bordered, pad(a, (0, 1), value=7), pad(b, (0, 1), value=5), 300)

    def ours(scores, bin_score):
        options = {"eps": 1, "tol": 1e-10, "unbalanced": True, "log": True, "dustbins": True}
        layer = tr.nn.RobustMatching(-bin_score.to(device) / 2, **options)
        return weights * layer(-scores.to(device), a=a.to(device), b=b.to(device)).cpu()

    assert_close(gradients(ours, scores, bin_score), gradients(theirs, scores, bin_score))


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("dustbins", [False, True])
def test_gradcheck_with_a_learnt_eps(log, dustbins):
    def matching(costs, a, lam, eps):
        layer = tr.nn.RobustMatching(lam, eps=eps, tol=1e-12, log=log, dustbins=dustbins)
        return layer(costs, a=a / a.sum())

    inputs = torch.rand(2, 3, 4), torch.rand(3) + 1, torch.tensor([0.3, 0.4]), torch.tensor(0.3)
    assert gradcheck(matching, [t.double().requires_grad_() for t in inputs], fast_mode=True)


@pytest.mark.parametrize("log", [False, True])
def test_dustbins_with_padding_and_forbidden_pairs(log):
    costs, a = torch.rand(4, 5), torch.tensor([0.5, 0.25, 0.25, 0.0])
    costs[3], costs[0, 1] = math.nan, math.inf
    layer = tr.nn.RobustMatching(torch.nn.Parameter(torch.tensor(0.3)), log=log, dustbins=True)
    out = layer(costs.requires_grad_(), a=a)
    out[out.isfinite()].square().sum().backward()
    plan = out.exp() if log else out
    assert_close(plan.sum(1), pad(a, (0, 1), value=1), atol=2e-3, rtol=0)
    assert_close(plan.sum(0), pad(torch.full((5,), 0.2), (0, 1), value=1), atol=2e-3, rtol=0)
    assert plan[0, 1] == 0
    assert torch.cat([costs.grad.flatten(), layer.lam.grad[None]]).isfinite().all()


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0)])
def test_no_keypoints(shape):
    costs, (a, b) = torch.zeros(shape, requires_grad=True), map(torch.ones, shape)
    plain = tr.nn.RobustMatching(1, unbalanced=True)(costs, a=a, b=b)
    binned = tr.nn.RobustMatching(1, unbalanced=True, dustbins=True)(costs, a=a, b=b)
    (plain.sum() + binned.sum()).backward()
    assert plain.shape == costs.grad.shape == shape
    assert_close((binned[:-1, -1], binned[-1, :-1]), (a, b))


def keypoints(n=24, unmatched=6):
    """Costs between noisy descriptors, and the entries of the true matching with its dustbins."""
    left = normalize(torch.randn(n, 16), dim=1)
    right = normalize(left + 0.08 * torch.randn(n, 16), dim=1)
    right[:unmatched] = normalize(torch.randn(unmatched, 16), dim=1)
    lone, paired, bins = (
        torch.arange(unmatched),
        torch.arange(unmatched, n),
        torch.full((unmatched,), n),
    )
    return 1 - left @ right.T, (torch.cat([paired, lone, bins]), torch.cat([paired, bins, lone]))


def test_the_dustbin_is_learnt_from_any_start():
    learnt = []
    for start in (0.002, 0.3, 2.0):
        torch.manual_seed(0)
        lam = torch.nn.Parameter(torch.tensor(start))
        layer = tr.nn.RobustMatching(lam, eps=0.05, log=True, dustbins=True)
        optimiser = torch.optim.Adam([lam], 0.1, betas=(0.5, 0.9))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 60)
        for _ in range(60):
            costs, truth = keypoints()
            optimiser.zero_grad()
            (-layer(costs)[truth].mean()).backward()
            optimiser.step()
            schedule.step()
        learnt.append(lam.item())
        assert (layer(costs)[:-1].argmax(1)[truth[0][:24]] == truth[1][:24]).float().mean() > 0.9
    assert max(learnt) - min(learnt) < 0.01


@pytest.mark.filterwarnings("ignore::torch_robot.ConvergenceWarning")
@pytest.mark.parametrize("dustbins", [False, True])
@pytest.mark.parametrize("sharpness", [20, 1000])
def test_sharp_scores_give_finite_logs_and_bounded_gradients(dustbins, sharpness):
    costs, truth = keypoints()
    layer = tr.nn.RobustMatching(0.2 * sharpness, eps=1, log=True, dustbins=dustbins)
    wrong = truth[0][:18], truth[1][:18].roll(1)
    value, slope = gradients(lambda c: layer(c)[wrong].sum(), sharpness * costs)
    assert value.isfinite()
    assert 0 < slope.abs().max() <= 18 or not dustbins
    assert slope.abs().max() <= 18  # Each term sends at most a unit of flow through a pair.


def test_a_learnt_lam_that_keeps_nothing_is_reported():
    layer = tr.nn.RobustMatching(torch.nn.Parameter(torch.tensor(0.1)), eps=0.1)
    with pytest.warns(tr.ZeroGradientWarning, match="Try lam=.*dustbins=True"):
        layer(1 + torch.rand(4, 4))


@pytest.mark.parametrize("iterations", [1, 3, 5])
def test_a_few_iterations_are_no_worse_than_plain_ones(iterations):
    costs = -normalize(torch.randn(128, 32)).double() @ normalize(torch.randn(50, 32)).double().T
    truth, plain = (
        unrolled(-costs / 0.03, even(128), even(50), k).exp() for k in (999, iterations)
    )
    with pytest.warns(tr.ConvergenceWarning):
        ours = tr.nn.RobustMatching(math.inf, eps=0.03, max_iter=iterations)(costs)
    assert (ours - truth).abs().sum() <= (plain - truth).abs().sum()


@pytest.mark.parametrize("offset", [0, -9])
def test_a_given_mass_is_matched_at_the_least_cost(device, offset):
    costs = torch.rand(7, 5).double() + offset
    costs[0, :3] = torch.inf
    plan = tr.nn.RobustMatching(mass=0.6, eps=2e-3)(costs.to(device)).cpu()
    truth = partial_lp(costs.numpy(), np.full(7, 1 / 7), np.full(5, 1 / 5), mass=0.6)
    assert plan.sum().item() == pytest.approx(0.6, abs=1e-3)
    paid = (plan * (costs - offset).nan_to_num(posinf=0)).sum().item()
    assert paid == pytest.approx(truth - 0.6 * offset, abs=2e-3)
    assert (plan.sum(1) < 1 / 7 + 1e-3).all()
    assert not plan[0, :3].any()


def test_a_mass_beside_lam_is_a_floor():
    costs = 1 + torch.rand(2, 6, 6)
    plan = tr.nn.RobustMatching(torch.tensor([0.01, 9]), mass=0.5, eps=0.02)(costs)
    assert plan.sum((1, 2)).tolist() == pytest.approx([0.5, 1], abs=2e-3)
    with pytest.raises(ValueError, match="Lower mass"):
        tr.nn.RobustMatching(mass=0.9, eps=0.1)(torch.tensor([[0, 1], [torch.inf] * 2]))


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("names", [("mass",), ("lam", "mass"), ("rho",), ("lam", "rho")], ids=str)
def test_gradcheck_with_mass_and_rho(names, log):
    def plan(costs, *terms):
        given = dict(zip(names, terms, strict=True))
        return tr.nn.RobustMatching(**given, eps=0.3, tol=1e-11, log=log)(costs)

    terms = [torch.tensor(0.4).double() for _ in names]
    inputs = [tensor.requires_grad_() for tensor in (torch.rand(2, 4, 3).double(), *terms)]
    assert torch.autograd.gradcheck(plan, inputs, fast_mode=True)


def test_dustbins_do_not_go_with_rho():
    with pytest.raises(ValueError, match="rho alone"):
        tr.nn.RobustMatching(rho=1, dustbins=True)

"""`RobustWassersteinLoss("auto")`, and what the loss tells of the mass that it rejects."""

import copy
import logging
import math
import pickle
import warnings

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.reference import gradients


def dirty(scale=1.0):
    data = torch.rand(64, 5)
    data[:6] += 50
    return scale * data


@pytest.mark.parametrize("options", [{}, {"p": 2}, {"cost": "cosine"}, {"cost": torch.cdist}])
@pytest.mark.parametrize("data_first", [False, True])
def test_it_chooses_once_from_the_data(device, caplog, options, data_first):
    data, fake = dirty(100) - 50, torch.randn(64, 5, device=device, requires_grad=True)
    loss, order = tr.RobustWassersteinLoss("auto", **options), -1 if data_first else 1
    assert (loss.lam, loss.mass, loss.rejected) == ("auto", 0.5, None)
    with caplog.at_level(logging.INFO, "torch_robot"):
        value = loss(*(fake, data.to(device))[::order])
        loss(fake, 9 * data.to(device))
    assert loss.lam == pytest.approx(tr.select_lambda(data, **options), rel=1e-4)
    assert [f"lam={loss.lam:.4g}" in m for m in caplog.messages if "auto" in m] == [True]
    assert_close(value, tr.solve(fake, data.to(device), loss.lam, mass=0.5, **options).value)


def test_a_heavy_tail_widens_the_cap_and_far_outliers_do_not():
    tail = torch.randn(256, 2).exp()
    for data, least, most in ((tail, 2, 5), (dirty(), 1, 1)):
        (loss := tr.RobustWassersteinLoss("auto"))(data, data)
        assert least - 1e-6 <= loss.lam / tr.select_lambda(data) <= most + 1e-6


def test_it_reaches_far_data_and_leaves_the_outliers():
    data, loss = dirty() + 30, tr.RobustWassersteinLoss("auto")
    points = torch.randn(64, 5, requires_grad=True)
    for _ in range(90):
        (slope,) = torch.autograd.grad(loss(points, data), points)
        points = (
            (points - 64 * slope * min(4.0, (points - 30.5).norm(dim=1).median().item() / 4))
            .detach()
            .requires_grad_()
        )
    assert (points - 30.5).norm(dim=1).quantile(0.45) < 1.5
    assert points.max() < 33


def test_padding_batches_and_unequal_totals():
    data, b = torch.stack([dirty(), dirty()]), (torch.arange(64) < 40).float()
    data[:, 40:] = math.nan
    loss = tr.RobustWassersteinLoss("auto", unbalanced=True, reduction="none")
    x, a = torch.randn(2, 9, 5) + 20, torch.tensor([[1.0], [0.0]]).expand(2, 9)
    value = loss(x, data, a=a, b=b)
    assert loss.lam == pytest.approx(min(tr.select_lambda(own[:40]) for own in data))
    assert_close(loss.rejected, torch.tensor([0.5, 0.0]))
    alone = tr.solve(x[0], data[0], loss.lam, mass=4.5, a=a[0], b=b, unbalanced=True).value
    assert_close(value, torch.stack([alone, alone.new_tensor(40 * loss.lam)]))


def test_the_state_dict_holds_lam():
    model, resumed = (torch.nn.ModuleDict({"loss": tr.RobustWassersteinLoss("auto")}) for _ in "ab")
    unchosen = copy.deepcopy(model.state_dict())
    model.loss(dirty(), dirty())
    resumed.load_state_dict(model.state_dict())
    resumed.loss(dirty(9), dirty(9))
    assert resumed.loss.lam == model.loss.lam == pickle.loads(pickle.dumps(model)).loss.lam
    resumed.load_state_dict(unchosen)
    assert resumed.loss.lam == "auto"


@pytest.mark.parametrize("how", ["compile", "vmap", "grad"])
def test_the_first_call_may_be_traced(how):
    torch.compiler.reset()
    x, y = torch.randn(64, 5), dirty()
    loss, eager = tr.RobustWassersteinLoss("auto"), tr.RobustWassersteinLoss("auto")
    truth = gradients(lambda x: eager(x, y), x)
    if how == "compile":
        compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
        for _ in range(2):
            assert_close(gradients(lambda x: compiled(x, y), x), truth)
    elif how == "vmap":
        assert_close(torch.vmap(loss)(x[None], y[None])[0], truth[0])
    else:
        assert_close(torch.func.grad(loss)(x, y), truth[1])
    assert_close(loss.state_dict(), eager.state_dict())
    assert_close(loss.rejected, eager.rejected)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tr.RobustWassersteinLoss("best"), TypeError, '"auto"'),
        (lambda: tr.RobustWassersteinLoss("auto", debias=True), ValueError, "debias"),
        (lambda: tr.RobustWassersteinLoss(mass=0.5, debias=True), ValueError, "debias"),
        (lambda: tr.RobustWassersteinLoss("auto")([0.0], [1.0, 2.0]), ValueError, "at least 4"),
        (lambda: tr.RobustWassersteinLoss("auto")([0.0], [1.0] * 9), ValueError, "that differ"),
        (
            lambda: tr.RobustWassersteinLoss("auto")([0.0], [math.nan] * 9),
            ValueError,
            "y has a NaN",
        ),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("options", "share"),
    [
        ({"lam": 5}, 0.25),
        ({"lam": 5, "solver": "sinkhorn"}, 0.25),
        ({"lam": 5, "backend": "triton"}, 0.25),
        ({"lam": 5, "unbalanced": True}, 0.25),
        ({"lam": 5, "mass": 0.875}, 0.125),
        ({"mass": 0.6}, 0.4),
    ],
    ids=str,
)
def test_rejected(device, options, share):
    x, y = torch.rand(2, 8, 2, device=device)
    x[:2] += 50
    loss = tr.RobustWassersteinLoss(**options)
    loss(x.requires_grad_(), y)
    assert_close(loss.rejected, torch.tensor(share, device=device), atol=1e-3, rtol=0)
    assert not loss.rejected.requires_grad


@pytest.mark.parametrize("size", [10, 9], ids=["shortcut", "general"])
def test_a_long_run_of_rejecting_much_is_reported_once(size):
    x, y = torch.rand(10, 2, requires_grad=True), torch.rand(size, 2)
    loss, half_far = tr.RobustWassersteinLoss(1), torch.cat([y[:4] + 50, y[4:]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for data in [half_far] * 99 + [y] + [half_far] * 99:
            loss(x, data)
        assert not caught
        for data in [half_far, y] + [half_far] * 101:
            loss(x, data)
    assert ["over a third" in str(warning.message) for warning in caught] == [True]


@pytest.mark.parametrize("options", [{}, {"p": 2, "debias": True}, {"cost": torch.cdist}])
def test_eps_may_be_learnt(options):
    x, y = torch.randn(2, 6, 2).double() + 100

    def value(eps):
        return tr.RobustWassersteinLoss(0.7, solver="sinkhorn", eps=eps, tol=1e-11, **options)(x, y)

    eps = torch.nn.Parameter(torch.tensor(0.5).double())
    assert value(eps) == value(0.5)
    assert torch.autograd.gradcheck(value, eps)

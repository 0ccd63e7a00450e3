"""Warnings about solves that are valid, but probably not what was meant."""

import re
import warnings

import pytest
import torch

import torch_robot as tr
from tests.reference import gradients


@pytest.mark.parametrize("options", [{}, {"p": 2}, {"solver": "sinkhorn"}, {"cost": torch.cdist}])
@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_the_zero_gradient_warning_names_a_lam_that_works(device, options, scale):
    x, y = scale * torch.randn(2, 400, 5, device=device)
    y += 9 * scale
    y[:40] *= 1000

    def slope(lam):
        return gradients(lambda x: tr.solve(x, y, lam, **options).value, x)[1]

    with pytest.warns(tr.ZeroGradientWarning, match=r"least cost is \d.*mass=0.5") as caught:
        assert not slope(1e-9).any()
    advised = float(re.search(r"lam=([^,]+),", str(caught[0].message))[1])
    assert 0.85 < slope(advised).any(1).float().mean() <= (1 if "solver" in options else 0.9)


def test_a_warning_with_new_numbers_is_still_shown_once():
    tr.solve(*torch.randn(2, 9, 2).requires_grad_(), 9)  # A first call's imports reset the filters.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for step in range(5):
            tr.solve(torch.randn(9, 2, requires_grad=True), torch.randn(9, 2) + 50 * 3**step, 1)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iter": 5}, "max_iter had no effect"),
        ({"debias": True, "solver": "exact"}, "debias had no effect"),
        ({"eps": 0.1, "tol": 0.1, "mass": 0.5}, "eps and tol had no effect.*solver='sinkhorn'"),
        ({"backend": "triton", "a": [0.25, 0.75]}, "backend='triton' cannot.*'numba' did"),
    ],
)
def test_an_unused_option_is_named(options, message):
    x, y = torch.randn(2, 2, 2)
    with pytest.warns(UserWarning, match=message):
        value = tr.RobustWassersteinLoss(9, **{k: v for k, v in options.items() if k != "a"})(
            x, y, a=options.get("a")
        )
    assert value == tr.solve(x, y, 9, a=options.get("a")).value


def test_init_under_a_transform_is_named():
    x, y = torch.randn(2, 5, 2)
    start = tr.solve(x, y, 3, solver="sinkhorn")
    with pytest.warns(UserWarning, match="init has no effect"):
        torch.vmap(lambda x: tr.solve(x, y, 3, solver="sinkhorn", init=start).value)(x[None])


@pytest.mark.parametrize("shape", [(64, 28, 28), (8, 3, 2048)])
@pytest.mark.parametrize("loss", [tr.RobustWassersteinLoss(99), tr.nn.SlicedRobustLoss(99)])
def test_images_and_transposed_clouds_are_questioned(shape, loss):
    with pytest.warns(UserWarning, match=r"separate problems.*flatten=True.*\.mT") as caught:
        loss(torch.rand(shape), torch.rand(shape))
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("shape", "options"), [((8, 100, 3), {}), ((4, 50, 384), {}), ((9, 28, 28), {"flatten": True})]
)
def test_ordinary_calls_are_quiet(shape, options):
    assert tr.solve(torch.rand(shape), torch.rand(shape), 99, **options).converged


@pytest.mark.parametrize("name", ["lam", "mass"])
def test_a_value_for_each_point_is_questioned(name):
    x, y, values = torch.randn(6, 2), torch.randn(4, 2), torch.linspace(0.4, 0.9, 6)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        expected = tr.solve(x[None], y, **{name: values}).value
        tr.solve(x, y, **{name: values[:5]})
    for call in (
        lambda: tr.solve(x, y, **{name: values}).value,
        lambda: tr.solve_cost(torch.cdist(y, x), **{name: values}).value,
        lambda: tr.RobustWassersteinLoss(**{name: values}, reduction="none")(x, y),
    ):
        with pytest.warns(UserWarning, match=f"{name} has 6 entries.*batch axis") as caught:
            torch.testing.assert_close(call(), expected)
        assert len(caught) == 1

"""The sliced loss, against POT."""

import math
import pickle

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, ot, settings, st
from tests.reference import awkward_problem, capped, emd, gradients, seeds


def on_fixed_lines(loss):
    def call(*args, **weights):
        torch.manual_seed(1)
        return loss(*args, **weights)

    return call


@given(seeds, st.sampled_from([0.2, math.inf]), st.sampled_from([1, 2]))
@settings(max_examples=30)
def test_agrees_with_pot(seed, lam, p):
    x, y, a, b = awkward_problem(seed, largest=50)
    value = on_fixed_lines(tr.nn.SlicedRobustLoss(lam, projections=5, p=p))(x, y, a=a, b=b)
    torch.manual_seed(1)
    lines = torch.nn.functional.normalize(torch.randn(5, x.shape[1], dtype=torch.float64)).numpy()
    truth = np.mean([emd(capped(x @ line, y @ line, lam, p=p), a, b) for line in lines])
    if lam == math.inf:
        assert truth == pytest.approx(
            ot.sliced_wasserstein_distance(x, y, a, b, p=p, projections=lines.T) ** p
        )
    assert value.item() == pytest.approx(truth, rel=1e-8, abs=1e-12)


def test_a_shift_costs_its_mean_projection(device):
    x = torch.randn(50, 4, device=device)
    value = tr.nn.SlicedRobustLoss(math.inf, projections=2000, p=2)(x, x + 1)
    assert value.item() == pytest.approx(1, rel=0.06)


def test_outliers_get_no_gradient_and_raise_no_warning(device):
    x, y = torch.randn(2, 40, 2, device=device)
    x[:4] = 1e9
    value, slope = gradients(lambda x: tr.nn.SlicedRobustLoss(1)(x, y + 9), x)
    assert value < 2
    assert not slope[:4].any()
    assert slope[4:].any()


def test_gradcheck():
    loss = tr.nn.SlicedRobustLoss(1, projections=3, p=2, reduction="none")

    def value(x, y, a, lam):
        loss.lam = lam.exp() / 3
        return on_fixed_lines(loss)(x, y, a=a.softmax(-1))

    inputs = [
        torch.randn(shape).double().requires_grad_() for shape in ((2, 5, 3), (4, 3), (2, 5), (2,))
    ]
    assert gradcheck(value, inputs)


def test_a_padded_batch_of_images_and_a_pickle(device):
    loss = on_fixed_lines(pickle.loads(pickle.dumps(tr.nn.SlicedRobustLoss(1, reduction="none"))))
    x, y = torch.randn(2, 2, 6, 4, device=device)
    a = torch.tensor([[1 / 6] * 6, [0.25] * 4 + [0, 0]], device=device)
    values, slope = gradients(lambda x: loss(x, y, a=a), x.where(a[..., None] > 0, math.nan))
    images = on_fixed_lines(tr.nn.SlicedRobustLoss(1, flatten=True))
    assert_close(values[1], images(x[1, :4].view(4, 1, 2, 2), y[1].view(6, 1, 2, 2)))
    assert slope.isfinite().all()


def test_compile_and_vmap():
    torch.compiler.reset()
    loss, (x, y) = (
        tr.nn.SlicedRobustLoss(1, projections=4, reduction="none"),
        torch.randn(2, 3, 7, 2),
    )
    truth = gradients(on_fixed_lines(loss), x, y)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_close(gradients(on_fixed_lines(compiled), x, y), truth)
    assert_close(gradients(on_fixed_lines(torch.vmap(loss, randomness="same")), x, y), truth)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="projections must be at least 1"):
        tr.nn.SlicedRobustLoss(1, projections=0)
    with pytest.raises(ValueError, match=r"y has a NaN or infinite coordinate at point 1\."):
        tr.nn.SlicedRobustLoss(1)([[0, 0]], [[0, 0], [0, math.nan]])


def test_given_directions(device):
    x, y = torch.randn(7, 3, device=device), torch.randn(5, 3, device=device)
    loss = tr.nn.SlicedRobustLoss(0.4, projections=2 * torch.eye(3).double())
    assert_close(loss(x, y), tr.solve(x.T[..., None], y.T[..., None], 0.4).value.mean())
    assert "projections=<tensor (3, 3)>" in repr(loss)
    for directions, message in ((torch.ones(2, 4), "each of the 3"), (torch.zeros(2, 3), "zero")):
        with pytest.raises(ValueError, match=message):
            tr.nn.SlicedRobustLoss(1, projections=directions)(x, y)


def test_directions_may_be_learnt():
    x, y, a = torch.randn(4, 3).double(), torch.randn(5, 3).double(), [0.5, 0.3, 0.2, 0.0]
    x[3] = torch.nan
    directions = torch.nn.Parameter(torch.randn(2, 3).double())
    assert list(tr.nn.SlicedRobustLoss(1, projections=directions).state_dict()) == ["projections"]
    assert torch.autograd.gradcheck(
        lambda d: tr.nn.SlicedRobustLoss(1, projections=d)(x, y, a=a), directions
    )

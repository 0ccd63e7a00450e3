import copy
import json
import pickle

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr


def test_reductions(device):
    x, y = torch.randn(3, 5, 2, device=device), torch.randn(4, 2, device=device)
    each = tr.solve(x, y, 1).value
    for reduction, expected in {"none": each, "mean": each.mean(), "sum": each.sum()}.items():
        assert_close(tr.RobustWassersteinLoss(1, reduction=reduction)(x, y), expected)
    with pytest.raises(ValueError, match="reduction must be one of"):
        tr.RobustWassersteinLoss(1, reduction="avg")


def test_flatten_reads_images_as_samples():
    x, y = torch.rand(5, 1, 4, 4), torch.rand(6, 4, 4)
    expected = tr.solve(x.flatten(1), y.flatten(1), 3).value
    assert_close(tr.RobustWassersteinLoss(3, flatten=True)(x, y), expected)


def test_lam_can_be_set_and_learnt():
    loss = tr.RobustWassersteinLoss(torch.nn.Parameter(torch.tensor(1.0)))
    loss([0, 9], [0, 1]).backward()
    assert [parameter.grad.item() for parameter in loss.parameters()] == [1]
    loss.lam = 2
    assert loss([0, 9], [0, 1]) == 2
    assert not loss.state_dict()
    with pytest.raises(ValueError, match="lam must be positive"):
        loss.lam = -1


def test_copies():
    loss = tr.RobustWassersteinLoss(2, p=2)
    for twin in (copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))):
        assert twin([0], [1.5]) == 2.25


def test_annealing_finds_the_inliers_from_afar():
    data = tr.data.toy_line(200)
    offset = torch.tensor([6.0, -6.0], requires_grad=True)
    model = tr.data.toy_line(200, contamination=0, seed=1).points
    loss, schedule = tr.RobustWassersteinLoss(1), tr.nn.LambdaSchedule(10, 0.3, steps=150)
    optimiser = torch.optim.SGD([offset], lr=0.1)
    for step in range(250):
        loss.lam = schedule(step)
        optimiser.param_groups[0]["lr"] = 0.05 * loss.lam
        optimiser.zero_grad()
        loss(model + offset, data.points).backward()
        optimiser.step()
    assert offset.norm() < 0.1


def test_takes_the_options_that_its_warning_advises():
    x, y = torch.randn(2, 40, 2)
    with pytest.warns(tr.ConvergenceWarning, match="max_iter=2"):
        tr.RobustWassersteinLoss(3, solver="sinkhorn", max_iter=2)(x, y)
    options = {"solver": "sinkhorn", "tol": 0.3, "max_iter": 30}
    assert tr.RobustWassersteinLoss(3, **options)(x, y) == tr.solve(x, y, 3, **options).value


def test_a_loaded_loss_takes_the_shortcut_too(monkeypatch):
    monkeypatch.setattr(tr.nn.loss, "transport", None)
    x, y = torch.randn(2, 9, 2)
    loss, options = tr.RobustWassersteinLoss(1), json.loads('{"solver": "auto", "backend": "auto"}')
    for other in (pickle.loads(pickle.dumps(loss)), tr.RobustWassersteinLoss(1, **options)):
        assert other(x, y) == loss(x, y)

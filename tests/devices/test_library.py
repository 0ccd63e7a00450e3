"""Statistics, training and the command line, on a device and with it as torch's default."""

import contextlib
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_robot as tr
from tests.gan import small
from torch_robot.cli import main


@pytest.fixture(params=["given", "the default"])
def there(request, any_device):
    """A function that moves its arguments to the device, which is also the default in one run."""
    with any_device if request.param == "the default" else contextlib.nullcontext():
        yield lambda *tensors: [tensor.to(any_device) for tensor in tensors]


def same(ours, truth, tolerance=1e-4):
    assert_close(ours, truth, rtol=tolerance, atol=tolerance, check_device=False)


def test_selection_outliers_and_curves(there):
    x, y = (cloud.points for cloud in tr.data.gaussian_clouds(100, shift=0))

    def results(x, y, y_as_array):
        found = tr.stats.find_outliers(x, y_as_array)
        path = tr.stats.lambda_path(x, y, y[:3, 0].abs())
        assert found.flags.device == path.distance.device == x.device
        curve = tr.stats.sensitivity_curve(x, y_as_array, 1)
        chosen = [tr.select_lambda(x, method=name) for name in ("bulk", "concentration")]
        ranked = tr.stats.find_outliers(x, y_as_array, false_alarms=0.2, standardize=True).p_values
        alone = [tr.stats.find_outliers(x, contamination=c).flags for c in (None, 0.1)]
        return (
            ranked,
            *alone,
            found.flags,
            path.distance,
            curve,
            chosen,
            tr.stats.capped_spread(x, 1),
        )

    same(results(*there(x, y), y.numpy()), results(x, y, y.numpy()))


def test_scores_tests_and_the_detector(there):
    x, y = (cloud.points for cloud in tr.data.gaussian_clouds(60))

    def results(x, y):
        tested = tr.stats.two_sample_test(x, y)
        assert tested.row_scores.device == tested.column_p_values.device == x.device
        scores = tr.stats.OutlierDetector().fit(y).score_samples(x).tolist()
        return tr.stats.divergence(x, y).value, tested.p_value, tested.column_p_values, scores

    same(results(*there(x, y)), results(x, y), 1e-3)


def test_a_debiased_estimate_and_its_test(there):
    def simulate(theta, m):
        return theta + torch.randn(m, 2, device=theta.device)

    (data,) = there(tr.data.gaussian_clouds(40)[0].points)
    fitted = tr.stats.merwe(data, simulate, 0.0, replications=2)
    assert fitted.rejected.device == data.device
    assert abs(fitted.theta.item() + 1) < 0.4
    assert tr.stats.bootstrap(fitted, resamples=3).standard_error.device == data.device
    assert tr.stats.goodness_of_fit(fitted, simulations=3).converged


def test_estimators(there):
    (data, bounds), start = there(tr.data.lognormal_sums(200).points, torch.tensor([-3, 3])), 0.5
    start = torch.tensor(start, dtype=torch.float64, device="cpu")
    fitted = tr.stats.merwe(data, tr.stats.LognormalSum(), start, bounds=bounds, replications=2)
    assert (fitted.theta.device, fitted.converged) == (data.device, True)
    assert abs(fitted.theta.item()) < 0.1
    interval = tr.stats.bootstrap(fitted, resamples=3)
    assert -0.2 < interval.low < interval.high < 0.2
    law = tr.stats.mrwe(data.log(), lambda t: torch.distributions.Normal(t, 0.4), 1.0, m=200)
    assert law.theta.item() == pytest.approx(2.75, abs=0.1)


def test_regressors(there):
    data = tr.data.linear_regression(100)
    x, y, module = there(data.points, data.targets, nn.Linear(1, 1))
    expected = tr.stats.RobustRegressor().fit(data.points, data.targets).predict(data.points)
    assert tr.stats.RobustRegressor().fit(x, y).predict(x) == pytest.approx(expected, abs=1e-4)
    assert np.isfinite(tr.stats.RobustRegressor(module, tol=1).fit(x, y).predict(x)).all()
    assert np.isfinite(tr.stats.DomainAdapter().fit(x, y, x + 1).predict(x)).all()


@pytest.mark.parametrize("method", ["rwgan-1", "rwgan-2", "primal", "rwgan-matched"])
def test_fit_with_convolutions(there, any_device, tmp_path, method):
    data = torch.rand(20, 1, 8, 8, dtype=torch.float64, device="cpu")
    options = {"steps": 4, "batch_size": 8, "device": any_device, "progress": False}
    whole = tr.gan.fit(data, method, **options)
    assert any(isinstance(layer, nn.Conv2d) for layer in whole.generator)
    options["checkpoint"] = tmp_path / "run.pt"
    tr.gan.fit(data, method, callbacks=[lambda run: run.step == 2], **options)
    resumed = tr.gan.fit(data, method, resume=True, **options)
    same(resumed.sample(3, seed=0), whole.sample(3, seed=0))
    assert tr.gan.load(options["checkpoint"]).sample(3).is_cpu


def test_a_loader(there, any_device):
    trainer = small.trainer(device=any_device)
    assert trainer.train(DataLoader(small.DATA, 16, shuffle=True), 3, progress=False).step == 3


def test_a_loss_that_is_read_late_spoils_nothing(device):
    def sabotage(run):
        if run.step == 3:
            run.generator[0].weight.data.fill_(math.nan)

    trainer = small.trainer("wgan", device=device)
    with pytest.raises(FloatingPointError, match="not finite at step 4"):
        trainer.train(small.DATA, 9, callbacks=[sabotage], progress=False)
    assert trainer.step == 3
    assert trainer.sample(5).isfinite().all()


def test_the_command_line(there, any_device, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in ("demo --steps 2", "train --steps 2", "sample runs/train --out new.png"):
        assert main([*command.split(), "--device", str(any_device)]) == 0
    assert (tmp_path / "new.png").exists()


@pytest.mark.parametrize("kind", ["convolutions", "perceptron"])
def test_the_certificate_holds_under_tf32(device, tf32, kind):
    tf32()
    shape = (1, 4, 4) if kind == "convolutions" else (16,)
    net = tr.nn.LipschitzConvNet(shape) if kind == "convolutions" else tr.nn.LipschitzMLP(16)
    x = 255 * torch.rand(300, *shape, device=device)
    step = 0.003 * torch.randn_like(x)
    on_cpu, net = net(x.cpu()), net.to(device)
    assert ((net(x + step) - net(x)).abs()[:, 0] <= step.flatten(1).norm(dim=1)).all()
    same(net(x), on_cpu, 1e-3)

"""What crosses between host and device, counted on the simulated one."""

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.devices import simdevice
from tests.devices.simdevice import counting
from tests.gan import small
from tests.reference import gradients
from torch_robot._datasets import batches


def images(n, m):
    """Like pictures: a few kinds, some nearly alike, and a tenth of x far from all of y."""
    points = torch.rand(10, 784)[torch.randint(10, (n + m,))]
    points += 0.2 * torch.rand(n + m, 1) * torch.randn(n + m, 784)
    points[: n // 10] = 1 - points[: n // 10]
    return points.split([n, m])


def counted_loss(device, x, y, **weights):
    """The log of a loss and its backward pass, once they agree with the CPU's."""
    loss = tr.RobustWassersteinLoss(5, reduction="sum")
    expected = gradients(lambda x: loss(x, y, **weights), x)
    x, y, weights = x.to(device), y.to(device), {k: w.to(device) for k, w in weights.items()}
    with counting() as log:
        value, slope = gradients(lambda x: loss(x, y, **weights), x)
    assert_close(value.cpu(), expected[0], rtol=1e-5, atol=0)
    assert (slope.cpu() - expected[1]).norm() < 0.05 * expected[1].norm()  # Near ties may differ.
    return log


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("n", "m"), [(256, 256), (1024, 1024), (700, 500)])
def test_the_matrix_goes_down_and_the_plan_comes_up(any_device, n, m, weighted):
    weights = {"a": torch.randn(n).softmax(0), "b": torch.randn(m).softmax(0)} if weighted else {}
    log = counted_loss(any_device, *images(n, m), **weights)
    assert log.waits.total() <= 2 + (not simdevice.rules.cuda), log.waits
    assert log.down <= 1.1 * 4 * n * m
    assert log.up <= 200 * max(n, m)


def test_an_idle_floor_and_the_watch_on_rejected_mass_add_no_wait(device):
    x, y = (points.to(device) for points in images(64, 64))

    def waits(loss):
        gradients(lambda x: loss(x, y), x)
        with counting() as log:
            gradients(lambda x: loss(x, y), x)
        assert loss.rejected.device == x.device
        return log.waits.total()

    with counting() as log:
        gradients(lambda x: tr.solve(x, y, 5).value, x)
    for loss in (tr.RobustWassersteinLoss(5), tr.RobustWassersteinLoss("auto")):
        assert waits(loss) <= log.waits.total()


def test_a_ragged_batch_waits_no_more(device):
    x, y = torch.randn(2, 8, 50, 20)
    a = (torch.arange(50) < torch.arange(10, 50, 5)[:, None]).float()
    x[a == 0] = torch.nan
    assert counted_loss(device, x, y, a=a / a.sum(1, keepdim=True)).waits.total() <= 3


def test_only_short_lists_cross_for_a_large_problem(device):
    log = counted_loss(device, *images(4096, 4096))
    assert log.waits.total() <= 40, log.waits
    assert log.down <= 12e6


def test_in_few_dimensions_the_points_travel(device):
    log = counted_loss(device, *torch.randn(2, 1024, 2))
    assert (log.waits.total(), log.down) == (1, 2 * 1024 * 2 * 4)


@pytest.mark.parametrize("terms", [{"lam": 1}, {"rho": 1.0}], ids=str)
def test_a_batch_of_small_sinkhorn_problems_takes_under_ten_launches(device, terms):
    x, y = torch.randn(2, 16, 30, 3, device=device)
    loss = tr.RobustWassersteinLoss(**terms, solver="sinkhorn", eps=0.05)
    loss(x.requires_grad_(), y)  # The first call tests the kernels.
    with counting() as log:
        loss(x, y).backward()
    assert (log.ops.total() < 10, log.waits.total()) == (True, 1), log.ops
    assert_close(x.grad.cpu(), gradients(lambda x: loss(x, y.cpu()), x.cpu())[1], atol=1e-4, rtol=0)


def launches_an_iteration(x, y, **options):
    def count(iterations):
        with counting() as log, pytest.warns(tr.ConvergenceWarning):
            tr.solve(x, y, 5, solver="sinkhorn", eps=0.01, tol=1e-4, max_iter=iterations, **options)
        return log

    count(1)
    few, many = count(10), count(30)
    assert many.waits.total() - few.waits.total() <= 2
    return (many.ops - few.ops).total() / 20, many.ops


@pytest.mark.parametrize(("dim", "backend"), [(2, "torch"), (784, "torch"), (2, "triton")])
def test_sinkhorn_takes_few_launches(device, limits, dim, backend):
    limits(device_looped_side=0)
    x, y = torch.rand(2, 40, dim, device=device) / 2
    assert launches_an_iteration(x, y, backend=backend)[0] <= 30


def test_streamed_tiles_are_products_whatever_tf32_says(device, limits, tf32):
    limits(stored_bytes=0, device_looped_side=0)
    x, y = (points.to(device) for points in images(200, 200))
    before, operators = launches_an_iteration(x, y)
    tf32()
    assert launches_an_iteration(x, y)[0] <= before + 2 <= 37
    assert operators["bmm"] >= 60


def test_streamed_tiles_subtract_few_coordinates_at_once(device, limits):
    limits(stored_bytes=0, device_looped_side=0)
    assert launches_an_iteration(*torch.rand(2, 40, 3, device=device))[0] <= 35


@pytest.mark.parametrize("method", ["wgan", "rwgan-1", "rwgan-2", "rwgan-b", "rwgan-n", "rwgan-d"])
def test_the_trainer_keeps_its_data_there_and_seldom_waits(device, method):
    trainer = small.trainer(method, device=device)
    with counting() as log:
        trainer.train(small.DATA, 8, progress=False)
    assert log.waits.total() <= 2, log.waits
    assert log.up == small.DATA.nbytes
    assert len(trainer.history["rejected"]) == 8


def test_data_that_do_not_fit_come_a_batch_at_a_time(device, monkeypatch):
    monkeypatch.setattr(batches, "free_bytes", lambda device: small.DATA.nbytes)
    trainer = small.trainer(device=device)
    with counting() as log:
        trainer.train(small.DATA, 2, progress=False)
    assert log.up == 2 * 3 * small.DATA[:16].nbytes

import inspect
import pickle

import pytest
import torch
from torchmetrics import MetricCollection

import torch_robot as tr
from torch_robot import metrics
from torch_robot.metrics import RobustDivergence


def test_names_and_arguments_are_documented():
    assert metrics.__all__ == ["RobustDivergence"]
    assert all(
        name in RobustDivergence.__doc__ for name in inspect.signature(RobustDivergence).parameters
    )


def test_batches_add_up_to_the_score_of_all_samples():
    net = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(4, 3))
    metric, (fake, real) = RobustDivergence(net), torch.randn(2, 90, 2, 2)
    buffer = torch.empty(30, 2, 2)
    for own, theirs in zip(fake.split(30), real.split(30), strict=True):
        metric(buffer.copy_(own), real=False)
        metric.update(theirs)
    truth = tr.stats.divergence(fake, real, features=net)
    for each in (metric, metric.clone(), pickle.loads(pickle.dumps(metric))):
        assert each.compute().item() == pytest.approx(truth.value, abs=1e-6)
        assert each.result.standard_error == pytest.approx(truth.standard_error, rel=0.1)
    assert not metric.state_dict()
    assert net.training


def test_a_reused_buffer_does_not_change_earlier_batches():
    metric, batch = RobustDivergence(), torch.zeros(20, 1)
    metric.update(batch, real=True)
    metric.update(batch.fill_(3), real=False)
    assert metric.compute() == 3


@pytest.mark.filterwarnings("ignore:The ``compute`` method")
@pytest.mark.parametrize("forgets", [True, False])
def test_reset(forgets):
    scores = MetricCollection({"score": RobustDivergence(reset_real_features=forgets)})
    scores.update(torch.zeros(20, 1), real=True)
    scores.update(torch.ones(20, 1), real=False)
    scores.reset()
    scores.update(torch.full((20, 1), 2.0), real=False)
    if forgets:
        with pytest.raises(ValueError, match=r"no real samples.*real=True"):
            scores.compute()
    else:
        assert scores.compute()["score"] == 2


def test_another_shape_is_refused_and_nothing_is_lost():
    metric = RobustDivergence()
    metric.update(torch.zeros(20, 2), real=True)
    with pytest.raises(ValueError, match="3 numbers a sample"):
        metric.update(torch.zeros(20, 3), real=False)
    metric.update(torch.zeros(20, 2), real=False)
    assert metric.compute() == 0


def _on_rank(rank, file):
    torch.distributed.init_process_group("gloo", f"file://{file}", rank=rank, world_size=2)
    torch.manual_seed(0)
    metric, (fake, real) = RobustDivergence(), torch.randn(2, 50, 3)
    metric.update(fake.split(35)[rank], real=False)
    if rank == 0:
        metric.update(real, real=True)
    assert metric.compute().item() == pytest.approx(tr.stats.divergence(fake, real).value)
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_ranks_with_unequal_batches_or_none_are_gathered(tmp_path):
    torch.multiprocessing.spawn(_on_rank, (tmp_path / "group",), 2)

"""A model that holds each loss is trained, saved, resumed and averaged by other people's code."""

import copy

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_robot as tr

pytestmark = pytest.mark.slow
STEPS, RATE = 6, 0.05


class MatchedDistance(nn.Module):
    """The mean distance under the plan of a matching layer whose lam is learnt."""

    def __init__(self):
        super().__init__()
        self.matching = tr.nn.RobustMatching(nn.Parameter(torch.tensor(1.5)), eps=0.3)

    lam = property(lambda self: self.matching.lam)

    def forward(self, fake, real):
        costs = torch.cdist(fake, real)
        return (self.matching(costs) * costs).sum()


def frozen_features():
    features = nn.Linear(3, 5)
    nn.init.eye_(features.weight)
    nn.init.ones_(features.bias)
    return features


FEATURES = frozen_features()  # They are in no checkpoint, so a user loads them beforehand too.
LOSSES = {
    "fixed": lambda: tr.RobustWassersteinLoss(3),
    "auto": lambda: tr.RobustWassersteinLoss("auto"),
    "momentum": lambda: tr.RobustWassersteinLoss("auto", momentum=0.2),
    "sinkhorn": lambda: tr.RobustWassersteinLoss(
        3, solver="sinkhorn", eps=nn.Parameter(torch.ones(()))
    ),
    "minibatch": lambda: tr.nn.MinibatchRobustLoss(),
    "features": lambda: tr.nn.MinibatchRobustLoss(momentum=0.2, features=FEATURES),
    "sliced": lambda: tr.nn.SlicedRobustLoss(3, projections=torch.eye(3, device="cpu")),
    "matching": MatchedDistance,
}


@pytest.fixture(params=LOSSES)
def kind(request):
    return request.param


class Model(nn.Module):
    """A generator whose noise comes with the batch, so that a run needs no random state."""

    def __init__(self, kind):
        super().__init__()
        self.net, self.loss = nn.Linear(3, 3), LOSSES[kind]()

    def forward(self, batch):
        return self.loss(self.net(batch[:, 0]), batch[:, 1])


def batches(start=0, stop=STEPS):
    """Noise beside data, of which an eighth are outliers."""
    found = torch.randn(STEPS + 1, 32, 2, 3, generator=torch.Generator().manual_seed(0))
    found[:, :4, 1] += 30
    return found[start:stop]


def optimizer_of(model):
    return torch.optim.SGD(model.parameters(), RATE, momentum=0.5)


def train(model, optimizer, start, stop, backward=torch.Tensor.backward, after_step=None):
    for batch in batches(start, stop):
        optimizer.zero_grad()
        backward(model.train()(batch))
        optimizer.step()
        if after_step:
            after_step()
    return model


def fresh_and_trained(kind, steps=STEPS):
    """A new model, and what a plain loop makes of it."""
    twin = copy.deepcopy(model := Model(kind))
    return model, train(twin, optimizer_of(twin), 0, steps)


def assert_alike(model, expected):
    """They have one lam, and the same loss and gradient on a batch that neither has seen."""
    assert_close(model.loss.lam, expected.loss.lam)
    assert_close(dict(model.named_parameters()), dict(expected.named_parameters()))
    values = [each.eval()(batches(STEPS, None)[0]) for each in (model, expected)]
    slopes = [
        torch.autograd.grad(value, each.net.weight)
        for value, each in zip(values, (model, expected), strict=True)
    ]
    assert_close((values[0], slopes[0]), (values[1], slopes[1]))


def averaged(model):
    return AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(0.5), use_buffers=True)


def assert_average(average, model):
    """Its weights lag behind those of `model`, and its lam is that of the training."""
    assert not torch.allclose(average.net.weight, model.net.weight)
    expected = torch.as_tensor(model.loss.lam).item()
    steady = isinstance(model.loss.lam, float) and not getattr(model.loss, "momentum", None)
    lam = torch.as_tensor(average.loss.lam).item()
    assert lam == pytest.approx(expected, rel=1e-6 if steady else 0.1)
    assert average.eval()(batches(STEPS, None)[0]).isfinite()


def test_averaged_model(kind, tmp_path):
    def run(model, start, stop, state=None):
        parts = [model, optimizer := optimizer_of(model), average := averaged(model)]
        for part, saved in zip(parts, state, strict=True) if state else ():
            part.load_state_dict(saved)
        train(model, optimizer, start, stop, after_step=lambda: average.update_parameters(model))
        torch.save([part.state_dict() for part in parts], tmp_path / "state.pt")
        return average.module

    model, expected = fresh_and_trained(kind)
    whole = run(copy.deepcopy(model), 0, STEPS)
    run(model, 0, STEPS // 2)
    state = torch.load(tmp_path / "state.pt", weights_only=True)
    resumed = run(other := Model(kind), STEPS // 2, STEPS, state)
    assert_alike(other, expected)
    assert_alike(resumed, whole)
    assert_average(resumed, expected)


def test_lightning(kind, tmp_path):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self, model):
            super().__init__()
            self.model = model

        def training_step(self, batch):
            return self.model(batch)

        def validation_step(self, batch):
            self.log("validation", self.model(batch), batch_size=len(batch))

        def configure_optimizers(self):
            return optimizer_of(self)

    def run(model, epoch, callbacks=(), **resume):
        """Half of the batches are one epoch. Lightning validates first, here on other units."""
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        trainer = lightning.Trainer(
            accelerator="cpu",
            max_epochs=epoch + 1,
            callbacks=list(callbacks),
            default_root_dir=tmp_path,
            **quiet,
        )
        halves = batches(epoch * STEPS // 2, (epoch + 1) * STEPS // 2), batches(STEPS, None) / 9
        trainer.fit(
            Module(model), *(DataLoader(half, batch_size=None) for half in halves), **resume
        )
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        return model

    model, expected = fresh_and_trained(kind)
    run(twin := copy.deepcopy(model), 0)
    assert_alike(run(Model(kind), 1, ckpt_path=tmp_path / "last.ckpt"), expected)
    loaded = Module.load_from_checkpoint(tmp_path / "last.ckpt", model=Model(kind))
    assert_alike(loaded.model, expected)
    averaging = lightning.pytorch.callbacks.WeightAveraging(multi_avg_fn=get_ema_multi_avg_fn(0.5))
    assert_average(run(model, 0, [averaging]), twin)


def test_from_pretrained(kind, tmp_path):
    import transformers

    class Hub(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.inner = Model(config.kind)
            self.post_init()

    def reloaded(hub):
        hub.save_pretrained(tmp_path)
        return Hub.from_pretrained(tmp_path)

    hub = reloaded(Hub(transformers.PretrainedConfig(kind=kind)))  # No lam has been chosen yet.
    expected = copy.deepcopy(hub.inner)
    train(expected, optimizer_of(expected), 0, STEPS)
    train(hub.inner, first := optimizer_of(hub.inner), 0, STEPS // 2)
    model = reloaded(hub).inner
    (optimizer := optimizer_of(model)).load_state_dict(first.state_dict())
    average = averaged(model)
    train(model, optimizer, STEPS // 2, STEPS, after_step=lambda: average.update_parameters(model))
    assert_alike(model, expected)
    hub.inner = average.module
    assert_average(reloaded(hub).inner, expected)


def test_accelerate(kind, tmp_path):
    import accelerate

    def run(model, start, stop):
        accelerator = accelerate.Accelerator(cpu=True)
        model, optimizer = accelerator.prepare(model, optimizer_of(model))
        accelerator.register_for_checkpointing(average := averaged(model))
        if start:
            accelerator.load_state(tmp_path / "state")
        train(
            model,
            optimizer,
            start,
            stop,
            accelerator.backward,
            lambda: average.update_parameters(model),
        )
        accelerator.save_state(tmp_path / "state")
        accelerator.save_model(model, tmp_path / "model")
        return model, average.module

    model, expected = fresh_and_trained(kind)
    run(model, 0, STEPS // 2)
    resumed, average = run(Model(kind), STEPS // 2, STEPS)
    assert_alike(resumed, expected)
    assert_average(average, expected)
    with accelerate.init_empty_weights():
        empty = Model(kind)
    loaded = accelerate.load_checkpoint_and_dispatch(empty, str(tmp_path / "model"), {"": "cpu"})
    assert_alike(loaded, expected)

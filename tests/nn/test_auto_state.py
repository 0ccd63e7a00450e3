"""The lam of `"auto"`, for both losses, in loaders, averagers and other people's training code."""

import copy
import math
import warnings

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_robot as tr
from tests.reference import gradients


@pytest.fixture(params=[tr.RobustWassersteinLoss, tr.nn.MinibatchRobustLoss], ids=["plain", "mini"])
def kind(request):
    return request.param


class Model(nn.Module):
    def __init__(self, loss):
        super().__init__()
        self.net, self.loss = nn.Linear(4, 4), loss

    def forward(self, real):
        return self.loss(self.net(real.flip(0)), real)


def data(scale=1.0, seed=0):
    real = torch.randn(64, 4, generator=torch.Generator().manual_seed(seed))
    real[:6] += 12
    return scale * real


def trained(kind, scale=1.0, **options):
    (model := Model(kind("auto", **options)))(data(scale))
    return model


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_a_choice_without_gradients_is_provisional(kind, mode):
    model = Model(kind("auto"))
    with mode():
        model.eval().loss(data(), data(0.01))
        first = model.loss.lam
        model.loss(data(), data(9))
    assert model.loss.lam == first < 0.1
    (resumed := Model(kind("auto"))).load_state_dict(model.state_dict())
    for each in (model.train(), resumed):
        each(data())
        each(data(5))
        assert each.loss.lam == trained(kind).loss.lam


def test_a_first_validation_batch_without_a_scale_has_no_cap():
    plain, mini, ones = (
        tr.RobustWassersteinLoss("auto"),
        tr.nn.MinibatchRobustLoss(),
        torch.ones(4, 1),
    )
    with torch.inference_mode():
        assert plain([[0.0, 0.0]], [[30.0, 40.0]]) == 50
        assert mini(0 * ones, ones) == 1
    assert plain.lam == mini.lam == "auto"


def test_loaders_find_lam_among_the_buffers(kind):
    model = trained(kind, 1e5)
    state, real = model.state_dict(), data(3e5)
    assert state.keys() == {name for name, _ in (*model.named_parameters(), *model.named_buffers())}
    fresh = Model(kind("auto"))
    assert torch.func.functional_call(fresh, state, real, strict=True) == model(real)
    assert fresh.loss.lam == "auto"
    with torch.device("meta"):
        empty = Model(kind("auto"))
    assert empty.to_empty(device="cpu").loss.lam == "auto"
    empty.loss.auto_lam = state["loss.auto_lam"].clone()  # As Accelerate and Transformers do.
    assert empty.loss.lam == copy.deepcopy(model).half().loss.lam == model.loss.lam


def test_an_ensemble_keeps_the_lam_of_each_model(kind):
    models, real = [trained(kind, scale) for scale in (0.5, 9)], data()
    run = torch.vmap(lambda *state: torch.func.functional_call(models[0], state, real))
    assert_close(
        run(*torch.func.stack_module_state(models)), torch.stack([m(real) for m in models])
    )


@pytest.mark.parametrize("averager", ["torch", "torch with buffers", "timm", "through data"])
def test_an_average_that_began_before_the_choice_has_the_lam_of_the_training(kind, averager):
    model = Model(kind("auto"))
    if averager == "timm":
        average = pytest.importorskip("timm.utils").ModelEmaV3(model, decay=0.999)
        update = average.update
    else:
        blend, buffers = get_ema_multi_avg_fn(0.999), averager == "torch with buffers"
        average = AveragedModel(model, multi_avg_fn=blend, use_buffers=buffers)
        update = average.update_parameters
    update(model)
    with torch.no_grad():
        average.module(data(0.01))
    for _ in range(3):
        model(data())
        if averager == "through data":
            average.module.loss.auto_lam.data.lerp_(model.loss.auto_lam, 0.001)
        else:
            update(model)
    average.module(data(7))
    assert average.module.loss.lam == pytest.approx(model.loss.lam, 1e-12)


def test_checkpoints_pass_between_auto_and_a_fixed_lam(kind):
    fixed, automatic = Model(kind(3.0)), Model(kind("auto"))
    fixed.load_state_dict(trained(kind).state_dict())
    automatic.load_state_dict(fixed.state_dict())
    assert (fixed.loss.lam, automatic.loss.lam) == (3, "auto")
    automatic.loss.lam = 2
    (resumed := Model(kind("auto"))).load_state_dict(automatic.state_dict())
    resumed(data())
    assert resumed.loss.lam == 2


def test_a_chosen_lam_can_be_learnt_from_there_and_chosen_again():
    model = trained(tr.RobustWassersteinLoss)
    state, chosen = copy.deepcopy(model.state_dict()), model.loss.lam
    model.loss.lam = nn.Parameter(torch.tensor(chosen))
    model(data(3)).backward()
    assert model.loss.lam.grad > 0
    model.load_state_dict(state)
    model.loss.lam = "auto"
    model(data(2))
    assert (model.loss.lam, list(model.loss.parameters())) == (pytest.approx(2 * chosen), [])


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("momentum", [None, 0.5])
def test_activation_checkpointing_changes_nothing(kind, reentrant, momentum):
    plain, saving = (kind("auto", momentum=momentum) for _ in range(2))
    for scale in (1, 3):
        fake, real = data(scale, seed=1).requires_grad_(), data(scale)
        checkpoint(saving, fake, real, use_reentrant=reentrant).backward()
        assert_close(fake.grad, gradients(lambda x: plain(x, real), fake)[1])  # noqa: B023
        assert saving.lam == plain.lam


def messages_while_scaling(loss, factor, size=64):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(90):
            fake, real = factor ** min(step / 40, 1) * torch.randn(2, size, 4)
            real[torch.rand(size) < 0.2] *= 30
            loss(fake.requires_grad_(), real)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("factor", [1 / 3, 3])
def test_a_change_of_scale_warns_once_and_momentum_follows_it(kind, factor):
    assert ["momentum=0.1" in m for m in messages_while_scaling(kind("auto"), factor)] == [True]
    following, steady = kind("auto", momentum=0.1), kind("auto", momentum=0.1)
    assert not messages_while_scaling(following, factor) + messages_while_scaling(steady, 1)
    assert following.lam == pytest.approx(factor * steady.lam, 0.5)
    assert not messages_while_scaling(kind("auto", momentum=0), factor)


@pytest.mark.parametrize("size", [8, 16, 64])
def test_steady_data_do_not_warn(kind, size):
    assert not [m for m in messages_while_scaling(kind("auto"), 1, size) if "momentum" in m]


@pytest.mark.parametrize("compiled", [False, True])
def test_momentum_moves_lam_in_training_alone(device, kind, compiled):
    torch.compiler.reset()
    model, lam = Model(kind("auto", momentum=0.25)).to(device), trained(kind).loss.lam
    run = torch.compile(model, fullgraph=True, backend="aot_eager") if compiled else model
    for scale in (1, 5):
        run(data(scale).to(device)).backward()
    assert model.loss.lam == pytest.approx(2 * lam, 1e-5)
    with torch.no_grad():
        model(data(99).to(device))
    model.eval()(data(99).to(device))
    model.train()(torch.ones(4, 4, device=device))  # It has no scale to follow.
    assert model.loss.lam == pytest.approx(2 * lam, 1e-5)
    assert model.loss.auto_lam.device == device


def test_a_first_call_may_be_compiled_with_unequal_totals():
    torch.compiler.reset()
    loss, twin = (tr.RobustWassersteinLoss("auto", unbalanced=True) for _ in range(2))
    compiled, a = torch.compile(loss, fullgraph=True, backend="aot_eager"), torch.rand(64)
    found, expected = (
        gradients(lambda x, f=f: f(x, data(), a=a), data(2)) for f in (compiled, twin)
    )
    assert_close((found, loss.rejected), (expected, twin.rejected))


def test_export_takes_the_chosen_lam(kind):
    model = trained(kind)
    assert_close(torch.export.export(model, (data(),)).module()(data(2)), model(data(2)))
    with pytest.raises(RuntimeError, match="once before export"):
        torch.export.export(Model(kind("auto")), (data(),))


def test_a_cost_that_is_no_distance_within_a_sample_is_named():
    def deep_jdot(u, v):
        return 0.1 * torch.cdist(u[:, :4], v[:, :4]) ** 2 - u[:, 4:] @ v[:, 4:].T

    source = torch.cat([data(), torch.eye(8).repeat(8, 1)], 1)
    target = torch.cat([data(seed=1), torch.randn(64, 8).log_softmax(1)], 1)
    with pytest.raises(ValueError, match=r"cost is negative.*Give lam as a number"):
        tr.RobustWassersteinLoss("auto", cost=deep_jdot)(source, target)


@pytest.mark.parametrize("momentum", [-0.1, 2, math.nan, "fast"])
def test_bad_momentum_is_named(kind, momentum):
    with pytest.raises((TypeError, ValueError), match="momentum must be"):
        kind("auto", momentum=momentum)

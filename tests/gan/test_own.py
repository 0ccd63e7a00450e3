"""`fit` and the trainer on users' own data, networks and habits."""

import os
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

import torch_robot as tr
from tests.gan.small import DATA, net, outcome, trainer

QUIET = {"progress": False, "device": "cpu"}
MIXED = DATA[torch.arange(50) * 7 % 50]


class Labelled(Dataset):
    def __len__(self):
        return len(DATA)

    def __getitem__(self, k):
        return {"point": DATA[k].numpy(), "label": "line"}


class Streamed(IterableDataset):
    def __iter__(self):
        return iter(MIXED)


def people(n=1000):
    return torch.randn(n, 3) * torch.tensor([12, 2e4, 9]) + torch.tensor([45, 5e4, 170])


@pytest.mark.parametrize("source", [Labelled(), TensorDataset(DATA, DATA), DATA.numpy()])
def test_a_dataset_trains_as_its_tensor(source):
    ours, truth = (tr.gan.fit(data, steps=3, **QUIET) for data in (source, DATA))
    assert_close(outcome(ours), outcome(truth))


@pytest.mark.parametrize(
    "loader",
    [
        lambda: DataLoader(Labelled(), 16, True, generator=torch.Generator().manual_seed(1)),
        lambda: DataLoader(Streamed(), 16),
        lambda: list(MIXED.split(16)),
    ],
)
def test_a_loader_is_measured_and_resumes(tmp_path, loader):
    options = {"steps": 6, "checkpoint": tmp_path / "run.pt", **QUIET}
    whole = tr.gan.fit(loader(), "primal", steps=6, **QUIET)
    assert whole.history["lam"][-1] == pytest.approx(tr.select_lambda(DATA, batch_size=16), rel=0.1)
    tr.gan.fit(loader(), "primal", callbacks=[lambda run: run.step == 2], **options)
    assert_close(outcome(tr.gan.fit(loader(), "primal", resume=True, **options)), outcome(whole))
    with pytest.raises(ValueError, match="batch_size has no effect"):
        tr.gan.fit(loader(), batch_size=8)


def test_own_networks_get_the_centring_and_the_schedule(tmp_path):
    def networks():
        return {"generator": net(5, 2), "critic": net()}

    own, path = networks(), tmp_path / "run.pt"
    before = own["critic"][0].weight.detach().clone()
    trained = tr.gan.fit(DATA + 1000, steps=4, checkpoint=path, **own, **QUIET)
    assert trained.generator is own["generator"]
    assert not torch.equal(own["critic"][0].weight, before)
    assert (trained.sample(99) - 1001).abs().max() < 3
    assert trained.history["lam"] == tr.gan.fit(DATA + 1000, steps=4, **QUIET).history["lam"]
    assert_close(outcome(tr.gan.load(path, **networks())), outcome(trained))
    with pytest.raises(tr.gan.CheckpointError, match="given generator= and critic="):
        tr.gan.load(path)


def test_a_convolutional_generator_with_batch_norm_and_a_last_batch_of_one():
    def generator():
        return nn.Sequential(
            nn.ConvTranspose2d(7, 4, 1), nn.BatchNorm2d(4), nn.ConvTranspose2d(4, 1, 3)
        )

    loader = DataLoader(torch.rand(9, 1, 3, 3), 4)
    assert tr.gan.fit(loader, generator=generator(), steps=4, **QUIET).sample(1).shape == (
        1,
        1,
        3,
        3,
    )
    for latent_dim in (7, (7, 1, 1)):
        run = tr.gan.Trainer(generator(), tr.gan.Primal(9), latent_dim).train(
            loader, 4, progress=False
        )
        assert_close(run.sampler[1].running_mean, run.generator[1].running_mean, rtol=0, atol=0)
        assert run.sampler[1].running_mean.any()


@pytest.mark.parametrize("method", ["wgan", "rwgan-1", "rwgan-2", "rwgan-n", "rwgan-d"])
def test_a_critic_with_batch_norm_pulls_the_fakes(method):
    critic = nn.Sequential(nn.Linear(2, 1), nn.BatchNorm1d(1))
    objective = tr.gan.fit(DATA, method, critic=critic, steps=1, **QUIET).objective
    shift = torch.zeros(2, requires_grad=True)
    objective.generator_loss(DATA[:20], DATA[20:40] + 0.1 + shift).backward()
    assert shift.grad.norm() > 0.01


def test_a_table_in_mixed_units():
    data = people()
    samples = tr.gan.fit(data, steps=500, **QUIET).sample(2000, seed=0)
    assert_close(samples.std(0), data.std(0), rtol=0.3, atol=0)
    assert ((samples.mean(0) - data.mean(0)).abs() < 0.3 * data.std(0)).all()


def test_a_given_lam_keeps_its_meaning():
    data, options = people(), {"method": "primal", "steps": 3, **QUIET}
    with pytest.warns(UserWarning, match="Column 1 .* standardize=True"):
        warned = tr.gan.fit(data, lam=3e4, **options)
    assert_close(outcome(warned), outcome(tr.gan.fit(data, lam=3e4, standardize=False, **options)))
    assert warned.history["lam"][-1] == pytest.approx(3e4)
    units = torch.tensor([1, 1e-3, 100])
    first, second = (
        tr.gan.fit(d, lam=2, standardize=True, **options) for d in (data, data * units)
    )
    assert_close(first.sample(9, seed=0) * units, second.sample(9, seed=0), rtol=1e-3, atol=0)


def test_constant_columns_and_flags():
    data = torch.cat([people(), torch.full((1000, 1), 7.0), torch.rand(1000, 1) < 0.1], 1)
    samples = tr.gan.fit(data, steps=3, **QUIET).sample(99, seed=0)
    assert (samples[:, 3] - 7).abs().max() < 1e-3
    assert set(samples[:, 4].tolist()) == {0, 1}


@pytest.mark.parametrize("true", [torch.tensor(True), np.True_])
def test_any_boolean_stops(true):
    callbacks = [lambda run: torch.tensor(1.0), lambda run: true & (run.step == 2)]
    assert trainer().train(DATA, 5, callbacks=callbacks, progress=False).step == 2


def test_a_pickled_trainer_goes_on_alike():
    run = tr.gan.fit(DATA, steps=3, **QUIET)
    twin = pickle.loads(pickle.dumps(run))
    assert_close(*(outcome(each.train(DATA, 6, progress=False)) for each in (run, twin)))


def test_threads_give_what_turns_give():
    def work(seed):
        fitted = tr.stats.merwe(DATA[:, 0], lambda t, m: t + torch.rand(m), 0.3, m=50, seed=seed)
        return outcome(tr.gan.fit(DATA, steps=8, seed=seed, **QUIET)), fitted.theta

    expected, state = [work(seed) for seed in range(3)], torch.get_rng_state()
    with ThreadPoolExecutor(3) as pool:
        assert_close(list(pool.map(work, range(3))), expected)
    assert torch.equal(torch.get_rng_state(), state)


def test_ctrl_c_saves_the_last_whole_step(tmp_path):
    def interrupt(module, inputs):
        if run.step == 4 and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))

    run, path, sent = trainer(), tmp_path / "run.pt", []
    run.generator.register_forward_pre_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        run.train(DATA, 9, checkpoint=path, progress=False)
    resumed = trainer().load(path)
    assert resumed.step == 5
    assert_close(*(outcome(each.train(DATA, 9, progress=False)) for each in (resumed, trainer())))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_lam_has_one_owner_and_tanh_has_an_effect():
    first, second = tr.gan.RWGAN1(net(), 0.3), tr.gan.RWGAN1(net(), 5)
    second.load_state_dict(first.state_dict())
    second.critic_loss(DATA, DATA + 1)
    assert second.lam == second.critic.lam == 0.3
    smooth = tr.nn.BoundedCritic(net(), 0.3, activation="tanh")
    loss = tr.gan.RWGAN1(smooth, 0.3, penalty=0).critic_loss(DATA, DATA + 1)
    assert_close(loss, smooth(DATA + 1).mean() - smooth(DATA).mean())


def test_losses_under_inference_mode():
    objective, values = tr.gan.WGAN(nn.Sequential(net(), nn.Linear(1, 1))), []
    objective.critic[1].weight.data.fill_(50)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            torch.manual_seed(0)
            penalty = tr.nn.gradient_penalty(objective.critic, DATA, DATA + 1)
            values.append((penalty.item(), objective.critic_loss(DATA, DATA + 1).item()))
    assert values[0] == values[1]
    assert values[0][0] > 0


def test_the_certified_networks_take_batches_and_half_precision():
    network, x = tr.nn.LipschitzMLP(3), torch.randn(2, 4, 3)
    assert_close(network(x), torch.stack([network(cloud) for cloud in x]))
    torch.set_default_dtype(torch.bfloat16)
    try:
        values = tr.nn.LipschitzMLP(3)(x[0]), tr.nn.LipschitzConvNet((1, 4, 3))(x[:, None])
    finally:
        torch.set_default_dtype(torch.float32)
    assert all(value.dtype == torch.bfloat16 and value.isfinite().all() for value in values)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"generator": net(3, 5)}, r"must make samples of shape \(2,\).*gives \(2, 5\)"),
        ({"critic": net(), "method": "primal"}, "critic has no use"),
        ({"generator": net(3, 2), "critic": net(), "networks": "mlp"}, "networks has no effect"),
        ({"data": DATA[:, 0], "standardize": True}, "standardize is for tables"),
        ({"data": iter([DATA])}, "iterated only once"),
    ],
)
def test_errors(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tr.gan.fit(**{"data": DATA, **change})


@pytest.mark.parametrize(("last", "ends"), [(nn.Sigmoid(), (0, 1)), (nn.Tanh(), (-1, 1))], ids=str)
def test_a_bounded_generator_starts_amid_the_data_and_can_reach_them_all(last, ends):
    data = 200 + 9 * torch.randn(99, 2).exp().clamp(max=3)
    generator = nn.Sequential(net(3, 2), last, nn.Unflatten(1, (2, 1)), nn.Flatten())
    to_data = tr.gan.fit(data, generator=generator, steps=1, **QUIET).sampler[1]
    low, middle, high = (to_data(torch.tensor(end)) for end in (ends[0], sum(ends) / 2, ends[1]))
    assert ((low - 1e-3 <= data) & (data <= high + 1e-3)).all()
    assert_close(middle, data.median(0).values, atol=3, rtol=0)


def _attending():
    block = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=True)
    layers = nn.Unflatten(1, (2, 1)), nn.Linear(1, 8), block, nn.Flatten(), nn.Linear(16, 1)
    return nn.Sequential(*layers)


def _old_norm(norm, out):
    return nn.Sequential(norm(nn.Linear(2, 8)), nn.ReLU(), nn.Linear(8, out))


def _lazy(out):
    return nn.Sequential(nn.LazyLinear(8), nn.LazyBatchNorm1d(), nn.ReLU(), nn.LazyLinear(out))


NETWORKS = {
    "attention": lambda: {"critic": _attending()},
    "compiled": lambda: {"critic": torch.compile(nn.Linear(2, 1), backend="aot_eager")},
    "weight_norm": lambda: {"generator": _old_norm(nn.utils.weight_norm, 2)},
    "spectral_norm": lambda: {
        "generator": _old_norm(nn.utils.spectral_norm, 2),
        "critic": _old_norm(nn.utils.spectral_norm, 1),
    },
    "lazy": lambda: {"generator": _lazy(2), "critic": _lazy(1)},
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("kind", NETWORKS)
def test_unusual_networks_train_and_load(kind, tmp_path):
    samples, options = [], {"checkpoint": tmp_path / "run.pt", "progress": False, "device": "cpu"}
    watch = [lambda run: samples.append(run.sample(5, seed=0))]
    tr.gan.fit(DATA, "wgan", steps=3, callbacks=watch, **NETWORKS[kind](), **options)
    tr.gan.fit(DATA, steps=1, progress=False, **NETWORKS[kind]())
    assert not torch.equal(samples[0], samples[-1])
    loaded = tr.gan.load(options["checkpoint"], **NETWORKS[kind]())
    assert torch.equal(loaded.sample(5, seed=0), samples[-1])


ITEMS = {
    "label first": lambda k, x: {"label": k % 3, "pixel_values": x},
    "index first": lambda k, x: (k, x, k % 3),
    "name first": lambda k, x: (f"{k}.png", x),
    "one-hot first": lambda k, x: (torch.eye(3)[k % 3], x),
    "mask first": lambda k, x: {"attention_mask": torch.ones(5), "inputs": x},
    "larger target last": lambda k, x: (x, torch.randn(9)),
}


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("form", ITEMS)
def test_the_samples_are_found_among_the_parts_of_an_item(form, batched):
    items = [ITEMS[form](k, x) for k, x in enumerate(100 + torch.rand(32, 4))]
    data = DataLoader(items, 16) if batched else torch.utils.data.Subset(items, range(32))
    samples = tr.gan.fit(data, steps=1, progress=False, device="cpu").sample(3)
    assert samples.shape == (3, 4)
    assert samples.min() > 99

import errno
import math
import os
import pickle
import zipfile

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torch_robot as tr
from tests.gan.small import DATA, OBJECTIVES, net, outcome, trainer

QUIET = {"progress": False}
SOURCES = {
    "tensor": lambda: DATA,
    "labelled": lambda: DataLoader(TensorDataset(DATA, torch.zeros(50)), 16, shuffle=True),
    "own generator": lambda: DataLoader(DATA, 16, True, generator=torch.Generator().manual_seed(1)),
    "dicts": lambda: [{"image": batch, "label": 0} for batch in DATA.split(20)],
}


@pytest.mark.parametrize(
    ("method", "source"),
    [(method, "tensor") for method in OBJECTIVES]
    + [("rwgan-1", name) for name in list(SOURCES)[1:]],
)
def test_resumes_to_the_same_result(tmp_path, method, source):
    path = tmp_path / "run.pt"
    whole = trainer(method).train(SOURCES[source](), 7, **QUIET)
    trainer(method).train(SOURCES[source](), 3, checkpoint=path, **QUIET)
    resumed = trainer(method, init=1, seed=5).load(path).train(SOURCES[source](), 7, **QUIET)
    assert_close(outcome(resumed), outcome(whole), rtol=0, atol=0)
    assert torch.load(path, weights_only=True)["version"] == 4


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
@pytest.mark.parametrize("method", OBJECTIVES)
def test_mixed_precision_tracks_full_precision(device, method, precision):
    mixed, full = (
        trainer(method, precision=name, device=device)
        .train(DATA, 2, **QUIET)
        .history["generator_loss"]
        for name in (precision, "float32")
    )
    assert mixed != full
    assert mixed == pytest.approx(full, abs=0.05)


def test_schedule_callbacks_and_random_state():
    run, seen = trainer(schedule=tr.nn.LambdaSchedule(4, 1, 2)), []
    state = torch.get_rng_state()
    run.train(DATA, 9, callbacks=[lambda t: seen.append(t.step), lambda t: t.step == 4], **QUIET)
    assert (seen, run.history["lam"], run.objective.critic.lam) == ([1, 2, 3, 4], [4, 2, 1, 1], 1)
    assert torch.equal(torch.get_rng_state(), state)


def test_own_optimizer_and_averaging():
    generator = net(3, 2)
    before = generator[0].weight.detach().clone()
    optimizer = torch.optim.SGD(generator[2].parameters(), 0.5)
    run = tr.gan.Trainer(generator, tr.gan.Primal(5), 3, generator_optimizer=optimizer)
    biases = []
    run.train(
        DATA, 2, callbacks=[lambda t: biases.append(generator[2].bias.detach().clone())], **QUIET
    )
    assert torch.equal(generator[0].weight, before)
    assert_close(run.sampler[2].bias, 0.1 * biases[0] + 0.9 * biases[1])


@pytest.mark.parametrize("method", ["wgan", "primal", "rwgan-matched"])
def test_a_loss_that_is_not_finite_leaves_the_checkpoint_good(tmp_path, method):
    def sabotage(run):
        if run.step == 3:
            run.generator[0].weight.data.fill_(math.nan)

    path = tmp_path / "run.pt"
    with pytest.raises(FloatingPointError, match="not finite at step 4"):
        trainer(method).train(
            DATA, 9, checkpoint=path, checkpoint_every=2, callbacks=[sabotage], **QUIET
        )
    restored = trainer(method).load(path)
    assert restored.step == 2
    assert restored.sample(5).isfinite().all()


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    run, path = trainer(), tmp_path / "run.pt"
    run.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match=r"run\.pt: No space left.*earlier checkpoint is kept"):
        run.train(DATA, 1, checkpoint=path, **QUIET)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("cut", "damaged"),
        ("flipped", "damaged"),
        ("empty", "damaged"),
        ("foreign", "not written by"),
        ("newer", "format version 5.*Upgrade"),
        ("method", "trained with WGAN"),
        ("sizes", "does not fit this trainer"),
    ],
)
def test_bad_checkpoints_change_nothing(tmp_path, fault, message):
    path = tmp_path / "run.pt"
    trainer("wgan" if fault == "method" else "rwgan-1", init=1).save(path)
    content, state = bytearray(path.read_bytes()), torch.load(path)
    if fault == "flipped":
        content[content.index(zipfile.ZipFile(path).read("archive/data/0"))] ^= 1
    path.write_bytes({"cut": content[:-99], "empty": b""}.get(fault, content))
    state["modules"]["objective"]["critic.net.0.bias"] = torch.zeros(99)
    if replacement := {"foreign": {"a": 1}, "newer": state | {"version": 5}, "sizes": state}.get(
        fault
    ):
        torch.save(replacement, path)
    run = trainer()
    with pytest.raises(tr.gan.CheckpointError, match=message):
        run.load(path)
    assert_close(outcome(run), outcome(trainer()))


def test_errors():
    with pytest.raises(ValueError, match="schedule sets lam"):
        trainer("wgan", schedule=lambda step: 1)
    with pytest.raises(ValueError, match="data gave no batch"):
        trainer().train(iter([DATA]), 2, **QUIET)
    with pytest.raises(ValueError, match=r"shape \(2,\), but the real ones have \(3,\)"):
        trainer().train(torch.zeros(9, 3), 2, **QUIET)
    with pytest.raises(ValueError, match=r"must also hold objective\.generator_parameters"):
        trainer("rwgan-2", generator_optimizer=torch.optim.SGD(net().parameters()))
    with pytest.raises(ValueError, match="device='nowhere' is not available"):
        trainer(device="nowhere")


@pytest.mark.parametrize("batch_size", [2, 64])
def test_left_out_gives_the_same_answer_in_any_batch(tmp_path, batch_size):
    def built():
        generator = torch.nn.Linear(50, 50)
        generator.load_state_dict({"weight": torch.eye(50), "bias": torch.zeros(50)})
        return tr.gan.Trainer(generator, tr.gan.RWGAN1(net(50), 3), 50, batch_size=batch_size)

    clean, far, path = torch.randn(200, 50), torch.randn(100, 50) + 20, tmp_path / "run.pt"
    trained = built().train(clean, 10, **QUIET).train(clean, 10, **QUIET)
    copy = pickle.loads(pickle.dumps(trained))
    trained.save(path)
    for model in (trained, copy, built().load(path)):
        assert [model.left_out(clean[:n]).sum() for n in (1, 49, 50, 200)] == [0] * 4
        assert [model.left_out(far[:n]).sum() for n in (1, 100)] == [1, 100]


def test_a_generator_that_returns_a_pair_can_be_saved(tmp_path):
    class OfOutput(tr.gan.Objective):
        def generator_loss(self, real, fake):
            return (fake[0] - real).square().mean()

    tr.gan.Trainer(torch.nn.GRU(3, 2), OfOutput(), 3).train(
        DATA, 2, checkpoint=tmp_path / "run.pt", **QUIET
    )
    assert tr.gan.Trainer(torch.nn.GRU(3, 2), OfOutput(), 3).load(tmp_path / "run.pt").step == 2


def test_a_subclass_of_wgan_leaves_nothing_out_unless_it_is_robust():
    class Mine(tr.gan.WGAN):
        pass

    far = DATA[:5] + 90
    for objective, count in ((Mine(net()), 0), (tr.gan.RWGANN(net(), 0.1), 5)):
        model = tr.gan.Trainer(net(3, 2), objective, 3).train(DATA, 2, **QUIET)
        assert model.left_out(far).sum() == count


@pytest.mark.parametrize("precision", ["float32", "float16"])
def test_a_pickle_keeps_what_the_user_changed_and_trains_on_alike(precision):
    run = trainer(precision=precision, schedule=tr.nn.LambdaSchedule(4, 1, 5)).train(
        DATA, 2, **QUIET
    )
    run.note, run.critic_steps, run.objective.penalty = "mine", 3, 2.0
    copy, generator = pickle.loads(pickle.dumps((run, run.generator)))
    assert (copy.note, copy.generator) == ("mine", generator)
    assert_close(*(outcome(each.train(DATA, 5, **QUIET)) for each in (copy, run)), rtol=0, atol=0)

"""`fit(data, "minibatch")`."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_robot as tr
from tests.gan.small import DATA, outcome
from tests.optional import pd
from torch_robot import cli


def fit(data, **options):
    return tr.gan.fit(data, "minibatch", progress=False, **options)


def test_it_learns_the_width_and_leaves_the_outliers_out():
    data = 100 + 5 * torch.randn(2000, 12)
    data[:300] += 40
    trained = fit(data, steps=300)
    samples = trained.sample(4000, seed=0)
    assert samples.std(0).mean().item() == pytest.approx(5, rel=0.07)
    assert samples.mean(1).max() < 115
    assert (trained.left_out(data) == (torch.arange(2000) < 300)).float().mean() > 0.99
    assert len(set(trained.history["lam"])) == 1


def test_each_category_of_a_table_gets_its_own_numbers():
    wide, (noise, other) = np.arange(1500) < 500, torch.randn(2, 1500).numpy()
    size = np.where(wide, 20 + noise, 0.3 * noise) + 300 * (np.arange(1500) % 15 == 0)
    table = pd.DataFrame({"kind": np.where(wide, "wide", "narrow"), "other": other, "size": size})
    sizes = pd.DataFrame(fit(table, steps=300).sample(4000, seed=0).numpy()).groupby(0)[2]
    assert sorted(sizes.mean()) == pytest.approx([0, 20], abs=0.3)
    assert sorted(sizes.std()) == pytest.approx([0.3, 1], rel=0.25)


@pytest.mark.parametrize("labelled", [False, True])
def test_features_see_the_images_as_they_were_given(device, labelled):
    labels, seen = torch.arange(60) % 3, []
    images = 100 + 50 * labels.view(-1, 1, 1, 1) + torch.rand(60, 1, 4, 4)

    def features(batch):
        seen.append(batch.detach().cpu())
        return [batch.mean((2, 3)), batch[:, :, ::2, ::2]]

    options = {"labels": labels} if labelled else {}
    fit(images, features=features, steps=1, batch_size=8, networks="mlp", device=device, **options)
    assert [tuple(batch.shape) for batch in seen] == [(16, 1, 4, 4), (8, 1, 4, 4)]
    assert (seen[1][:, None] - images).abs().flatten(2).amax(2).amin(1).max() < 1e-3


def test_a_run_with_features_resumes_and_samples_without_them(tmp_path):
    net, path = nn.Sequential(nn.Linear(2, 777), nn.Tanh()), tmp_path / "run.pt"
    options = {"features": net, "repulsion": 0.9, "steps": 6}
    whole = fit(DATA, **options)
    fit(DATA, checkpoint=path, callbacks=[lambda run: run.step == 3], **options)
    assert "777" not in repr(torch.load(path)["modules"]["objective"])
    with pytest.raises(tr.gan.CheckpointError, match="has_features=True"):
        fit(DATA, checkpoint=path, resume=True)
    with pytest.raises(ValueError, match="pass the same features to load"):
        tr.gan.load(path).train(DATA, 6, progress=False)
    loaded = tr.gan.load(path, features=net).train(DATA, 6, progress=False)
    resumed = fit(DATA, checkpoint=path, resume=True, features=net)
    for run in (loaded, resumed, tr.gan.load(path), pickle.loads(pickle.dumps(whole))):
        assert_close(outcome(run), outcome(whole), rtol=0, atol=0)
    for change in ({"features": None}, {"repulsion": None}):
        assert fit(DATA, **options | change).history != whole.history


def test_a_reference_with_a_list_of_features_and_a_last_batch_of_one():
    data = torch.randn(129, 3)
    data[:13, 0] += 5
    options = {"reference": torch.randn(90, 3), "contamination": 0.1, "steps": 3}
    trained = fit(data, features=lambda x: [x[:, :1], x[:, :, None]], **options)
    assert trained.left_out(data)[:13].all()
    assert fit(DataLoader(data, 64), steps=4).step == 4


def test_the_command_line(tmp_path):
    flags = ["--method", "minibatch", "--repulsion", "0.9", "--steps", "2", "--device", "cpu"]
    assert cli.main(["train", *flags, "--out", str(tmp_path)]) == 0
    assert tr.gan.load(tmp_path / "checkpoint.pt").objective.loss.repulsion == 0.9


@pytest.mark.parametrize(("version", "sample"), [(3, [0.51304, 1.67032]), (4, [0.5753, 1.74529])])
def test_stored_checkpoints_open_and_train_on(version, sample):
    path = Path(__file__).with_name(f"checkpoint_v{version}.pt")
    trained = tr.gan.load(path)
    assert torch.load(path)["version"] == version
    assert_close(trained.sample(1, seed=0)[0].tolist(), sample, atol=1e-4, rtol=0)
    assert trained.train(DATA, 5, progress=False).step == 5


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("minibatch", {"contamination": 0.2}, "contamination has no effect"),
        ("minibatch", {"critic": nn.Linear(2, 1)}, "critic has no use"),
        ("minibatch", {"repulsion": -1}, "repulsion must be at least 0"),
        ("primal", {"repulsion": 0.9}, "repulsion has no meaning"),
        ("rwgan-1", {"features": nn.Identity()}, 'or use "minibatch"'),
    ],
)
def test_idle_arguments_are_refused(method, options, message):
    with pytest.raises(ValueError, match=message):
        tr.gan.fit(DATA, method, **options)

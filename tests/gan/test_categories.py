"""Rare categories survive, tables come back as they went in, and what is left out is told."""

import logging
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, Subset, TensorDataset

import torch_robot as tr
from tests.gan.small import DATA, outcome, trainer
from tests.optional import pd
from torch_robot._robust.categories import Categories

QUIET = {"progress": False, "device": "cpu"}


def people(n=1500, seed=0):
    """Pilots are 4% of the rows, and earn eight deviations more than the others."""
    random = np.random.default_rng(seed)
    job = random.choice(["clerk", "=cook", "pilot"], n, p=[0.6, 0.36, 0.04])
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "job": job,
            "wage": (random.normal(500, 50, n) + 400 * (job == "pilot")).round(2),
            "children": random.poisson(1.2, n).astype("int16"),
            "union": random.random(n) < 0.08,
            "size": pd.Categorical(random.choice(["S", "L"], n), ["S", "M", "L"], ordered=True),
            "hired": pd.date_range("2020-01-01", periods=n),
        }
    )


@pytest.fixture(scope="module")
def trained():
    table = people()
    table.loc[:99, "wage"] *= 100
    return table, tr.gan.fit(table, steps=400, **QUIET)


def test_rare_categories_keep_their_shares_and_their_numbers(trained):
    table, model = trained
    rows = model.sample_table(20_000, seed=0)
    assert rows.union.mean() == pytest.approx(table.union.mean(), rel=0.15)
    assert (rows.job == "pilot").mean() == pytest.approx((table.job == "pilot").mean(), rel=0.15)
    assert rows.groupby("job").wage.median().tolist() == pytest.approx([500, 500, 900], rel=0.05)


def test_generated_rows_are_valid(trained):
    table, model = trained
    rows = model.sample_table(5000, seed=0)
    assert rows.dtypes.equals(table.dtypes.drop(["id", "hired"]))
    assert rows["size"].dtype == table["size"].dtype
    assert set(rows.children) <= set(table.children)
    assert rows.wage.between(table.wage.min(), table.wage[100:].max()).all()
    assert rows.wage.equals(rows.wage.round(2))
    assert rows.wage.nunique() > len(table)


def test_left_out_finds_the_bad_rows_in_any_order(trained):
    table, model = trained
    left_out = model.left_out(table)
    assert left_out[:100].all()
    assert left_out[100:].float().mean() < 0.03
    assert torch.equal(model.left_out(table.iloc[::-1, ::-1]), left_out.flip(0))
    assert model.left_out(table[:1]).tolist() == [True]
    assert model.left_out(people(1, 5).assign(job="clerk", wage=950)).tolist() == [True]


def test_a_pickled_trainer_gives_the_same_table(trained):
    copy = pickle.loads(pickle.dumps(trained[1]))
    assert copy.sample_table(9, seed=0).equals(trained[1].sample_table(9, seed=0))


@pytest.mark.parametrize("method", tr.gan.METHODS)
def test_flags_and_one_hot_columns_of_an_array(method, device):
    kinds = torch.multinomial(torch.tensor([0.9, 0.07, 0.03]), 2000, replacement=True)
    data = torch.cat([100 * torch.randn(2000, 2), torch.eye(3)[kinds]], 1)
    samples = tr.gan.fit(data, method, steps=3, progress=False, device=device).sample(9000).cpu()
    assert (samples[:, 2:].sum(1) == 1).all()
    assert_close(samples[:, 2:].mean(0), data[:, 2:].mean(0), rtol=0.3, atol=0)


def test_a_table_of_categories_alone_is_resampled_and_says_so(caplog):
    table = people()[["job", "union"]]
    model = tr.gan.fit(table, steps=2, **QUIET)
    assert "will repeat rows" in caplog.text
    assert (model.sample_table(9000, seed=0).job == "pilot").mean() == pytest.approx(0.04, abs=0.01)
    assert not model.left_out(table).any()


def squares(n=400):
    """Dim images, and a twentieth of bright ones."""
    bright = torch.arange(n) < n // 20
    return 0.2 * torch.rand(n, 1, 6, 6) + 0.8 * bright[:, None, None, None], bright


FORMS = {
    "tensor": lambda images: images,
    "dataset": lambda images: Subset(TensorDataset(images), range(len(images))),
    "loader": lambda images: DataLoader(TensorDataset(images), 32, shuffle=True),
}


@pytest.mark.parametrize(("form", "networks"), [*((f, "mlp") for f in FORMS), ("tensor", "conv")])
def test_labels_keep_a_rare_class_and_choose_it(form, networks):
    images, bright = squares()
    data, labels = FORMS[form](images), np.where(bright, "bright", "dim")
    model = tr.gan.fit(data, labels=labels, steps=5, networks=networks, **QUIET)
    samples = model.sample(4000, seed=0)
    assert (samples.mean((1, 2, 3)) > 0.5).float().mean() == pytest.approx(0.05, abs=0.012)
    assert -1e-5 <= samples.min() <= samples.max() <= 1 + 1e-5
    assert model.sample(9, labels="bright").min() > 0.5
    assert (model.sample(2, labels=["dim", "bright"]).mean((1, 2, 3)) > 0.5).tolist() == [
        False,
        True,
    ]
    assert not model.left_out(data, labels=labels).any()
    assert model.left_out(images[:2], labels=["dim", "bright"]).tolist() == [True, False]


def test_without_labels_the_loss_of_a_class_is_told(caplog):
    images, bright = squares()
    model = tr.gan.fit(images, steps=20, **QUIET)
    assert torch.equal(model.left_out(images), bright)
    (record,) = (record for record in caplog.records if "left out" in record.message)
    assert record.levelno == logging.WARNING
    assert "5.0%" in record.message
    assert not tr.gan.fit(images, "wgan", steps=2, **QUIET).left_out(images).any()


def test_a_category_that_loses_far_more_is_named():
    table = people().drop(columns=["id", "hired"])
    table.loc[table.union & (table.index % 5 < 2), "wage"] *= 100
    with pytest.warns(UserWarning, match=r"but \d\d% of those with union = True"):
        rows = tr.gan.fit(table, steps=30, **QUIET).sample_table(9000, seed=0)
    assert rows.union.mean() < 0.8 * table.union.mean()


def test_a_category_of_all_rows_but_one_is_not_named(recwarn):
    table = people()[["wage", "children"]].assign(note="usual")
    table.loc[:199, "wage"] *= 100
    table.loc[300, "note"] = "other"
    assert tr.gan.fit(table, steps=30, **QUIET).left_out(table)[:200].all()
    assert not [warning for warning in recwarn if "of those with" in str(warning.message)]


def test_a_column_as_labels():
    model = tr.gan.fit(table := people(), labels="job", steps=3, **QUIET)
    assert set(model.sample_table(50, labels="pilot").job) == {"pilot"}
    assert model.left_out(table).shape == (len(table),)
    assert model.train(table, 5, progress=False).step == 5


class Told(nn.Module):
    latent_dim = 3

    def __init__(self, width, out):
        super().__init__()
        self.layer, self.shift = nn.Linear(width, out), nn.Embedding(2, out)

    def forward(self, x, labels):
        return self.layer(x) + self.shift(labels)


def test_own_networks_get_the_labels():
    generator, labels = Told(3, 2), torch.arange(50) % 2 + 7
    before = generator.shift.weight.clone()
    model = tr.gan.fit(
        DATA, "wgan", labels=labels, generator=generator, critic=Told(2, 1), steps=3, **QUIET
    )
    assert (generator.shift.weight != before).all()
    assert model.sample(4, labels=8).shape == (4, 2)
    with pytest.raises(TypeError, match=r"generator\(x, labels\)"):
        tr.gan.fit(DATA, labels=labels, generator=nn.Linear(3, 2), **QUIET)


def test_own_networks_still_make_every_column_of_numbers():
    table = people()[["id", "wage", "union"]].astype(float)
    assert tr.gan.fit(table, generator=nn.Linear(4, 3), steps=2, **QUIET).sample(5).shape == (5, 3)


def test_a_run_with_categories_resumes_to_the_same_bits(tmp_path):
    table = people(300)
    options = {"labels": table.index % 3, "reference": people(60, 1), "steps": 8, **QUIET}
    path = {"checkpoint": tmp_path / "run.pt"}
    tr.gan.fit(table, callbacks=[lambda run: run.step == 3], **options, **path)
    for change in ({"labels": None}, {"reference": people(60, 2)}):
        with pytest.raises(tr.gan.CheckpointError, match=next(iter(change))):
            tr.gan.fit(table, resume=True, **options | change, **path)
    resumed, whole = tr.gan.fit(table, resume=True, **options, **path), tr.gan.fit(table, **options)
    for model in (resumed, tr.gan.load(path["checkpoint"])):
        assert_close(outcome(model), outcome(whole), rtol=0, atol=0)
        assert model.sample_table(9, seed=0).equals(whole.sample_table(9, seed=0))


def ring_with_a_centre(n, count, seed):
    """The first `count` points are outliers inside the ring, which no cap can reach."""
    points = nn.functional.normalize(torch.randn(n, 2, generator=torch.manual_seed(seed)))
    return points * torch.where(torch.arange(n) < count, 0.1, 1)[:, None]


@pytest.mark.parametrize("form", FORMS)
def test_a_reference_removes_outliers_within_the_data(form):
    data, seen = FORMS[form](ring_with_a_centre(1000, 100, 0)), []
    critic = nn.Linear(2, 1)
    critic.register_forward_pre_hook(lambda _, given: seen.append(given[0].detach()))
    options = {"reference": ring_with_a_centre(300, 0, 1), "critic": critic, "batch_size": 32}
    model = tr.gan.fit(data, "wgan", steps=10, **options, **QUIET)
    left_out = model.left_out(data)
    assert left_out[:100].all()
    assert left_out[100:].float().mean() < 0.15
    assert model.left_out(ring_with_a_centre(20, 20, 2)).all()
    radii = torch.cat([both[:32] for both in seen if len(both) == 64]).norm(dim=1)
    assert radii.min() > 0.7 * radii.max()


def test_features_find_what_the_values_hide():
    data, reference = torch.randn(1000, 30), torch.randn(300, 30)
    data[:100, 0] = data[:100, 0].round()
    options = {"reference": reference, "contamination": 0.1, "steps": 1, **QUIET}

    def found(**features):
        return tr.gan.fit(data, "wgan", **options, **features).left_out(data)[:100].float().mean()

    assert found() < 0.4
    assert found(features=lambda x: (x[:, :1] % 1 == 0).float()) > 0.95


def test_a_trainer_of_ones_own_tells_what_it_leaves_out():
    model = trainer("primal").train(DATA, 3, progress=False)
    assert model.left_out(torch.tensor([[0.0, 0], [90, 0]])).tolist() == [False, True]
    assert model.sample_table(3).shape == (3, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": [0, 1]}, "each of 50 samples; got 2"),
        ({"labels": torch.rand(50)}, "labels must be classes"),
        ({"labels": torch.eye(50)}, "argmax"),
        ({"labels": [None] + [1] * 49}, "labels has missing values"),
        ({"labels": "job"}, "must name a column"),
        ({"features": torch.sin}, "features has no use without reference"),
        ({"reference": DATA[:5]}, "reference must hold at least 20"),
        ({"reference": DATA[:, :1]}, "of the data's shape"),
        ({"data": [DATA], "labels": [0] * 50}, "With labels, data must be"),
        ({"data": DATA.where(DATA > 0.1, torch.nan)}, "data has NaN"),
    ],
)
def test_errors(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tr.gan.fit(**{"data": DATA, "steps": 1, **QUIET, **options})


def test_errors_after_the_training():
    plain, labelled = (tr.gan.fit(DATA, labels=y, steps=1, **QUIET) for y in (None, [0, 1] * 25))
    for call, message in (
        (lambda: plain.sample(2, labels=0), "trained without"),
        (lambda: labelled.sample(2, labels=5), "5, which is not among the classes"),
        (lambda: labelled.sample(3, labels=[0, 1]), "n=3 of them; got 2"),
        (lambda: labelled.left_out(DATA), "labels is missing"),
        (lambda: plain.left_out(DATA[:, :1]), r"shape \(2,\)"),
        (lambda: tr.gan.fit(squares()[0], steps=1, **QUIET).sample_table(1), "is for tables"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_reference_drops_half_as_much_again_as_the_contamination():
    options = {"reference": torch.randn(100, 2), "contamination": 0.1, "steps": 1, **QUIET}
    data = torch.randn(400, 2)
    assert tr.gan.fit(data, "wgan", **options).left_out(data).sum() == 60


def test_a_wide_category_is_shrunk_and_gets_its_spread_back():
    wide = (torch.arange(500) < 50).float()[:, None]
    numbers = torch.randn(500, 2) * (1 + 19 * wide) + 7 * wide
    categories = Categories.of(numbers, wide)
    removed = categories.remove(numbers, wide)
    assert removed[:50].std() < 2
    assert_close(categories.restore(removed, wide), numbers)

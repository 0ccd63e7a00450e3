"""Gaps in a table are data: they are kept and generated, and neither accuse nor excuse a row."""

import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_robot as tr
from tests.gan.small import outcome
from tests.gan.test_categories import QUIET, people
from tests.optional import given, pd, st
from torch_robot import _robust
from torch_robot._datasets import Encoder


def with_gaps(n=1500, seed=0):
    """Cooks lack a wage more often than the others. Every type of column has gaps."""
    table, random = people(n, seed).drop(columns=["id", "hired"]), np.random.default_rng([seed, 1])
    rates = np.tile([0.1, 0.1, 0.2, 0.05, 0.3], (n, 1))
    rates[table.job == "=cook", 1] = 0.4
    table = table.astype({"children": "Int16", "union": "boolean"})
    return table.mask(random.random(table.shape) < rates)


@pytest.fixture(scope="module")
def trained():
    table = with_gaps()
    table.loc[:99, "wage"] *= 100
    return table, tr.gan.fit(table, steps=300, **QUIET)


def test_gaps_are_generated_at_their_rates_and_in_their_company(trained):
    table, model = trained
    rows = model.sample_table(20_000, seed=0)
    assert rows.dtypes.equals(table.dtypes)
    assert rows.isna().mean().tolist() == pytest.approx(table.isna().mean().tolist(), rel=0.15)
    by_job = [frame.wage.isna().groupby(frame.job).mean()[:2].tolist() for frame in (rows, table)]
    assert by_job[0] == pytest.approx(by_job[1], rel=0.15)
    assert rows.groupby("job").wage.median().tolist() == pytest.approx([500, 500, 900], rel=0.05)
    assert rows.wage.max() < 1200
    assert torch.equal(
        model.sample(99, seed=1).isnan(),
        torch.tensor(model.sample_table(99, seed=1).isna().to_numpy()),
    )


def test_only_the_bad_rows_are_left_out(trained):
    table, model = trained
    left_out, is_bad = model.left_out(table).numpy(), (table.wage > 2000).to_numpy()
    assert left_out[is_bad].all()
    assert left_out[~is_bad].mean() < 0.01
    pilot = table[:3].assign(job=[None, "pilot", None], wage=[900, None, None])
    assert not model.left_out(pilot).any()
    assert not model.left_out(pilot[2:].mask(np.ones((1, 5), bool))).any()
    assert model.left_out(model.sample(200, seed=0)).float().mean() < 0.02


def test_a_model_without_gaps_judges_rows_with_them_but_does_not_train_on_them():
    model = tr.gan.fit(table := people(300), steps=30, **QUIET)
    rows = table[:2].assign(children=[None, None], wage=[None, 1e5])
    assert model.left_out(rows).tolist() == [False, True]
    with pytest.raises(ValueError, match="missing values in 'wage', which had none"):
        model.train(table.assign(wage=table.wage.shift()), 31, progress=False)


def test_a_run_with_gaps_resumes_to_the_same_bits(tmp_path, device):
    table, path = with_gaps(300), tmp_path / "run.pt"
    options = {"reference": with_gaps(80, 1), "labels": table.index % 2, "steps": 6}
    options |= {"progress": False, "device": device}
    tr.gan.fit(table, callbacks=[lambda run: run.step == 3], checkpoint=path, **options)
    resumed = tr.gan.fit(table, resume=True, checkpoint=path, **options)
    whole = tr.gan.fit(table, **options)
    for model in (resumed, tr.gan.load(path, device=device)):
        assert_close(outcome(model), outcome(whole), rtol=0, atol=0, equal_nan=True)
        assert model.sample_table(30, seed=0).equals(whole.sample_table(30, seed=0))


def test_features_and_pickles_of_a_table_with_gaps():
    model = tr.gan.fit(with_gaps(200), "minibatch", features=nn.Linear(5, 3), steps=2, **QUIET)
    assert (
        pickle.loads(pickle.dumps(model))
        .sample_table(9, seed=0)
        .equals(model.sample_table(9, seed=0))
    )


@pytest.mark.parametrize("columns", [["wage", "children"], ["job", "size"], ["wage"]])
def test_tables_of_one_kind_of_column(columns):
    table = with_gaps(300)[columns]
    own = {"generator": nn.Linear(3, 2)} if "children" in columns else {}
    rows = tr.gan.fit(table, "wgan", steps=2, **own, **QUIET).sample_table(5000, seed=0)
    assert rows.isna().mean().tolist() == pytest.approx(table.isna().mean().tolist(), rel=0.2)
    assert tr.stats.find_outliers(table, standardize=True).flags.float().mean() < 0.06


def test_an_autoencoder_needs_only_the_encoder():
    table, encoder = with_gaps(800), Encoder()
    numbers, one_hot = (part.float() for part in encoder.encode(encoder.fit(table).source))
    width = numbers.shape[1] + encoder.levels
    net = nn.Sequential(nn.Linear(width, 16), nn.Tanh(), nn.Linear(16, numbers.shape[1]))
    optimizer = torch.optim.Adam(net.parameters(), 0.02)
    for _ in range(300):
        optimizer.zero_grad()
        (net(encoder.attach(numbers, one_hot)) - numbers).square().mean().backward()
        optimizer.step()

    stored = Encoder.from_state_dict(encoder.state_dict())
    samples = stored.decode(net(stored.attach(numbers, one_hot)).detach(), one_hot)
    rebuilt, categories = stored.to_frame(samples, samples), ["job", "union", "size"]
    assert rebuilt.dtypes.equals(table.dtypes)
    assert rebuilt.isna().equals(table.isna())
    assert rebuilt[categories].equals(table[categories])
    assert (rebuilt.wage - table.wage).abs().mean() < 5
    assert (rebuilt.children == table.children).mean() > 0.95


def two_clusters(n, seed):
    """The middle of each column lies between the clusters, where no row is."""
    random = np.random.default_rng(seed)
    return pd.DataFrame(random.normal(size=(n, 4)) + random.choice([-30, 30], (n, 1)))


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.parametrize("options", [{}, {"standardize": True}])
def test_a_gap_makes_no_outlier_and_excuses_none(trusted, options):
    x, random = two_clusters(600, 0), np.random.default_rng(1)
    x = x.mask(random.random(x.shape) < [0, 0.3, 0.3, 0])
    x.iloc[10:40] = np.nan
    x.iloc[:10, 0], x.iloc[:10, 3] = 5000, np.nan  # These alone have this pattern of gaps.
    reference = two_clusters(600, 2).mask(random.random(x.shape) < 0.1) if trusted else None
    flags = tr.stats.find_outliers(x, reference, **options).flags
    assert flags[:10].all()
    assert flags[10:].float().mean() < 0.02  # One cluster may have a few more rows than it should.


def test_false_alarms_hold_with_gaps():
    random, rates = np.random.default_rng(0), []
    for seed in range(6):
        x, reference = (
            two_clusters(400, 2 * seed + k).mask(random.random((400, 4)) < 0.2) for k in (0, 1)
        )
        rates.append(tr.stats.find_outliers(x, reference, false_alarms=0.1).flags.float().mean())
    assert np.mean(rates) < 0.125


def test_a_rare_category_keeps_its_rows_with_gaps():
    table = people(500)[["job", "wage", "children"]]
    pilots = table.index[table.job == "pilot"]
    table.loc[pilots[:3], "job"], table.loc[pilots[3:10], "wage"] = None, np.nan
    assert not tr.stats.find_outliers(table, standardize=True).flags[pilots[:10]].any()
    assert not tr.stats.find_outliers(
        table.loc[pilots[:1]], people(500, 1)[table.columns], standardize=True
    ).flags.any()


def test_a_gap_is_not_filled_from_an_outlier():
    table = torch.randn(2000, 3)
    table[:200, 0] += 1000
    table[1000:, 0] = torch.nan
    assert _robust.filled(table, [])[1000:, 0].abs().max() < 4


def test_a_gap_in_a_small_cluster_is_filled_from_that_cluster():
    table = torch.randn(200, 3)
    table[:12] += 50
    table[:4, 0] = torch.nan
    assert (_robust.filled(table, [])[:4, 0] - 50).abs().max() < 4


@given(st.integers(0, 99), st.integers(1, 30), st.integers(1, 4), st.floats(0, 1))
def test_filling_changes_only_the_gaps_and_keeps_codes_valid(seed, rows, columns, rate):
    random = torch.Generator().manual_seed(seed)
    table = torch.randn(rows, columns, generator=random)
    table[:, 0] = torch.randint(3, (rows,), generator=random)
    gaps = torch.rand(table.shape, generator=random) < rate
    filled = _robust.filled(table.masked_fill(gaps, torch.nan), [0])
    assert filled.isfinite().all()
    assert torch.equal(filled[~gaps], table[~gaps])
    assert set(filled[:, 0].tolist()) <= {0, 1, 2}


def test_an_empty_column_is_left_out_and_an_empty_reference_is_refused(caplog):
    table = people(100)[["wage", "children"]]
    assert list(tr.gan.fit(table.assign(note=None), steps=1, **QUIET).sample_table(1)) == list(
        table
    )
    assert "'note' (it is empty)" in caplog.text
    with pytest.raises(ValueError, match="Column 'wage' of reference is empty"):
        tr.stats.find_outliers(table, table.assign(wage=np.nan))
    with pytest.raises(ValueError, match="NaN or infinite"):
        tr.gan.fit(table.assign(wage=table.wage.shift().replace(table.wage[3], np.inf)), **QUIET)

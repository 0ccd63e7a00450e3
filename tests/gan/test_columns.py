"""The kinds and the types of a table's columns, and the ranges that its categories set."""

from decimal import Decimal

import numpy as np
import pytest
import torch

import torch_robot as tr
from tests.gan.test_categories import QUIET, people
from tests.optional import pd


def sampled(table, n=500, steps=1, **options):
    return tr.gan.fit(table, steps=steps, **options, **QUIET).sample_table(n, seed=0)


def test_kinds_override_every_guess():
    random = np.random.default_rng(0)
    table = people(300).assign(
        zip=random.choice([10115, 20095, 80331], 300), code=[f"0{k % 90}" for k in range(300)]
    )
    table.loc[:9, "zip"] = 999_999
    kinds = {"zip": "category", "id": "number", "wage": "skip", "union": "number", "code": "number"}
    model = tr.gan.fit(table, kinds=kinds, steps=2, **QUIET)
    rows = model.sample_table(5000, seed=0)
    assert list(rows) == ["id", "job", "children", "union", "size", "zip", "code"]
    assert rows.zip.dtype == table.zip.dtype
    assert (rows.zip == 999_999).mean() == pytest.approx(1 / 30, rel=0.3)
    assert rows.code.between(0, 89).all()
    assert len(model.sample(50)[:, 3].unique()) == 50  # As a category it would be 0 or 1.
    assert tr.stats.find_outliers(table, standardize=True).flags[:10].all()
    assert not tr.stats.find_outliers(table, standardize=True, kinds=kinds).flags[:10].any()


def test_kinds_of_an_array_go_by_index():
    x = torch.randn(300, 3)
    x[:, 1], x[:, 2] = torch.arange(300) % 3, torch.arange(300) >= 290
    x[:10, 1] = 500
    flags = tr.stats.find_outliers(x, kinds={1: "category"}).flags
    assert flags[:10].sum() < 2 < tr.stats.find_outliers(x, standardize=False).flags[:10].sum()
    samples = tr.gan.fit(x, kinds={1: "category", 2: "number"}, steps=1, **QUIET).sample(500)
    assert set(samples[:, 1].tolist()) == {0, 1, 2, 500}
    assert len(samples[:, 2].unique()) > 2


@pytest.mark.parametrize("function", [tr.gan.fit, tr.stats.find_outliers])
@pytest.mark.parametrize(
    ("data", "kinds", "message"),
    [
        (people, {"wgae": "number"}, r"kinds has \['wgae'\], but the columns are"),
        (people, {"wage": "float"}, r"kinds\['wage'\] must be one of"),
        (people, ["wage"], "kinds must be a dict"),
        (people, {"job": "number"}, "column 'job' of .* a number, but it holds"),
        (people, {"hired": "number"}, "column 'hired' of .* a number, but it holds"),
        (lambda: torch.randn(9, 2), {0: "skip"}, "only in a DataFrame"),
        (lambda: torch.randn(9, 2, 2), {0: "number"}, "kinds is for tables"),
    ],
)
def test_bad_kinds(function, data, kinds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        function(data(), kinds=kinds)


def test_a_run_resumes_with_its_own_kinds_only(tmp_path):
    options = {"checkpoint": tmp_path / "run.pt", "resume": True, **QUIET}
    tr.gan.fit(table := people(99), kinds={"children": "skip"}, steps=1, **options)
    assert "children" not in tr.gan.fit(table, steps=2, **options).sample_table(1)
    with pytest.raises(tr.gan.CheckpointError, match="kinds="):
        tr.gan.fit(table, kinds={"children": "number"}, **options)


def test_a_measure_that_is_named_index_is_kept():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"air_quality_index": random.integers(20, 120, 200)})
    table["price_index"], table["row_index"] = (
        random.permutation(5000)[:200],
        random.permutation(200),
    )
    assert list(sampled(table)) == ["air_quality_index", "price_index"]


def arrow(values, name, *sizes):
    pyarrow = pytest.importorskip("pyarrow")
    return pd.Series(values, dtype=pd.ArrowDtype(getattr(pyarrow, name)(*sizes)))


def days(zone=None):
    return pd.Series(pd.date_range("2024-01-01", periods=60, freq="5D", tz=zone))


CENTS = [Decimal(k) / 4 for k in range(60)]
TYPES = {
    "cut": lambda: pd.cut(np.arange(60) / 7, [-np.inf, 1 / 3, 5, np.inf]),
    "cut of integers": lambda: pd.cut(np.arange(60), [0, 9, 60], right=False),
    "cut of dates": lambda: pd.cut(days("Europe/Paris"), 3),
    "intervals": lambda: pd.arrays.IntervalArray(pd.cut(np.arange(60.0), 3)),
    "intervals as objects": lambda: pd.cut(np.arange(60.0), 3).astype(object),
    "months": lambda: days().dt.to_period("M").astype("category"),
    "dates as categories": lambda: days()[np.arange(60) % 3].astype("category").array,
    "Arrow decimals": lambda: arrow(CENTS, "decimal128", 10, 2),
    "Arrow integers": lambda: arrow(np.arange(60) % 7, "int32"),
    "Arrow text": lambda: arrow(["a", "b"] * 30, "string"),
    "decimals": lambda: CENTS,
    "decimals as categories": lambda: pd.Categorical(CENTS[:3] * 20),
    "days as categories": lambda: pd.Categorical(list(days().dt.date[:3]) * 20),
    "bytes": lambda: [b"a", b"\xff'"] * 30,
    "booleans as objects": lambda: pd.Series([True, False] * 30, dtype=object),
    "nullable floats": lambda: pd.array(np.arange(60) / 8, "Float32"),
    "nullable text": lambda: pd.array(["a", "b"] * 30, "string"),
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", TYPES)
def test_a_column_comes_back_in_its_type(name, gaps, tmp_path):
    table = pd.DataFrame(
        {"value": TYPES[name](), "other": np.random.default_rng(0).normal(size=60)}
    )
    table["value"] = table.value.mask((table.index < 12) & gaps)
    tr.gan.fit(table, steps=1, checkpoint=tmp_path / "run.pt", **QUIET)
    values = tr.gan.load(tmp_path / "run.pt").sample_table(200, seed=0).value
    assert values.dtype == table.value.dtype
    assert values.isna().any() == gaps
    assert set(map(type, values.dropna())) == set(map(type, table.value.dropna()))


def test_nan_is_a_gap_in_arrow_floats_too():
    values = pytest.importorskip("pyarrow").array(
        np.where(np.arange(60) % 3, np.arange(60) / 7, np.nan)
    )
    table = pd.DataFrame(
        {"value": pd.arrays.ArrowExtensionArray(values), "other": np.arange(60) % 7}
    )
    assert sampled(table, 2000).value.isna().mean() == pytest.approx(1 / 3, abs=0.06)


def test_a_number_stays_in_the_range_of_its_categories():
    random = np.random.default_rng(0)
    pays, weeks = random.choice(["cash", "card"], 1000), random.normal(38, 3, 1000).round(1)
    table = pd.DataFrame(
        {"pays": pays, "tip": (pays == "card") * random.gamma(2, size=1000).round(2)}
    )
    table = table.assign(weeks=weeks, premature=weeks < 37).mask(
        random.random((1000, 4)) < [0.1, 0.1, 0.1, 0]
    )
    rows = sampled(table, 5000, steps=100)
    assert (rows.tip[rows.pays == "cash"].dropna() == 0).all()
    assert rows.tip[rows.pays == "card"].mean() == pytest.approx(2, rel=0.25)
    known = rows.dropna(subset="weeks")
    assert ((known.weeks < 37) == known.premature).all()
    assert known.weeks.isin([36.9, 37]).mean() < 0.05  # The data have 2.5% there.


def test_training_on_follows_new_shares_and_refuses_a_new_category():
    model = tr.gan.fit(table := people(400), "wgan", steps=2, **QUIET)
    model.train(table[table.job != "clerk"], 3, progress=False)
    assert set(model.sample_table(2000, seed=0).job) == {"=cook", "pilot"}
    model.train(more := pd.concat([table, table.assign(job="pilot")]), 4, progress=False)
    shares = [(frame.job == "pilot").mean() for frame in (model.sample_table(5000, seed=0), more)]
    assert shares[0] == pytest.approx(shares[1], abs=0.03)
    for change, message in (({"job": "nurse"}, "job = 'nurse'"), ({"size": "M"}, "size = 'M'")):
        with pytest.raises(ValueError, match=f"{message}, a category that the training lacked"):
            model.train(table.assign(**change), 5, progress=False)
    assert model.step == 4


@pytest.mark.parametrize("shift", [0.5, 300])
def test_training_on_beyond_the_type_of_a_column_gives_floats(shift):
    table = people(200).astype({"children": "int8"})
    model = tr.gan.fit(table, "wgan", steps=1, **QUIET)
    model.train(later := table.assign(children=table.children + float(shift)), 2, progress=False)
    assert set(model.sample_table(500, seed=0).children) <= set(later.children)

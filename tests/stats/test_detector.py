import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.utils.estimator_checks import check_estimator

import torch_robot as tr
from torch_robot.stats import OutlierDetector

DRAWS = {
    "normal": torch.randn,
    "log-normal": lambda *shape: torch.randn(shape).exp(),
    "counts": lambda *shape: torch.poisson(torch.full(shape, 4.0)),
}


@pytest.mark.filterwarnings("ignore")
def test_passes_scikit_learns_checks():
    results = {check["check_name"]: check["status"] for check in check_estimator(OutlierDetector())}
    assert results["check_outliers_train"] == results["check_outliers_fit_predict"] == "passed"


@pytest.mark.parametrize("kind", DRAWS)
@pytest.mark.parametrize("junk", [0, 60])
def test_the_rate_of_false_alarms_holds_and_junk_is_flagged(kind, junk):
    rates = []
    for _ in range(12):
        reference, x = DRAWS[kind](600, 3), DRAWS[kind](400, 3)
        reference[:junk] += 300
        detector = OutlierDetector(0.1).fit(reference)
        rates.append((detector.predict(x) < 0).mean())
        assert (detector.predict(x + 300) < 0).all()
        assert detector.outliers_[:junk].all()
    assert 0.075 < np.mean(rates) < 0.12


@pytest.mark.parametrize("dim", [2, 300])
def test_a_row_scores_the_same_alone_in_a_batch_and_after_pickling(dim):
    reference = torch.randn(300, dim)
    detector, x = (
        OutlierDetector().fit(reference),
        torch.cat([reference[:5], torch.randn(600, dim)]),
    )
    x[7] = 1e30
    alone = np.concatenate([detector.score_samples(row[None]) for row in x[:12]])
    assert alone == pytest.approx(
        pickle.loads(pickle.dumps(detector)).score_samples(x)[:12], rel=1e-9
    )


def test_it_finds_negatives_although_the_reference_has_them():
    data = tr.data.fashion_mnist(300, train=False, download=False)
    clean, negatives = data.clean, data.points[data.is_outlier]
    detector = OutlierDetector().fit(torch.cat([clean[:900], negatives[:100]]))
    assert (detector.predict(negatives[100:]) < 0).mean() > 0.97
    assert (detector.predict(clean[900:1900]) < 0).mean() < 0.08


def test_a_table_is_judged_within_its_categories():
    def table(n):
        rare = np.arange(n) % 25 == 0
        wage = 1e4 * (torch.randn(n).numpy() + 20 * rare)
        return pd.DataFrame(
            {"wage": wage, "height": torch.randn(n).numpy(), "kind": np.where(rare, "b", "a")}
        )

    detector, x = OutlierDetector().fit(table(1500)), table(1000)
    x.loc[1, "height"], x.loc[2, "wage"], x.loc[3, ["kind", "wage"]] = 9, 2e5, ("new", 9e5)
    flags = detector.predict(x[["kind", "height", "wage"]]) < 0
    assert flags[1:4].all()
    assert flags[::25].mean() < 0.2
    with pytest.raises(TypeError, match="must be a DataFrame"):
        detector.predict(np.zeros((2, 3)))
    only_kinds = OutlierDetector().fit(x[["kind"]][4:])
    assert only_kinds.predict(x[["kind"]][1:4]).tolist() == [1, 1, -1]


def test_lam_standardize_and_features():
    reference = torch.randn(600, 2) * torch.tensor([1, 1000])
    assert OutlierDetector().fit(reference).predict([[9.0, 0]]) == -1
    assert OutlierDetector(standardize=False).fit(reference).predict([[9.0, 0]]) == 1
    assert OutlierDetector(features=lambda x: x[:, 1:]).fit(reference).predict([[9.0, 0]]) == 1
    reference[:100, 0] += 50
    assert OutlierDetector().fit(reference).predict([[50.0, 0]]) == -1
    assert OutlierDetector(lam=math.inf).fit(reference).predict([[50.0, 0]]) == 1


def test_too_few_rows_flag_nothing_and_say_so():
    with pytest.warns(UserWarning, match="Give 300 or more"):
        assert OutlierDetector(0.01).fit(torch.randn(50, 2)).predict([[99.0, 99.0]]) == 1
    with pytest.raises(RuntimeError, match="not been fitted"):
        OutlierDetector().predict([[0.0]])

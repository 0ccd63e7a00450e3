import itertools

import numpy as np
import pytest
import torch
from scipy.stats import fisher_exact, mannwhitneyu

from tests.optional import given, pd, st
from torch_robot.stats import two_sample_test
from torch_robot.stats.two_sample import ranks, scores
from torch_robot.stats.two_sample.ranks import Junk

CLEAN = Junk(0, 0)


def test_over_all_orders_no_p_value_is_too_common():
    orders = [np.isin(range(12), chosen) for chosen in itertools.combinations(range(12), 5)]
    found = np.array([ranks.of_scores(np.arange(12.0), order, CLEAN) for order in orders])
    for level in (0.01, 0.05, 0.2):
        assert level / 2 < (found <= level).mean() <= 1.1 * level


@given(st.integers(0, 10**6), st.lists(st.floats(-4, 4), min_size=5, max_size=5))
def test_no_junk_lowers_a_p_value(seed, junk):
    clean, in_sample = np.random.default_rng(seed).normal(size=50), np.arange(50) < 20
    clean[:20] += 0.7
    values, labels = np.append(clean, junk), np.append(in_sample, [True] * 3 + [False] * 2)
    for test in (
        ranks.of_scores,
        ranks._of_rank_sum,
        lambda v, *rest: ranks._of_share(v > 0, *rest),
    ):
        assert test(values, labels, Junk(3, 2)) >= test(clean, in_sample, CLEAN) * (1 - 1e-9)


@pytest.mark.parametrize(("n", "m"), [(4, 6), (5, 80), (30, 40)])
def test_the_columns_tests_against_scipy(n, m):
    in_sample, small = np.arange(n + m) < n, 0
    for shift in np.linspace(0, 3, 40):
        values = torch.randn(n + m).numpy() + shift * in_sample
        exact = mannwhitneyu(values[:n], values[n:], alternative="greater", method="exact").pvalue
        if (found := ranks._of_rank_sum(values, in_sample, CLEAN)) < 0.02:
            assert exact <= found
            small += 1
        assert found == pytest.approx(exact, abs=0.02)
        table = [[(side > 1).sum(), (side <= 1).sum()] for side in (values[:n], values[n:])]
        truth = fisher_exact(table, alternative="greater").pvalue
        assert ranks._of_share(values > 1, in_sample, CLEAN) == pytest.approx(truth)
    assert small


@pytest.mark.parametrize("place", [0, 2, 1e30])
def test_junk_raises_no_alarm_unless_it_is_more_than_allowed(place):
    def p_value(contamination):
        x = torch.randn(100, 4)
        x[:20] = place
        return two_sample_test(x, torch.randn(200, 4), contamination).p_value

    assert sum(p_value(0.2) <= 0.05 for _ in range(15)) <= 1
    assert p_value(0) <= 0.05


def test_junk_in_the_reference_can_be_allowed_for():
    x, reference = torch.randn(300, 2), torch.randn(600, 2)
    reference[:120] = 0
    assert two_sample_test(x, reference, 0).p_value < 0.01
    assert two_sample_test(x, reference, (0, 0.2)).p_value > 0.05


@pytest.mark.parametrize(
    "change",
    [lambda x: x + 0.25, lambda x: 1.2 * x, lambda x: 0.8 * x],
    ids=["mean", "wider", "narrower"],
)
def test_changes_are_seen_through_junk(change):
    x = change(torch.randn(200, 20))
    x[:10] += 50
    assert two_sample_test(x, torch.randn(600, 20)).p_value < 0.01


def test_dependence_is_seen_although_no_column_has_changed():
    found = two_sample_test(
        0.6 * torch.randn(300, 3) + 0.8 * torch.randn(300, 1), torch.randn(900, 3)
    )
    assert found.p_value < 0.01 < found.column_p_values.min()


@pytest.mark.parametrize("at_once", [2048, 250])
def test_the_rows_of_a_new_cluster_score_highest(monkeypatch, at_once):
    monkeypatch.setattr(scores, "_AT_ONCE", at_once)
    x = torch.randn(200, 30)
    x[50:90] = x[50:90] / 3 + 1
    found = two_sample_test(x, torch.randn(600, 30))
    assert found.p_value < 0.01
    assert found.row_scores[50:90].min() > found.row_scores.quantile(0.7)


def test_the_columns_of_a_table_are_named_in_its_own_order():
    def table(n, rare, wage):
        kinds = np.where(torch.rand(n) < rare, "rare", np.where(torch.rand(n) < 0.5, "a", "b"))
        numbers = {"wage": wage + 1e4 * torch.randn(n).numpy(), "age": torch.randn(n).numpy()}
        return pd.DataFrame({"id": np.arange(n), **numbers, "kind": kinds})

    order, reference = ["kind", "age", "id", "wage"], table(900, 0.05, 0)
    found = two_sample_test(table(300, 0.3, 8e3)[order], reference)
    assert (found.column_p_values < 0.01).tolist() == [True, False, False, True]
    assert two_sample_test(table(300, 0.05, 0), reference).p_value > 0.05
    assert two_sample_test(table(300, 0.3, 0)[["kind"]], reference[["kind"]]).p_value < 0.01


def test_images_features_and_constants():
    x, reference = torch.rand(60, 1, 3, 3), torch.rand(90, 1, 3, 3)
    x[:, 0, 1, 2] += 1
    assert (two_sample_test(x, reference).column_p_values < 0.01).nonzero().tolist() == [[0, 1, 2]]
    blind = two_sample_test(x, reference, features=lambda images: images[:, 0, 0])
    assert blind.p_value > 0.05
    assert blind.column_p_values.shape == (3,)
    assert two_sample_test([1.0] * 6, [1.0] * 6).p_value > 0.05
    assert two_sample_test([2.0] * 60, [1.0] * 60).p_value < 0.01


@pytest.mark.parametrize("contamination", [0.5, -0.1, (0.1, 0.1, 0.1)])
def test_errors(contamination):
    with pytest.raises(ValueError, match="contamination must"):
        two_sample_test(torch.randn(20), torch.randn(20), contamination)


@pytest.mark.parametrize("dim", [3, 30])
@pytest.mark.parametrize("size", [200, 600])
def test_rows_taken_from_the_reference_raise_no_alarm(dim, size):
    reference = torch.randn(600, dim)
    with pytest.warns(UserWarning, match=f"share {size} rows"):
        assert two_sample_test(reference[:size], reference).p_value > 0.05


@pytest.mark.parametrize("jitter", [0, 1e-3])
def test_junk_that_copies_clean_rows_raises_no_alarm(jitter):
    def p_value():
        x = torch.randn(300, 50)
        x[:30] = x[30:60] + jitter * torch.randn(30, 50)
        return two_sample_test(x, torch.randn(600, 50), 0.1).p_value

    assert sum(p_value() <= 0.05 for _ in range(8)) <= 1

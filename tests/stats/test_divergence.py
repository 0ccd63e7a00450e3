import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from tests.optional import pd
from torch_robot.stats import divergence


def with_junk(points):
    points[: len(points) // 10] += 30
    return points


def test_it_estimates_the_mean_over_all_splits():
    def mean_distance(x, y, pairs):
        costs = [cdist(x[list(i)], y[list(j)]) for i, j in pairs]
        return np.mean([c[linear_sum_assignment(c)].mean() for c in costs])

    x, y = torch.randn(8, 2).double().numpy() + 1, torch.randn(8, 2).double().numpy()
    across = list(itertools.product(itertools.combinations(range(8), 2), repeat=2))
    apart = [(i, j) for i, j in across if not {*i} & {*j}]
    within = mean_distance(x, x, apart) + mean_distance(y, y, apart)
    found = divergence(x, y, math.inf, batch_size=4, splits=3000)
    assert found.value == pytest.approx(mean_distance(x, y, across) - within / 2, abs=0.02)


@pytest.mark.parametrize("shift", [0, 0.5])
def test_the_standard_error_is_the_spread_over_new_samples(shift):
    found = [
        divergence(torch.randn(100, 5) + shift, with_junk(torch.randn(100, 5))) for _ in range(40)
    ]
    values, errors = np.array([(each.value, each.standard_error) for each in found]).T
    assert 0.75 < errors.mean() / values.std() < 1.7
    assert shift or abs(values.mean()) < 3 * values.std() / 40**0.5


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: 0.7 * x,
        lambda x: 1.3 * x,
        lambda x: x[torch.arange(len(x)) % 10],
        lambda x: x.abs(),
        with_junk,
    ],
    ids=["shrunken", "widened", "collapsed", "dropping", "junk"],
)
def test_wrong_generators_come_behind_the_perfect_one(spoil):
    reference = with_junk(torch.randn(600, 20))
    perfect, wrong = (
        divergence(x, reference) for x in (torch.randn(600, 20), spoil(torch.randn(600, 20)))
    )
    assert wrong.value > perfect.value + 3 * perfect.standard_error
    assert (wrong.rejected, wrong.lam) == (0.1, perfect.lam)


@pytest.mark.parametrize("dim", [1, 3])
def test_a_heavy_tail_is_kept_unless_lam_says_otherwise(dim):
    x, reference = torch.randn(2, 2000, dim).exp()
    assert divergence(x, reference).rejected < 0.004
    assert divergence(x, reference, lam=1).rejected > 0.1


def test_features_take_the_place_of_the_samples():
    net, (x, y) = (
        torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(4, 3)),
        torch.randn(2, 60, 2, 2),
    )
    assert divergence(x, y, features=net).value == pytest.approx(divergence(net(x), net(y)).value)


def test_tables_with_categories_in_any_units():
    def table(rare):
        kinds = np.where(torch.rand(600) < rare, "rare", "usual")
        return pd.DataFrame({"wage": 1e4 * torch.randn(600).numpy(), "kind": kinds})

    reference = table(0.1)
    reference.loc[:29, "wage"] += 1e6
    same, other = (divergence(table(share)[["kind", "wage"]], reference) for share in (0.1, 0.4))
    assert same.rejected == 0.05
    assert abs(same.value) < 3 * same.standard_error < other.value
    assert divergence(table(0.4)[["kind"]], reference[["kind"]]).value > 0.2


def test_constant_samples_and_pickling():
    found = divergence(torch.ones(20, 2), torch.ones(9, 2))
    assert (found.value, found.standard_error, found.rejected) == (0, 0, 0)
    assert pickle.loads(pickle.dumps(found)) == found


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": torch.ones(3, 2)}, "x has too few"),
        ({"x": torch.ones(9, 3)}, "one shape"),
        ({"reference": torch.full((9, 2), math.nan)}, "reference has NaN"),
        ({"lam": 0}, "lam must"),
        ({"batch_size": 2}, "batch_size must"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        divergence(**{"x": torch.randn(20, 2), "reference": torch.randn(20, 2)} | options)


def test_a_wide_group_of_junk_in_a_small_reference_is_no_tail():
    def left_out():
        reference = torch.randn(100, 30) * (torch.randn(100, 1) / 4).exp()
        reference[:10] *= 5
        return divergence(reference[10:], reference).rejected

    assert np.mean([left_out() for _ in range(20)]) == pytest.approx(0.1, abs=0.01)

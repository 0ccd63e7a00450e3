import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import spearmanr
from torch.testing import assert_close

import torch_robot as tr
from torch_robot.stats import find_outliers
from torch_robot.stats.outliers import parts, ranking

MODES = [{}, {"false_alarms": 0.05}, {"contamination": 0.1}]


def dirty(n=300, dim=8):
    """The first tenth are outliers."""
    x = torch.randn(n, dim)
    x[: n // 10] += 5
    return x, torch.arange(n) < n // 10


def test_outliers():
    data = tr.data.toy_line(300)
    found = tr.stats.find_outliers(
        data.points, tr.data.toy_line(200, contamination=0, seed=1).points
    )
    assert torch.equal(found.flags, data.is_outlier)
    assert found.scores[~data.is_outlier].max() < 0.5 < found.scores[data.is_outlier].min() == 1


def test_default_flags_are_the_rejected_points():
    x, reference = torch.randn(200, 2), torch.randn(300, 2)
    rejected = tr.solve(x, reference, 0.2).rejected_x > 0.5
    assert rejected.any()
    assert torch.equal(find_outliers(x, reference, 0.2).flags, rejected)


@pytest.mark.parametrize("lam", [None, 2.0])
def test_one_point_at_a_time_is_judged_as_in_a_batch(lam):
    x, reference = torch.randn(20, 10), torch.randn(600, 10)
    x[:10, 0] = 7
    alone = torch.cat([find_outliers(point[None], reference, lam).flags for point in x])
    assert alone[:10].all()
    assert alone[10:].sum() <= 1


@pytest.mark.parametrize("draw", [torch.randn, lambda *shape: torch.randint(3, shape).float()])
def test_p_values_of_clean_points_are_not_too_small(draw):
    found = [find_outliers(draw(100, 3), draw(150, 3), false_alarms=0.1) for _ in range(30)]
    p_values = torch.cat([each.p_values for each in found])
    assert torch.equal(torch.cat([each.flags for each in found]), p_values <= 0.1)
    assert 0.04 < (p_values <= 0.1).float().mean() < 0.12
    assert 0.35 < (p_values <= 0.5).float().mean() < 0.54


@pytest.mark.parametrize("cost", ["euclidean", "manhattan", torch.cdist])
@pytest.mark.parametrize("mode", MODES, ids=str)
def test_every_mode_finds_far_points(mode, cost):
    x, truth = dirty()
    x[0] = 1e15
    for reference in [torch.randn(300, 8), None][: 1 if "false_alarms" in mode else 2]:
        found = find_outliers(x, reference, cost=cost, **mode)
        assert found.flags[truth].all()
        assert found.flags[~truth].float().mean() <= (0.1 if "false_alarms" in mode else 0.02)
        assert 0 <= found.scores[~truth].median() < found.scores[truth].min() <= 1


def test_the_cost_says_what_is_far():
    reference = torch.randn(200, 5) + 10
    x = torch.cat([9 * reference[:1], -reference[:1], torch.randn(98, 5) + 10])
    assert find_outliers(x, reference).flags[:2].tolist() == [True, True]
    assert find_outliers(x, reference, cost="cosine").flags[:2].tolist() == [False, True]


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_large_samples_go_in_parts(mode, monkeypatch):
    monkeypatch.setattr(parts, "AT_ONCE", 128)
    x, truth = dirty(500)
    found = find_outliers(x, torch.randn(300, 8) if "false_alarms" in mode else None, **mode)
    assert found.flags[truth].all()
    assert found.flags[~truth].float().mean() < 0.12


def test_it_cleans_images_without_a_reference():
    data = tr.data.fashion_mnist(100, train=False, download=False)
    flags = find_outliers(data.points[-1000:]).flags.float()
    assert flags[-100:].mean() >= 0.95
    assert flags[:-100].mean() < 0.05


def test_heights_in_centimetres_need_standardize():
    def people(n):
        return torch.tensor([40, 5e4, 1.7]) + torch.tensor([12, 2e4, 0.1]) * torch.randn(n, 3)

    x, reference = people(500), people(500)
    x[:50, 2] *= 100
    with pytest.warns(UserWarning, match="Column 1 .* standardize=True"):
        assert find_outliers(x, reference).flags[:50].sum() < 10
    for given in (reference, None):
        found = find_outliers(x, given, standardize=True)
        assert found.flags[:50].all()
        assert found.flags[50:].float().mean() < 0.03
    assert_close(
        find_outliers(x * torch.tensor([8, 1 / 64, 2]), standardize=True).scores, found.scores
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"false_alarms": 0.05, "reference": None}, "needs a clean reference"),
        ({"false_alarms": 0.05, "contamination": 0.1}, "does not go with"),
        ({"false_alarms": 0.001}, "reference of 2997 points"),
        ({"false_alarms": 0}, "false_alarms must"),
        ({"contamination": 1}, "contamination must"),
        ({"cost": "l2"}, "cost must"),
        ({"standardize": True}, "for tables"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        find_outliers(torch.randn(20, 2, 2), **{"reference": torch.randn(90, 2, 2)} | options)


CLEAN = {
    "normal": lambda random, size: random.normal(size=size),
    "exponential": lambda random, size: random.exponential(size=size),
    "gamma": lambda random, size: random.gamma(0.7, size=size),
    "mostly zero": lambda random, size: random.random(size) * (random.random(size) > 0.6),
    "counts": lambda random, size: random.poisson(0.7, size=size).astype(float),
}


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("kind", CLEAN)
def test_clean_tails_are_spared_and_planted_outliers_are_not(kind, columns):
    x = CLEAN[kind](np.random.default_rng(0), (1000, columns))
    assert find_outliers(x).flags.float().mean() < 0.02
    x[:50] += 2 * x.max()
    flags = find_outliers(x).flags
    assert flags[:50].all()
    assert flags[50:].float().mean() < 0.02


def test_scores_without_a_reference_rank_every_point():
    x = torch.randn(600, 3)
    found = find_outliers(x)
    assert len(found.scores.unique()) > 590
    assert spearmanr(found.scores, x.norm(dim=1)).statistic > 0.8
    assert torch.equal(found.scores > 0.5, found.flags)


@pytest.mark.parametrize(
    "options", [{}, {"contamination": 0.03}, {"reference": 600}, {"reference": 50}]
)
@pytest.mark.parametrize("as_frame", [False, True])
def test_a_rare_category_is_flagged_no_more_than_the_others(options, as_frame):
    def table(n):
        rare = torch.arange(n) % 12 == 5
        numbers = torch.stack(
            [170 + 10 * torch.randn(n), 3e4 + 5e3 * (torch.randn(n) + 6 * rare)], 1
        )
        if as_frame:
            return pd.DataFrame(numbers.numpy()).assign(kind=np.where(rare, "rare", "usual")), rare
        return torch.cat([numbers, rare[:, None]], 1), rare

    x, rare = table(1200)
    (x.iloc if as_frame else x)[:30, 0] *= 10
    options = {"reference": table(options["reference"])[0]} if "reference" in options else options
    flags = find_outliers(x, standardize=True, **options).flags
    assert flags[:30].all()
    assert flags[30:][rare[30:]].float().mean() < 0.05


def test_features_are_compared_too_and_their_module_is_left_as_it_was():
    x, reference = torch.randn(500, 40), torch.randn(300, 40)
    x[:50, 0] = 4
    features = torch.nn.Sequential(torch.nn.Linear(40, 1), torch.nn.BatchNorm1d(1))
    features[0].weight.data = torch.eye(40)[:1]
    found = find_outliers(x, reference, contamination=0.1, features=features)
    assert found.flags[:50].float().mean() > 0.95
    assert features[1].training
    assert features[1].num_batches_tracked == 0
    with pytest.raises(ValueError, match="features must map a batch"):
        find_outliers(x, features=lambda batch: batch[:1])


@pytest.mark.parametrize("share", [0, 0.1, 0.3])
def test_the_share_of_outliers_is_estimated(share):
    x = torch.randn(2000, 5)
    x[: round(2000 * share)] += 4
    assert ranking.estimated_share(x, torch.randn(600, 5)) == pytest.approx(share, abs=0.05)


def test_a_p_value_counts_the_point_itself():
    reference = torch.randn(57, 2)  # A third is held out, so the least p-value is 1 / 20.
    found = find_outliers(torch.full((1, 2), 50.0), reference, false_alarms=0.05)
    assert found.p_values.item() == pytest.approx(1 / 20)


@pytest.mark.parametrize("options", [{}, {"contamination": 0.1}])
def test_a_blank_pixel_of_flattened_images_is_no_category(options):
    images = torch.rand(300, 64) / 4
    images[:, 0] = 0
    images[:30] = 1 - images[:30]
    assert (
        find_outliers(images, standardize=False, **options).flags.tolist()
        == [True] * 30 + [False] * 270
    )


@pytest.mark.parametrize("known", [0, 2])
@pytest.mark.parametrize("mode", MODES, ids=str)
def test_far_rows_of_a_scarce_category_do_not_vouch_for_themselves(mode, known):
    def table(n, rare):
        return pd.DataFrame(torch.randn(n, 2).numpy()).assign(
            kind=["new"] * rare + ["old"] * (n - rare)
        )

    x = table(300, 10)
    x.iloc[:10, :2] += 40
    assert find_outliers(x, table(300, known), **mode).flags[:10].all()


def test_training_drops_far_rows_of_a_category_that_the_reference_lacks():
    data = pd.DataFrame(torch.randn(400, 2).numpy()).assign(kind=["new"] * 10 + ["a", "b"] * 195)
    data.iloc[:10, :2] += 40
    reference = pd.DataFrame(torch.randn(200, 2).numpy()).assign(kind=["a", "b"] * 100)
    with pytest.warns(UserWarning, match="100% of those with kind = 'new'"):
        trainer = tr.gan.fit(data, reference=reference, steps=1, progress=False)
    assert trainer.left_out(data)[:10].all()


@pytest.mark.parametrize("mode", [{"false_alarms": 0.05}, {"contamination": 0.1}], ids=str)
def test_scores_against_a_reference_compare_between_calls(mode):
    reference, rows = torch.randn(600, 3), torch.tensor([[0.0, 0, 0], [5, 0, 0], [50, 0, 0]])
    alone = torch.cat([find_outliers(row[None], reference, **mode).scores for row in rows])
    together = find_outliers(torch.cat([rows, torch.randn(100, 3)]), reference, **mode).scores
    assert alone[0] < alone[1] < alone[2]
    assert alone[2] > 0.95
    assert_close(alone[1:], together[1:3], atol=0.1, rtol=0)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("width", "turn"), [(1, 1), (2, 1), (1, 0.75)])
def test_points_inside_a_ring_score_highest(seed, width, turn):
    random = np.random.default_rng(seed)
    angles = 2 * np.pi * turn * random.random(1000)
    ring = np.c_[width * np.cos(angles), np.sin(angles)] + 0.03 * random.normal(size=(1000, 2))
    x = np.r_[random.uniform(-0.4, 0.4, (20, 2)), ring]
    assert (find_outliers(x).scores.topk(25).indices < 20).sum() == 20
    assert find_outliers(x, contamination=0.025).flags[:20].all()


@pytest.mark.parametrize("odd", [[9999], [9999, 9999], [-1, 70, 9999]])
def test_a_few_values_among_constant_ones_are_flagged(odd):
    x = torch.tensor(odd + [5.0] * 199)
    assert find_outliers(x).flags.tolist() == [True] * len(odd) + [False] * 199


def test_a_code_in_a_constant_column_does_not_set_its_unit():
    x = torch.stack([torch.randn(200), torch.full((200,), 5.0)], 1)
    x[7, 1] = 9999
    assert find_outliers(x, standardize=True).flags[7]

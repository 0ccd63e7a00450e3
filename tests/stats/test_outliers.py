import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from torch_robot.stats import find_outliers, outliers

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
    monkeypatch.setattr(outliers, "_AT_ONCE", 128)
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

import math
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import torch_robot as tr


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_transport_plan_marks_the_rejected():
    x, y = [[0, 0], [1, 0], [50, 0]], [[0, 1], [1, 1], [4, 1]]
    ax = plt.subplots()[1]
    assert tr.plot.transport_plan(tr.solve(x, y, 1), x, y, ax=ax) is ax
    assert [line.tolist() for line in ax.collections[0].get_segments()] in (
        [[x[0], y[0]], [x[1], y[1]]],
        [[x[1], y[1]], [x[0], y[0]]],
    )
    marked = {c.get_label(): c.get_offsets().tolist() for c in ax.collections}
    assert (marked["x, rejected"], marked["y, rejected"]) == ([x[2]], [y[2]])


def test_sensitivity():
    ax = tr.plot.sensitivity([0.0], [1, 10], [2, math.inf])
    assert [line.get_ydata().tolist() for line in ax.lines] == [[1, 4], [1, 10]]


def test_lambda_selection():
    curves = tr.stats.concentration_curves(tr.data.lognormal_sums(200).points)
    assert [ax.lines[1].get_xdata()[0] for ax in tr.plot.lambda_selection(curves)] == [
        curves.selected
    ] * 2
    with pytest.raises(ValueError, match="axes must be 2"):
        tr.plot.lambda_selection(curves, axes=plt.subplots()[1])


def test_history_skips_what_a_method_lacks():
    record = {
        "critic_loss": [math.nan] * 2,
        "generator_loss": [3, 2],
        "rejected": [0, 1],
        "lam": [4, 2],
    }
    drawn = [[line.get_ydata().tolist() for line in ax.lines] for ax in tr.plot.history(record)]
    assert drawn == [[[3, 2]], [[0, 1]], [[4, 2]]]


def test_sample_grid():
    picture = tr.plot.sample_grid(torch.tensor([0, 255, 51]).view(3, 1, 1)).images[0].get_array()
    np.testing.assert_allclose(picture[1::3, 1::3, 0], [[0, 1], [0.2, 0.5]])


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        tr.plot.sample_grid(torch.zeros(1, 2, 2))

"""The tree finds the partners that a look at every pair finds."""

import math

import numba
import numpy as np
import pytest
import torch

from torch_robot.kernels.cpu.support import simd
from torch_robot.kernels.cpu.support.powers import power_of_lanes
from torch_robot.transport.cost.cells import in_tree_order
from torch_robot.transport.exact.multiscale.host_search import TreeSearch
from torch_robot.transport.problem import Problem


def searched(size, dim, norm, p, count, slack=0.0):
    """What the tree finds under sloping potentials, and all the values that it chose from."""
    random = np.random.default_rng(size)
    x, y = (in_tree_order(random.standard_t(3, (n, dim)))[0] for n in (40, size))
    g = y @ random.normal(size=dim) / 2 + 0.01 * random.normal(size=size)
    left, right = torch.from_numpy(x[None]), torch.from_numpy(y[None])
    problem = Problem((1, len(x), size), math.inf, x=left, y=right, norm=norm, p=p)
    values = np.linalg.norm(x[:, None] - y, norm, 2) ** p - g
    return TreeSearch(problem, math.inf).of_rows(g, count, slack), values


@pytest.mark.parametrize("size", [3, 32, 33, 1024, 1025, 33_000])
@pytest.mark.parametrize(
    ("dim", "norm", "p"), [(2, 2, 1), (3, 2, 2), (8, 2, 0.5), (3, 2, 1.7), (2, 1, 1), (2, 1, 3)]
)
def test_the_best_partners_are_found(size, dim, norm, p):
    found, values = searched(size, dim, norm, p, 3)
    np.testing.assert_allclose(found.value, np.sort(values)[:, :3], rtol=1e-12, atol=1e-12)


def test_a_search_with_slack_still_gives_a_lower_bound():
    found, values = searched(5000, 3, 2, 2, 1, slack=0.3)
    excess = values.min(1) - found.value[:, 0]
    assert excess.min() > -1e-12
    assert 0.01 < excess.max() <= 0.3


@numba.njit
def raise_lanes(numbers, p):
    for start in range(0, len(numbers), simd.LANES):
        simd.store(numbers, start, power_of_lanes(simd.load(numbers, start), p))


@pytest.mark.parametrize("p", [0.05, 0.85, 1.25, 3.0])
def test_powers_of_a_vector_are_close_and_never_too_high(p):
    base = np.append(np.geomspace(1e-9, 1e90, 32 * 500 - 2), [0, 1])
    raise_lanes(found := base.copy(), p)
    assert (found <= base**p).all()
    np.testing.assert_allclose(found, base**p, rtol=1e-12)

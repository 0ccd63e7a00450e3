"""Bounds from principal axes and clouds of low rank, against SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, settings, st
from tests.reference import partial_lp, seeds
from torch_robot.kernels.cpu.geometry import sifting
from torch_robot.transport import route
from torch_robot.transport.exact import batch_solver
from torch_robot.transport.exact.axes.bounds import Projection
from torch_robot.transport.exact.multiscale import bounded_search
from torch_robot.transport.problem import Problem

BOUNDED = {"matrix_pairs": 0, "listed_pairs": 0, "mass_pairs": 0, "low_rank_from": math.inf}
BOUNDED |= {"bounded_from": 0, "bounded_from_on_device": 0}
TRAPS = ["plain", "offset", "duplicates", "off the axes", "far", "tiny", "huge"]
DTYPES = [torch.float32, torch.float64]


def embeddings(seed, trap="plain", dtype=torch.float32, n=260, rank=6, noise=0.02, dim=100):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(2, n, rank)) @ rng.normal(size=(rank, dim)) / math.sqrt(dim)
    points += noise * rng.normal(size=points.shape) / math.sqrt(dim)
    if trap == "offset":
        points += 1e5
    if trap == "duplicates":
        points[0, : n // 4], points[1, -9:] = points[1, : n // 4], points[1, 0]
    if trap in ("off the axes", "far"):
        outliers = rng.normal(size=(n // 10, dim)) * (1e15 if trap == "far" else 1)
        points[:, : n // 10] = outliers, outliers * (1 + 1e-3 * (trap != "far"))
    points *= {"tiny": 1e-12, "huge": 1e12}.get(trap, 1)
    return torch.from_numpy(points).to(dtype)


def best_assignment(x, y, lam, p):
    costs = np.minimum(cdist(x.double(), y.double()) ** p, 2 * lam)
    return costs[linear_sum_assignment(costs)].mean(), costs


@pytest.mark.parametrize("trap", TRAPS)
@pytest.mark.parametrize("dtype", DTYPES)
@settings(max_examples=4)
@given(seed=seeds, noise=st.sampled_from([0, 0.02, 3]))
def test_no_bound_exceeds_its_distance(trap, dtype, seed, noise):
    x, y = embeddings(seed, trap, dtype, noise=noise)
    projection = Projection(Problem((1, len(x), len(y)), 1, x=x[None], y=y[None]), 29)
    for count in (1, 13, 29):
        squares = torch.matmul(*projection.factors(count)).double().numpy() * projection.unit**2
        truth = cdist(x.double(), y.double(), "sqeuclidean")
        assert (squares <= truth).all()
    if noise < 1 and trap != "off the axes":
        assert np.median(squares / truth.clip(1e-200)) > 0.99


@pytest.mark.parametrize("trap", TRAPS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("backend", "p"), [("numba", 1), ("numba", 2), ("torch", 1)])
def test_the_gap_is_proven_with_bounds(monkeypatch, trap, dtype, backend, p):
    monkeypatch.setattr(bounded_search, "_WORTH", math.inf)
    monkeypatch.setattr(bounded_search, "_LEAST_MEASURED", 1)
    monkeypatch.setattr(bounded_search, "_MOST_UNPROVEN", 1)
    x, y = embeddings(TRAPS.index(trap), trap, dtype, noise=1)
    lam = {"tiny": 1e-12, "huge": 1e12}.get(trap, 1) ** p
    with route.overridden(**BOUNDED):
        result = tr.solve(x, y, lam, p=p, gap=1e-7, backend=backend)
    truth, costs = best_assignment(x, y, lam, p)
    rounding = 3e-6 if dtype == torch.float32 else 1e-12
    f, g = (side.double().numpy() for side in result.potentials)
    assert result.value.item() == pytest.approx(truth, rel=rounding + 1e-7)
    assert result.lower.item() <= truth * (1 + rounding)
    assert (f[:, None] + g - costs).max() <= 4 * rounding * lam


@pytest.mark.parametrize(("noise", "pays"), [(0.02, True), (30, False)])
def test_a_sample_decides_whether_bounds_pay(monkeypatch, limits, noise, pays):
    measure, measured = sifting.measure, []

    def counted(x, y, p, found, start, stop):
        measured.append(found.length[start:stop].sum())
        measure(x, y, p, found, start, stop)

    monkeypatch.setattr(sifting, "measure", counted)
    limits(**BOUNDED)
    x, y = embeddings(0, n=900, noise=noise)
    assert tr.solve(x, y, math.inf, gap=0).value.item() == pytest.approx(
        best_assignment(x, y, math.inf, 1)[0], rel=1e-6
    )
    assert (0 < sum(measured) < 900**2 / 4) == pays


def test_bounds_on_a_device_and_for_a_given_mass(device, limits):
    limits(**BOUNDED, fetched_pairs=0)
    x, y = embeddings(1, "off the axes", n=100)
    even = np.full(100, 0.01)
    truth = partial_lp(cdist(x, y), even, even, 0.83)
    result = tr.solve(x.to(device), y.to(device), mass=0.83)
    assert result.value.item() == pytest.approx(truth, rel=1e-5)


@pytest.fixture
def dimensions(monkeypatch, limits):
    """Those of the problems that get solved."""
    solve, seen = batch_solver._Solver.solve, []

    def noted(solver, problem, route):
        seen.append(problem.dimension)
        return solve(solver, problem, route)

    monkeypatch.setattr(batch_solver._Solver, "solve", noted)
    limits(low_rank_from=0)
    return seen


@pytest.mark.parametrize("rank", [1, 2, 3, 8])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("p", [1, 2])
def test_low_rank_is_solved_in_its_own_coordinates(dimensions, rank, dtype, p):
    x, y = embeddings(rank, dtype=dtype, rank=rank, noise=0) + 0.5
    result = tr.solve(x.requires_grad_(), y, 0.6, p=p)
    truth, rounding = best_assignment(x.detach(), y, 0.6, p)[0], 100 * torch.finfo(dtype).eps
    assert dimensions == [rank]
    assert result.value.item() == pytest.approx(truth, rel=max(rounding, 1e-12))
    kept = result.plan(kept=True) * (x[:, None] - y).norm(dim=2) ** p
    assert_close(*(torch.autograd.grad(value, x)[0] for value in (result.value, kept.sum())))


@pytest.mark.parametrize("rank", [1, 2])
def test_low_rank_with_a_mass_and_padding(dimensions, limits, rank):
    limits(mass_pairs_on_line=0)
    x, y = embeddings(0, dtype=torch.float64, n=60, rank=rank, noise=0)
    a = torch.ones(60).double().index_fill(0, torch.arange(5), 0) / 55
    truth = partial_lp(cdist(x, y) ** 2, a.numpy(), np.full(60, 1 / 60), 0.7)
    x[:5] = math.nan
    result = tr.solve(x, y.requires_grad_(), mass=0.7, a=a, p=2)
    assert result.value.item() == pytest.approx(truth, rel=1e-8)
    cost = (result.plan()[5:] * (x[5:, None] - y).square().sum(2)).sum()
    assert_close(*(torch.autograd.grad(value, y)[0] for value in (result.value, cost)))
    assert set(dimensions) == {rank}


def test_a_point_off_the_plane_that_the_sample_misses_is_not_lost(dimensions):
    x, y = embeddings(0, dtype=torch.float64, rank=2, noise=0)
    x[0] += 0.01 * torch.randn(100)
    assert tr.solve(x, y, 1).value.item() == pytest.approx(
        best_assignment(x, y, 1, 1)[0], rel=1e-12
    )
    assert dimensions == [2, 100]

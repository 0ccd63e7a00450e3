"""Independent truth: POT and SciPy on matrices built without the library."""

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog
from scipy.spatial.distance import cdist

from tests.optional import ot, st

seeds = st.integers(0, 2**32 - 1)


def array(values):
    return torch.as_tensor(values).detach().cpu().double().numpy()


def uniform(weights, size):
    return np.full(size, 1 / size) if weights is None else array(weights) / array(weights).sum()


def capped(x, y, lam, cost="euclidean", p=1):
    x, y = (array(points).reshape(len(points), -1) for points in (x, y))
    return np.minimum(cdist(x, y, {"manhattan": "cityblock"}.get(cost, cost)) ** p, 2 * lam)


def emd(costs, a=None, b=None):
    if a is b is None and costs.shape[0] == costs.shape[1]:  # This also runs where POT is missing.
        return costs[linear_sum_assignment(costs)].mean()
    # POT's tolerances are absolute, so it gets costs of order one.
    scale = np.abs(costs).max() or 1
    a, b = uniform(a, costs.shape[0]), uniform(b, costs.shape[1])
    return scale * ot.emd2(a, b, costs / scale, numItermax=10**7)


def assert_optimal(result, costs, a=None, b=None):
    """The value is POT's, the plan attains it, and the potentials prove it."""
    a, b, truth = uniform(a, costs.shape[0]), uniform(b, costs.shape[1]), emd(costs, a, b)
    plan, (f, g), slack = array(result.plan()), map(array, result.potentials), np.abs(costs).max()
    np.testing.assert_allclose(result.value.item(), truth, rtol=1e-8, atol=1e-14 * slack)
    np.testing.assert_allclose(plan.sum(1), a, atol=1e-13)
    np.testing.assert_allclose(plan.sum(0), b, atol=1e-13)
    np.testing.assert_allclose([(plan * costs).sum(), f @ a + g @ b], truth, atol=1e-10 * slack)
    assert (f[:, None] + g - costs).max() <= 1e-10 * slack


def awkward_weights(rng, size):
    kind = rng.choice(["uniform", "uniform", "random", "skewed", "padded"])
    if kind == "uniform":
        return None
    weights = rng.random(size) ** (12 if kind == "skewed" else 1)
    if kind == "padded":
        weights[1:] *= rng.random(size - 1) < 0.7
    return weights / weights.sum()


def awkward_problem(seed, dim=None, largest=200):
    """Clouds and weights, with ties, duplicates or outliers in most draws."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, rng.choice([5, 40, largest]), size=2)
    m, dim = n if rng.random() < 0.4 else m, dim or rng.choice([1, 2, 3, 20])
    x, y = rng.normal(size=(n, dim)), rng.normal(size=(m, dim)) + rng.choice([0, 2])
    kind = rng.choice(["plain", "ties", "duplicates", "outliers"])
    if kind == "ties":
        x, y = x.round(), y.round()
    elif kind == "duplicates":
        x = x[rng.integers(n, size=n)]
        y[: min(n, m) // 2] = x[: min(n, m) // 2]
    elif kind == "outliers":
        x[: n // 4] += 30
    return x, y, awkward_weights(rng, n), awkward_weights(rng, m)


def embed(values, dim, **options):
    """Points on the line, padded with zeros to `dim` dimensions."""
    return torch.nn.functional.pad(torch.tensor(values, **options)[..., None], (0, dim - 1))


def gradients(function, *inputs):
    """The value of `function` and the gradient of its sum in each input."""
    leaves = [tensor.detach().clone().requires_grad_() for tensor in inputs]
    value = function(*leaves)
    return value.detach(), *torch.autograd.grad(value.sum(), leaves)


def partial_lp(costs, a, b, mass=None, lam=0, floor=None):
    """SciPy's LP: the least cost with at most these marginals. Unmoved mass costs `lam` a unit.

    It moves exactly `mass`, or at least `floor`.
    """
    rows, columns = np.nonzero(np.isfinite(costs))
    pairs, n = np.arange(len(rows)), len(a)
    sums = sparse.coo_array(
        (np.ones(2 * len(rows)), (np.append(rows, n + columns), np.tile(pairs, 2))),
        shape=(n + len(b), len(rows)),
    )
    moved = {} if mass is None else {"A_eq": np.ones((1, len(rows))), "b_eq": [mass]}
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    tight["presolve"] = False  # In SciPy 1.13 it takes very light points for an infeasibility.
    most = np.append(a, b)
    if floor is not None:
        sums, most = sparse.vstack([sums, -np.ones((1, len(rows)))]), np.append(most, -floor)
    found = linprog(costs[rows, columns] - 2 * lam, sums, most, **moved, options=tight)
    assert found.success
    return found.fun + lam * (a.sum() + b.sum())


def leaves(*shapes, device="cpu"):
    return [torch.randn(s, dtype=torch.float64, device=device, requires_grad=True) for s in shapes]

"""The auction on a device, against SciPy. It runs in the emulator unless `--device cuda` is given.

Each dimension, cost and float type compiles a kernel, so the quick tests share a few of them.
"""

import copy
import math
import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.testing import assert_close

import torch_robot as tr
from tests.emulator import launcher
from tests.optional import given, settings
from tests.reference import array, capped, gradients, seeds
from torch_robot.transport.exact.device import auction

pytest.importorskip("triton")
slow = pytest.mark.slow
ON_DEVICE = {"backend": "triton", "validate": False}  # So that the CPU never takes over.


@pytest.fixture(autouse=True)
def _no_long_kernels(monkeypatch):
    monkeypatch.setattr(launcher.settings, "most_instructions", 10**8)


def assert_bracketed(t, costs, cap, gap=None):
    """The plan is a permutation that costs `upper`, and the potentials prove `lower`."""
    plan, (f, g) = array(t.plan()), map(array, t.potentials)
    costs, rounding = np.minimum(costs, cap), 8 * torch.finfo(t.value.dtype).eps
    truth, paid = costs[linear_sum_assignment(costs)].mean(), costs[plan > 0]
    error = rounding * np.abs(paid).mean()
    assert (t.method, t.backend) == ("auction", "triton")
    assert ((plan > 0).sum(0) == 1).all()
    assert ((plan > 0).sum(1) == 1).all()
    assert t.value == t.upper
    assert t.upper.item() == pytest.approx(paid.mean(), abs=error)
    assert t.lower.item() - error <= truth <= t.upper.item() + error
    sizes = np.abs(f).max() + np.abs(g).max()
    assert (f[:, None] + g - costs).max() <= rounding * sizes
    assert t.lower.item() <= max(f.mean() + g.mean(), 0) + rounding * sizes
    if gap is not None:
        assert t.converged
        kept = np.abs(paid[paid < cap]).sum() / len(paid)
        assert paid.mean() - truth <= gap * kept + 1e-14 * np.abs(paid).max()
        assert (t.upper - t.lower).item() <= gap * kept + error


def clouds(kind, n, dim, rng):
    x, y = rng.normal(size=(2, n, dim))
    if kind == "ties":
        x, y = x.round(), y.round()
    elif kind == "duplicates":
        x = x[rng.integers(max(n // 4, 1), size=n)]
        y[: n // 2] = x[: n // 2]
    elif kind == "offset":
        x, y = x + 1e4, y + 1e4
    elif kind == "shifted":
        x = x + 2
    elif kind == "far outliers":
        x[: n // 5] += 10.0 ** rng.integers(2, 15)
    elif kind == "nearly equal":
        x = rng.permutation(y) + 1e-4 * x
    elif kind == "scaled":
        x, y = np.stack([x, y]) * 10.0 ** rng.choice([-17, 17])
    return x, y


KINDS = [
    "plain",
    "ties",
    "duplicates",
    "offset",
    "shifted",
    "far outliers",
    "nearly equal",
    "scaled",
]


def check_clouds(device, seed, largest, dim=3, dtype=torch.float32, **cost):
    rng = np.random.default_rng(seed)
    x, y = clouds(KINDS[seed % len(KINDS)], rng.integers(1, largest), dim, rng)
    size = (np.abs(y - y[0]).mean() or 1) * dim**0.5
    lam = float(np.float32(rng.choice([0.2, 1, 100, math.inf]) * size ** cost.get("p", 1)))
    x, y = (torch.tensor(points, dtype=dtype, device=device) for points in (x, y))
    t = tr.solve(x, y, lam, **cost, **ON_DEVICE)
    assert_bracketed(t, capped(x, y, math.inf, **cost), 2 * lam, gap=1e-5)


@pytest.mark.parametrize("seed", range(24))
def test_awkward_clouds(device, seed):
    check_clouds(device, seed, largest=70)


@slow
@pytest.mark.parametrize(
    "variant",
    [
        {},
        {"dim": 1},
        {"dim": 2, "p": 2},
        {"dim": 4, "cost": "manhattan", "p": 0.5},
        {"dim": 9},
        {"dim": 40, "p": 2},
        {"dim": 20, "cost": "manhattan"},
        {"dtype": torch.float64},
        {"dtype": torch.float64, "dim": 2, "p": 1.5},
        {"dtype": torch.float64, "dim": 20},
    ],
    ids=str,
)
@settings(max_examples=25)
@given(seed=seeds)
def test_awkward_clouds_of_every_kind(device, variant, seed):
    check_clouds(device, seed, largest=140, **variant)


@slow
@pytest.mark.parametrize(("n", "kind"), [(257, "ties"), (700, "shifted"), (4096, "nearly equal")])
def test_larger_clouds(device, n, kind):
    x, y = (
        torch.tensor(p, device=device).float() for p in clouds(kind, n, 3, np.random.default_rng(0))
    )
    lam = 2.0 ** (0 if n < 1000 else -8)
    assert_bracketed(tr.solve(x, y, lam, **ON_DEVICE), capped(x, y, lam), 2 * lam, gap=1e-5)


MATRICES = {
    "negative": (lambda c: c - 3, 1),
    "integers": (lambda c: (3 * c).round(), 1.5),
    "clamped to the cap": (lambda c: c.abs().clamp(max=0.125), 0.0625),
    "forbidden pairs": (lambda c: c.abs().where(c > 0, math.inf), 5),
    "huge costs": (lambda c: c.abs().where(c > -0.5, 1e6), math.inf),
    "offsets": (lambda c: c + 100 * c[0] + 100 * c[:, :1] + 1000, math.inf),
    "constant": (lambda c: 0 * c + 7, math.inf),
    "zero": (lambda c: 0 * c, 1),
    "rank one": (lambda c: c[0].abs() * c[:, :1].abs(), math.inf),
    "huge": (lambda c: 1e37 * c.abs(), math.inf),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("dtype", [torch.float32, pytest.param(torch.float64, marks=slow)])
def test_awkward_matrices(device, name, dtype):
    change, lam = MATRICES[name]
    costs = change(torch.randn(37, 37, dtype=dtype)).to(device)
    assert_bracketed(tr.solve_cost(costs, lam, **ON_DEVICE), array(costs), 2 * lam, gap=1e-5)


@pytest.mark.parametrize(
    ("n", "dim", "options"),
    [
        (1, 3, {}),
        (33, 3, {}),
        (20, 30, {}),
        (9, 20, {"cost": "manhattan"}),
        (7, 3, {"cost": torch.cdist}),
    ],
)
def test_every_field_and_gradient_is_the_cpus(device, n, dim, options):
    x, y = torch.randn(3, n, dim, device=device), torch.randn(n, dim, device=device)
    lam = (
        torch.tensor([0.25, 1, math.inf], device=device) * dim
        + 9 * (n == 1)
        + 0.4 * (dim > 9) * dim
    )

    def fields(backend):
        def solve(*inputs):
            return tr.solve(*inputs, backend=backend, **options)

        t = solve(x, y, lam)
        moved = t.apply_plan(y, kept=True), t.apply_plan(x, transpose=True, kept=True)
        slopes = gradients(lambda *inputs: solve(*inputs).value, x, y, lam)
        return slopes, t.rejected_x, t.rejected_y, t.lower, moved, t.plan(kept=True), t.assignment()

    assert_close(fields("triton"), fields("numba"), atol=1e-5, rtol=1e-4)


def test_the_critic_and_a_stored_result(device):
    x, y = torch.randn(2, 30, 3, device=device)
    t = tr.solve(x, y, 0.6, backend="triton")
    assert_close(t.critic()(x).mean() - t.critic()(y).mean(), t.value, atol=1e-4, rtol=0)
    opened = copy.deepcopy(t)
    assert (opened.method, opened.iterations, opened.converged) == ("auction", t.iterations, True)
    assert_close(
        (opened.plan(), opened.lower, opened.potentials), (t.plan(), t.lower, t.potentials)
    )
    assert_close(t.sparse_plan().to_dense(), t.plan())


@pytest.mark.parametrize("budget", [1, 7, 40])
def test_the_bracket_holds_when_the_steps_run_out(device, budget):
    x, y = torch.randn(2, 60, 3, device=device)
    with pytest.warns(tr.ConvergenceWarning, match=f"max_iter={budget}"):
        t = tr.solve(x, y, 1, backend="triton", max_iter=budget)
    assert_bracketed(t, capped(x, y, 1), 2)
    quiet = tr.solve(x, y, 1, max_iter=budget, **ON_DEVICE)
    assert (t.converged, quiet.converged, t.iterations) == (False, False, budget)


def test_the_gap_is_true_at_whatever_step_the_kernel_stops(device):
    from torch_robot.kernels.gpu.auction import between_points

    x, y = torch.randn(2, 1, 40, 3, device=device)
    costs = capped(x[0], y[0], 1)
    for budget in range(1, 150, 7):
        found = between_points(x, y, 2, 1.0, x.new_full((1,), 2), 0, budget)
        columns = found.columns[0].cpu().numpy()
        upper = np.where(columns >= 0, costs[np.arange(40), columns], 2).sum()
        assert found.gap.item() == pytest.approx(upper - (found.f + found.g).sum().item(), abs=1e-4)


def test_a_wider_gap_takes_fewer_steps(device):
    x, y = torch.randn(2, 60, 3, device=device)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        wide, narrow = (tr.solve(x, y, 1, backend="triton", gap=g, max_iter=9999) for g in (0.1, 0))
    assert_bracketed(wide, capped(x, y, 1), 2, gap=0.1)
    assert_bracketed(narrow, capped(x, y, 1), 2, gap=1e-6)
    assert wide.iterations < narrow.iterations


@pytest.mark.parametrize("cause", ["steps", "digits"])
@pytest.mark.parametrize("options", [{}, {"mass": 0.1, "validate": False}], ids=str)
def test_the_cpu_finishes_what_the_kernel_cannot(device, monkeypatch, cause, options):
    x, y = torch.randn(2, 30, 3, device=device)
    tr.solve(x, y, 1, backend="triton")
    if cause == "steps":
        monkeypatch.setattr(auction, "default_budget", lambda size: 5)
    else:
        x[:3] += 1e15
    with pytest.warns(UserWarning, match="backend='triton' cannot solve this problem exactly"):
        t = tr.solve(x, y, 1e20, backend="triton", **options)
    assert_close(t.plan(kept=True), tr.solve(x, y, 1e20, backend="numba").plan())


@pytest.mark.parametrize("dim", [3, 30])
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_bad_point_is_rejected_alone_as_on_the_cpu(device, dim, bad):
    x, y = torch.randn(2, 20, dim, device=device)
    x[4, 1] = bad
    without = capped(x, y, dim)
    without[4] = 2 * dim
    t = tr.solve(x.requires_grad_(), y, dim, **ON_DEVICE)
    assert t.value.item() == pytest.approx(without[linear_sum_assignment(without)].mean(), rel=1e-5)
    assert t.rejected_x.tolist() == [k == 4 for k in range(20)]
    assert torch.autograd.grad(t.value, x)[0].isfinite().all()
    with pytest.raises(ValueError, match="x has a NaN or infinite coordinate at point 4"):
        tr.solve(x, y, dim, backend="triton")


@pytest.mark.parametrize("rounds", [4, pytest.param(100, marks=slow)])
def test_every_kernel_ends_on_any_numbers(device, rounds):
    bad = torch.tensor([math.nan, math.inf, -math.inf, 3e38, -3e38, 1e-44, 0, -1])

    def spoilt(values, share):
        return values.where(torch.rand(values.shape) > share, bad[torch.randint(8, values.shape)])

    for k in range(rounds):
        share, lam = [0.03, 0.03, 0.5, 1][k % 4], spoilt(torch.ones(3), 0.5).to(device)
        costs, x, y = (spoilt(torch.rand(3, 20, size), share).to(device) for size in (20, 3, 3))
        for t in (tr.solve_cost(costs, lam, **ON_DEVICE), tr.solve(x, y, lam, **ON_DEVICE)):
            assert ((t.plan() > 0).sum(1) == 1).all()
        assert tr.match(costs, [0.5, math.inf][k % 2], **ON_DEVICE).max() < 20
        tr.solve(x, y, lam, solver="sinkhorn", max_iter=1, **ON_DEVICE)
    costs[0, 0, 0] = -math.inf
    with pytest.raises(ValueError, match="cost_matrix has a NaN or infinite"):
        tr.solve_cost(costs, 1, backend="triton")


@pytest.mark.parametrize("options", [{}, {"solver": "sinkhorn", "max_iter": 20}], ids=str)
@pytest.mark.parametrize("validate", [False, True])
@pytest.mark.filterwarnings("ignore::torch_robot.ConvergenceWarning")
def test_a_compiled_loss_is_safe_for_graphs_unless_it_validates(device, options, validate):
    loss = tr.RobustWassersteinLoss(1, backend="triton", validate=validate, **options)
    (x, y), tags = torch.randn(2, 2, 9, 3, device=device), set()

    def compiler(graph, inputs):
        for node in graph.graph.nodes:
            tags.update(getattr(node.target, "tags", ()))
        return graph

    torch.compiler.reset()
    compiled = torch.compile(loss, backend=compiler, fullgraph=True)
    assert_close(gradients(compiled, x, y), gradients(loss, x, y))
    assert (torch.Tag.cudagraph_unsafe in tags) == validate
    assert_close(torch.vmap(loss)(x, y).mean(), loss(x, y))


def test_an_exported_loss_stays_on_the_device(device):
    loss, (x, y) = tr.RobustWassersteinLoss(1, **ON_DEVICE), torch.randn(2, 9, 3, device=device)
    program = torch.export.export(loss, (x, y))
    assert "distance_on_device" in str(program)
    assert_close(gradients(program.module(), x, y), gradients(loss, x, y))

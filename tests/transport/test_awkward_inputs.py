"""Inputs that trip up transport libraries, with their right results."""

import math
import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import pd
from tests.reference import embed, gradients

# At this temperature the entropic value of these small problems is all but exact.
COLD = {"solver": "sinkhorn", "eps": 1e-7, "tol": 1e-6}
SOLVERS = {"exact": {"solver": "exact"}, "sinkhorn": COLD, "torch": {**COLD, "backend": "torch"}}
dims = pytest.mark.parametrize("dim", [1, 2, 784])


@pytest.fixture(params=SOLVERS)
def solve(request):
    return lambda x, y, lam=1e3, **more: tr.solve(x, y, lam, **SOLVERS[request.param], **more)


@pytest.fixture(params=SOLVERS)
def solve_warm(request):
    """For random problems, which Sinkhorn cannot solve cold. The default eps must agree too."""
    options = {**SOLVERS[request.param], "eps": None, "tol": None}
    return lambda x, y, lam=1e3, **more: tr.solve(x, y, lam, **options, **more)


def near(value):
    return pytest.approx(value, rel=1e-6, abs=1e-6)


@dims
@pytest.mark.parametrize("points", [[0.0, 1.0], [3.0]])
def test_equal_clouds(solve, device, points, dim):
    x = embed(points, dim, device=device)
    value, grad_x, grad_y = gradients(lambda x, y: solve(x, y).value, x, x)
    assert value.item() == near(0)
    assert_close(torch.cat([grad_x, grad_y]), torch.zeros_like(torch.cat([x, x])))


@pytest.mark.parametrize("dim", [8, 784])
@pytest.mark.parametrize("cost", ["euclidean", "manhattan", "cosine"])
def test_a_copy_is_at_exactly_zero(device, cost, dim):
    x = torch.randn(40, dim, device=device)
    assert tr.solve(x, x.clone(), 1e3, cost=cost).value == 0


@dims
def test_large_offset(solve, device, dim):
    x, y = embed([1e5] * 30, dim, device=device), embed([1e5 + 1] * 30, dim, device=device)
    assert solve(x, y).value.item() == near(1)


@dims
def test_huge_outlier(solve, device, dim):
    x, y = embed([0, 1, 1e30], dim, device=device), embed([0.0, 1, 2], dim, device=device)
    value, gradient = gradients(lambda x: solve(x, y, 2.5).value, x)
    assert value.item() == near(5 / 3)
    assert gradient.isfinite().all()
    assert gradient[2].eq(0).all()


@dims
def test_huge_outlier_without_a_cap(dim):
    x, y = embed([0, 1, 1e30], dim), embed([0.0, 1, 2], dim)
    assert tr.solve(x, y, math.inf).value.item() == near(1e30 / 3)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("more", [{}, {"cost": "cosine"}, {"cost": torch.cdist}, {"b": [0.5, 0.5]}])
def test_coordinates_must_be_finite(solve, device, bad, more):
    good, broken = embed([1.0, 2], 2, device=device), embed([1, bad], 2, device=device)
    with pytest.raises(ValueError, match=r"^x has a NaN or infinite coordinate at point 1"):
        solve(broken, good, **more)
    with pytest.raises(ValueError, match=r"^y has a NaN"):
        solve(good, broken, **more)


def test_rounded_weights_are_renormalised(solve):
    x, a, b = torch.arange(10.0), torch.full((10,), 0.1), torch.full((10,), 0.1).double()
    assert solve(x, x + 0.25, a=a, b=b).value.item() == near(0.25)


@pytest.mark.parametrize(
    ("b", "message"),
    [
        ([1, 1], "b sums to 2"),
        ([1.5, -0.5], "b has a negative"),
        ([0, 0], "b is all zero"),
        ([math.nan, 1], "b has a NaN"),
        ([[0.5, 0.5], [0.1, 0.1]], "b sums to 0.2 in problem 1"),
        ([1], "b must have one weight for each point"),
    ],
)
def test_bad_weights(solve, b, message):
    with pytest.raises(ValueError, match=message):
        solve([0, 1], [0, 1], a=[0.5, 0.5], b=b)


@dims
def test_a_point_without_mass_changes_nothing(solve, dim):
    result = solve(embed([0.0, 1, 7], dim), embed([0.0, 1], dim), a=[0.5, 0.5, 0])
    assert result.value.item() == near(0)
    assert result.rejected_x.tolist() == near([0, 0, 0])


@pytest.mark.parametrize("padding", [0, math.nan])
@pytest.mark.parametrize(
    ("dim", "cost"), [(1, "euclidean"), (2, "cosine"), (3, torch.cdist), (784, "euclidean")]
)
def test_padded_batch_equals_a_loop(solve_warm, device, padding, dim, cost):
    x, y = torch.randn(2, 5, dim, device=device), torch.randn(2, 3, dim, device=device)
    x[0, 2:] = padding
    a = torch.tensor([[0.5, 0.5, 0, 0, 0], [0.2] * 5], device=device)
    value, grad_x, grad_a = gradients(lambda x, a: solve_warm(x, y, a=a, cost=cost).value, x, a)
    for k, size in enumerate((2, 5)):
        alone = gradients(lambda x, k=k: solve_warm(x, y[k], cost=cost).value, x[k, :size])
        assert_close((value[k], grad_x[k, :size]), alone, atol=1e-4, rtol=1e-4)
    assert grad_x[0, 2:].eq(0).all()
    assert grad_a[0, 2:].eq(0).all()
    assert grad_a.isfinite().all()


@pytest.mark.parametrize(
    ("x_shape", "y_shape"),
    [((2, 3, 1), (2, 4, 1)), ((1, 3, 2), (1, 4, 2)), ((3, 3, 3), (3, 3, 3)), ((2, 3, 20), (9, 20))],
)
def test_batch_equals_a_loop(solve_warm, device, x_shape, y_shape):
    x, y = torch.randn(x_shape, device=device), torch.randn(y_shape, device=device)
    lam = torch.linspace(3, 4, len(x))
    result, gradient = solve_warm(x, y, lam), gradients(lambda x: solve_warm(x, y, lam).value, x)[1]
    assert result.value.shape == (len(x),)
    for k, other in enumerate(y.expand(len(x), -1, -1)):
        alone = solve_warm(leaf := x[k].clone().requires_grad_(), other, lam[k].item())
        alone.value.backward()
        # Sinkhorn's tolerance is of the whole mass, so one point's share may be further off.
        slack, of_point = (1e-4, 1e-4) if result.solver == "exact" else (5e-4, 2e-3)
        assert_close(
            (result.value[k], gradient[k]), (alone.value, leaf.grad), atol=slack, rtol=1e-4
        )
        assert_close(
            [side[k] for side in result.potentials], alone.potentials, atol=of_point, rtol=1e-4
        )


@dims
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(solve, device, dtype, dim):
    x, y = (embed([place], dim, dtype=dtype, device=device) for place in (0, 300))
    value, gradient = gradients(lambda x: solve(x, y).value, x)
    assert (value.item(), value.dtype) == (near(300), torch.float32)
    assert (gradient[0, 0].item(), gradient.dtype) == (-1, dtype)


@pytest.mark.parametrize("cost", ["euclidean", "cosine", lambda u, v: (u @ v.T).abs()])
def test_autocast_changes_nothing(solve_warm, device, cost):
    x, y = torch.randn(2, 9, 40, device=device)
    plain = gradients(lambda x: solve_warm(x, y, cost=cost).value, x)
    with torch.autocast(device.type, torch.bfloat16):
        value = solve_warm(leaf := x.clone().requires_grad_(), y, cost=cost).value
    assert_close((value, *torch.autograd.grad(value, leaf)), plain)


def test_other_containers(solve_warm):
    x, y = torch.randn(5, 3).double(), torch.randn(4, 3)
    frozen = x.numpy().astype(">f8")
    frozen.flags.writeable = False
    clean = solve_warm(x, y.double()).value
    for same in (x, x.numpy(), x.T.contiguous().T, frozen, np.flip(x.flip(0).numpy(), 0)):
        assert_close(solve_warm(same, y).value, clean)
    assert_close(solve_warm(x.tolist(), y.tolist()).value, clean)
    assert solve_warm(
        torch.tensor([0], dtype=torch.uint8), torch.tensor([200])
    ).value.item() == near(200)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": torch.zeros(0, 2)}, "x is empty"),
        ({"y": []}, "y is empty"),
        ({"y": torch.zeros(3, 5)}, "x and y must have the same dimension D; got 2 and 5"),
        ({"y": torch.zeros(3, 2, device="meta")}, "x on cpu, y on meta"),
        ({"x": torch.zeros(3, 1, 2, 1)}, "x must have shape.*flatten=True"),
        ({"x": torch.zeros(2, 3, 2), "y": torch.zeros(3, 3, 2)}, "x has 2, y has 3"),
        ({"x": [[1], [1, 2]]}, "x must be a tensor, or an array or rectangular list"),
        ({"x": torch.zeros(3, 2, dtype=torch.complex64)}, "x must be real"),
        ({"lam": 0}, "lam must be positive"),
        ({"lam": math.nan}, "lam must be positive"),
        ({"lam": torch.tensor([1.0, -1])}, "lam must be positive"),
        ({"lam": "3"}, "lam must be a number"),
        ({"p": 0}, "p must be positive"),
        ({"cost": "euclidian"}, "cost must be one of 'euclidean'"),
        ({"cost": lambda u, v: u}, r"cost must map.*\(3, 3\)"),
        ({"cost": lambda u, v: (u @ v.T) / 0}, "result of cost has a NaN"),
        ({"solver": "emd"}, "solver must be one of 'auto', 'exact', 'sinkhorn'"),
        ({"backend": "cuda"}, "backend must be one of"),
        ({"solver": "exact", "backend": "keops"}, "backend='keops' has no exact solver"),
        ({"solver": "exact", "eps": 0.1}, "eps has no meaning"),
        ({"max_iter": 0}, "max_iter must be at least 1"),
    ],
)
def test_errors_name_the_argument(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tr.solve(**{"x": torch.zeros(3, 2), "y": torch.zeros(3, 2), "lam": 1, **change})


def test_matrix_entries():
    assert tr.solve_cost([[1, math.inf], [math.inf, math.inf]], 2).value == 2.5
    assert tr.solve_cost([[1, math.nan]], 2, b=[1, 0]).value == 1
    for matrix, lam in ([[math.nan]], 1), ([[-math.inf]], 1), ([[math.inf]], math.inf):
        with pytest.raises(ValueError, match="cost_matrix has a NaN or infinite entry"):
            tr.solve_cost(matrix, lam)


def test_overflow_without_a_cap_is_an_error():
    with pytest.raises(ValueError, match="overflows float32"):
        tr.solve(embed([0, 1e30], 2), embed([0.0, 1], 2), math.inf, p=2)


@dims
def test_all_pairs_beyond_the_cap(solve, dim):
    x, y = embed([0.0, 0.5], dim), embed([10.0, 11, 12], dim)
    assert solve(x, y, 1).value.item() == near(2)  # No gradient is wanted, so no warning.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value, gradient = gradients(lambda x: solve(x, y, 1).value, x)
    assert value.item() == near(2)
    assert gradient.eq(0).all()
    assert [(w.category, w.filename) for w in caught] == [(tr.ZeroGradientWarning, __file__)]


@pytest.mark.parametrize("m", [50, 40])
def test_exact_solver_raises_at_its_iteration_limit(m):
    with pytest.raises(RuntimeError, match="max_iter=5"):
        tr.solve(torch.randn(50, 2), torch.randn(m, 2), 3, solver="exact", max_iter=5)


def test_exact_solver_refuses_what_it_cannot_hold():
    with pytest.raises(ValueError, match=r"limited to 268,435,456 pairs.*solver='sinkhorn'"):
        tr.solve(torch.rand(50_000, 2), torch.rand(50_000, 2), 5, solver="exact")


@pytest.mark.parametrize("grad", [True, False])
def test_global_state_is_left_alone(solve_warm, grad):
    def state():
        modes = torch.is_grad_enabled(), torch.get_num_threads(), torch.get_default_dtype()
        return *modes, torch.get_rng_state().tolist()

    x = torch.randn(30, 20, requires_grad=True)
    with torch.set_grad_enabled(grad):
        before = state()
        assert solve_warm(x, x + 1).value.requires_grad == grad
        with pytest.raises(ValueError, match="NaN"):
            solve_warm(x, x * math.nan)
        assert state() == before


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_a_long_softmax_is_accepted_as_weights(dtype):
    # Down a column torch adds the terms one by one, and the sum is 2e-4 off.
    a = (5 * torch.randn(512 * 512, 3)).softmax(0)[:, 0].to(dtype) * 1.0002
    x = torch.zeros(512 * 512)
    assert tr.solve(x, [2.0], 5, a=a).value.item() == near(2)
    with pytest.raises(ValueError, match=r"a sums to 1\.0"):
        tr.solve(x, [2.0], 5, a=a * 1.03)


TAKE_POINTS = {
    "solve": lambda x: tr.solve(x, np.zeros((1, 2), "f"), 9).value,
    "solve_cost": lambda x: tr.solve_cost(x, 9).value,
    "select_lambda": tr.select_lambda,
    "find_outliers": lambda x: tr.stats.find_outliers(x, x, 0.1).scores,
    "regressor": lambda x: tr.stats.RobustRegressor().fit(x, np.arange(20) % 7).predict(x),
    "fit": lambda x: tr.gan.fit(x, "primal", steps=1, progress=False).sample(2, seed=0),
}


@pytest.mark.parametrize("use", TAKE_POINTS.values(), ids=TAKE_POINTS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_table_with_a_boolean_column_is_its_floats(use, dtype):
    table = pd.DataFrame({"size": np.linspace(0, 3, 20, dtype=dtype), "ok": np.arange(20) % 3 == 0})
    assert_close(use(table), use(table.to_numpy(dtype)))


@pytest.mark.parametrize(("cells", "dtype"), [(["1", "2"], None), ([1, None], "Int64")])
def test_a_table_with_text_or_gaps_is_refused(cells, dtype):
    column = pd.Series(cells, dtype=dtype)
    with pytest.raises((TypeError, ValueError), match=r"^x (must be|has a NaN)"):
        tr.solve(pd.DataFrame({"size": [0.5, 1.0], "other": column}), np.zeros((1, 2)), 1)


@pytest.mark.parametrize("use", TAKE_POINTS.values(), ids=TAKE_POINTS)
def test_masked_values_never_count_as_data(use):
    plain = np.random.default_rng(0).random((20, 2))
    assert_close(use(np.ma.masked_greater(plain, 1)), use(plain))
    with pytest.raises(ValueError, match="is a masked array"):
        use(np.ma.masked_greater(plain, 0.9))


def test_masks_in_other_places_are_refused():
    masked = np.ma.masked_equal([0.5, 0.5, 9], 9)
    for name, change in (("x", {"x": [masked]}), ("a", {"a": masked}), ("lam", {"lam": masked})):
        with pytest.raises(ValueError, match=f"^{name} is a masked array"):
            tr.solve(**{"x": [0, 1, 2], "y": [1], "lam": 1, **change})


def test_auto_counts_no_pivots_against_max_iter():
    x, y = torch.randn(2, 300, 2)
    with pytest.warns(UserWarning, match="eps and max_iter had no effect"):
        assert tr.solve(x, y, 1, eps=0.1, max_iter=10).value == tr.solve(x, y, 1).value

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.reference import capped
from torch_robot._devices import move_together
from torch_robot.transport.cost import tiles

SOLVERS = [{"solver": "exact"}, {"solver": "sinkhorn", "eps": 0.1, "tol": 1e-9}]


@pytest.mark.parametrize("options", SOLVERS, ids=str)
@pytest.mark.parametrize("dim", [1, 2])
def test_fields_agree_with_the_dense_plan(device, options, dim):
    x, y = (torch.randn(2, size, dim, dtype=torch.float64, device=device) for size in (7, 18))
    x[:, 0] += 9
    result = tr.solve(x, y, 0.4, **options)
    plan = result.plan()
    at_cap = torch.stack([torch.from_numpy(capped(x[k], y[k], 0.4) == 0.8) for k in range(2)])
    kept = plan * ~at_cap.to(device)
    assert plan.device == result.value.device == result.rejected_x.device == x.device
    assert_close(result.sparse_plan().to_dense(), plan)
    assert_close(result.rejected_x, 1 - kept.sum(2) / plan.sum(2), atol=1e-5, rtol=0)
    assert_close(result.rejected_y, 1 - kept.sum(1) / plan.sum(1), atol=1e-5, rtol=0)
    assert_close(result.apply_plan(y), plan @ y)
    assert_close(result.apply_plan(x[0, :, 0], transpose=True, kept=True), kept.mT @ x[0, :, 0])
    assert_close(result.barycentric_map(y), plan @ y / plan.sum(2, keepdim=True))
    assert result.barycentric_map(y, kept=True)[:, 0].isnan().all()


def test_an_outlier_and_its_partner_are_rejected():
    result = tr.solve([0, 1, 50], [0.25, 1.25, 2.5], 2)
    assert result.rejected_x.tolist() == result.rejected_y.tolist() == [0, 0, 1]
    assert result.lower == result.value == result.upper
    assert result.value.item() == pytest.approx(1.5)
    assert (result.solver, result.backend, result.converged) == ("exact", "numba", True)
    assert_close(result.sparse_plan().to_dense(), torch.eye(3).double() / 3)


def test_values_of_the_wrong_length():
    with pytest.raises(ValueError, match=r"values must have shape \(3,\)"):
        tr.solve([0, 1], [0, 1, 2], 2).apply_plan([1, 2])


def test_tensors_survive_travelling_together(device):
    tensors = [torch.rand(3).half(), None, torch.rand(2, 3).T, torch.rand(1).double()]
    assert_close(move_together(tensors, device), tensors, rtol=0, atol=0, check_device=False)


@pytest.mark.parametrize(
    ("dim", "m", "method"), [(1, 9, "line"), (2, 9, "assignment"), (2, 7, "simplex")]
)
def test_an_exact_result_tells_how_it_was_solved(dim, m, method):
    x, y = torch.randn(9, dim), torch.randn(m, dim)
    result = tr.solve(x, y, 2)
    assert (result.method, result.eps, result.lam) == (method, None, 2)
    if method != "line":
        tr.solve(x, y, 2, solver="exact", max_iter=result.iterations)
        with pytest.raises(RuntimeError, match="max_iter"):
            tr.solve(x, y, 2, solver="exact", max_iter=result.iterations - 1)


def test_an_entropic_result_tells_how_it_was_solved():
    x, y, lam = torch.randn(2, 9, 2), torch.randn(7, 2), torch.tensor([1.0, 3.0])
    result = tr.solve(x, y, lam, solver="sinkhorn")
    assert (result.method, result.lam.tolist(), result.eps.shape) == ("sinkhorn", [1, 3], (2,))
    alone = tr.solve(x[1], y, 3, solver="sinkhorn", eps=result.eps[1].item())
    assert_close((alone.value, alone.eps), (result.value[1], result.eps[1].item()))
    assert tr.solve(x, y, lam, solver="sinkhorn", max_iter=result.iterations + 1).converged
    with pytest.warns(tr.ConvergenceWarning):
        tr.solve(x, y, lam, solver="sinkhorn", max_iter=result.iterations // 2)


KINDS = [
    {"lam": 1},
    {"lam": 1, "solver": "sinkhorn", "eps": 0.2},
    {"mass": 0.63},
    {"lam": 1, "a": [1, 2, 3, 4, 0], "unbalanced": True},
]


@pytest.mark.parametrize("options", KINDS)
def test_pairs_are_drawn_from_the_kept_plan(device, monkeypatch, options):
    monkeypatch.setattr(tiles, "_STRIP_CPU", 16)
    x, y = torch.randn(2, 5, 2, device=device), torch.randn(4, 2, device=device)
    x[:, 0] += 50
    result = tr.solve(x, y, **options)
    rows, columns = result.sample_pairs(40_000, torch.Generator().manual_seed(0))
    assert (rows.shape, rows.dtype, rows.device) == ((2, 40_000), torch.int64, device)
    kept = result.apply_plan(torch.eye(4, device=device), kept=True).cpu().flatten(1)
    counts = torch.stack([pairs.bincount(minlength=20) for pairs in (4 * rows + columns).cpu()])
    assert not counts[kept == 0].any()
    assert_close(counts / 40_000, kept / kept.sum(1, keepdim=True), atol=0.01, rtol=0)
    assert torch.equal(result.sample_pairs(40_000, torch.Generator().manual_seed(0))[0], rows)


def test_pairs_need_kept_mass():
    assert tr.solve([0.0], [1.0], 1).sample_pairs(2)[0].tolist() == [0, 0]
    with pytest.raises(ValueError, match="Raise lam"):
        tr.solve([0.0], [9.0], 1).sample_pairs(2)


@pytest.mark.parametrize("options", KINDS)
def test_images_are_carried_in_their_shape(device, options):
    x, y = torch.randn(5, 1, 2, 1, device=device), torch.randn(4, 1, 2, 1, device=device)
    images, result = torch.randn(4, 3, 2, 6, device=device), tr.solve(x, y, flatten=True, **options)
    assert_close(result.apply_plan(images), torch.einsum("nm,mchw->nchw", result.plan(), images))
    assert result.barycentric_map(x, transpose=True).shape == y.shape
    batch = tr.solve(x.flatten(1).expand(2, 5, 2), y.flatten(1), **options)
    own = batch.apply_plan(torch.stack([images, 2 * images]))
    assert_close(own[1], 2 * batch.apply_plan(images)[1])
    assert own.shape == (2, 5, 3, 2, 6)

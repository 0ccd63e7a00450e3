"""What a result keeps of its inputs: no more than was given, and nothing stale."""

import io
import math
import pickle

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr

SINKHORN = {"solver": "sinkhorn", "eps": 0.1}
FROM_SLICES = {
    "exact": lambda data, even: tr.solve(data[:20], data[20:40], data[0, 0], a=even[:20]),
    "entropic": lambda data, even: tr.solve(data[:20], data[::5000], 1, b=even[:20], **SINKHORN),
    "callable": lambda data, even: tr.solve(data[:20], data[:9], 1, a=even[:20], cost=torch.cdist),
    "matrix": lambda data, even: tr.solve_cost(data[:20], mass=even[0], **SINKHORN),
    "expanded": lambda data, even: tr.solve(data[:2].expand(99, 2, 2), data[2:4], 1),
    "critic": lambda data, even: tr.solve(data[:20], data[20:40], 1).critic(),
    "loss": lambda data, even: tr.RobustWassersteinLoss(data[0, 0], eps=even[0]),
    "sliced loss": lambda data, even: tr.nn.SlicedRobustLoss(1, projections=data[:4]),
    "estimate": lambda data, even: tr.stats.merwe(
        data[:20, 0], tr.stats.LognormalSum(1), [0.0, 1.0], 5, m=20
    ),
}


def saved(thing):
    torch.save(thing, file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("kind", FROM_SLICES)
def test_only_the_given_rows_are_stored(kind):
    data, even = torch.rand(100_000, 2).double(), torch.full((100_000,), 1 / 20)
    thing = FROM_SLICES[kind](data, even)
    for content in (saved(thing), pickle.dumps(thing)):
        assert len(content) < 50_000
        assert data[-1].numpy().tobytes() not in content


@pytest.mark.parametrize("options", [{}, SINKHORN], ids=str)
@pytest.mark.parametrize("inference", [False, True])
def test_a_refilled_input_changes_no_result(device, options, inference):
    with torch.inference_mode(inference):
        x, y = torch.randn(2, 9, 2, device=device)
        x, y, b = x.clone(), y.clone(), torch.arange(9, device=device) / 36
        y[0] = math.nan
        t = tr.solve(x, y, 0.5, b=b, **options)
        plan, critic = t.plan(kept=True), t.critic()
        assert_close(critic(x), t.potentials[0])
        y += 3
        with pytest.raises(RuntimeError, match="changed in place"):
            t.critic()
        if device.type != "sim":
            stored = pickle.loads(pickle.dumps(t))
            assert_close(stored.plan(kept=True), plan)
            with pytest.raises(RuntimeError, match="changed in place"):
                stored.critic()


def test_a_refilled_matrix_changes_no_stored_plan():
    with torch.inference_mode():
        t = tr.solve_cost(costs := torch.rand(5, 6), 0.3, **SINKHORN)
        plan = t.plan()
        costs.uniform_()
        assert_close(pickle.loads(pickle.dumps(t)).plan(), plan)


@pytest.mark.parametrize("backend", ["eager", "inductor"])
def test_after_compiled_code_a_field_of_changed_inputs_is_refused(backend):
    torch.compiler.reset()
    solve = torch.compile(lambda x, y: tr.solve(x, y, 0.5), fullgraph=True, backend=backend)
    x, y = torch.randn(9, 2), torch.randn(9, 2)
    expected, read, unread = tr.solve(x, y, 0.5), solve(x, y), solve(x, y)
    assert_close(read.critic()(x), expected.potentials[0])
    y += 3
    assert_close(read.rejected_x, expected.rejected_x)
    for field in (unread.plan, read.critic):
        with pytest.raises(RuntimeError, match="changed in place"):
            field()

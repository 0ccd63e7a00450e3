"""A call takes at most 16 times its inputs and outputs, and what the manual names besides.

The allowances here are those of the table under "Memory" in docs/reference/devices.md.
"""

import pytest
import torch

import torch_robot as tr
from tests.devices.simdevice import counting
from tests.emulator import launcher
from tests.reference import gradients
from torch_robot.transport.entropic import temperature
from torch_robot.transport.problem import Problem

pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings(
    "ignore:Inputs of shape", "ignore::torch_robot.ConvergenceWarning"
)
HISTORY_BYTES = 6 * 10 * 8  # For each point of y.


@pytest.fixture(autouse=True)
def _quickly(monkeypatch):
    monkeypatch.setattr(launcher.settings, "finds_races", False)


def excess(call, *inputs):
    """The most bytes that `call` holds at once, less 16 times its inputs and outputs."""
    call(*(tensor[:1] for tensor in inputs))  # The first call tests the kernels.
    with counting() as log:
        outputs = call(*inputs)
    return log.peak - 16 * sum(tensor.nbytes for tensor in (*inputs, *outputs))


def step(**options):
    def call(x, y):
        return gradients(lambda x: tr.solve(x, y, x.shape[2], **options).value, x)

    return call


@pytest.mark.parametrize(
    "shape",
    [
        (16, 50, 8400),
        (1, 20, 50_000),
        (1, 50_000, 20),
        (1, 70, 4500),
        (2, 130, 2000),
        (64, 1, 4096),
        (64, 4096, 1),
        (4, 140, 140),
        (500, 3, 3),
    ],
    ids=str,
)
def test_match(device, shape):
    def call(costs):
        found.append(tr.match(costs, backend="triton", validate=False))
        return found[-1:]

    costs, found = torch.rand(shape), []
    assert excess(call, costs.to(device)) <= 0
    assert torch.equal(found[-1].cpu(), tr.match(costs))


@pytest.mark.parametrize(
    ("shape", "cost"),
    [
        ((300, 4, 2), "euclidean"),
        ((2, 257, 2), "euclidean"),
        ((100, 3, 8), "euclidean"),
        ((2, 200, 15), "euclidean"),
        ((2, 200, 64), "cosine"),
        ((2, 200, 64), "manhattan"),
        ((2, 32, 2048), "euclidean"),
    ],
    ids=str,
)
def test_the_auction(device, shape, cost):
    batch, n, dim = shape
    matrices = 4 * (4 * batch * n * n) if dim > 4 else 0
    x, y = torch.randn(2, *shape, device=device)
    assert excess(step(backend="triton", cost=cost), x, y) <= matrices


@pytest.mark.parametrize("backend", ["torch", "triton"])
@pytest.mark.parametrize(
    ("batch", "n", "m", "dim", "cost"),
    [
        (1, 5, 20_000, 2, "euclidean"),
        (1, 20_000, 5, 2, "euclidean"),
        (1, 700, 700, 2, "euclidean"),
        (200, 8, 8, 2, "euclidean"),
        (1, 5, 3000, 64, "euclidean"),
        (2, 64, 64, 2048, "euclidean"),
        (1, 128, 700, 64, "manhattan"),
    ],
)
def test_sinkhorn(device, limits, batch, n, m, dim, cost, backend):
    limits(device_looped_side=0)
    streams = backend == "triton" and (cost == "manhattan" or dim < 16)
    named = batch * m * HISTORY_BYTES + (2**21 if streams else 8 * (4 * batch * n * m))
    call = step(solver="sinkhorn", eps=1, max_iter=10, backend=backend, cost=cost)
    assert excess(call, *(torch.randn(batch, k, dim, device=device) for k in (n, m))) <= named


@pytest.mark.parametrize(
    ("batch", "n", "m", "length"), [(200, 2, 3, 32), (3, 200, 129, 256), (2, 129, 1, 256)]
)
def test_sinkhorn_in_one_launch(device, batch, n, m, length):
    call = step(solver="sinkhorn", eps=1, max_iter=10)
    named = batch * (2 * 4 * n * m + 28 * 8 * length)
    assert excess(call, *(torch.randn(batch, k, 2, device=device) for k in (n, m))) <= named


@pytest.mark.parametrize("shape", [(1000, 8, 2), (20, 512, 2)], ids=str)
def test_the_default_eps_is_chosen_for_a_part_of_the_batch_at_a_time(device, shape):
    def call(x, y):
        return [temperature.cost_scale(Problem((len(x), shape[1], shape[1]), 1.0, x=x, y=y))]

    x, y = torch.randn(2, *shape, device=device)
    assert excess(call, x, y) <= 2**27
    torch.testing.assert_close(call(x, y)[0][-1:], call(x[-1:], y[-1:])[0])

"""The routes that only CUDA takes, with the simulated device standing in for it."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.devices import simcuda
from tests.devices.simdevice import counting
from tests.emulator import launcher
from tests.reference import gradients
from torch_robot import _devices, _precision, cli
from torch_robot.cli.checkup import races, report, steps, trials
from torch_robot.kernels import keops
from torch_robot.transport.checks import self_test
from torch_robot.transport.cost import torch_matrix
from torch_robot.transport.cost.gradient import gradient_in_x
from torch_robot.transport.problem import Problem

pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings("ignore:Inputs of shape")
NO_WAITS = {"backend": "triton", "validate": False}
SINKHORN = {"solver": "sinkhorn", "max_iter": 60}


@pytest.fixture
def quickly(monkeypatch):
    """For large problems. The small ones look for races."""
    monkeypatch.setattr(launcher.settings, "finds_races", False)


@pytest.mark.parametrize("validate", [False, True])
def test_a_batch_of_clouds_is_solved_where_it_is(device, quickly, validate):
    x, y = torch.randn(2, 32, 256, 3)
    x[:, :20] += 9
    loss = tr.RobustWassersteinLoss(1, validate=validate)
    expected, (x, y) = gradients(lambda x: loss(x, y), x), (x.to(device), y.to(device))
    tr.solve(x[0, :5], y[0, :5], 1, backend="triton")  # The first call tests the kernel.
    with counting() as log:
        value, slope = gradients(lambda x: loss(x, y), x)
    assert (log.waits.total(), log.ops["triton"]) == (validate, 1), log.waits
    assert log.ops.total() <= 170
    assert_close(value.cpu(), expected[0], rtol=1e-6, atol=0)
    # Within the gap, a few nearly tied pairs may be swapped.
    assert ((slope.cpu() - expected[1]).norm(dim=2) > 1e-9).float().mean() < 0.005


def test_large_clouds_need_no_matrix(device, quickly):
    y = torch.randn(32, 2048, 3)
    x, y = (y.flip(1) + 1e-5).to(device).requires_grad_(), y.to(device)
    with counting() as log:
        t = tr.solve(x, y, 1e-4)
        t.value.sum().backward()
    assert (t.method, t.converged) == ("auction", True)
    assert (t.assignment().cpu() == torch.arange(2047, -1, -1)).all()
    assert log.allocated < 64 * 2**20  # Even if nothing were ever freed.


@pytest.mark.parametrize("validate", [False, True])
def test_a_batch_of_matches_is_found_where_it_is(device, validate):
    costs = torch.rand(16, 300, 30)
    costs[3:, :, 20:] = math.inf
    on_device = costs.to(device)
    tr.match(on_device[:1], backend="triton")
    with counting() as log:
        found = tr.match(on_device, 0.5, validate=validate)
    assert (log.waits.total(), log.ops["triton"]) == (validate, 1), log.waits
    assert torch.equal(found.cpu(), tr.match(costs, 0.5))
    with counting() as log:
        tr.match(on_device[:2])
    assert not log.ops["triton"]


def replayed(step, first, second):
    """Capture `step` on the `first` tensors, and replay it on the `second`."""
    expected, graph = step(*second), simcuda.Graph()
    with simcuda.capture(graph):
        found = step(*first)
    for static, new in zip(first, second, strict=True):
        static.copy_(new)
    graph.replay()
    assert_close(found, expected, rtol=0, atol=0)
    return found


@pytest.mark.parametrize(
    ("dim", "weighted", "options"),
    [
        (3, False, {}),
        (9, False, {}),
        (30, False, {"cost": "cosine"}),
        (30, False, {"cost": "manhattan"}),
        (3, False, {"cost": lambda x, y: (x[:, None] - y).square().sum(2)}),
        (3, True, SINKHORN),
        (3, False, SINKHORN | {"eps": 0.3, "debias": True}),
        (30, True, SINKHORN),
        (3, True, SINKHORN | {"rho": (2.0, math.inf)}),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else None,
)
@pytest.mark.parametrize("looped_side", [0, 20])
def test_a_graph_of_loss_and_backward_replays_on_other_data(
    device, limits, looped_side, dim, weighted, options
):
    limits(device_looped_side=looped_side)

    def inputs(spread):
        x, y = spread * torch.randn(2, 20, dim), torch.randn(2, 13 if weighted else 20, dim)
        x[:, :3] += 30 * (spread - 1)
        a = torch.rand(2, 20) * (torch.rand(2, 20) < 0.8)
        tensors = [x, y, spread * torch.rand(2) * dim, *[a / a.sum(1, keepdim=True)] * weighted]
        return [tensor.to(device) for tensor in tensors]

    def value(x, y, lam, a=None):
        return tr.RobustWassersteinLoss(lam, **NO_WAITS, **options)(x, y, a=a)

    replayed(lambda *given: gradients(value, *given), inputs(1), inputs(2))


@pytest.mark.parametrize(
    ("shape", "conditional", "options"),
    [
        ((3,), False, {}),
        ((), False, {}),
        ((30,), True, {}),
        ((1, 4, 4), False, {"cost": "manhattan", "features": True}),
    ],
)
def test_a_graph_of_the_minibatch_loss_replays_with_other_outliers(
    device, shape, conditional, options, monkeypatch
):
    if "features" in options:  # It is made here to be seeded, and must round as the CPU does.
        options = options | {"features": torch.nn.Conv2d(1, 5, 3)}
        monkeypatch.setattr(simcuda.simdevice.rules, "cudnn_tf32", False)
    loss = tr.nn.MinibatchRobustLoss(5, **NO_WAITS, **options)
    on_cpu = tr.nn.MinibatchRobustLoss(5, **options)

    def inputs(outliers):
        fake, other, real = torch.randn(3, 21, *shape)
        real[:outliers] += 40
        return [fake, real, other, torch.randperm(21) % 2]

    def step(loss, fake, real, other, labels):
        extra = {"other": other, "labels": labels} if conditional else {}
        return *gradients(lambda x: loss(x, real, **extra), fake), loss.rejected

    first, second = ([t.to(device) for t in inputs(count)] for count in (1, 4))
    found = replayed(lambda *given: step(loss, *given), first, second)
    with counting() as log:
        step(loss, *first)
    assert not log.waits
    expected = step(on_cpu, *(tensor.cpu() for tensor in second))
    assert_close((found[0].cpu(), found[2].item()), (expected[0], 4 / 21), atol=1e-4, rtol=0)


@pytest.mark.parametrize("shape", [(2, 9, 40), (1, 130, 130)])
def test_a_graph_of_match_replays_on_other_data(device, shape):
    first, second = ([torch.rand(shape, device=device)] for _ in range(2))
    replayed(lambda costs: tr.match(costs, 0.1, **NO_WAITS), first, second)


@pytest.mark.parametrize("dim", [3, 30])
def test_fixed_iterations_reach_what_sinkhorn_does_and_say_if_not(device, limits, dim):
    limits(device_looped_side=0)
    x, y = torch.randn(2, 600, dim, device=device), torch.randn(25, dim, device=device)
    b = torch.rand(25, device=device).softmax(0)

    def solve(**options):
        return tr.solve(x, y, dim, b=b, solver="sinkhorn", **options)

    usual, short = solve(backend="torch"), solve(max_iter=3, **NO_WAITS)
    with counting() as log:
        fixed = solve(max_iter=100, **NO_WAITS)
    assert not log.waits
    assert (fixed.converged, fixed.iterations, short.converged) == (True, 100, False)
    assert_close((fixed.value, fixed.eps), (usual.value, usual.eps), rtol=1e-4, atol=0)
    assert (fixed.plan() - usual.plan()).abs().sum() < 1e-2
    assert (short.lower <= usual.upper).all()
    assert (usual.lower <= short.upper).all()


@pytest.mark.parametrize(
    "options",
    [{}, {"backend": "triton"}, NO_WAITS | {"mass": 0.5}, NO_WAITS | {"solver": "sinkhorn"}],
)
def test_a_call_that_may_wait_says_how_to_be_captured(device, options):
    x = torch.randn(9, 3, device=device)
    with simcuda.capture(simcuda.Graph()):
        with pytest.raises(RuntimeError, match="Pass backend='triton' and validate=False"):
            tr.solve(x, x, 1, **options)
        with pytest.raises(RuntimeError, match="Pass backend='triton' and validate=False"):
            tr.match(x)


def test_a_first_call_within_a_capture_does_not_turn_triton_off(device):
    x = torch.randn(9, 3, device=device)
    self_test.failure.cache_clear()
    with simcuda.capture(simcuda.Graph()), pytest.raises(RuntimeError, match="to warm up"):
        tr.solve(x, x, 1, **NO_WAITS)
    assert tr.solve(x, x, 1, **NO_WAITS).method == "auction"


def test_a_kernel_that_fails_its_test_is_not_used(device, monkeypatch, limits):
    from torch_robot.kernels.gpu import auction, shortest_paths

    limits(device_points=0)
    monkeypatch.setattr(self_test, "failure", self_test.failure.__wrapped__)
    monkeypatch.setattr(auction, "_ROOM", 0.01)
    monkeypatch.setattr(shortest_paths, "match_rows", None)
    x = torch.randn(16, 9, 3, device=device)
    with pytest.warns(UserWarning, match="triton back end failed its check"):
        assert tr.solve(x, x, 1).backend == "numba"
    with pytest.warns(UserWarning, match="triton back end failed its check"):
        assert torch.equal(tr.match(x).cpu(), tr.match(x.cpu()))


def test_the_caller_may_refill_a_pinned_buffer_at_once(device):
    buffer = simcuda.memory.pinned(torch.ones(5))
    with counting() as log:
        sent = _devices.send(buffer, device)
    buffer.zero_()
    assert (log.waits.total(), sent.sum().item()) == (0, 5)
    buffer.to(device, non_blocking=True)  # The simulation does see it done wrong.
    buffer.fill_(2)
    with pytest.raises(RuntimeError, match="Pinned memory was changed"):
        sent.cpu()


def test_keops_and_the_callers_stream_wait_for_each_other(device):
    cuda, own = torch.get_device_module(device), simcuda.Stream()
    with cuda.stream(own), keops.quietly(device):
        assert cuda.current_stream() is cuda.default_stream()
        assert (cuda.default_stream().waited_for[-1], own.waited_for) == (own, [])
    assert own.waited_for == [cuda.default_stream()]


def test_a_convolutional_critic_launches_as_much_for_any_batch(device):
    critic, launches = tr.nn.LipschitzConvNet((1, 8, 8)).to(device), []
    for batch in (2, 64):
        images = torch.rand(batch, 1, 8, 8, device=device)
        with counting() as log:
            critic(images).sum().backward()
        critic.zero_grad()
        launches.append(log.ops.total())
    assert launches[0] == launches[1]


def test_manhattan_costs_come_in_tiles_whose_size_counts_the_dimension(device, monkeypatch):
    monkeypatch.setattr(torch_matrix, "_DIFFERENCES_AT_ONCE", 2**16)
    x, y = torch.randn(2, 2, 50, 200, device=device)
    with counting() as log:
        costs = torch_matrix.pairwise(Problem((2, 50, 50), 1.0, x=x, y=y, norm=1))
    assert_close(costs.cpu(), torch.cdist(x.cpu(), y.cpu(), 1))
    assert log.largest <= 4 * 2**16
    assert not log.ops["_cdist_forward"]


def test_products_and_their_gradients_keep_their_digits_without_float64(device, tf32, monkeypatch):
    left, right, weights = torch.randn(3, 40, 90), torch.randn(90, 20), torch.randn(3, 40, 20)
    truth = gradients(lambda a, b: a @ b * weights, left.double(), right.double())
    left, right, weights = left.to(device), right.to(device), weights.to(device)
    tf32()
    monkeypatch.setattr(simcuda.simdevice.rules, "float64", False)
    for multiply, is_accurate in ((_precision.product, True), (torch.matmul, False)):
        found = gradients(lambda a, b, multiply=multiply: multiply(a, b) * weights, left, right)
        for ours, exact in zip(found, truth, strict=True):
            assert ((ours.cpu() - exact).norm() < 5e-7 * exact.norm()) == is_accurate


def alike_points(dim):
    """Close pairs far from the centre, whose squared distances a product nearly cancels."""
    return torch.randn(8, dim).repeat(8, 1) + 0.35 * torch.randn(2, 1, 64, dim)


@pytest.mark.parametrize("dim", [784, 3072])
def test_distances_keep_their_digits_though_tensor_cores_cut_sums(device, tf32, dim):
    x, y = alike_points(dim)
    truth, (x, y) = torch.cdist(x.double(), y.double()), (x.to(device), y.to(device))
    tf32()
    ones = torch.ones(dim, 1, device=device)
    assert (x.abs() @ ones).cpu().double().sum() < (1 - 1e-6) * x.cpu().double().abs().sum()
    found = torch_matrix.pairwise(Problem((1, 64, 64), 1.0, x=x, y=y))
    assert_close(found.cpu().double(), truth, rtol=2e-6, atol=0)


def test_sinkhorns_gradient_keeps_its_digits_though_tensor_cores_cut_sums(device, tf32):
    y = torch.randn(800, 16)
    x, weights = y[:9] + 0.01 * torch.randn(9, 16), torch.eye(9, 800) + 1e-7
    truth = (weights[..., None] * (x.double()[:, None] - y)).sum(1)
    tf32()
    problem = Problem((1, 9, 800), 1.0, x=x[None].to(device), y=y[None].to(device))
    found = gradient_in_x(problem, weights[None].to(device))[0].cpu()
    assert (found - truth).norm() < 2e-5 * truth.norm()


@pytest.mark.parametrize("limit", races.LIMITS)
def test_each_race_is_between_two_routes_and_auto_changes_sides(device, monkeypatch, limit):
    for kind in (races.Loss, races.Match):  # At these sizes only the choice can be afforded.
        monkeypatch.setattr(kind, "run", lambda *given: torch.ones(()))
    found = list(races.races(device, [limit]))
    below, above = found[: len(found) // 2], found[len(found) // 2 :]
    for first, second in zip(below, above, strict=True):
        assert first.auto.name != first.other.name == second.auto.name != second.other.name


def test_check_times_both_routes_and_captures_graphs(device, limits, monkeypatch, capsys):
    limits(device_batch=2, device_points=16, device_side=80)
    monkeypatch.setattr(trials, "TRIALS", [])
    monkeypatch.setattr(trials, "MATCHES", {})
    monkeypatch.setattr(steps, "STEPS", [steps.Step("exact", (2, 9, 3))])
    assert cli.main(["check", "--device", str(device)]) == 0
    lines = capsys.readouterr().out.splitlines()
    races = [line.split()[-4:] for line in lines if line.startswith(("loss, ", "match, "))]
    assert " ".join(race[3] for race in races) == "CPU CPU GPU GPU CPU CPU GPU GPU"
    assert all((faster == "GPU") == (float(a) < float(b)) for a, b, faster, _ in races if a != b)
    assert lines[-1].split()[-3:] == ["ok,", "error", "0e+00"]
    monkeypatch.setattr(report, "_USERS_LIMITS", ())
    monkeypatch.setattr(simcuda.Graph, "replay", lambda graph: None)
    assert cli.main(["check", "--device", str(device)]) == 1

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_robot as tr

NETS = {
    "mlp": (lambda: tr.nn.LipschitzMLP(5, (8, 4), 2), (5,)),
    "conv": (lambda: tr.nn.LipschitzConvNet((2, 5, 6), (4, 6), (8,), 2), (2, 5, 6)),
}


def steepest(net, x):
    """The largest operator norm of the Jacobian at the points x."""
    jacobians = torch.vmap(torch.func.jacrev(lambda point: net(point[None])[0]))(x)
    return torch.linalg.matrix_norm(jacobians.flatten(2), 2).max()


@pytest.mark.parametrize("kind", NETS)
@pytest.mark.parametrize("state", ["fresh", "eval", "zero", "huge", "equal", "hostile"])
def test_bounds_hold(kind, state):
    net, x = NETS[kind][0](), torch.randn(16, *NETS[kind][1])
    if state == "eval":
        net.eval()(x)
    changes = {"zero": torch.zeros_like, "equal": torch.ones_like, "huge": lambda p: 1e25 * p}
    changes["eval"] = lambda p: 9 * torch.randn_like(p)
    for name, parameter in net.named_parameters():
        if state in changes and name.endswith("weight"):
            parameter.data = changes[state](parameter.data)
    if state == "hostile":
        optimizer = torch.optim.Adam(net.parameters(), 0.1)
        for _ in range(60):
            optimizer.zero_grad()
            (-steepest(net, x)).backward()
            optimizer.step()
        assert steepest(net, x) > 0.45
    assert steepest(net, x) <= 1 + 1e-5
    net(x).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in net.parameters())


@pytest.mark.parametrize("activation", ["clamp", "tanh"])
def test_range_holds_after_hostile_training(activation):
    critic, x = tr.nn.BoundedCritic(nn.Linear(1, 1), 0.7, activation=activation), torch.randn(50, 1)
    optimizer = torch.optim.Adam([critic.net.weight], 10)
    for _ in range(20):
        (-critic(x).std()).backward()
        optimizer.step()
    assert 1.3 < critic(x).max() - critic(x).min() <= 1.4
    assert critic(1e30 * x).abs().max() <= 0.7


def test_dual_value_approaches_the_distance_from_below():
    x, y = (cloud.points for cloud in tr.data.gaussian_clouds(128))
    exact, critic = tr.solve(x, y, 3).value, tr.nn.BoundedCritic(tr.nn.LipschitzMLP(2), 3)
    optimizer = torch.optim.Adam(critic.parameters(), 1e-2)
    for _ in range(150):
        optimizer.zero_grad()
        (-(hinge := critic.hinge(x, y))).backward()
        assert hinge - 1e-6 <= (dual := critic(x).mean() - critic(y).mean()) <= exact
        optimizer.step()
    assert dual >= 0.9 * exact


@pytest.mark.parametrize("kind", ["mlp", "conv"])
def test_round_trips(kind):
    def make(lam):
        net = tr.nn.LipschitzMLP(6) if kind == "mlp" else tr.nn.LipschitzConvNet((1, 2, 3))
        return tr.nn.BoundedCritic(net, lam)

    critic, x = make(0.4), torch.randn(9, *((6,) if kind == "mlp" else (1, 2, 3)))
    (loaded := make(5)).load_state_dict(critic.state_dict())
    for twin in (copy.deepcopy(critic), pickle.loads(pickle.dumps(critic)), loaded):
        assert twin.lam == 0.4
        assert_close(twin(x), critic(x), rtol=0, atol=0)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(loaded(x.double()), critic(x))


@pytest.mark.parametrize(
    ("slope", "dtype", "two_sided", "expected"),
    [
        (0, torch.float32, True, 1),
        (0, torch.float32, False, 0),
        (300, torch.float16, False, 299**2),
    ],
)
def test_gradient_penalty(slope, dtype, two_sided, expected):
    critic = nn.Linear(2, 1).to(dtype)
    critic.weight.data = torch.tensor([[0.6, 0.8]], dtype=dtype) * slope
    real, fake = torch.randn(2, 8, 2, dtype=dtype)
    bounded = tr.nn.BoundedCritic(critic, 1e-3)
    penalty = tr.nn.gradient_penalty(bounded, real, fake[:5], two_sided=two_sided)
    penalty.backward()
    assert penalty.item() == pytest.approx(expected, rel=2e-3)
    assert all(parameter.grad.isfinite().all() for parameter in bounded.parameters())


def test_clip_weights():
    critic = tr.nn.BoundedCritic(nn.Linear(4, 1), 1)
    critic.offset.data.fill_(3)
    tr.nn.clip_weights(critic, 0.01)
    assert (critic.net.weight.abs().max().item(), critic.offset) == (pytest.approx(0.01), 3)


def test_errors():
    with pytest.raises(ValueError, match="one number for each sample"):
        tr.nn.BoundedCritic(nn.Linear(2, 2), 1)(torch.zeros(3, 2))
    with pytest.raises(ValueError, match="hidden must be a sequence of even widths"):
        tr.nn.LipschitzMLP(2, (5,))


@pytest.mark.parametrize("activation", ["clamp", "tanh"])
def test_a_changing_lam_does_not_keep_recompiling(activation):
    torch.compiler.reset()
    critic = tr.nn.BoundedCritic(torch.nn.Linear(2, 1), 1, activation=activation)
    counter, x = torch._dynamo.testing.CompileCounterWithBackend("aot_eager"), torch.randn(9, 2)

    def both(x):
        return critic(x), critic.hinge(x, -x)

    compiled = torch.compile(both, fullgraph=True, backend=counter)
    for step in range(12):
        critic.lam = 0.9**step
        torch.testing.assert_close(compiled(x), both(x))
    assert counter.frame_count <= 2

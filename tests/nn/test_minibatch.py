"""`MinibatchRobustLoss`: its formula, its lack of bias, and what it leaves out."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_robot as tr
from tests.optional import given, st
from tests.reference import capped, emd, gradients, seeds
from torch_robot.nn import MinibatchRobustLoss


def distance(x, y, cost="euclidean"):
    return emd(capped(x, y, math.inf, cost))


def formula(fake, real, repulsion=1, cost="euclidean"):
    x1, x2, y1, y2 = fake[::2], fake[1::2], real[::2], real[1::2]
    pull = distance(x1, y2, cost) + distance(x2, y1, cost)
    return (pull - repulsion * (distance(x1, x2, cost) + distance(y1, y2, cost))) / 2


def formula_with_other(fake, other, real):
    return (distance(fake, real) + distance(other, real) - distance(fake, other)) / 2


@given(
    seeds,
    st.integers(2, 12),
    st.sampled_from([(), (3,), (2, 5, 7)]),
    st.sampled_from([0, 0.9, 1]),
    st.sampled_from(["euclidean", "manhattan"]),
)
def test_the_value_is_the_formula_by_pot(seed, half, shape, repulsion, cost):
    torch.manual_seed(seed)
    fake, real = torch.randn(2, 2 * half, *shape).double()
    value = MinibatchRobustLoss(math.inf, repulsion=repulsion, cost=cost)(fake, real)
    assert value.item() == pytest.approx(formula(fake, real, repulsion, cost), abs=1e-9)


@pytest.mark.parametrize("shape", [(1, 37, 18), (3, 5, 7)])
def test_manhattan_costs_of_long_points(shape):
    (batch, n, m), dim = shape, 131
    x, y = torch.randn(batch, n, dim), torch.randn(m, dim)
    truth = [emd(capped(cloud, y, math.inf, "manhattan", p=2)) for cloud in x]
    found = tr.solve(x, y, math.inf, cost="manhattan", p=2).value
    assert found.tolist() == pytest.approx(truth, rel=1e-5)


def test_other_and_labels_against_pot(device):
    fake, other, real = torch.randn(3, 12, 4, device=device)
    loss, classes = MinibatchRobustLoss(50), torch.tensor([7, -2, 10**9] * 4, device=device)
    assert loss(fake, real, other=other).item() == pytest.approx(
        formula_with_other(fake, other, real), 1e-5
    )
    each = [formula_with_other(fake[k::3], other[k::3], real[k::3]) for k in range(3)]
    assert loss(fake, real, other=other, labels=classes).item() == pytest.approx(
        sum(each) / 3, 1e-5
    )
    numbers = torch.randn(12, 2, device=device)
    joined = (torch.cat([side, numbers], 1) for side in (fake, other, real))
    assert loss(fake, real, other=other, labels=numbers).item() == pytest.approx(
        formula_with_other(*joined), 1e-5
    )


def test_gradcheck():
    fake, other, real = torch.randn(3, 9, 3).double()
    real[0] += 99
    loss, labels = MinibatchRobustLoss(4), torch.arange(9) % 2
    inputs = [side.requires_grad_() for side in (fake, real, other)]
    assert torch.autograd.gradcheck(lambda x, y: loss(x[:7], y), inputs[:2])
    assert torch.autograd.gradcheck(lambda x, y, z: loss(x, y, other=z, labels=labels), inputs)


def errors_at_the_truth(loss, sizes=(16, 16), classes=0, outliers=0.0, draws=400):
    """The mean value, and the mean slope in the width, in standard errors, for the right model."""
    (n, m), found = sizes, []
    for _ in range(draws):
        width, labels = torch.ones((), requires_grad=True), torch.randint(classes or 1, (m,))
        centres = 2.0 * labels[:, None] if classes else 0
        real = centres + torch.randn(m, 10) + 30 * (torch.rand(m, 1) < outliers)
        fake, other = centres + width * torch.randn(2, n, 10)
        value = loss(fake, real, **{"other": other, "labels": labels} if classes else {})
        found.append([value.item(), torch.autograd.grad(value, width)[0].item()])
    found = torch.tensor(found)
    return (found.mean(0) / found.std(0) * draws**0.5).tolist()


@pytest.mark.parametrize(
    ("options", "case"),
    [
        ({}, {}),
        ({}, {"sizes": (9, 22)}),
        ({}, {"sizes": (64, 64), "outliers": 0.15}),
        ({"cost": "manhattan"}, {}),
        ({"features": lambda x: x.tanh().view(-1, 5, 2)}, {}),
        ({}, {"classes": 5}),
        ({}, {"classes": 2, "sizes": (64, 64), "outliers": 0.1}),
    ],
    ids=lambda options: " ".join(options),
)
def test_the_mean_gradient_is_zero_at_the_truth(options, case):
    value, slope = errors_at_the_truth(MinibatchRobustLoss(**options), **case)
    assert abs(slope) < 3
    assert "classes" in case or abs(value) < 3


def test_the_plain_loss_fails_that_test_and_so_does_less_repulsion():
    assert errors_at_the_truth(tr.RobustWassersteinLoss("auto"))[1] > 30
    assert errors_at_the_truth(MinibatchRobustLoss(repulsion=0.9))[1] > 10


@pytest.mark.parametrize(("dim", "size", "outliers"), [(1, 64, 0.25), (3, 8, 0), (100, 64, 0.2)])
def test_it_fits_the_width_of_a_gaussian_from_afar(dim, size, outliers):
    mean, log_width = (
        torch.full((dim,), -5.0, requires_grad=True),
        torch.ones((), requires_grad=True),
    )
    loss, optimizer, widths = MinibatchRobustLoss(), torch.optim.Adam([mean, log_width], 0.04), []
    for _ in range(600):
        real = torch.randn(size, dim) + 10 * (torch.rand(size, 1) < outliers)
        optimizer.zero_grad()
        loss(mean + log_width.exp() * torch.randn(size, dim), real).backward()
        optimizer.step()
        widths.append(log_width.exp().item())
    assert sum(widths[300:]) / 300 == pytest.approx(1, abs=0.05)
    assert mean.mean().abs() < 0.3


@pytest.mark.parametrize("distance", [40, 1e30])
@pytest.mark.parametrize("lam", [3, "auto"])
def test_outliers_are_left_out_however_far(device, lam, distance):
    fake, real = torch.randn(2, 40, 3, device=device)
    real[::4] += distance
    loss = MinibatchRobustLoss(lam)
    value, of_fake, of_real = gradients(loss, fake, real)
    assert_close(loss.rejected, torch.tensor(0.25, device=device))
    assert not of_real[::4].any()
    assert of_fake.isfinite().all()
    kept = real[torch.arange(40, device=device) % 4 > 0].cpu()
    repeated = torch.arange(40) % 30
    assert value.item() == pytest.approx(formula(fake.cpu()[repeated], kept[repeated]), abs=1e-5)


@pytest.mark.parametrize("share", [0.1, 0.2])
def test_the_automatic_cap_stops_short_of_a_group_of_outliers(share):
    data, loss = tr.data.toy_line(200, contamination=share, shift=2), MinibatchRobustLoss()
    loss(tr.data.toy_line(200, contamination=0, seed=1).points, data.points)
    assert loss.rejected.item() == pytest.approx(share)


def test_data_that_the_model_has_not_reached_are_kept():
    real = (9 * torch.eye(8, 16)).repeat(8, 1) + 0.1 * torch.randn(64, 16)
    two_clusters = torch.randn(64, 16) + 50 * (torch.arange(64) < 29)[:, None]
    for data in (real, two_clusters):
        fake, loss = data[-1] + torch.randn(64, 16), MinibatchRobustLoss(0.5)
        fake[0] += 1e6
        slope = gradients(lambda x: loss(x, data), fake)[1]  # noqa: B023
        assert loss.rejected == 0
        assert slope.any(1).all()


@pytest.mark.parametrize(("generated", "left_out"), [(6, 12), (10, 2)])
def test_a_far_group_is_kept_by_a_mode_of_the_model_but_not_by_strays(generated, left_out):
    fake, real = torch.randn(2, 40, 2)
    real[:12] += 50
    fake[:generated] += 50
    (loss := MinibatchRobustLoss(4))(fake, real)
    assert loss.rejected.item() == pytest.approx(left_out / 40)


def test_a_tail_is_kept_as_far_as_the_model_reaches():
    fake, real = torch.rand(2, 40)
    real[:2], fake[0] = torch.tensor([2.7, 3.5]), 2.3
    (loss := MinibatchRobustLoss(1))(fake, real)
    assert loss.rejected.item() == pytest.approx(1 / 40)


def test_outliers_are_judged_within_their_class(device):
    labels = torch.tensor([0] * 30 + [1] * 8 + [2] * 2)
    fake, other, real = torch.randn(3, 40, 2)
    real[30:38] += 50  # A rare class, which the model has not reached.
    real[0] += 50  # It lies in the wrong class.
    real[39] -= 50  # Its class is too small to go by.
    given = (side.to(device) for side in (fake, real, other))
    loss, labels = MinibatchRobustLoss(3), labels.to(device)
    slope = gradients(lambda x, y, z: loss(x, y, other=z, labels=labels), *given)[1]
    assert (~slope.any(1)).nonzero().flatten().tolist() == [0, 39]


@given(seeds, st.integers(4, 30), st.integers(4, 30), st.booleans(), st.floats(0, 1))
def test_any_sizes_use_every_generated_sample_and_keep_half_of_the_data(seed, n, m, other, share):
    torch.manual_seed(seed)
    fake, real = torch.randn(n, 3), torch.randn(m, 3)
    options = {"other": torch.randn(n, 3)} if other else {}
    loss = MinibatchRobustLoss(math.inf)
    _, of_fake, of_real = gradients(lambda x, y: loss(x, y, **options), fake, real)
    assert of_fake.any(1).all()
    assert of_real.any(1).all()
    loss.lam = 0.01
    assert loss(fake, real * (1 + 1e3 * (torch.rand(m, 1) < share)), **options).isfinite()
    assert loss.rejected <= 0.5


def test_equal_batches_offsets_and_other_types():
    fake, real = torch.randn(2, 16, 20).double()
    loss, point = MinibatchRobustLoss(9), torch.ones(8, 2)
    assert loss(real, real).abs() < 1e-12
    assert_close(gradients(lambda x: loss(x, point), point), (torch.tensor(0.0), 0 * point))
    assert_close(loss(fake + 1e8, real + 1e8), loss(fake, real), atol=1e-6, rtol=0)
    assert_close(loss(fake.numpy(), real.tolist()), loss(fake, real))
    half = fake.bfloat16()
    with torch.autocast("cpu"):
        value, slope = gradients(lambda x: loss(x, real.float()), half)
    assert (value, slope.dtype) == (loss(half.float(), real.float()), torch.bfloat16)


def test_features_are_scaled_and_a_map_is_compared_by_position(device):
    fake, real = torch.randn(2, 12, 3, 2, 2, device=device)
    loss = MinibatchRobustLoss(math.inf, features=lambda x: [100 * x.flatten(1), x])
    pooled = torch.cat([fake, real]).cpu()
    centred = pooled - pooled.mean(0)
    factor = centred.flatten(1).norm(dim=1).mean() / centred.norm(dim=1).mean()
    positions = [formula(fake[:, :, i, j], real[:, :, i, j]) for i in range(2) for j in range(2)]
    expected = (2 * formula(fake, real) + factor.item() * sum(positions) / 4) / 3
    assert loss(fake, real).item() == pytest.approx(expected, abs=1e-5)


def test_the_network_passes_the_gradient_and_stays_as_it_was(device):
    net = nn.Sequential(nn.ReLU(inplace=True), nn.Conv2d(1, 3, 2), nn.BatchNorm2d(3), nn.Dropout())
    before, (fake, real) = copy.deepcopy(net.state_dict()), torch.randn(2, 8, 1, 3, 3).to(device)
    loss, untouched = MinibatchRobustLoss(9, features=net).train(), real.clone()
    assert (list(loss.parameters()), dict(loss.state_dict())) == ([], {})
    loss(leaf := fake.clone().requires_grad_(), real).backward()
    twin = MinibatchRobustLoss(9, features=copy.deepcopy(net).to(device).eval().forward)
    assert_close(leaf.grad, gradients(lambda x: twin(x, real), fake)[1])
    assert not torch.allclose(
        leaf.grad, gradients(lambda x: MinibatchRobustLoss(9)(x, real), fake)[1]
    )
    assert_close((net.state_dict(), real), (before, untouched))
    assert net.training
    assert all(p.requires_grad and p.grad is None for p in net.parameters())


@pytest.mark.parametrize("lam", [2, "auto"])
@pytest.mark.parametrize("conditional", [False, True])
def test_compiled_in_one_graph(lam, conditional):
    torch.compiler.reset()
    loss = MinibatchRobustLoss(lam, features=nn.Linear(3, 2))
    compiled = torch.compile(twin := copy.deepcopy(loss), fullgraph=True, backend="aot_eager")
    for outliers in (2, 5):
        fake, other, real = torch.randn(3, 21, 3)
        real[:outliers] += 40
        options = {"other": other, "labels": torch.arange(21) % 2} if conditional else {}
        found, expected = (
            gradients(lambda x: f(x, real, **options), fake)  # noqa: B023
            for f in (compiled, loss)
        )
        assert_close((found, twin.rejected), (expected, loss.rejected))
        assert twin.lam == pytest.approx(loss.lam)


def test_function_transforms():
    fake, real = torch.randn(2, 3, 10, 2)
    loss = MinibatchRobustLoss(2)
    each = [gradients(lambda x: loss(x, y), x)[1] for x, y in zip(fake, real, strict=True)]  # noqa: B023
    assert_close(torch.vmap(torch.func.grad(loss))(fake, real), torch.stack(each))


def test_swapped_arguments_warn():
    with pytest.warns(UserWarning, match=r"The order is loss\(fake, real\)"):
        MinibatchRobustLoss()(torch.randn(8, 2), torch.randn(8, 2, requires_grad=True))


def test_copies_and_repr():
    fake, real = torch.randn(2, 10, 2)
    loss = MinibatchRobustLoss(features=nn.Linear(2, 2), repulsion=0.9)
    value = loss(fake.requires_grad_(), real)
    for twin in (copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))):
        assert (twin.lam, twin(fake, real)) == (loss.lam, value)
    assert repr(loss) == f"MinibatchRobustLoss(lam={loss.lam:g}, features=Linear, repulsion=0.9)"


X, Y = torch.arange(32.0).view(2, 8, 2)
LABELS = torch.arange(8)


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({"lam": 0}, {}, "lam must be positive"),
        ({"lam": None}, {}, "lam must be a number"),
        ({"lam": nn.Parameter(torch.ones(()))}, {}, "not learnt"),
        ({"lam": torch.ones(2)}, {}, "single number"),
        ({"lam": 1, "momentum": 0.1}, {}, 'momentum is for lam="auto"'),
        ({"repulsion": -1}, {}, "repulsion must be at least 0"),
        ({"cost": "cosine"}, {}, "cost must be one of"),
        ({"backend": "keops"}, {}, "backend must be one of"),
        ({"features": 3}, {}, "features must be a function"),
        ({"features": lambda x: x[:1]}, {}, "features must map a batch of 8"),
        ({"features": lambda x: x / 0}, {}, "features gave NaN"),
        ({"features": lambda x: x.detach()}, {}, "features passes no gradient"),
        ({}, {"fake": X[:3]}, "fake must be a batch .* at least 4 samples.*drop_last"),
        ({}, {"real": Y[:1]}, "real must be a batch"),
        ({}, {"real": Y[:, :1]}, "samples of one shape"),
        ({}, {"real": Y.where(Y != 22, math.inf)}, "real has a NaN or infinite value in sample 3"),
        ({}, {"real": torch.ones(8, 2)}, "points of real that differ"),
        ({}, {"other": X * math.nan}, "other has a NaN"),
        ({}, {"other": X[:4]}, "other must have the shape of fake"),
        ({}, {"fake": X, "other": X}, "noise of its own"),
        ({}, {"labels": LABELS}, "labels needs other"),
        ({}, {"other": Y, "labels": LABELS[:7]}, "labels must have one entry for each row"),
        ({}, {"other": Y, "labels": LABELS / 0}, "labels has a NaN"),
    ],
)
def test_bad_input_is_named(options, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MinibatchRobustLoss(**options)(**{"fake": X.clone().requires_grad_(), "real": Y} | call)

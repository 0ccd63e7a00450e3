"""Each loss against its formula, worked by hand for the critic f(x) = x."""

import math

import pytest
import torch
from torch import nn

import torch_robot as tr

REAL, FAKE = torch.tensor([[0.0], [1], [2], [9]]), torch.tensor([[-3.0], [0], [1], [2]])


def line(slope=1.0, offset=0.0):
    layer = nn.Linear(1, 1)
    layer.weight.data.fill_(slope)
    layer.bias.data.fill_(offset)
    return layer


def drops_the_last():
    return line(-100, 500)


@pytest.mark.parametrize(
    ("objective", "critic", "generator", "rejected"),
    [
        (tr.gan.WGAN(line()), -3, 0, 0),
        (tr.gan.WGAN(line(3), penalty=2), -9 + 2 * 4, 0, 0),
        (tr.gan.RWGAN1(line(), 2.5), -(5.5 - 0.5) / 4, -0.5 / 4, 0.25),
        (tr.gan.RWGAN2(line(), drops_the_last(), 2), -1, 1 + 2 * 0.5, 0.25),
        (tr.gan.RWGANB(line(), drops_the_last(), 0.25, warmup=0), -1, 1, 0.25),
        (
            tr.gan.RWGANB(line(), drops_the_last(), 0.2, warmup=0),
            -1,
            1 + 100 * (1 / 6 - 1 / 8),
            0.25,
        ),
        (tr.gan.RWGANB(line(), drops_the_last(), 0.2, warmup=5), -3, 3, 0),
        (tr.gan.RWGANN(line(), 0.1), -(3 - 1.2), 0, 0.1),
        (tr.gan.RWGAND(line()), -(0.75 - 0.5) / 2, -0.5 / 2, 0.75),
        (tr.gan.RWGANMatched(line(), 1), -1, 0, 0.25),
        (tr.gan.RWGANMatched(line(), math.inf), -3, 0, 0),
    ],
    ids=lambda value: type(value).__name__,
)
def test_losses(objective, critic, generator, rejected):
    got = (
        objective.critic_loss(REAL, FAKE),
        objective.generator_loss(REAL, FAKE),
        objective.rejected,
    )
    assert [value.item() for value in got] == pytest.approx([critic, generator, rejected], abs=1e-4)


def test_primal():
    objective = tr.gan.Primal(1)
    assert (objective.generator_loss(REAL, FAKE), objective.rejected) == (0.5, 0.25)
    with pytest.raises(TypeError, match="no critic"):
        objective.critic_loss(REAL, FAKE)


def test_matched_sees_everything_when_nothing_is_kept():
    assert tr.gan.RWGANMatched(line(), 1).critic_loss(REAL, FAKE - 100) == -103


def test_real_samples_out_of_reach_do_not_shape_the_critic():
    def slope(real, screen):
        objective = tr.gan.RWGAN1(nn.Linear(1, 1), lam=2, penalty=0, screen=screen)
        for parameter in objective.parameters():
            nn.init.zeros_(parameter)
        objective.critic_loss(torch.tensor(real)[:, None], torch.zeros(5, 1)).backward()
        return -objective.critic.net.weight.grad.item(), objective.rejected.item()

    assert slope([0.0, 1, -1, 0, 10], False) == pytest.approx((2, 0))
    assert slope([0.0, 1, -1, 0, 10], True) == pytest.approx((0, 0.2))
    assert slope([0.0, 1, -1, 0, 3], True) == pytest.approx((0.6, 0))  # It is within the cap.
    assert slope([8.0, 8, -8, -8, 10], True) == pytest.approx((2, 0))  # All are about as far.

"""Small networks and objectives for the tests."""

import torch
from torch import nn

import torch_robot as tr
from torch_robot.gan.minibatch import Minibatch


def net(features=2, out=1):
    return nn.Sequential(nn.Linear(features, 8), nn.Tanh(), nn.Linear(8, out))


OBJECTIVES = {
    "wgan": lambda: tr.gan.WGAN(net()),
    "rwgan-1": lambda: tr.gan.RWGAN1(net(), 0.3),
    "rwgan-2": lambda: tr.gan.RWGAN2(net(), net(), 0.3),
    "rwgan-b": lambda: tr.gan.RWGANB(net(), net(), 0.1, warmup=2),
    "rwgan-n": lambda: tr.gan.RWGANN(net(), 0.1),
    "rwgan-d": lambda: tr.gan.RWGAND(net()),
    "primal": lambda: tr.gan.Primal(1.5),
    "rwgan-matched": lambda: tr.gan.RWGANMatched(net(), 1.5),
    "minibatch": lambda: Minibatch(0.5, None, 1.0),
}
DATA = tr.data.toy_line(50).points


def trainer(method="rwgan-1", init=0, **options):
    torch.manual_seed(init)
    return tr.gan.Trainer(net(3, 2), OBJECTIVES[method](), 3, **{"batch_size": 16, **options})


def outcome(trained):
    history = torch.tensor(list(trained.history.values())).nan_to_num()
    return history, trained.sample(9, seed=0), trained.objective.state_dict()

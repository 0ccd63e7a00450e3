"""The one table of what `fit` knows about each method."""

from collections.abc import Callable
from typing import NamedTuple

from torch import nn

from torch_robot.gan import objectives


class Parts(NamedTuple):
    """What an objective may be made of. The networks are built when they are called for."""

    critic: Callable[[], nn.Module]
    weigher: Callable[[], nn.Module]
    lam: float
    screen: bool
    contamination: float
    warmup: int
    penalty: float


class Method(NamedTuple):
    build: Callable[[Parts], objectives.Objective]
    takes_lam: bool = False
    takes_contamination: bool = False
    has_critic: bool = True
    # Whether lam bounds the range of a trained critic, and not true distances.
    bounds_critic: bool = False
    screens: bool = False  # Whether it takes `screen`.
    batch_size: int | None = None
    generator_rate: float | None = None


TABLE = {
    "wgan": Method(lambda p: objectives.WGAN(p.critic(), penalty=p.penalty)),
    "rwgan-1": Method(
        lambda p: objectives.RWGAN1(p.critic(), p.lam, penalty=p.penalty, screen=p.screen),
        takes_lam=True,
        bounds_critic=True,
        screens=True,
    ),
    "rwgan-2": Method(
        lambda p: objectives.RWGAN2(p.critic(), p.weigher(), p.lam, penalty=p.penalty),
        takes_lam=True,
        bounds_critic=True,
    ),
    "rwgan-b": Method(
        lambda p: objectives.RWGANB(
            p.critic(), p.weigher(), p.contamination, warmup=p.warmup, penalty=p.penalty
        ),
        takes_contamination=True,
    ),
    "rwgan-n": Method(
        lambda p: objectives.RWGANN(p.critic(), p.contamination, penalty=p.penalty),
        takes_contamination=True,
    ),
    "rwgan-d": Method(lambda p: objectives.RWGAND(p.critic(), penalty=p.penalty)),
    "primal": Method(
        lambda p: objectives.Primal(p.lam),
        takes_lam=True,
        has_critic=False,
        batch_size=256,
        generator_rate=1e-3,
    ),
    "rwgan-matched": Method(
        lambda p: objectives.RWGANMatched(p.critic(), p.lam, penalty=p.penalty), takes_lam=True
    ),
}
METHODS = tuple(TABLE)
"""The names that `fit` accepts as `method`."""

"""The one table of what `fit` knows about each method."""

from collections.abc import Callable
from typing import NamedTuple

from torch import nn

from torch_robot.gan import objectives
from torch_robot.gan.minibatch import Minibatch
from torch_robot.nn.features import Network


class Parts(NamedTuple):
    """What an objective may be made of. The networks are built when they are called for."""

    critic: Callable[[], nn.Module]
    weigher: Callable[[], nn.Module]
    lam: float
    screen: bool
    contamination: float
    warmup: int
    penalty: float
    features: Network | None
    repulsion: float


class Method(NamedTuple):
    build: Callable[[Parts], objectives.Objective]
    takes_lam: bool = False
    takes_contamination: bool = False
    has_critic: bool = True
    # Whether lam bounds the range of a trained critic, and not true distances.
    bounds_critic: bool = False
    screens: bool = False  # Whether it takes `screen`.
    steps: tuple[int, int] = 1000, 4000  # For vectors, and for images.
    batch_size: int | None = None
    generator_rate: float | None = None
    # Whether it is the minibatch loss, which takes features and repulsion. Its lam only picks the
    # outliers, so that needs neither a schedule nor their share.
    is_minibatch: bool = False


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
    "minibatch": Method(
        lambda p: Minibatch(p.lam, p.features, p.repulsion),
        takes_lam=True,
        has_critic=False,
        steps=(1500, 3500),  # These take about as long as the steps of rwgan-1.
        batch_size=128,
        generator_rate=2e-3,
        is_minibatch=True,
    ),
}
METHODS = tuple(TABLE)
"""The names that `fit` accepts as `method`."""

"""All that `fit` settles before training, and the trainer that follows from it."""

import inspect
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import NamedTuple

import torch
from torch import nn

from torch_robot import _random
from torch_robot._datasets import Encoder
from torch_robot._devices import made_on_cpu
from torch_robot.gan import networks as nets
from torch_robot.gan.methods import TABLE, Parts
from torch_robot.gan.minibatch import FeaturesOfData
from torch_robot.gan.phase import default_optimizer
from torch_robot.gan.steering import Steering
from torch_robot.gan.trainer import Trainer
from torch_robot.nn import LambdaSchedule
from torch_robot.nn.features import Network


@dataclass(frozen=True)
class Settings:
    """A checkpoint stores these fields as its recipe, so a change needs a new format version."""

    method: str
    shape: tuple[int, ...]  # The shape of one sample, without any columns of categories.
    noise: tuple[int, ...]  # The shape of the generator's input for one sample.
    networks: str
    axes: int  # The number of axes of the generator's `Frame`, or zero if it has none.
    spanned: int  # The number of dimensions that the perceptrons are sized for.
    own: tuple[str, ...]  # Which of "generator" and "critic" are the user's.
    standardize: bool
    steps: int  # As planned.
    batch_size: int
    seed: int
    contamination: float
    lam: float | None
    first_lam: float
    anneal_steps: int
    rejected: float | None  # The share that lam is steered to, if it is.
    screen: bool  # As `RWGAN1` takes it.
    generator_rate: float
    critic_rate: float
    critic_steps: int
    penalty: float
    # Version 4 added these, for "minibatch".
    has_features: bool = False
    repulsion: float = 1.0
    average: float = 0.995  # As `Trainer` takes it.


class OwnNetworks(NamedTuple):
    generator: nn.Module | None = None
    critic: nn.Module | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, net in self._asdict().items() if net is not None)

    def adapted(self, encoder: Encoder) -> "OwnNetworks":
        """Wrap the networks so that they take a one-hot vector, if the data have categories."""
        if not encoder.levels:
            return self
        classes = len(encoder.classes or ())
        for role, net in self._asdict().items():
            try:
                if net is not None and classes:
                    inspect.signature(net.forward).bind("samples", "labels")
            except TypeError:
                raise TypeError(
                    f"With labels, {role} is called as {role}(x, labels), where labels (N,) holds "
                    "the index of each class in sorted order. Give its forward that argument."
                ) from None
        return OwnNetworks(*(None if net is None else nets.Own(net, classes) for net in self))


def _schedule(settings: Settings, trainer: Trainer) -> Callable[[int], float] | None:
    if settings.lam is None or settings.lam == math.inf:
        return None
    annealed = LambdaSchedule(
        max(settings.first_lam, settings.lam), settings.lam, settings.anneal_steps
    )
    return annealed if settings.rejected is None else Steering(annealed, settings.rejected, trainer)


@made_on_cpu()
def build(
    settings: Settings,
    encoder: Encoder,
    own: OwnNetworks,
    device: torch.device,
    precision: str,
    features: Network | None,
) -> Trainer:
    def for_objective(critic: nn.Module) -> nn.Module:
        return nets.Detaching(critic, settings.shape) if levels else critic

    def new_critic() -> nn.Module:
        return for_objective(nets.critic(architecture).to(like.dtype))

    own, levels = own.adapted(encoder), encoder.levels
    architecture = nets.Architecture(
        settings.shape, settings.networks, settings.axes, settings.spanned, levels
    )
    given = [parameter for net in own if net is not None for parameter in net.parameters()]
    like = given[0] if given else torch.empty(0)
    parts = Parts(
        lambda: new_critic() if own.critic is None else for_objective(own.critic),
        new_critic,
        (settings.lam or 1) / encoder.scale,
        settings.screen,
        settings.contamination,
        settings.anneal_steps // 3,
        settings.penalty,
        FeaturesOfData(features, encoder) if settings.has_features else None,
        settings.repulsion,
    )
    with _random.seeded(settings.seed):
        generator = own.generator
        if generator is None:
            generator = nets.generator(architecture).to(like.dtype)
        generator, objective = generator.to(device), TABLE[settings.method].build(parts).to(device)
    generating = [*generator.parameters(), *objective.generator_parameters()]
    trainer = Trainer(
        generator,
        objective,
        settings.noise if levels or len(settings.noise) > 1 else settings.noise[0],
        generator_optimizer=default_optimizer(generating, settings.generator_rate),
        critic_optimizer=default_optimizer(objective.critic_parameters(), settings.critic_rate),
        critic_steps=settings.critic_steps,
        batch_size=settings.batch_size,
        average=settings.average,
        precision=precision,
        seed=settings.seed,
        recipe=asdict(settings),
        profile=encoder,
    )
    trainer.schedule = _schedule(settings, trainer)
    return trainer

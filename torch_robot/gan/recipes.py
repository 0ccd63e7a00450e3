"""All that `fit` settles before training, and the trainer that follows from it."""

import inspect
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import NamedTuple

import torch
from torch import nn

from torch_robot import _random
from torch_robot._devices import made_on_cpu
from torch_robot.gan import networks as nets
from torch_robot.gan.methods import TABLE, Parts
from torch_robot.gan.minibatch import FeaturesOfData
from torch_robot.gan.phase import default_optimizer
from torch_robot.gan.profile import Profile
from torch_robot.gan.steering import Steering
from torch_robot.gan.trainer import Trainer
from torch_robot.gan.units import Units
from torch_robot.nn import LambdaSchedule
from torch_robot.nn.features import Network


@dataclass(frozen=True)
class Recipe:
    """A checkpoint stores these fields, so a change to them needs a new format version."""

    method: str
    shape: tuple[int, ...]  # Of one sample, without any columns of categories.
    noise: tuple[int, ...]  # Of the generator's input for one sample.
    networks: str
    axes: int  # Of the generator's `Frame`, or zero if it has none,
    spanned: int  # and the dimensions that the perceptrons are sized for.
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

    def adapted(self, profile: Profile | None) -> "OwnNetworks":
        """As networks that take a one-hot vector, if the data have categories."""
        if profile is None or profile.conditions is None:
            return self
        classes = len(profile.schema.classes or ())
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


def _schedule(recipe: Recipe, trainer: Trainer) -> Callable[[int], float] | None:
    if recipe.lam is None or recipe.lam == math.inf:
        return None
    annealed = LambdaSchedule(max(recipe.first_lam, recipe.lam), recipe.lam, recipe.anneal_steps)
    return annealed if recipe.rejected is None else Steering(annealed, recipe.rejected, trainer)


@made_on_cpu()
def build(
    recipe: Recipe,
    units: Units,
    profile: Profile | None,
    own: OwnNetworks,
    device: torch.device,
    precision: str,
    features: Network | None,
) -> Trainer:
    def for_objective(critic: nn.Module) -> nn.Module:
        return nets.Detaching(critic, recipe.shape) if levels else critic

    def new_critic() -> nn.Module:
        return for_objective(nets.critic(layout).to(like.dtype))

    own, conditions = own.adapted(profile), None if profile is None else profile.conditions
    levels = 0 if conditions is None else conditions.levels
    layout = nets.Layout(recipe.shape, recipe.networks, recipe.axes, recipe.spanned, levels)
    given = [parameter for net in own if net is not None for parameter in net.parameters()]
    like = given[0] if given else torch.empty(0)
    parts = Parts(
        lambda: new_critic() if own.critic is None else for_objective(own.critic),
        new_critic,
        (recipe.lam or 1) / units.scale.item(),
        recipe.screen,
        recipe.contamination,
        recipe.anneal_steps // 3,
        recipe.penalty,
        FeaturesOfData(features, units, conditions) if recipe.has_features else None,
        recipe.repulsion,
    )
    with _random.seeded(recipe.seed):
        generator = own.generator
        if generator is None:
            generator = nets.generator(layout).to(like.dtype)
        generator, objective = generator.to(device), TABLE[recipe.method].build(parts).to(device)
    generating = [*generator.parameters(), *objective.generator_parameters()]
    trainer = Trainer(
        generator,
        objective,
        recipe.noise if levels or len(recipe.noise) > 1 else recipe.noise[0],
        generator_optimizer=default_optimizer(generating, recipe.generator_rate),
        critic_optimizer=default_optimizer(objective.critic_parameters(), recipe.critic_rate),
        critic_steps=recipe.critic_steps,
        batch_size=recipe.batch_size,
        average=recipe.average,
        precision=precision,
        seed=recipe.seed,
        units=units,
        recipe=asdict(recipe),
        profile=profile,
    )
    trainer.schedule = _schedule(recipe, trainer)
    return trainer

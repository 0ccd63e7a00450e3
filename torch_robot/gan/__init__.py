"""Generators that leave the outliers out: `fit` in one call, or a `Trainer` and an objective."""

from torch_robot.gan.checkpoint import CheckpointError
from torch_robot.gan.fitting import fit, load
from torch_robot.gan.methods import METHODS
from torch_robot.gan.objectives import (
    RWGAN1,
    RWGAN2,
    RWGANB,
    RWGAND,
    RWGANN,
    WGAN,
    Objective,
    Primal,
    RWGANMatched,
)
from torch_robot.gan.trainer import Trainer

__all__ = [
    "METHODS",
    "RWGAN1",
    "RWGAN2",
    "RWGANB",
    "RWGAND",
    "RWGANN",
    "WGAN",
    "CheckpointError",
    "Objective",
    "Primal",
    "RWGANMatched",
    "Trainer",
    "fit",
    "load",
]

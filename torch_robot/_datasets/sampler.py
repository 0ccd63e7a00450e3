"""The module that `Trainer.sampler` is for data with categories."""

from torch import Tensor, nn

from torch_robot._datasets.conditions import Conditions
from torch_robot._datasets.units import Units


class ConditionalSampler(nn.Module):
    """From noise to samples. It draws their categories, with the labels' `codes` if given.

    Users store its state dict, so the names of its modules and buffers must stay.
    """

    def __init__(self, generator: nn.Module, units: Units, conditions: Conditions) -> None:
        super().__init__()
        self.generator, self.units, self.conditions = generator, units, conditions

    def forward(self, noise: Tensor, codes: Tensor | None = None) -> Tensor:
        values = self.conditions.draw(len(noise), codes)
        one_hot = self.conditions.categories.one_hot(values).to(noise.dtype)
        return self.conditions.join(self.units(self.generator(noise, one_hot)), values)

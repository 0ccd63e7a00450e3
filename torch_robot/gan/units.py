"""The change of units between the data and the networks."""

from torch import Tensor, nn


class Units(nn.Module):
    """Maps the networks' samples to the data's: `centre + scale * x`, in the type of `centre`."""

    centre: Tensor
    scale: Tensor

    def __init__(self, centre: Tensor, scale: float) -> None:
        super().__init__()
        self.register_buffer("centre", centre)
        self.register_buffer("scale", centre.new_tensor(scale))

    def forward(self, x: Tensor) -> Tensor:
        return self.centre + self.scale * x

    def inverse(self, x: Tensor) -> Tensor:
        # Any outlier is as far as one at this limit, and these do not overflow a network.
        return ((x - self.centre) / self.scale).clamp(-1e4, 1e4)

"""The networks that `fit` builds. Checkpoints rely on their layout staying as it is."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

Shape = tuple[int, ...]


class Layout(NamedTuple):
    shape: Shape  # Of one sample. Those of two or three axes are images.
    kind: str
    axes: int  # Of the generator's `Frame`, or zero if it has none.
    spanned: int  # The dimensions that the perceptrons are sized for.


def latent_dim(spanned: int) -> int:
    return min(max(spanned, 4), 64)


def _perceptron(*widths: int) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for width_in, width_out in pairwise(widths):
        layers += [nn.Linear(width_in, width_out), nn.LeakyReLU(0.2)]
    return layers[:-1]


def _hidden(spanned: int) -> list[int]:
    return [64] * 3 if spanned <= 4 else [128] * 3 if spanned <= 64 else [256] * 2


class Frame(nn.Module):
    """From coordinates along the data's principal `axes`, each as long as the data are wide.

    The optimiser jolts every output alike. This keeps the jolts out of directions without data.
    """

    axes: Tensor

    def __init__(self, count: int, dimension: int) -> None:
        super().__init__()
        self.register_buffer("axes", torch.eye(count, dimension))

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.axes


class _Reshape(nn.Module):
    """To (N, *shape), after cropping images that were made larger."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim == 4:
            x = x[..., : self.shape[-2], : self.shape[-1]]
        return x.reshape(len(x), *self.shape)


class Confine(nn.Module):
    """Squeezes each pixel between `low` and `high`, and takes zero to near zero."""

    low: Tensor
    high: Tensor

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.register_buffer("low", -torch.ones(shape))
        self.register_buffer("high", torch.ones(shape))

    def confine(self, low: Tensor, high: Tensor) -> None:
        self.low.copy_(low)
        self.high.copy_(high)

    def forward(self, x: Tensor) -> Tensor:
        span = self.high - self.low
        return self.low + span * (x + (-self.low / span).logit(0.02)).sigmoid()


def _channels(shape: Shape) -> int:
    return shape[0] if len(shape) == 3 else 1


def _doublings(shape: Shape) -> int:
    return max(math.ceil(math.log2(max(shape[-2:]) / 8)), 1)


def _convolutional_generator(shape: Shape) -> list[nn.Module]:
    stages = _doublings(shape)
    depths = [min(32 << stage, 256) for stage in range(stages, -1, -1)]
    seed = (depths[0], *(math.ceil(size / 2**stages) for size in shape[-2:]))
    layers = [
        nn.Linear(latent_dim(math.prod(shape)), math.prod(seed)),
        nn.LeakyReLU(0.2),
        nn.Unflatten(1, seed),
    ]
    for depth_in, depth_out in pairwise(depths):
        layers += [nn.ConvTranspose2d(depth_in, depth_out, 4, 2, 1), nn.LeakyReLU(0.2)]
    return [*layers, nn.Conv2d(depths[-1], _channels(shape), 3, padding=1)]


def generator(layout: Layout) -> nn.Sequential:
    """From noise to samples."""
    (shape, kind, axes, spanned), size = layout, math.prod(layout.shape)
    if kind == "conv":
        layers = _convolutional_generator(shape)
    else:
        layers = _perceptron(latent_dim(spanned), *_hidden(spanned), axes or size)
        layers += [Frame(axes, size)] if axes else []
    return nn.Sequential(*layers, _Reshape(shape), *[Confine(shape)] * (len(shape) > 1))


def critic(layout: Layout) -> nn.Sequential:
    """From samples to one number each."""
    shape, size = layout.shape, math.prod(layout.shape)
    if layout.kind == "mlp":
        return nn.Sequential(
            _Reshape((size,)) if len(shape) < 2 else nn.Flatten(),
            *_perceptron(size, *_hidden(layout.spanned), 1),
        )
    depth, height, width = _channels(shape), *shape[-2:]
    layers: list[nn.Module] = [_Reshape((depth, height, width))]
    for stage in range(_doublings(shape) + 1):
        layers += [nn.Conv2d(depth, depth := min(32 << stage, 256), 3, 2, 1), nn.LeakyReLU(0.2)]
        height, width = math.ceil(height / 2), math.ceil(width / 2)
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(depth * height * width, 1))

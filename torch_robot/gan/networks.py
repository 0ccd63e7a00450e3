"""The networks that `fit` builds. Checkpoints rely on their layout staying as it is."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

Shape = tuple[int, ...]


def _width(shape: Shape) -> int:
    size = math.prod(shape)
    return 64 if size <= 4 else 128 if size <= 64 else 256


def latent_dim(shape: Shape) -> int:
    return min(max(math.prod(shape), 4), 64)


def _perceptron(*widths: int) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for width_in, width_out in pairwise(widths):
        layers += [nn.Linear(width_in, width_out), nn.LeakyReLU(0.2)]
    return layers[:-1]


def _hidden(shape: Shape) -> list[int]:
    return [_width(shape)] * (3 if math.prod(shape) <= 64 else 2)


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
        nn.Linear(latent_dim(shape), math.prod(seed)),
        nn.LeakyReLU(0.2),
        nn.Unflatten(1, seed),
    ]
    for depth_in, depth_out in pairwise(depths):
        layers += [nn.ConvTranspose2d(depth_in, depth_out, 4, 2, 1), nn.LeakyReLU(0.2)]
    return [*layers, nn.Conv2d(depths[-1], _channels(shape), 3, padding=1)]


def generator(shape: Shape, kind: str) -> nn.Sequential:
    """From noise to samples of `shape`. Those of two or three axes are images."""
    if kind == "conv":
        layers = _convolutional_generator(shape)
    else:
        layers = _perceptron(latent_dim(shape), *_hidden(shape), math.prod(shape))
    return nn.Sequential(*layers, _Reshape(shape), *[Confine(shape)] * (len(shape) > 1))


def critic(shape: Shape, kind: str) -> nn.Sequential:
    """From samples of `shape` to one number each."""
    if kind == "mlp":
        size = math.prod(shape)
        return nn.Sequential(
            _Reshape((size,)) if len(shape) < 2 else nn.Flatten(),
            *_perceptron(size, *_hidden(shape), 1),
        )
    depth, height, width = _channels(shape), *shape[-2:]
    layers: list[nn.Module] = [_Reshape((depth, height, width))]
    for stage in range(_doublings(shape) + 1):
        layers += [nn.Conv2d(depth, depth := min(32 << stage, 256), 3, 2, 1), nn.LeakyReLU(0.2)]
        height, width = math.ceil(height / 2), math.ceil(width / 2)
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(depth * height * width, 1))

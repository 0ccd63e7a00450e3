"""The networks that `fit` builds. Checkpoints rely on their layout staying as it is."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

Shape = tuple[int, ...]


class Architecture(NamedTuple):
    shape: Shape  # The shape of one sample. With two or three axes it is an image.
    kind: str
    axes: int  # The number of axes of the generator's `Frame`, or zero if it has none.
    spanned: int  # The dimensions that the perceptrons are sized for.
    levels: int = 0  # The length of the one-hot vector of categories that the networks are told.


def latent_dim(spanned: int) -> int:
    return min(max(spanned, 4), 64)


def _perceptron(*widths: int) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for width_in, width_out in pairwise(widths):
        layers += [nn.Linear(width_in, width_out), nn.LeakyReLU(0.2)]
    return layers[:-1]


def _hidden(spanned: int) -> list[int]:
    if spanned <= 4:
        return [64] * 3
    if spanned <= 64:
        return [128] * 3
    return [256] * 2


class Frame(nn.Module):
    """Maps coordinates along the data's principal `axes` to samples.

    Each axis is as long as the data are wide along it.

    The optimiser jolts every output alike. This keeps the jolts out of directions without data.
    """

    axes: Tensor

    def __init__(self, count: int, dimension: int) -> None:
        super().__init__()
        self.register_buffer("axes", torch.eye(count, dimension))

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.axes


class _Reshape(nn.Module):
    """Reshapes to (N, *shape), after cropping images that were generated larger."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim == 4:
            x = x[..., : self.shape[-2], : self.shape[-1]]
        return x.reshape(len(x), *self.shape)


class Confine(nn.Module):
    """Squeezes each pixel between `low` and `high`, and takes zero to near zero.

    For labelled images the bounds have a first axis for the classes.
    """

    low: Tensor
    high: Tensor

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.register_buffer("low", -torch.ones(shape))
        self.register_buffer("high", torch.ones(shape))

    def confine(self, low: Tensor, high: Tensor) -> None:
        self.low.copy_(low)
        self.high.copy_(high)

    def forward(self, x: Tensor, one_hot: Tensor | None = None) -> Tensor:
        low, high = self.low, self.high
        if one_hot is not None:
            low, high = low[classes := one_hot.argmax(1)], high[classes]
        span = high - low
        return low + span * (x + (-low / span).logit(0.02)).sigmoid()


def _gain(variance: int) -> float:
    """The factor that lets a one-hot vector count beside other inputs of this total `variance`."""
    return max(math.sqrt(variance) / 2, 1)


class _ConditionalGenerator(nn.Module):
    def __init__(self, body: nn.Module, confine: Confine | None) -> None:
        super().__init__()
        self.body, self.confine = body, confine

    def forward(self, noise: Tensor, one_hot: Tensor) -> Tensor:
        samples = self.body(torch.cat([noise, _gain(noise.shape[1]) * one_hot], 1))
        return samples if self.confine is None else self.confine(samples, one_hot)


class _ConditionalCritic(nn.Module):
    """A perceptron gets the categories as more inputs, and a convolution as one more channel."""

    def __init__(self, body: nn.Module, plane: nn.Module | None) -> None:
        super().__init__()
        self.body, self.plane = body, plane

    def forward(self, samples: Tensor, one_hot: Tensor) -> Tensor:
        flat = samples.reshape(len(samples), -1)
        if self.plane is None:
            told = _gain(flat.shape[1] // 10) * one_hot  # The samples have a variance of a tenth.
        else:
            told = self.plane(one_hot).to(one_hot.dtype)
        return self.body(torch.cat([flat, told], 1))


class Own(nn.Module):
    """Calls the user's network as `net(x, labels)`, or as `net(x)` if there are no `classes`.

    The labels are the last `classes` levels of the one-hot vector.
    """

    def __init__(self, net: nn.Module, classes: int) -> None:
        super().__init__()
        self.net, self.classes = net, classes

    def forward(self, x: Tensor, one_hot: Tensor | None = None) -> Tensor:
        if not self.classes:
            return self.net(x)
        one_hot = x.new_zeros(len(x), self.classes) if one_hot is None else one_hot
        return self.net(x, one_hot[:, -self.classes :].argmax(1))


class Detaching(nn.Module):
    """Calls `critic(samples, one_hot)` on the result of `Conditions.attach`.

    No gradient reaches the categories, so the critic's slope is bounded only within each of them.
    """

    def __init__(self, critic: nn.Module, shape: Shape) -> None:
        super().__init__()
        self.critic, self.shape = critic, shape

    def forward(self, joined: Tensor) -> Tensor:
        size = math.prod(self.shape)
        one_hot = (joined[:, size:] > 0).to(joined.dtype)
        return self.critic(joined[:, :size].reshape(-1, *self.shape), one_hot)


def _channels(shape: Shape) -> int:
    return shape[0] if len(shape) == 3 else 1


def _doublings(shape: Shape) -> int:
    return max(math.ceil(math.log2(max(shape[-2:]) / 8)), 1)


def _convolutional_generator(shape: Shape, levels: int) -> list[nn.Module]:
    stages = _doublings(shape)
    depths = [min(32 << stage, 256) for stage in range(stages, -1, -1)]
    seed = (depths[0], *(math.ceil(size / 2**stages) for size in shape[-2:]))
    layers = [
        nn.Linear(latent_dim(math.prod(shape)) + levels, math.prod(seed)),
        nn.LeakyReLU(0.2),
        nn.Unflatten(1, seed),
    ]
    for depth_in, depth_out in pairwise(depths):
        layers += [nn.ConvTranspose2d(depth_in, depth_out, 4, 2, 1), nn.LeakyReLU(0.2)]
    return [*layers, nn.Conv2d(depths[-1], _channels(shape), 3, padding=1)]


def generator(architecture: Architecture) -> nn.Module:
    """Build a network from noise to samples. If there are levels, it takes a one-hot vector too."""
    (shape, kind, axes, spanned, levels), size = architecture, math.prod(architecture.shape)
    if kind == "conv":
        layers = _convolutional_generator(shape, levels)
    else:
        layers = _perceptron(latent_dim(spanned) + levels, *_hidden(spanned + levels), axes or size)
        layers += [Frame(axes, size)] if axes else []
    body, images = nn.Sequential(*layers, _Reshape(shape)), len(shape) > 1
    if levels:
        return _ConditionalGenerator(body, Confine((levels, *shape)) if images else None)
    return body.append(Confine(shape)) if images else body


def _convolutional_critic(depth: int, height: int, width: int) -> nn.Sequential:
    layers: list[nn.Module] = [_Reshape((depth, height, width))]
    for stage in range(_doublings((height, width)) + 1):
        layers += [nn.Conv2d(depth, depth := min(32 << stage, 256), 3, 2, 1), nn.LeakyReLU(0.2)]
        height, width = math.ceil(height / 2), math.ceil(width / 2)
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(depth * height * width, 1))


def critic(architecture: Architecture) -> nn.Module:
    """Build a network from samples to one score each.

    If there are levels, it takes a one-hot vector too.
    """
    (shape, kind, _, spanned, levels), size = architecture, math.prod(architecture.shape)
    if kind == "mlp":
        body = nn.Sequential(
            _Reshape((size + levels,)) if len(shape) < 2 else nn.Flatten(),
            *_perceptron(size + levels, *_hidden(spanned + levels), 1),
        )
    else:
        body = _convolutional_critic(_channels(shape) + (levels > 0), *shape[-2:])
    if not levels:
        return body
    plane = nn.Linear(levels, math.prod(shape[-2:])) if kind == "conv" else None
    return _ConditionalCritic(body, plane)

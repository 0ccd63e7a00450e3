"""Networks that are 1-Lipschitz in the Euclidean norm, whatever their parameters.

Each layer rescales its weight on every call, so there is no estimate or cache to go stale. The
rescaling rests on Gershgorin's theorem: dividing row i of W by the root of sum_j |W W^T|[i, j]
leaves no singular value above one, and leaves an orthogonal W as it is.
"""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_robot import _checks
from torch_robot._devices import no_autocast
from torch_robot._precision import convolution, product

_POLISHING_STEPS = 2
_FLOOR = 1e-12


def _order_one(weight: Tensor) -> Tensor:
    """Rescale `weight` to about one, in a precision that keeps its squares accurate."""
    weight = weight.to(torch.promote_types(weight.dtype, torch.float32))
    largest = weight.detach().abs().max()
    return weight / torch.where(largest > 1e-30, largest, 1)


@torch.no_grad()
def _make_orthogonal(weight: Tensor) -> None:
    wide = torch.promote_types(weight.dtype, torch.float32)  # There is no QR in half precision.
    weight.copy_(nn.init.orthogonal_(weight.new_empty(weight.shape, dtype=wide)))


class _Linear(nn.Linear):
    def reset_parameters(self) -> None:
        _make_orthogonal(self.weight)
        nn.init.uniform_(self.bias, -0.5, 0.5)

    def forward(self, x: Tensor) -> Tensor:
        tall = self.out_features > self.in_features
        rows = _order_one(self.weight.mT if tall else self.weight)
        rows = rows * (product(rows, rows.mT).abs().sum(1, keepdim=True) + _FLOOR).rsqrt()
        # s -> 1.5 s - 0.5 s^3 maps [0, 1] to itself, and draws each singular value towards one.
        for _ in range(_POLISHING_STEPS):
            rows = 1.5 * rows - 0.5 * product(product(rows, rows.mT), rows)
        return product(x, (rows if tall else rows.mT).to(x.dtype)) + self.bias


class _Convolution(nn.Conv2d):
    def __init__(self, channels_in: int, channels_out: int) -> None:
        super().__init__(channels_in, channels_out, 3, padding=1)
        with torch.no_grad():
            _make_orthogonal(self.weight.mul_(0.1)[:, :, 1, 1])

    def forward(self, x: Tensor) -> Tensor:
        weight, bias = _order_one(self.weight), cast(Tensor, self.bias)
        # These overlaps at every shift are the entries of W W^T for the whole operator.
        overlaps = convolution(weight, weight, padding=2).abs().sum((1, 2, 3), keepdim=True)
        weight = weight * (overlaps + _FLOOR).rsqrt()
        return convolution(x, weight.to(x.dtype), padding=1) + bias[:, None, None]


class _SortPairs(nn.Module):
    """GroupSort with groups of two, which only permutes and so loses no slope."""

    def forward(self, x: Tensor) -> Tensor:
        first, second = x.chunk(2, dim=1)
        return torch.cat([torch.maximum(first, second), torch.minimum(first, second)], dim=1)


class _Fold(nn.Module):
    """Halves the height and width by moving pixels into channels."""

    def forward(self, x: Tensor) -> Tensor:
        return functional.pixel_unshuffle(
            functional.pad(x, (0, x.shape[3] % 2, 0, x.shape[2] % 2)), 2
        )


def _even_widths(name: str, widths: Sequence[int]) -> list[int]:
    if not isinstance(widths, Sequence) or any(_checks.count(name, w) % 2 for w in widths):
        raise ValueError(f"{name} must be a sequence of even widths, as (64, 64); got {widths!r}.")
    return list(widths)


def _dense_layers(features: int, hidden: Sequence[int], out_features: int) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for width in _even_widths("hidden", hidden):
        layers += [_Linear(features, width), _SortPairs()]
        features = width
    return [*layers, _Linear(features, _checks.count("out_features", out_features))]


class _Certified(nn.Module):
    def __init__(self, layers: list[nn.Module]) -> None:
        super().__init__()
        self.layers = nn.Sequential(*layers)

    def forward(self, x: Tensor) -> Tensor:
        # Half-precision products would break the bound by their rounding error.
        """Apply the network to the batch `x`, in single precision at least."""
        dtype = next(self.parameters()).dtype
        with no_autocast(x.device):
            return self.layers(x.to(torch.promote_types(dtype, torch.float32))).to(dtype)


class LipschitzMLP(_Certified):
    """A perceptron that is 1-Lipschitz in the Euclidean norm, whatever its parameters.

    Each linear layer is rescaled to a spectral norm of at most one, and the activation is
    GroupSort.

    Args:
        in_features: The size of an input.
        hidden: The widths of the hidden layers, which must be even. Default: (64, 64, 64).
        out_features: The size of an output. Default: 1.

    Shape:
        (..., in_features) -> (..., out_features)

    Example:
        >>> net, (x, y) = LipschitzMLP(3), torch.randn(2, 3)
        >>> bool((net(x) - net(y)).norm() <= (x - y).norm())
        True
    """

    def __init__(
        self, in_features: int, hidden: Sequence[int] = (64, 64, 64), out_features: int = 1
    ) -> None:
        super().__init__(
            _dense_layers(_checks.count("in_features", in_features), hidden, out_features)
        )

    def forward(self, x: Tensor) -> Tensor:
        """Apply the network to the last axis of `x`."""
        values = super().forward(x.reshape(-1, x.shape[-1]))
        return values.view(*x.shape[:-1], values.shape[-1])


class LipschitzConvNet(_Certified):
    """A convolutional network that is 1-Lipschitz in the Euclidean norm, whatever its parameters.

    Args:
        image_shape: The shape (C, H, W) of one image.
        channels: The channels of each stage, which halves the height and width. They must be even.
            Default: (16, 32).
        hidden: The widths of the linear layers that follow, which must be even. Default: (128,).
        out_features: The size of an output. Default: 1.

    Shape:
        (N, C, H, W) -> (N, out_features)

    Example:
        >>> LipschitzConvNet((1, 8, 8))(torch.rand(5, 1, 8, 8)).shape
        torch.Size([5, 1])
    """

    def __init__(
        self,
        image_shape: Sequence[int],
        channels: Sequence[int] = (16, 32),
        hidden: Sequence[int] = (128,),
        out_features: int = 1,
    ) -> None:
        if len(image_shape) != 3:
            raise ValueError(f"image_shape must be (channels, height, width); got {image_shape}.")
        depth, height, width = (_checks.count("image_shape", size) for size in image_shape)
        layers: list[nn.Module] = []
        for stage in _even_widths("channels", channels):
            layers += [_Fold(), _Convolution(4 * depth, stage), _SortPairs()]
            depth, height, width = stage, math.ceil(height / 2), math.ceil(width / 2)
        dense = _dense_layers(depth * height * width, hidden, out_features)
        super().__init__([*layers, nn.Flatten(), *dense])

"""Trying out a copy of a user's generator: the noise that it takes, and the range that it gives."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_robot import _checks, _random
from torch_robot.nn.features import copy_of

Shape = tuple[int, ...]
_LAZY_NOISE = 16  # A lazy first layer takes noise of any size.
# The ranges of last operations, by the names that autograd gives them.
_RANGES = {"Sigmoid": (0.0, 1.0), "Tanh": (-1.0, 1.0)}
_REARRANGING = (
    "View",
    "UnsafeView",
    "Reshape",
    "Squeeze",
    "Unsqueeze",
    "Permute",
    "Clone",
    "Slice",
)


def _is_lazy(module: nn.Module) -> bool:
    return any(map(is_lazy, itertools.chain(module.parameters(), module.buffers())))


@torch.no_grad()
def materialise(module: nn.Module, inputs: Callable[[], Sequence[Tensor]]) -> None:
    """Give any lazy layers their weights, by one call on `inputs()`."""
    if _is_lazy(module):
        was_training = module.training
        module.eval()(*inputs())
        module.train(was_training)


def _candidates(generator: nn.Module, size: int | None) -> list[Shape]:
    """List the shapes of noise that the first layer may take.

    A convolution may want (z, 1, 1), unless the generator reshapes the noise itself.
    """
    for layer in generator.modules():
        width = getattr(layer, "in_features", getattr(layer, "in_channels", None))
        if width is not None:
            width, axes = size or width or _LAZY_NOISE, len(getattr(layer, "kernel_size", ()))
            return list(dict.fromkeys([(width,), (width, *[1] * axes)]))
    return [(size,)] if size else []


def _tried(generator: nn.Module, noise: Shape) -> Tensor:
    like = next(generator.parameters(), torch.empty(0))
    with torch.enable_grad(), _random.seeded(0, like.device):
        zeros = torch.zeros(2, *noise, dtype=like.dtype, device=like.device)
        return copy_of(generator).eval()(zeros)


def _output(generator: nn.Module, noise: Shape) -> Shape | Exception:
    try:
        return tuple(_tried(generator, noise).shape)
    except (RuntimeError, ValueError, TypeError, IndexError) as error:
        return error


def output_range(generator: nn.Module, noise: Shape) -> tuple[float, float] | None:
    """The ends of the generator's output, if its last step is a sigmoid or a tanh."""
    step = _tried(generator, noise).grad_fn
    while step is not None and step.name().startswith(_REARRANGING):
        step = step.next_functions[0][0]
    return None if step is None else _RANGES.get(step.name().partition("Backward")[0])


def noise_shape(
    generator: nn.Module, latent_dim: int | Sequence[int] | None, sample: Shape | None = None
) -> Shape:
    """Find the shape of the noise for one sample.

    If a `sample` shape is given, the generator must make samples of that shape from it.
    """
    latent_dim = getattr(generator, "latent_dim", None) if latent_dim is None else latent_dim
    if isinstance(latent_dim, Sequence):
        shapes = [tuple(_checks.count("latent_dim", size) for size in latent_dim)]
    else:
        size = None if latent_dim is None else _checks.count("latent_dim", latent_dim)
        shapes = _candidates(generator, size)
    if sample is None and len(shapes) == 1:
        return shapes[0]
    outcome = "it has no linear or convolutional layer"
    for shape in shapes:
        made = _output(generator, shape)
        if isinstance(made, tuple) and made[0] == 2 and sample in (None, made[1:]):
            return shape
        outcome = f"from noise {(2, *shape)} it gives {made!r}"
    if sample is None:
        return shapes[0]
    raise ValueError(
        f"generator must make samples of shape {sample} from noise, but {outcome}. If the noise "
        "has another shape, set generator.latent_dim to it."
    )

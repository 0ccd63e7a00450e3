"""A user's network as a fixed function from samples to features."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from torch_robot.transport.checks.arguments import as_tensor

Network = Callable[[Tensor], Any]


def copy_of(module: nn.Module, replaced: dict[int, Any] | None = None) -> nn.Module:
    """A deep copy, in which the objects with the ids in `replaced` are replaced.

    It also copies what `copy.deepcopy` refuses: lazy buffers, and the weights that the old
    `weight_norm` and `spectral_norm` compute.
    """
    copies = dict(replaced or {})
    for layer in module.modules():
        for value in (*vars(layer).values(), *layer.buffers(recurse=False)):
            if isinstance(value, nn.UninitializedBuffer):
                place: dict[str, Any] = {"device": value.device, "dtype": value.dtype}
                copies[id(value)] = nn.UninitializedBuffer(**place)
            elif isinstance(value, Tensor) and not value.is_leaf:
                copies[id(value)] = value.detach().clone()
    return copy.deepcopy(module, copies)


def frozen(features: Any) -> Network:
    """A module's twin in eval mode, which shares its weights but takes no gradient in them.

    The user's own module is left as it is. A plain function is returned unchanged.
    """
    if not callable(features):
        raise TypeError(f"features must be a function or a module; got {type(features).__name__}.")
    if not isinstance(features, nn.Module):
        return features
    if any(map(nn.parameter.is_lazy, features.parameters())):
        raise ValueError("features has lazy layers without weights. Call it once first.")
    shared: dict[int, Any] = {id(buffer): buffer for buffer in features.buffers()}
    shared |= {id(p): nn.Parameter(p.detach(), requires_grad=False) for p in features.parameters()}
    return copy_of(features, shared).eval()


def _listed(result: Any, count: int) -> list[Tensor]:
    """What a network returned for `count` samples, as a list of tensors (count, ...)."""
    result = list(result.values()) if isinstance(result, Mapping) else result
    is_list = isinstance(result, (list, tuple)) and any([isinstance(r, Tensor) for r in result])
    parts = [as_tensor("The result of features", r) for r in (result if is_list else [result])]
    for part in parts:
        if part.shape[:1] != (count,) or not part.numel():
            raise ValueError(
                f"features must map a batch of {count} samples to a tensor ({count}, K), a map "
                f"({count}, C, H, W), or a list of those; got {tuple(part.shape)}."
            )
    return parts


def evaluate(network: Network, samples: Tensor) -> list[Tensor]:
    """The features of `samples`, from a `frozen` network, which is moved to their device."""
    if isinstance(network, nn.Module):
        held = [*network.parameters(), *network.buffers()]
        if any([tensor.device != samples.device for tensor in held]):
            network.to(samples.device)
        if held and held[0].is_floating_point():
            samples = samples.to(held[0].dtype)
    # The copy guards the caller's samples from a first layer that works in place.
    return _listed(network(samples.clone()), len(samples))

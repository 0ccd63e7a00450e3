"""The one differentiable step.

By the envelope theorem the gradient of the value is that of the objective with the optimal plan
and potentials held fixed. Solvers supply these gradients, and this step hands them to autograd.
The plan itself moves with the inputs, so differentiating a second time is refused.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_robot import _compat

# An input, and each problem's gradient in it.
Link = tuple[Tensor, Tensor]


class _FirstOrderOnly(torch.autograd.Function):
    """Passes on a gradient that depends on `inputs` in a way that is not known."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, *inputs: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        raise RuntimeError(
            "The robust Wasserstein distance has no second derivative here: the plan changes with "
            "the inputs. Detach the first gradient, or take finite differences of it."
        )


def chain(upstream: Tensor, saved: Sequence[Tensor]) -> list[Tensor]:
    """The chain rule. `saved` holds the inputs, and then each problem's gradient in each."""
    inputs, gradients = saved[: len(saved) // 2], saved[len(saved) // 2 :]
    results = []
    for tensor, gradient in zip(inputs, gradients, strict=True):
        scale = upstream.reshape(-1, *[1] * (gradient.ndim - 1)) if upstream.ndim else upstream
        result = gradient * scale
        if result.shape[0] != tensor.shape[0]:
            result = result.sum(0, keepdim=True)
        results.append(
            _FirstOrderOnly.apply(result, *inputs) if torch.is_grad_enabled() else result
        )
    return results


class _Envelope(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, results: tuple[Tensor, list[Tensor]], *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs, *results[1])
        return results[0]

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        return None, *chain(upstream[0], ctx.saved_tensors)


class _TracedEnvelope(torch.autograd.Function):
    """The same in the form that transforms need, which costs more for each call."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, *inputs_then_gradients: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        results = chain(upstream[0], ctx.saved_tensors)
        return None, *results, *[None] * len(results)


def attach(value: Tensor, links: list[Link], batched: bool, traced: bool) -> Tensor:
    """`value` (B,), without its axis unless it is `batched`, joined to the inputs in `links`."""
    if not traced and _compat.is_view(value):
        value = value.clone()  # A view could not be changed in place, as by `loss += penalty`.
    if not batched:  # In place where that is allowed, because autograd is slower with a view.
        value = value.squeeze(0) if traced else value.squeeze_(0)
    if not links:
        return value
    inputs, gradients = [link[0] for link in links], [link[1] for link in links]
    if traced:
        return _TracedEnvelope.apply(value, *inputs, *gradients)
    return _Envelope.apply((value, gradients), *inputs)

"""A derivative that is not offered must raise when it is asked for, and never count as zero."""

from typing import Any

import torch
from torch import Tensor

from torch_robot import _compat


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, tensor: Tensor, *sources: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        raise RuntimeError(ctx.message)


def refusing(message: str, tensor: Tensor, *sources: Tensor) -> Tensor:
    """Return `tensor`, such that a backward pass to it or to the `sources` raises `message`.

    Autograd visits only what leads to the inputs that it was asked for, so other derivatives work.
    """
    return _Refusal.apply(message, tensor, *sources) if torch.is_grad_enabled() else tensor


WHEN_COMPILED = (
    "The robust distance has no second derivative under torch.compile. Call the loss outside the "
    "compiled function."
)


@torch.library.custom_op("torch_robot::first_order_only", mutates_args=())
def first_order_only(tensor: Tensor) -> Tensor:
    """Refuse second derivatives in a compiled backward pass.

    The compiler cuts the graph between that pass and its inputs, so that `autograd.grad` would find
    no second derivative and count it as zero. The refusal must therefore come in the first pass.
    """
    if _compat.in_compiled_backward_with_graph():
        raise RuntimeError(WHEN_COMPILED)
    return tensor.clone()


@first_order_only.register_fake
def _(tensor: Tensor) -> Tensor:
    return torch.empty_like(tensor)

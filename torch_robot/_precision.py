"""Matrix products that keep their digits when torch is set to round float32 to TF32 or bfloat16."""

import functools
from typing import Any

import torch
from torch import Tensor

from torch_robot import _compat
from torch_robot._devices import CPU, no_autocast

_FULL = ("none", "ieee")
_DROPPED_BITS = 13  # TF32 keeps 10 of the 23 bits of a float32's mantissa.
_GRID_BITS = 12  # Half the digits of a float32.


@functools.cache
def _cpu_rounds(setting: str) -> bool:
    """Whether this CPU rounds products under `setting`. Most ignore it, so a product is tried."""
    left = torch.full((128, 128), 1 + 2.0**-16, dtype=torch.float32, device=CPU)
    with no_autocast(CPU):
        return bool((left @ torch.ones_like(left))[0, 0] == 128)


@_compat.constant_when_compiled
def _rounds(on_cpu: bool) -> bool:
    if not on_cpu:
        return torch.backends.cuda.matmul.fp32_precision not in _FULL
    setting = torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
    return setting not in _FULL and _cpu_rounds(setting)


@_compat.constant_when_compiled
def _cpu_convolves_in_full() -> bool:
    return torch.backends.mkldnn.conv.fp32_precision in _FULL  # type: ignore[attr-defined]


def onednn_is_exact() -> bool:
    """Whether oneDNN is there, switched on, and set to multiply with all digits of float32."""
    mkldnn: Any = torch.backends.mkldnn
    return mkldnn.is_available() and mkldnn.enabled and mkldnn.matmul.fp32_precision in _FULL


def product_type(like: Tensor) -> torch.dtype:
    """The type in which a CPU that rounds products must multiply matrices such as `like`."""
    rounded = like.dtype == torch.float32 and like.is_cpu and _rounds(True)
    return torch.float64 if rounded else like.dtype


def on_tensor_cores(like: Tensor) -> bool:
    """Whether torch is set to multiply matrices such as `like` in TF32."""
    return like.dtype == torch.float32 and not like.is_cpu and _rounds(False)


def _split(values: Tensor) -> tuple[Tensor, Tensor]:
    """Split `values` into the nearest TF32 numbers and the remainders."""
    bits = values.detach().view(torch.int32) + (1 << (_DROPPED_BITS - 1))
    leading = (bits & -(1 << _DROPPED_BITS)).view(torch.float32)
    return leading, values - leading


def exact_factors(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Two matrices whose product under torch's settings is `left @ right` with all its digits.

    Under TF32 each number is split as a + a', and (a + a')(b + b') is taken as ab + ab' + a'b. That
    is one product of three times the length, which is far quicker than float64 on most GPUs.
    Tensor cores round their sums towards zero, so a sum of K terms can lose K / 8 last places.
    """
    if not on_tensor_cores(left):
        return left.to(product_type(left)), right.to(product_type(left))
    (a, a_rest), (b, b_rest) = _split(left), _split(right)
    return torch.cat([a_rest, a, a], -1), torch.cat([b, b_rest, b], -2)


def _on_grid(vectors: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Split `vectors` into a leading part that TF32 holds exactly, and the remainder.

    The leading part is a multiple of a power of two near 2 ** -12 of each vector's length.
    """
    length = torch.linalg.vector_norm(vectors, dim=axis, keepdim=True)
    step = (length.log2().ceil() - _GRID_BITS).clamp(min=-126).exp2()
    leading = _split((vectors / step).round_().mul_(step))[0]
    return leading, _split(vectors - leading)[0]


def factors_for_long_sums(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Do as `exact_factors` does, with an error that does not grow with the length of the sums.

    The leading parts are whole numbers of steps, and their vectors are at most 2 ** 12 steps long.
    By Cauchy and Schwarz every partial sum of their products then fits in 24 bits, so a tensor core
    has nothing to cut off. The error is small beside the product of a row's and a column's length,
    but not beside entries that are far smaller than those.
    """
    if not on_tensor_cores(left):
        return exact_factors(left, right)
    (a, a_rest), (b, b_rest) = _on_grid(left, -1), _on_grid(right, -2)
    return torch.cat([a_rest, a, a], -1), torch.cat([_split(right)[0], b_rest, b], -2)


class _SplitProduct(torch.autograd.Function):
    """`product` under TF32, whose backward pass must split its factors too."""

    generate_vmap_rule = True

    @staticmethod
    def forward(left: Tensor, right: Tensor) -> Tensor:
        return torch.matmul(*exact_factors(left, right))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        (left, right), needs = ctx.saved_tensors, ctx.needs_input_grad
        gradient = upstream[0].to(left.dtype)
        return (
            product(gradient, right.mT).sum_to_size(left.shape) if needs[0] else None,
            product(left.mT, gradient).sum_to_size(right.shape) if needs[1] else None,
        )


def product(left: Tensor, right: Tensor) -> Tensor:
    """Compute `left @ right` with all its digits. `right` has at least two axes."""
    if on_tensor_cores(left) and left.ndim > 1 and not _compat.in_forward_mode():
        return _SplitProduct.apply(left, right.to(left.dtype)).to(left.dtype)
    return torch.matmul(*exact_factors(left, right.to(left.dtype))).to(left.dtype)


def convolution(images: Tensor, weight: Tensor, padding: int) -> Tensor:
    """Compute `conv2d` with all its digits.

    cuDNN rounds by default, so off the CPU the patches are multiplied as matrices.
    """
    if images.is_cpu and _cpu_convolves_in_full():
        return torch.nn.functional.conv2d(images, weight, padding=padding)
    # These windows are views. The function `unfold` would launch a kernel for each image.
    padded = torch.nn.functional.pad(images, [padding] * 4)
    windows = padded.unfold(-2, weight.shape[2], 1).unfold(-2, weight.shape[3], 1)
    patches = windows.movedim(-5, -3).flatten(-3)
    return (
        product(patches.flatten(0, -2), weight.flatten(1).T)
        .unflatten(0, patches.shape[:-1])
        .movedim(-1, -3)
    )

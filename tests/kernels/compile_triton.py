"""Compiles every Triton kernel to GPU binaries, which needs no GPU. Prints each one's target."""

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torch_robot.kernels.gpu import assignment, softmin


def compile_for(capability, kernel, dtype, constants):
    types = {"n": "i32", "m": "i32", "dim": "i32", "owners": "*i32"} | dict.fromkeys(
        constants, "constexpr"
    )
    signature = {name: types.get(name, f"*{dtype}") for name in kernel.arg_names}
    compiled = triton.compile(
        ASTSource(kernel, signature, constants), GPUTarget("cuda", capability, 32)
    )
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
    print(f"sm_{capability}")


if __name__ == "__main__":
    for capability in (80, 90):
        for dtype, tiles in (
            ("fp32", softmin.tiling(3, 2, 1.0)),
            ("fp64", softmin.tiling(784, 1, 1.5)),
        ):
            compile_for(capability, assignment.assign_kernel, dtype, {"BLOCK": 256})
            compile_for(capability, softmin.logsumexp_kernel, dtype, tiles)
            compile_for(capability, softmin.moments_kernel, dtype, tiles | {"GRADIENT": True})

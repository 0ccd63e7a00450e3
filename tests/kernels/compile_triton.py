"""Compiles every Triton kernel to GPU binaries, which needs no GPU. Prints each one's target."""

import re
import subprocess
import tempfile

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torch_robot.kernels.gpu import assignment, search, softmin, tiles

# Layouts and registers are the compiler's choice. That of torch 2.9 lays tiles across lanes.
TUNED_FOR = tuple(map(int, triton.__version__.split(".")[:2])) > (3, 5)


def dump(binary, option):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, option, file.name]
        return subprocess.check_output(command, text=True)


def compile_for(capability, kernel, dtype, constants, options=None):
    types = dict.fromkeys(("n", "m", "span"), "i32") | dict.fromkeys(("owners", "partners"), "*i32")
    types |= dict.fromkeys(constants, "constexpr")
    signature = {name: types.get(name, f"*{dtype}") for name in kernel.arg_names}
    source, target = ASTSource(kernel, signature, constants), GPUTarget("cuda", capability, 32)
    compiled = triton.compile(source, target, options)
    if dtype == "fp32" and TUNED_FOR:
        usage = dump(compiled.asm["cubin"], "--dump-resource-usage")
        assert re.search(r"STACK:0 .*LOCAL:0", usage), f"{kernel} spills: {usage}"
        assert kernel is assignment.assign_kernel or "shfl" not in compiled.asm["ptx"], kernel
    return compiled


if __name__ == "__main__":
    for capability in (80, 90):
        for dtype, block, cost in (
            ("fp32", 256, tiles.constants(3, 2, 1.0)),
            ("fp32", 512, tiles.constants(64, 2, 2.0)),
            ("fp64", 32, tiles.constants(784, 1, 1.5)),
        ):
            for kernel, *settings in (
                (assignment.assign_kernel, {"BLOCK": block}, assignment.resources(block)),
                (softmin.logsumexp_kernel, cost),
                (softmin.moments_kernel, cost | {"GRADIENT": True}),
                (search.search_kernel, cost),
            ):
                compiled = compile_for(capability, kernel, dtype, *settings)
                assert compiled.asm["cubin"].startswith(b"\x7fELF")
                print(f"sm_{capability}")

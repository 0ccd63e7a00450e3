"""Compiles a Triton kernel as a real launch would, and runs its PTX in the emulator."""

import contextlib
import ctypes
import functools
import struct
import types
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from tests import native
from tests.emulator import ptx

_SOURCES = [
    Path(__file__).with_name(name) for name in ("instructions.cpp", "machine.h", "memory.h")
]
_FLAGS = ["-std=c++20", "-O2", "-fwrapv", "-fno-math-errno", "-ffp-contract=off"]
# In the order of SpecialRegister in machine.h.
_SPECIAL_REGISTERS = ["%tid.x", "%laneid", "%ctaid.x", "%ctaid.y"]
_OPERANDS = 5
_UNWRITTEN = 2**64 - 1  # It reads as NaN or as -1.

settings = types.SimpleNamespace(capability=80, finds_races=True, most_instructions=10**9)
_recordings = []


class KernelError(Exception):
    """The kernel did something that is undefined on a GPU, or that could hang it."""


class Run(NamedTuple):
    compiled: object  # Triton's CompiledKernel.
    instructions: int  # Summed over all warps of all programs.
    longest_warp: int  # The most instructions that any one warp ran.


class _Launch(ctypes.Structure):
    """The struct of the same name in machine.h."""

    _INTEGERS = """code initial tensors register_count tensor_count warp_count shared_bytes grid_x
        grid_y finds_races most_instructions total_instructions longest_warp failed_at"""
    _fields_ = (
        *[(name, ctypes.c_int64) for name in _INTEGERS.split()],
        ("message", ctypes.c_char * 200),
    )


class _Driver:
    """All that Triton asks of a GPU in order to compile. It keeps its kernels apart by device."""

    def get_current_device(self):
        return settings.capability

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        from triton.backends.compiler import GPUTarget

        return GPUTarget("cuda", settings.capability, 32)


@functools.cache
def _library():
    library = native.library(_SOURCES, _FLAGS)
    library.find_operation.restype, library.run.restype = ctypes.c_void_p, ctypes.c_bool
    return library


class _Program:
    """A kernel's instructions in the form that machine.h reads."""

    def __init__(self, text):
        self.instructions, self._labels = ptx.decode(text)
        self.registers = {name: k for k, name in enumerate(_SPECIAL_REGISTERS)}
        self.code = np.array([self._encoded(each) for each in self.instructions], np.int64)
        literals = map(ptx.number, self.registers)
        self.initial = np.array([_UNWRITTEN if n is None else n for n in literals], np.uint64)

    def _register(self, name):
        if name.startswith("%") and "." in name and name not in _SPECIAL_REGISTERS:
            assert name in ("%nctaid.x", "%nctaid.y"), f"The emulator has no register {name}."
        return self.registers.setdefault(name, len(self.registers))

    def _encoded(self, instruction):
        name, operands, offset, alignment, counted, guard, negated, place = instruction
        if not (operation := _library().find_operation(name.encode())):
            raise NotImplementedError(f"{place} needs {name}. Add it to instructions.cpp.")
        if name == "bra":
            operands, offset = [], self._labels[operands[0]]
        guard = -1 if guard == "1" else self._register(guard)
        registers = [self._register(operand) for operand in operands]
        spare = [0] * (_OPERANDS - len(registers))
        return [operation, guard, negated, counted, offset, alignment, *registers, *spare]


_program = functools.cache(_Program)


def _bits(argument, kind):
    if isinstance(argument, torch.Tensor):
        return argument.data_ptr()
    if kind.startswith("fp"):
        return int.from_bytes(struct.pack("<f" if kind == "fp32" else "<d", argument), "little")
    return argument % 2**64


def _extent(tensor):
    """The address, the bytes from the first element to the end of the last, and an element's."""
    last = sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    element = tensor.element_size()
    return tensor.data_ptr(), (last + 1) * element if tensor.numel() else 0, element


def compile_for_launch(kernel, grid, *args, **constants):
    """The kernel, specialised for these arguments exactly as on a GPU."""
    import triton

    triton.runtime.driver.set_active(_Driver())
    return kernel.warmup(*args, grid=grid, **constants)


def launch(kernel, grid, *args, **constants):
    """What `kernel[grid](*args, **constants)` does on a GPU, for tensors in the CPU's memory."""
    compiled = compile_for_launch(kernel, grid, *args, **constants)
    program, (grid_x, grid_y) = _program(compiled.asm["ptx"]), (*grid, 1)[:2]
    kinds = zip(args, compiled.src.signature.values(), strict=False)
    passed = [_bits(argument, kind) for argument, kind in kinds if kind != "constexpr"]
    given = {f"param_{k}": bits for k, bits in enumerate(passed)}
    initial = program.initial.copy()
    for name, bits in (given | {"%nctaid.x": grid_x, "%nctaid.y": grid_y}).items():
        if name in program.registers:
            initial[program.registers[name]] = bits
    tensors = np.array([_extent(a) for a in args if isinstance(a, torch.Tensor)], np.uint64)
    state = _Launch(
        code=program.code.ctypes.data,
        initial=initial.ctypes.data,
        tensors=tensors.ctypes.data,
        register_count=len(initial),
        tensor_count=len(tensors),
        warp_count=compiled.metadata.num_warps,
        shared_bytes=compiled.metadata.shared,
        grid_x=grid_x,
        grid_y=grid_y,
        finds_races=settings.finds_races,
        most_instructions=settings.most_instructions,
    )
    if not _library().run(ctypes.byref(state)):
        failed = program.instructions[state.failed_at]
        raise KernelError(f"{state.message.decode()}, in {failed.name} at {failed.place}")
    for runs in _recordings:
        runs.append(Run(compiled, state.total_instructions, state.longest_warp))


@contextlib.contextmanager
def recording():
    """Yields a list that gets a `Run` for each launch."""
    _recordings.append(runs := [])
    try:
        yield runs
    finally:
        _recordings.pop()


def install(launch=launch):
    """Have the library run its Triton kernels here."""
    from torch_robot.kernels.gpu import launch as library

    library.launch, library.check_device = launch, lambda device: None

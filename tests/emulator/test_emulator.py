"""The emulator computes what torch does, and finds faults that were planted in kernels."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.emulator import launcher
from tests.emulator.launcher import KernelError, launch

triton = pytest.importorskip("triton")
tl = triton.language


@triton.jit
def arithmetic(x, out, counts, scale):
    i = tl.arange(0, 256)
    values = tl.load(x + i, mask=i < 200, other=0.0)
    tl.store(out + i, tl.exp(-values * values) * scale + tl.sqrt(tl.abs(values)) / 3)
    tl.store(out + 256 + i, tl.cumsum(values, 0) - tl.max(values))
    tl.store(out + 512 + i, tl.reshape(tl.trans(tl.reshape(values, [16, 16])), [256]))
    tl.store(counts + i, (i - 99) // 7 + (i * i) % 5 + (i >> 2) + tl.sum((values > 0).to(tl.int32)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_computes_what_torch_does(dtype):
    x, i = torch.randn(200, dtype=dtype), torch.arange(256, dtype=torch.int32)
    out, counts = torch.empty(3, 256, dtype=dtype), torch.empty_like(i)
    launch(arithmetic, (1,), x, out, counts, 1.5)
    x = torch.nn.functional.pad(x, (0, 56))
    assert_close(out[0], (-x * x).exp() * 1.5 + x.abs().sqrt() / 3)
    assert_close(out[1], x.cumsum(0) - x.max())
    assert torch.equal(out[2], x.view(16, 16).T.flatten())
    expected = (i - 99).div(7, rounding_mode="trunc") + i * i % 5 + (i >> 2) + (x > 0).sum()
    assert torch.equal(counts, expected)


@triton.jit
def rotate(x, scratch, shift, FAULT: tl.constexpr):
    """Right unless `FAULT` names the barrier to leave out."""
    i = tl.arange(0, 128)
    tl.store(scratch + i, tl.load(x + i))
    if FAULT != "a read after a write":
        tl.debug_barrier()
    values = tl.load(scratch + (i + shift) % 128)
    if FAULT != "a write after a read":
        tl.debug_barrier()
    tl.store(scratch + i, -values)
    if FAULT != "a write after a write":
        tl.debug_barrier()
    tl.store(scratch + (i ^ 1), values)


def test_a_kernel_with_its_barriers_passes_and_is_counted():
    x, scratch = torch.arange(1.0, 129), torch.zeros(128)
    with launcher.recording() as runs:
        launch(rotate, (1,), x, scratch, 37, FAULT="")
    assert torch.equal(scratch.view(-1, 2).flip(1).flatten(), x.roll(-37))
    assert 10 < runs[0].longest_warp == runs[0].instructions / 4 < 100


@pytest.mark.parametrize(
    "fault", ["a read after a write", "a write after a read", "a write after a write"]
)
@pytest.mark.parametrize("shift", [2, 64], ids=["within a warp", "between warps"])
def test_a_missing_barrier_is_a_race(fault, shift):
    with pytest.raises(KernelError, match=r"race: .* at test_emulator.py:\d+"):
        launch(rotate, (1,), torch.arange(1.0, 129), torch.zeros(128), shift, FAULT=fault)


def test_programs_that_share_memory_race():
    with pytest.raises(KernelError, match="race"):
        launch(rotate, (2,), torch.arange(1.0, 129), torch.zeros(128), 2, FAULT="")


@pytest.mark.parametrize("short", ["x", "scratch"])
def test_an_access_past_a_tensor_is_found_though_its_storage_goes_on(short):
    given = {"x": torch.ones(128), "scratch": torch.zeros(128)}
    given[short] = given[short][:127]
    with pytest.raises(KernelError, match="outside the kernel's tensors"):
        launch(rotate, (1,), *given.values(), 2, FAULT="")


@triton.jit(do_not_specialize=["start"])
def copy_from(x, out, start):
    i = tl.arange(0, 512)
    tl.store(out + i, tl.load(x + tl.multiple_of(start + i, 16)))


def test_a_false_promise_of_alignment_is_found():
    launch(copy_from, (1,), torch.ones(600), torch.zeros(512), 16)
    with pytest.raises(KernelError, match="misaligned"):
        launch(copy_from, (1,), torch.ones(600), torch.zeros(512), 3)


@triton.jit
def count_down(x, out, SIZE: tl.constexpr):
    """Beside a NaN, the threads of an arg-min disagree about its result."""
    lanes = tl.arange(0, SIZE)
    values = tl.load(x + lanes)
    least, place = tl.min(values, 0, return_indices=True)
    while least < 0:
        values = tl.where(lanes == place, 0, values)
        least, place = tl.min(values, 0, return_indices=True)
    tl.store(out + lanes, values)


def test_lanes_that_leave_a_loop_at_different_times_diverge():
    x, out = -torch.rand(32), torch.empty(32)
    launch(count_down, (1,), x, out, SIZE=32, num_warps=1)
    assert not out.any()
    x[5] = math.nan
    with pytest.raises(KernelError, match="a warp diverges"):
        launch(count_down, (1,), x, out, SIZE=32, num_warps=1)


@triton.jit
def barrier_for_some(x, threads):
    thread = tl.inline_asm_elementwise("mov.u32 $0, %tid.x;", "=r", [], tl.int32, True, 1)
    if thread < threads:
        tl.debug_barrier()
    tl.store(x, 1.0)


@pytest.mark.parametrize(("threads", "fault"), [(64, "the warps diverge"), (7, "a warp diverges")])
def test_a_barrier_that_some_threads_skip_is_found(threads, fault):
    with pytest.raises(KernelError, match=fault):
        launch(barrier_for_some, (1,), torch.zeros(1), threads)


@triton.jit
def halve(x):
    value = tl.load(x)
    while value > 1:
        value /= 2
    tl.debug_barrier()
    tl.store(x, value)


def test_an_endless_loop_is_found(monkeypatch):
    monkeypatch.setattr(launcher.settings, "most_instructions", 10**4)
    launch(halve, (1,), x := torch.tensor([48.0]))
    assert x == 0.75
    with pytest.raises(KernelError, match="endless loop"):
        launch(halve, (1,), torch.tensor([math.inf]))


@triton.jit
def sine(x):
    tl.store(
        x,
        tl.inline_asm_elementwise(
            "sin.approx.f32 $0, $1;", "=r,r", [tl.load(x)], tl.float32, True, 1
        ),
    )


def test_an_unknown_instruction_is_never_skipped():
    with pytest.raises(NotImplementedError, match=r"sin\.f32"):
        launch(sine, (1,), torch.zeros(1))

"""Runs the PTX that Triton compiles for a GPU on the CPU, and reports what would go wrong there.

Triton's own interpreter runs a kernel as one thread, so it cannot see races or diverging warps.
This emulator runs every thread, and raises a `KernelError` on:

- a race: two threads use an address, one of them writes, and no barrier lies between;
- an access outside the kernel's tensors or shared memory, or a misaligned one;
- threads that wait at different shuffles or barriers, which can hang a GPU;
- a loop that does not end.

It counts instructions, and knows nothing of time. `ptx.py` decodes the instructions,
`instructions.cpp` says what each does, `machine.h` runs the warps, `memory.h` checks the accesses,
and `launcher.py` joins all this to Triton.
"""

"""Makes the simulated device stand in for CUDA, so that the library takes its CUDA routes.

Triton kernels are compiled and run in the emulator. Uploads from pinned memory do not wait, and
that memory must then stay as it is until the next wait. A graph records launches, refuses waits,
and replays on the same memory, as a real one does. Streams only record who waits for whom.
"""

import contextlib
import weakref

import torch

from tests.devices import simdevice
from tests.devices.simdevice import Module, Observer, host
from tests.emulator import launcher
from torch_robot import _devices

_MEMORY = 2**34


class PinnedMemory(Observer):
    def __init__(self):
        self._storages, self._in_flight = weakref.WeakValueDictionary(), []

    def pinned(self, tensor):
        """`tensor` itself, which from now on counts as pinned."""
        self._storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    def uploads_in_background(self, source):
        if source.untyped_storage().data_ptr() not in self._storages:
            return False
        if Graph.capturing:
            raise RuntimeError(
                "A graph would replay this upload from memory that is freed by then."
            )
        self._in_flight.append((source.detach(), source.detach().numpy().tobytes()))
        return True

    def waited(self, kind):
        in_flight, self._in_flight = self._in_flight, []
        if any(source.numpy().tobytes() != sent for source, sent in in_flight):
            raise RuntimeError("Pinned memory was changed before its upload was known to be done.")


class Graph(Observer):
    capturing = False

    def __init__(self):
        self.names, self._launches = [], []

    def launched(self, name, again):
        self.names.append(name)
        self._launches.append(again)

    def waited(self, kind):
        raise RuntimeError(f"A {kind} is not permitted while a graph is captured.")

    def replay(self):
        with torch.inference_mode():
            for again in self._launches:
                again()


@contextlib.contextmanager
def capture(graph):
    simdevice.observers.append(graph)
    Graph.capturing = True
    try:
        yield
    finally:
        Graph.capturing = False
        simdevice.observers.remove(graph)


class Stream:
    def __init__(self, device=None):
        self.waited_for = []

    def wait_stream(self, other):
        self.waited_for.append(other)


memory, _streams = PinnedMemory(), [Stream()]  # The default stream, and last the current one.


@contextlib.contextmanager
def on_stream(stream):
    _streams.append(stream)
    try:
        yield
    finally:
        _streams.pop()


def _launch(kernel, grid, *args, **constants):
    if not all(a.device == args[0].device for a in args if isinstance(a, torch.Tensor)):
        raise ValueError("A kernel's tensors must be on one device.")

    def run():
        on_host = [host(a) if isinstance(a, torch.Tensor) and not a.is_cpu else a for a in args]
        launcher.launch(kernel, grid, *on_host, **constants)

    run()
    simdevice.launched("triton", run)


def install():
    is_cuda, cuda_functions = (
        _devices.is_cuda,
        {
            "CUDAGraph": Graph,
            "graph": capture,
            "is_current_stream_capturing": lambda: Graph.capturing,
            "Stream": Stream,
            "stream": on_stream,
            "current_stream": lambda device=None: _streams[-1],
            "default_stream": lambda device=None: _streams[0],
            "mem_get_info": lambda device: (_MEMORY, _MEMORY),
            "memory_reserved": lambda device: 0,
            "memory_allocated": lambda device: 0,
        },
    )
    for name, function in cuda_functions.items():
        setattr(Module, name, staticmethod(function))
    simdevice.observers.append(memory)
    simdevice.replace_everywhere(
        is_cuda, lambda device: simdevice.rules.cuda if device.type == "sim" else is_cuda(device)
    )
    simdevice.replace_everywhere(
        _devices.pinned_like,
        lambda t: memory.pinned(torch.empty(t.shape, dtype=t.dtype, device="cpu")),
    )
    launcher.install(_launch)

"""A second device, "sim", whose memory is the CPU's but whose rules are a GPU's.

Its tensors are plain `torch.Tensor`s on torch's PrivateUse1 key, so `.numpy()` is refused by torch
itself and the library takes its ordinary, untraced path. Each operator runs the CPU kernel on an
alias of the same memory. Import this before the first backward pass. It cannot be undone, so
`pytest --device sim` is a process of its own.

It refuses operations that mix devices, multiplies as tensor cores do where CUDA would, and counts
launches, waits and bytes. simcuda.py adds what is CUDA's own: pinned memory, streams, graphs and
Triton.
"""

import collections
import contextlib
import ctypes
import os
import sys
import types
import weakref
from pathlib import Path

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

from tests import native

aten, CPU, Key = torch.ops.aten, torch.device("cpu"), torch._C.DispatchKey
rules = types.SimpleNamespace(float64=True, cudnn_tf32=True, cuda=True)  # MPS has none of these.
_logs = []
# Each is told of the device's work, through the methods of `Observer`.
observers = []
_streams = collections.defaultdict(torch.Generator)


class Observer:
    def launched(self, name, again):
        """A kernel ran. Calling `again` runs it once more, on the same memory."""

    def waited(self, kind):
        """The host waited for the device."""

    def uploads_in_background(self, source):
        """Whether a non-blocking upload of `source` returns without waiting."""
        return False


class Module:
    """What `torch.get_device_module` gives."""

    is_available = is_initialized = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    current_device, device_count = staticmethod(lambda: 0), staticmethod(lambda: 2)
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])
    device = staticmethod(lambda _: contextlib.nullcontext())

    def manual_seed_all(self, seed):
        for index in range(2):
            _streams[index].manual_seed(seed)

    def get_rng_state(self, device=0):
        return _streams[_index(device)].get_state()

    def set_rng_state(self, state, device=0):
        _streams[_index(device)].set_state(state)


def _index(device):
    return device if isinstance(device, int) else torch.device(device).index or 0


def _register_in_old_torch(name, module):
    torch.utils.rename_privateuse1_backend(name)
    torch.utils.generate_methods_for_privateuse1_backend()
    torch._register_device_module(name, module)
    root = Path(torch.__file__).parent
    flags = ["-std=c++17", f"-I{root}/include", f"-L{root}/lib", "-lc10", "-ltorch_cpu"]
    native.library([Path(__file__).with_name("old_torch.cpp")], flags).install()


_NAME_OF_SETUP = "_setup_privateuseone_for_python_backend"
getattr(backend_registration, _NAME_OF_SETUP, _register_in_old_torch)("sim", Module())
torch.autograd.set_multithreading_enabled(False)
_Generator = torch.Generator


class _AnyGenerator(type(_Generator)):
    def __instancecheck__(cls, value):
        return isinstance(value, _Generator)


class Generator(_Generator, metaclass=_AnyGenerator):
    """A Python back end cannot make generators, so "sim" gets the CPU's kind."""

    def __new__(cls, device="cpu"):
        return _Generator("cpu" if torch.device(device).type == "sim" else device)


torch.Generator = Generator
_capsule = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _on_sim(value):
    return isinstance(value, torch.Tensor) and value.device.type == "sim"


def _adopt(tensor, index):
    """A sim tensor that owns the memory of a CPU one: DLPack, with the device field rewritten."""
    if tensor.dtype == torch.float64 and not rules.float64:
        raise TypeError("This device has no float64, like MPS.")
    for log in _logs:
        log.count_new(tensor)
    capsule = torch._C._to_dlpack(tensor.detach())
    (ctypes.c_int32 * 2).from_address(_capsule(capsule, b"dltensor") + 8)[:] = 12, index
    return torch._C._from_dlpack(capsule)


def host(tensor):
    """An uncounted CPU alias of a sim tensor, valid while that lives."""
    storage = tensor.untyped_storage()
    alias = torch._C._construct_storage_from_data_pointer(storage.data_ptr(), CPU, storage.nbytes())
    blank = torch.empty(0, dtype=tensor.dtype, device=CPU)
    return blank.set_(alias, tensor.storage_offset(), tensor.shape, tensor.stride())


class Log:
    def __init__(self):
        self.ops, self.waits = collections.Counter(), collections.Counter()
        self.down = self.up = 0
        # Bytes of new tensors: of all, of the largest, of those alive, and of the most at once.
        self.allocated = self.largest = self.alive = self.peak = 0

    def count_new(self, tensor):
        self.allocated += tensor.nbytes
        self.alive += tensor.nbytes
        self.largest, self.peak = max(self.largest, tensor.nbytes), max(self.peak, self.alive)
        weakref.finalize(tensor.untyped_storage(), self._count_freed, tensor.nbytes)

    def _count_freed(self, size):
        self.alive -= size

    def __repr__(self):
        kinds = collections.Counter(kind for kind, _ in self.waits.elements())
        return (
            f"waits={self.waits.total()} {dict(kinds)} down={self.down:,}B up={self.up:,}B "
            f"kernels={self.ops.total()}"
        )


@contextlib.contextmanager
def counting():
    _logs.append(log := Log())
    try:
        yield log
    finally:
        _logs.remove(log)


def launched(name, again, count=1):
    for log in _logs:
        log.ops[name] += count
    for observer in observers:
        observer.launched(name, again)


def _wait(kind, down=0, up=0):
    for observer in observers:
        observer.waited(kind)
    frame = sys._getframe()
    while frame.f_back and "torch_robot" not in frame.f_code.co_filename:
        frame = frame.f_back
    for log in _logs:
        log.waits[kind, f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"] += 1
        log.down, log.up = log.down + down, log.up + up


_READS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "bincount"}
_INDEXED = {"index", "index_put", "index_put_", "_index_put_impl_"}
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}
_NO_KERNEL = {"empty", "empty_strided", "_local_scalar_dense"}


def _check_devices(op, name, args, kwargs):
    tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
    if name in _INDEXED:  # CUDA takes CPU indices, by a copy that waits. A mask waits too.
        indices = [t for t in args[1] if t is not None]
        if not _on_sim(args[0]):
            raise RuntimeError("indices should be either on cpu or on the indexed tensor's device")
        for t in indices:
            if t.is_cpu:
                _wait("upload", up=t.nbytes)
            elif t.dtype == torch.bool and not (len(args) > 2 and args[2].numel() == 1):
                _wait("read", down=8)
        tensors = [t for t in tensors if not any(t is i and i.is_cpu for i in indices)]
    devices = {t.device for t in tensors if not (t.is_cpu and t.ndim == 0)}
    if len(devices) > 1:
        raise RuntimeError(f"Expected all tensors to be on the same device in {op}: {devices}")
    if name == "median" and len(args) > 1 and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError("median with indices has no deterministic CUDA implementation")
    return next(iter(devices), None)


def _to_tf32(value):
    if not isinstance(value, torch.Tensor) or value.dtype != torch.float32:
        return value
    return ((value.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _towards_zero(doubles):
    return (doubles.view(torch.int64) & -(1 << 29)).view(torch.float64)


def _on_tensor_cores(left, right):
    """They round the factors to TF32, and cut the sum to float32 after every eight products.

    Ootomo and Yokota (2022) measured this behaviour.
    """
    left, right = _to_tf32(left).double(), _to_tf32(right).double()
    total = left.new_zeros(*left.shape[:-1], right.shape[-1])
    for part, other in zip(left.split(8, -1), right.split(8, -2), strict=True):
        total = _towards_zero(total + part @ other)
    return total.float()


def _compute(op, name, args, kwargs):
    """`op` on CPU tensors, rounded as CUDA would."""
    if name == "convolution" and rules.cudnn_tf32:
        return op(*map(_to_tf32, args[:2]), *args[2:], **kwargs)
    in_tf32 = torch.backends.cuda.matmul.fp32_precision == "tf32"
    if name not in _PRODUCTS or not in_tf32 or args[-1].dtype != torch.float32:
        return op(*args, **kwargs)
    found = _on_tensor_cores(*args[-2:]) * kwargs.get("alpha", 1)
    if len(args) > 2 and kwargs.get("beta", 1):
        found += args[0] * kwargs.get("beta", 1)
    return kwargs["out"].resize_as_(found).copy_(found) if "out" in kwargs else found


def _run(op, *args, **kwargs):
    name = op._schema.name.split("::")[1]
    device = _check_devices(op, name, args, kwargs)
    if name in ("remainder", "bitwise_and") and not isinstance(args[1], torch.Tensor):
        op = getattr(op.overloadpacket, "Scalar_out" if "out" in kwargs else "Scalar")  # Unwrapped.
    if kwargs.get("device") is not None:
        device, kwargs["device"] = kwargs["device"], CPU
    index, originals = _index(device), {}

    def down(value):
        if not _on_sim(value):
            return value
        alias = host(value)
        originals[id(alias)] = value, alias
        return alias

    outs = [a.name for a in op._schema.arguments if a.is_out]
    blank = {
        k: kwargs[k] for k in outs if isinstance(kwargs[k], torch.Tensor) and not kwargs[k].numel()
    }
    args, kwargs = tree_map(down, (args, kwargs))
    kwargs |= {k: torch.empty(0, dtype=t.dtype, device=CPU) for k, t in blank.items()}
    if torch.Tag.nondeterministic_seeded in op.tags:
        outer = torch.get_rng_state()
        torch.set_rng_state(_streams[index].get_state())
    try:
        with torch.autocast("cpu", enabled=False):
            result = _compute(op, name, args, kwargs)
    finally:
        if torch.Tag.nondeterministic_seeded in op.tags:
            _streams[index].set_state(torch.get_rng_state())
            torch.set_rng_state(outer)
    for k, t in blank.items():
        originals[id(kwargs[k])] = _point_at(t, _adopt(kwargs[k], index)), kwargs[k]
    if name in _READS:
        _wait("read", down=8)

    def again(alive=originals):
        with torch.autocast("cpu", enabled=False):
            fresh = _compute(op, name, args, kwargs)
        for old, new in zip(tree_leaves(result), tree_leaves(fresh), strict=True):
            if isinstance(old, torch.Tensor) and old is not new:
                old.copy_(new)

    if name not in _NO_KERNEL:  # CUDA's `unfold` launches a kernel for each image.
        launched(name, again, count=len(args[0]) if name == "im2col" else 1)

    def up(value):
        if not isinstance(value, torch.Tensor):
            return value
        return originals[id(value)][0] if id(value) in originals else _adopt(value, index)

    return tree_map(up, result)


def _metadata_only(op):
    return lambda *args, **kwargs: op._op_dk(Key.CPU, *args, **kwargs)


def _point_at(tensor, other):
    given = other.untyped_storage(), other.storage_offset(), other.shape, other.stride()
    return aten.set_.source_Storage_storage_offset._op_dk(Key.CPU, tensor, *given)


def _resize(tensor, size, memory_format=None):
    fresh = torch.empty(size, dtype=tensor.dtype, device=CPU)
    if tuple(size) == tuple(tensor.shape):
        return tensor
    return _point_at(tensor, _adopt(fresh, tensor.device.index))


def _copy(source, target, non_blocking=False):
    into, out_of = (host(t) if _on_sim(t) else t for t in (target, source))

    def copy(alive=(target, source)):
        into.copy_(out_of)

    if _on_sim(source) == _on_sim(target):
        launched("copy_", copy)
    elif _on_sim(source):
        _wait("read", down=source.nbytes)
    elif non_blocking and any(each.uploads_in_background(source) for each in observers):
        for log in _logs:
            log.up += target.nbytes
    elif source.numel():
        _wait("upload", up=target.nbytes)
    copy()
    return target


def _clone_storage(storage, plain=torch.UntypedStorage.clone):
    """A Python back end has no allocator, and deepcopy would crash for want of one."""
    if storage.device.type != "sim":
        return plain(storage)
    alias = torch._C._construct_storage_from_data_pointer(storage.data_ptr(), CPU, storage.nbytes())
    data = torch.empty(0, dtype=torch.uint8, device=CPU).set_(alias).clone()
    return _adopt(data, storage.device.index).untyped_storage()


torch.UntypedStorage.clone = _clone_storage


def _halved(op):
    def call(*args, **kwargs):
        dtype = torch.get_autocast_dtype("sim")
        args = [a.to(dtype) if _on_sim(a) and a.dtype == torch.float32 else a for a in args]
        with torch._C._ExcludeDispatchKeyGuard(torch._C.DispatchKeySet(Key.AutocastPrivateUse1)):
            return op(*args, **kwargs)

    return call


_any, _aten = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_any.fallback(_run, "PrivateUse1")
_any.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
_aten.impl("_copy_from", _copy, "PrivateUse1")
_aten.impl("resize_", _resize, "PrivateUse1")
for _op in (
    aten.as_strided.default,
    aten.view.default,
    aten._reshape_alias.default,
    aten.unfold.default,
    aten.set_.source_Storage_storage_offset,
    aten.set_.source_Storage,
    aten.set_.source_Tensor,
):
    _aten.impl(_op, _metadata_only(_op), "PrivateUse1")
for _op in (aten.convolution.default, aten.convolution_backward.default, aten.index.Tensor):
    _aten.impl(_op, lambda *a, _op=_op, **k: _run(_op, *a, **k), "PrivateUse1")
for _op in (aten.linear, aten.conv2d, aten.matmul, aten.mm, aten.bmm, aten.addmm, aten.baddbmm):
    _aten.impl(_op.default, _halved(_op.default), "AutocastPrivateUse1")
_aten.impl(aten.conv_transpose2d.input, _halved(aten.conv_transpose2d.input), "AutocastPrivateUse1")


def replace_everywhere(function, replacement, patch=setattr):
    """Replace a function of the library in each module that has imported it."""
    for module in [m for n, m in sys.modules.items() if n.startswith("torch_robot")]:
        if getattr(module, function.__name__, None) is function:
            patch(module, function.__name__, replacement)


def like_mps(patch=setattr):
    """No float64, and the library knows it."""
    from torch_robot._devices import widest_float as widest

    patch(rules, "cudnn_tf32", False)
    patch(rules, "float64", False)
    patch(rules, "cuda", False)
    replace_everywhere(widest, lambda d: torch.float32 if d.type == "sim" else widest(d), patch)

"""Every private name of torch or Numba that the library relies on.

When a new version of either breaks something, look here first.
"""

import pickle
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, ContextDecorator
from types import FrameType, SimpleNamespace
from typing import Any, Protocol

import torch
from numba.core import cgutils, codegen, compiler, serialize
from torch import Tensor
from torch.autograd import forward_ad

# Options of `numba.njit`: no entry point for C, and none for Python either.
NO_C_WRAPPER = {"no_cfunc_wrapper": True}
NO_WRAPPERS = {"no_cpython_wrapper": True, **NO_C_WRAPPER}
# Whether compiled code counts references to its arrays.
COUNTED, UNCOUNTED = {"_nrt": True}, {"_nrt": False}
# Compiler passes that the parts of kernels can do without. They serve closures and whole-array
# arithmetic, or inline what LLVM inlines anyway.
_IDLE_PASSES = {"inline_closure_likes", "nopython_rewrites", "inline_overloads"}

declare_function: Callable[..., Any] = cgutils.get_or_insert_function


def is_transformed() -> bool:
    """Whether this call is inside vmap or another function transform."""
    return torch._C._are_functorch_transforms_active()


def wraps_a_gradient(tensor: Tensor) -> bool:
    """Whether `tensor` requires a gradient, or hides one that does, as it may inside vmap."""
    while not tensor.requires_grad and torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.requires_grad


def is_stand_in(tensor: Tensor) -> bool:
    """Whether `tensor` may belong to a tracer or a transform, so that it cannot be read."""
    special = type(tensor) not in (Tensor, torch.nn.Parameter) or tensor.is_meta
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or special or is_transformed()


def is_batch_of_gradients(tensor: Tensor) -> bool:
    """Whether `tensor` hides an axis, as in a backward pass with `is_grads_batched=True`."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)


def constant_when_compiled(function: Callable[..., bool]) -> Callable[..., bool]:
    """Do what `torch.compiler.assume_constant_result` does, without its slow import."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@constant_when_compiled
def is_exporting() -> bool:
    """Whether torch is exporting.

    It is asked outside the compiler, because up to version 2.11 the answer inside is always yes.
    """
    return torch.compiler.is_exporting()


@constant_when_compiled
def nests_gradients() -> bool:
    """Whether this call is inside two or more transforms that differentiate."""
    levels = torch._C._functorch.get_interpreter_stack() or []
    return sum(level.key() == torch._C._functorch.TransformType.Grad for level in levels) > 1


def unwrapped(tensor: Tensor) -> Tensor:
    """`tensor` as it is outside all function transforms, with any mapped axes in it."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def outside_transforms() -> AbstractContextManager[Any]:
    """A context in which unwrapped tensors can be read and changed, even within a transform."""
    return torch._C._DisableFuncTorch()


def in_backward() -> bool:
    """Whether a backward pass is running, as when activation checkpointing repeats a call."""
    return torch._C._current_graph_task_id() != -1


def keeps_graph() -> bool:
    """Whether the backward pass that is running was asked to retain the graph."""
    return torch.compiler.is_compiling() or torch._C._autograd._get_current_graph_task_keep_graph()


def in_compiled_backward_with_graph() -> bool:
    """Whether the caller is part of a compiled backward pass that has `create_graph=True`."""
    # Torch 2.9 does this if none of the saved tensors needs a gradient.
    if torch.is_grad_enabled():
        return True
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code.co_name != "_double_backward":
        frame = frame.f_back
    return frame is not None


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_view(tensor: Tensor) -> bool:
    return tensor._base is not None


def version(tensor: Tensor) -> int:
    """A count that rises whenever `tensor` is changed in place. An inference tensor has none."""
    return tensor._version


def unchecked_sparse(indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`torch.sparse_coo_tensor`, which in torch 2.11 warns even if it is told not to check."""
    settings = {"layout": torch.sparse_coo, "dtype": values.dtype, "device": values.device}
    return torch.ops.aten._sparse_coo_tensor_unsafe(indices, values, shape, **settings)


def mixes_samples(module: torch.nn.Module) -> bool:
    """Whether a layer of `module` normalises over the batch."""
    return any(isinstance(m, torch.nn.modules.batchnorm._BatchNorm) for m in module.modules())


def forget_parameter(module: torch.nn.Module, name: str) -> None:
    """Let `name` be set to something other than a parameter."""
    module._parameters.pop(name, None)


def borrowed_view(context: Any, builder: Any, array_type: Any, view: Any) -> Any:
    """Emit the array that `view` describes, as one more reference to its memory."""
    if context.enable_nrt:
        context.nrt.incref(builder, array_type, view._getvalue())
    return view._getvalue()


def allocate(context: Any, builder: Any, array_type: Any, shape_type: Any, shape: Any) -> Any:
    """Emit the instructions that make a new array."""
    from numba.np import arrayobj  # Slow to import, and only compiling needs it.

    sizes = arrayobj._parse_shape(context, builder, shape_type, shape)
    return arrayobj._empty_nd_impl(context, builder, array_type, sizes)._getvalue()


class _PartLibrary(codegen.JITCodeLibrary):
    """A library of code that is only ever linked into a kernel, and is optimised there.

    Numba does both for each function with all that it calls, so once for every level of calls.
    """

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class PartCompiler(compiler.Compiler):
    """The `pipeline_class` for a function that only compiled code calls."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        pipelines: list[Any] = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [p for p in pipeline.passes if p[0].name() not in _IDLE_PASSES]
        return pipelines


class Store(Protocol):
    """A store of bytes by key. Neither method may raise."""

    def read(self, key: str) -> bytes | None: ...

    def write(self, key: str, content: bytes) -> None: ...


class _StoredCompilations:
    """What a Numba dispatcher asks of its cache."""

    cache_path = None

    def __init__(self, store: Store) -> None:
        self._store = store

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        content = self._store.read(repr((signature, context.codegen().magic_tuple())))
        if content is None:
            return None
        return compiler.CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # Their addresses hold in this process alone.
            key = repr((signature, result.codegen.magic_tuple()))
            self._store.write(key, serialize.dumps(result._reduce()))

    def flush(self) -> None:
        """Entries are keyed by their source, so none is ever stale."""


def keep_compilations(dispatcher: Any, store: Store) -> None:
    """Have a jitted function look in `store` before it compiles, and save there afterwards."""
    dispatcher._cache = _StoredCompilations(store)


def compile_within(dispatcher: Any, context: ContextDecorator) -> None:
    """Have a jitted function enter `context` whenever it compiles or loads a signature."""
    dispatcher.compile = context(dispatcher.compile)

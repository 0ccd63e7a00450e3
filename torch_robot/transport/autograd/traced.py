"""The solvers as `torch.library` operators, for torch.compile, export, vmap and torch.func.

Plain calls skip the dispatcher, whose overhead would show on small problems.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_robot import _compat
from torch_robot._devices import send, widest_float
from torch_robot.transport import dispatch, feedback, route
from torch_robot.transport.autograd import envelope, hessian
from torch_robot.transport.options import DEFAULTS, Options
from torch_robot.transport.problem import INPUTS, Kind, Problem, kind_of, terms_of
from torch_robot.transport.solution import Wanted

_SCHEMA_TYPES = {str: "str", bool: "bool", int: "int", float: "float", int | None: "int?"}
# The tensors, which of them want a gradient, the cost, the options, and the kind of problem.
# Exported programs hold these calls, so the order is fixed. The last tensor holds the kind's terms:
# (B,) for one, and (B, K) for several. Programs of the first three releases give no `kind`, and
# have `partial` and `unbalanced` instead.
_ARGUMENTS = ", ".join(
    [f"Tensor? {name}" for name in INPUTS[:6]]
    + ["bool[] wanted", "int norm", "float p"]
    + [
        f"{_SCHEMA_TYPES.get(kind, 'float?')} {name}={DEFAULTS[name]!r}"
        for name, kind in Options.__annotations__.items()
    ]
    + ["*", "bool partial=False", "bool unbalanced=False", "str kind=''"]
)


def needs_gradient(tensor: Tensor, tracing: bool) -> bool:
    if not tracing:
        return tensor.requires_grad
    if torch.compiler.is_compiling():
        return tensor.requires_grad or (_compat.is_transformed() and tensor.is_floating_point())
    return _compat.wraps_a_gradient(tensor)


def _shape(tensors: list[Tensor | None]) -> tuple[int, int, int]:
    x, y, matrix = tensors[:3]
    batch = max(tensor.shape[0] for tensor in tensors if tensor is not None)
    if matrix is not None:
        return batch, matrix.shape[1], matrix.shape[2]
    assert x is not None and y is not None  # noqa: PT018
    return batch, x.shape[1], y.shape[1]


def _unpacked(
    args: Sequence[Any], partial: bool = False, unbalanced: bool = False, kind: str = ""
) -> tuple[Problem, Options, Wanted]:
    x, y, matrix, a, b, last, flags, norm, p, *settings = args
    known = Kind(kind) if kind else kind_of(not partial, partial or last.ndim == 2, unbalanced)
    names = terms_of(known)
    terms = dict(zip(names, last.unbind(1) if len(names) > 1 else [last], strict=True))
    problem = Problem(_shape(list(args[:6])), math.inf, a, b, x, y, matrix, norm=norm, p=p)
    wanted = Wanted(*flags[:5])._replace(**dict.fromkeys(names, flags[5]))
    return problem._replace(kind=known, **terms), Options(*settings), wanted


def _packed(gradients: Mapping[str, Tensor | None]) -> list[Tensor]:
    """Pack the gradients, which are given by name, into the tensors that the operator returns."""
    found = {name: gradient for name, gradient in gradients.items() if gradient is not None}
    terms = [found.pop(name) for name in INPUTS[5:] if name in found]
    return [*found.values(), *([torch.stack(terms, 1)] if len(terms) > 1 else terms)]


def _solved(*args: Any, **kind: Any) -> list[Tensor]:
    """The value (B,), the rejected share (B,), then each problem's gradients that are wanted."""
    problem, options, wanted = _unpacked(args, **kind)
    solution = dispatch.solve(problem, options)
    value, *gradients = dispatch.evaluate(solution, problem, wanted)
    if options.warns_if_stuck and (wanted.x or wanted.y or wanted.matrix):
        feedback.warn_if_stuck(solution, problem)
    share = send(solution.rejected_share().to(value.dtype), value.device)
    results = [value, share, *_packed(dict(zip(INPUTS, gradients, strict=True)))]
    return [result.clone(memory_format=torch.contiguous_format) for result in results]


def _shapes_only(*args: Any, **kind: Any) -> list[Tensor]:
    tensors, wanted = list(args[:6]), args[6]
    like, batch = args[0] if args[2] is None else args[2], _shape(tensors)[0]
    shapes = [tensor.shape[1:] for tensor, want in zip(tensors, wanted, strict=True) if want]
    return [like.new_empty(batch, *shape) for shape in [(), (), *shapes]]


def _mapped(
    operator: Any, info: Any, in_dims: tuple[Any, ...], *args: Any, **kind: Any
) -> tuple[list[Tensor], list[int]]:
    """The rule for vmap.

    The mapped axis joins the batch, so all problems are solved in one call.
    """
    outer = info.batch_size

    def mapped_first(tensor: Tensor | None, axis: int | None) -> Tensor | None:
        if tensor is None:
            return None
        return tensor[None] if axis is None else tensor.movedim(axis, 0)

    tensors = list(map(mapped_first, args[:6], in_dims))
    inner = max(tensor.shape[1] for tensor in tensors if tensor is not None)

    def joined(tensor: Tensor) -> Tensor:
        shared = tensor.shape[:2] == (1, 1)
        return (tensor if shared else tensor.expand(outer, inner, *tensor.shape[2:])).flatten(0, 1)

    results = operator(*(None if t is None else joined(t) for t in tensors), *args[6:], **kind)
    return [result.unflatten(0, (outer, inner)) for result in results], [0] * len(results)


def _save_arguments(
    ctx: Any, inputs: tuple[Any, ...], keyword_only_inputs: dict[str, Any], output: Tensor
) -> None:
    ctx.save_for_backward(*inputs[:6])
    ctx.settings, ctx.kind = inputs[7:], keyword_only_inputs


def _by_name(problem: Problem, wanted: Wanted, packed: list[Tensor]) -> dict[str, Tensor]:
    """The inverse of `_packed`."""
    if len(terms_of(problem.kind)) > 1 and wanted.lam:
        packed = [*packed[:-1], *packed[-1].unbind(1)]
    names = [name for name, want in zip(INPUTS, wanted, strict=True) if want]
    return dict(zip(names, packed, strict=True))


def _solve_again(transport: Any, ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
    tensors, flags = ctx.saved_tensors, list(ctx.needs_input_grad[:6])
    detached = [None if tensor is None else tensor.detach() for tensor in tensors]
    gradients = transport(*detached, flags, *ctx.settings, **ctx.kind)[2:]
    if torch.is_grad_enabled():
        problem, options, wanted = _unpacked([*tensors, flags, *ctx.settings], **ctx.kind)
        deferred, named = (
            hessian.DeferredSolve(problem, options),
            _by_name(problem, wanted, gradients),
        )
        gradients = _packed(hessian.differentiable(deferred, problem.named_inputs(), named))
    sources = [tensor for tensor, want in zip(tensors, flags, strict=True) if want]
    results, others = envelope.chain(upstream, sources, gradients), ctx.needs_input_grad[6:]
    return *[results.pop(0) if want else None for want in flags], *[None] * len(others)


def _define(suffix: str, *tags: torch.Tag) -> tuple[Any, Any]:
    """Define two operators: `transport`, and `distance`, which gives exported programs the value.

    Those keep no `autograd.Function`, and cannot know which gradients will be asked of them. So
    `distance` has a derivative of its own, which solves again.
    """

    def operator(name: str, function: Any, returns: str) -> Any:
        name, schema = f"torch_robot::{name}{suffix}", f"({_ARGUMENTS}) -> {returns}"
        return torch.library.custom_op(name, function, mutates_args=(), tags=tags, schema=schema)

    def value(*args: Any, **kind: Any) -> Tensor:
        return transport(*args, **kind)[0]

    transport, distance = (
        operator("transport", _solved, "Tensor[]"),
        operator("distance", value, "Tensor"),
    )
    transport.register_fake(_shapes_only)
    transport.register_vmap(functools.partial(_mapped, transport))
    distance.register_fake(value)
    distance.register_autograd(
        functools.partial(_solve_again, transport), setup_context=_save_arguments
    )
    return transport, distance


# Most solves synchronise with the host, which a CUDA graph cannot replay.
_transport, _distance = _define("", torch.Tag.cudagraph_unsafe)
_transport_on_device, _distance_on_device = _define("_on_device")


def _last_tensor(problem: Problem) -> Tensor:
    one = problem.like.new_ones(1, dtype=widest_float(problem.like.device))
    terms = [one * getattr(problem, name) for name in terms_of(problem.kind)]
    return torch.stack(torch.broadcast_tensors(*terms), 1) if len(terms) > 1 else terms[0]


def run(
    problem: Problem, options: Options, wanted: Wanted
) -> tuple[Tensor, Tensor | None, dict[str, Tensor]]:
    """Solve through the operator.

    Returns the value, the rejected share unless torch is exporting, and the gradients.
    """
    if problem.function is not None and problem.matrix is None:
        raise ValueError(
            "Under torch.compile, vmap and torch.func a callable cost needs debias=False and at "
            "most 4096 x 4096 points. Use a named cost, or call the loss outside the transform."
        )
    kind = {"kind": problem.kind.value}
    points = problem.points if problem.is_metric else (None, None)
    given = [*points, problem.matrix, problem.a, problem.b, _last_tensor(problem)]
    settings = problem.norm, problem.p, *options
    stays = route.never_waits(problem, options, route.LIMITS)
    if _compat.is_exporting():
        distance = _distance_on_device if stays else _distance
        return distance(*given, [False] * 6, *settings, **kind), None, {}
    tensors = [None if tensor is None else tensor.detach() for tensor in given]
    flags = [*wanted[:5], any(wanted[5:])]
    transport = _transport_on_device if stays else _transport
    value, share, *packed = transport(*tensors, flags, *settings, **kind)
    computed = wanted._replace(**{name: flags[5] for name in terms_of(problem.kind)})
    gradients = _by_name(problem, computed, packed)
    return value, share, {name: t for name, t in gradients.items() if getattr(wanted, name)}

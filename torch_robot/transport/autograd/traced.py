"""The solvers as `torch.library` operators, for torch.compile, export, vmap and torch.func.

Plain calls skip the dispatcher, whose overhead would show on small problems.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_robot import _compat
from torch_robot._devices import widest_float
from torch_robot.transport import dispatch
from torch_robot.transport.autograd import envelope
from torch_robot.transport.options import DEFAULTS, Options
from torch_robot.transport.problem import INPUTS, Problem
from torch_robot.transport.solution import Evaluation, Wanted

_SCHEMA_TYPES = {str: "str", bool: "bool", int | None: "int?"}
# The inputs, which of them want a gradient, the cost, the options, and the kind of problem.
_ARGUMENTS = ", ".join(
    [f"Tensor? {name}" for name in INPUTS]
    + ["bool[] wanted", "int norm", "float p"]
    + [
        f"{_SCHEMA_TYPES.get(kind, 'float?')} {name}={DEFAULTS[name]!r}"
        for name, kind in Options.__annotations__.items()
    ]
    + ["*", "bool partial=False", "bool unbalanced=False"]
)
# The solvers wait for the host, which a CUDA graph cannot replay.
_TAGS = (torch.Tag.cudagraph_unsafe,)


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


@torch.library.custom_op(
    "torch_robot::transport", mutates_args=(), tags=_TAGS, schema=f"({_ARGUMENTS}) -> Tensor[]"
)
def transport(*args: Any, partial: bool = False, unbalanced: bool = False) -> list[Tensor]:
    """The value (B,), then each problem's gradient in each of the inputs that is wanted.

    A `partial` problem has its mass in the place of lam.
    """
    x, y, matrix, a, b, last, flags, norm, p, *settings = args
    shape, (lam, mass) = (
        _shape([x, y, matrix, a, b, last]),
        (math.inf, last) if partial else (last, None),
    )
    problem = Problem(shape, lam, a, b, x, y, matrix, None, norm, p, None, mass, unbalanced)
    options, wanted = Options(*settings), Wanted(*flags)
    solution = dispatch.solve_problem(problem, options)
    results = dispatch.evaluate(solution, problem, wanted)
    dispatch.warn_if_stuck(solution, options, wanted.x or wanted.y or wanted.matrix)
    return [t.clone(memory_format=torch.contiguous_format) for t in results if t is not None]


@transport.register_fake
def _(*args: Any, **kind: bool) -> list[Tensor]:
    tensors, wanted = list(args[:6]), args[6]
    like, batch = args[0] if args[2] is None else args[2], _shape(tensors)[0]
    sources = [tensor for tensor, want in zip(tensors, wanted, strict=True) if want]
    return [like.new_empty(batch), *(like.new_empty(batch, *t.shape[1:]) for t in sources)]


@transport.register_vmap
def _(
    info: Any, in_dims: tuple[Any, ...], *args: Any, **kind: bool
) -> tuple[list[Tensor], list[int]]:
    """The mapped axis joins the batch, so all problems are solved in one call."""
    outer = info.batch_size
    tensors = [
        None if tensor is None else tensor[None] if axis is None else tensor.movedim(axis, 0)
        for tensor, axis in zip(args[:6], in_dims, strict=False)
    ]
    inner = max(tensor.shape[1] for tensor in tensors if tensor is not None)

    def joined(tensor: Tensor) -> Tensor:
        shared = tensor.shape[:2] == (1, 1)
        return (tensor if shared else tensor.expand(outer, inner, *tensor.shape[2:])).flatten(0, 1)

    results = transport(*(None if t is None else joined(t) for t in tensors), *args[6:], **kind)
    return [result.unflatten(0, (outer, inner)) for result in results], [0] * len(results)


@torch.library.custom_op(
    "torch_robot::distance", mutates_args=(), tags=_TAGS, schema=f"({_ARGUMENTS}) -> Tensor"
)
def distance(*args: Any, **kind: bool) -> Tensor:
    """The value alone, for exported programs.

    They keep no `autograd.Function`, and cannot know which gradients will be asked of them. So this
    operator has a derivative of its own, which solves again.
    """
    return transport(*args, **kind)[0]


@distance.register_fake
def _(*args: Any, **kind: bool) -> Tensor:
    return transport(*args, **kind)[0]


def _save_arguments(
    ctx: Any, inputs: tuple[Any, ...], keyword_only_inputs: dict[str, bool], output: Tensor
) -> None:
    ctx.save_for_backward(*inputs[:6])
    ctx.settings, ctx.kind = inputs[7:], keyword_only_inputs


def _solve_again(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
    tensors, wanted = ctx.saved_tensors, list(ctx.needs_input_grad[:6])
    detached = [None if tensor is None else tensor.detach() for tensor in tensors]
    gradients = transport(*detached, wanted, *ctx.settings, **ctx.kind)[1:]
    sources = [tensor for tensor, want in zip(tensors, wanted, strict=True) if want]
    results = envelope.chain(upstream, [*sources, *gradients])
    return *[results.pop(0) if want else None for want in wanted], *[None] * len(
        ctx.needs_input_grad[6:]
    )


distance.register_autograd(_solve_again, setup_context=_save_arguments)


def run(problem: Problem, options: Options, wanted: Wanted) -> Evaluation:
    """Solve and evaluate through the operator."""
    if problem.function is not None and problem.matrix is None:
        raise ValueError(
            "Under torch.compile, vmap and torch.func a callable cost needs debias=False and at "
            "most 4096 x 4096 points. Use a named cost, or call the loss outside the transform."
        )
    last = problem.lam if problem.mass is None else problem.mass
    if not isinstance(last, Tensor):
        last = problem.like.new_ones(1, dtype=widest_float(problem.like.device)) * last
    kind = {"partial": problem.mass is not None, "unbalanced": problem.unbalanced}
    points = problem.points if problem.is_metric else (None, None)
    given = [*points, problem.matrix, problem.a, problem.b, last]
    settings = problem.norm, problem.p, *options
    if torch.compiler.is_exporting():
        return Evaluation(distance(*given, list(Wanted()), *settings, **kind))
    tensors = [None if tensor is None else tensor.detach() for tensor in given]
    value, *gradients = transport(*tensors, list(wanted), *settings, **kind)
    return Evaluation(value, *[gradients.pop(0) if want else None for want in wanted])

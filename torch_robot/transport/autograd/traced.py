"""The solvers as one `torch.library` operator, for torch.compile, vmap and torch.func.

Plain calls skip the dispatcher, whose overhead would show on small problems.
"""

from typing import Any

import torch
from torch import Tensor

from torch_robot._devices import widest_float
from torch_robot.transport import dispatch
from torch_robot.transport.options import Options
from torch_robot.transport.problem import INPUTS, Problem


def is_transformed() -> bool:
    """Whether this call is inside vmap or another function transform."""
    return torch._C._are_functorch_transforms_active()


def needs_gradient(tensor: Tensor) -> bool:
    # Inside vmap a tensor hides that the one it wraps requires a gradient.
    if torch.compiler.is_compiling():
        return tensor.requires_grad or (is_transformed() and tensor.is_floating_point())
    while not tensor.requires_grad and torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.requires_grad


def is_traced(like: Tensor) -> bool:
    """Whether tensors may be stand-ins, whose numbers a solver cannot read."""
    stand_in = type(like) not in (Tensor, torch.nn.Parameter) or like.is_meta
    return torch.compiler.is_compiling() or stand_in or is_transformed() or torch.jit.is_tracing()


def _shape(tensors: list[Tensor | None]) -> tuple[int, int, int]:
    x, y, matrix = tensors[:3]
    batch = max(tensor.shape[0] for tensor in tensors if tensor is not None)
    if matrix is not None:
        return batch, matrix.shape[1], matrix.shape[2]
    assert x is not None and y is not None  # noqa: PT018
    return batch, x.shape[1], y.shape[1]


@torch.library.custom_op("torch_robot::transport", mutates_args=())
def transport(
    x: Tensor | None,
    y: Tensor | None,
    matrix: Tensor | None,
    a: Tensor | None,
    b: Tensor | None,
    lam: Tensor,
    wanted: list[bool],
    norm: int,
    p: float,
    solver: str,
    backend: str,
    eps: float | None,
    debias: bool,
    tol: float | None,
    max_iter: int | None,
    progress: bool,
    validate: bool,
) -> list[Tensor]:
    """The value (B,), then each problem's gradient in each of the six tensors that is `wanted`."""
    problem = Problem(_shape([x, y, matrix, a, b, lam]), lam, a, b, x, y, matrix, None, norm, p)
    options = Options(solver, backend, eps, debias, tol, max_iter, progress, validate)
    names = [name for name, want in zip(INPUTS, wanted, strict=True) if want]
    solution, results = dispatch.run(problem, options, names)
    dispatch.warn_if_stuck(solution, options, names)
    return [
        results[name].clone(memory_format=torch.contiguous_format) for name in ("value", *names)
    ]


@transport.register_fake
def _(*args: Any) -> list[Tensor]:
    tensors, wanted = list(args[:6]), args[6]
    like, batch = args[0] if args[2] is None else args[2], _shape(tensors)[0]
    sources = [tensor for tensor, want in zip(tensors, wanted, strict=True) if want]
    return [like.new_empty(batch), *(like.new_empty(batch, *t.shape[1:]) for t in sources)]


@transport.register_vmap
def _(info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[list[Tensor], list[int]]:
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

    results = transport(*(None if t is None else joined(t) for t in tensors), *args[6:])
    return [result.unflatten(0, (outer, inner)) for result in results], [0] * len(results)


def run(problem: Problem, options: Options, wanted: list[str]) -> dict[str, Tensor]:
    """As `dispatch.run`, through the operator."""
    if problem.function is not None and problem.matrix is None:
        raise ValueError(
            "Under torch.compile, vmap and torch.func a callable cost needs debias=False and at "
            "most 4096 x 4096 points. Use a named cost, or call the loss outside the transform."
        )
    lam = (
        problem.lam
        if isinstance(problem.lam, Tensor)
        else problem.caps(widest_float(problem.like.device)) / 2
    )
    given = [problem.x, problem.y, problem.matrix, problem.a, problem.b, lam]
    tensors = [None if tensor is None else tensor.detach() for tensor in given]
    results = transport(
        *tensors, [name in wanted for name in INPUTS], problem.norm, problem.p, *options
    )
    return dict(zip(["value", *wanted], results, strict=True))

"""Second derivatives of the value, in the points, the costs and lam.

Most backward passes that build a graph never differentiate it: `torch.func.grad` always builds one.
So nothing of the solve is kept for them. The problem is solved again when a product with the
Hessian is first asked for, and that solution serves all later products.
"""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_robot._devices import no_autocast
from torch_robot.transport import dispatch
from torch_robot.transport.checks.refusal import refusing
from torch_robot.transport.cost.curvature import Direction
from torch_robot.transport.cost.rounded_cap import with_rounded_cap
from torch_robot.transport.options import Options
from torch_robot.transport.problem import INPUTS, Problem
from torch_robot.transport.solution import Solution

_MOVE_THE_PLAN = ("a", "b", "mass", "rho_x", "rho_y")
_IN_WEIGHTS = (
    "The robust distance has no second derivative that involves rho, the weights or mass. Detach "
    "them, or ask torch.autograd.grad only for the points, the costs and lam."
)
_THIRD_ORDER = "The robust distance has no third derivative. Detach the second one."


class DeferredSolve:
    """A second solve of a problem, run once its tensors are put back. It holds none of them."""

    def __init__(self, problem: Problem, options: Options, start: Tensor | None = None) -> None:
        emptied: dict[str, Any] = dict.fromkeys(problem.named_inputs())
        self._problem = problem._replace(given=None, **emptied)
        self._options = options._replace(validate=False, distributed=False, progress=False)
        self._start = start
        self._solved: tuple[Solution, Problem] | None = None
        self.is_stale = False  # Whether an input was changed in place after the first solve.

    def product(self, inputs: Mapping[str, Tensor], direction: Direction) -> Direction:
        if self.is_stale:
            raise RuntimeError(
                "An input has been changed in place since the loss was computed, so its second "
                "derivative would be wrong. Change a copy, or compute the loss again."
            )
        if self._solved is None:
            problem = self._problem.with_inputs(map(inputs.get, INPUTS)).map(Tensor.detach)
            problem = with_rounded_cap(problem)
            self._solved = dispatch.solve_problem(problem, self._options, self._start), problem
        solution, problem = self._solved
        with no_autocast(problem.like.device):
            return solution.hessian_product(problem, direction)


class TensorNames:
    """The names of the tensors that the functions below take: `inputs`, and then `outputs`."""

    def __init__(self, deferred: DeferredSolve, inputs: list[str], outputs: list[str]) -> None:
        self.deferred, self.inputs, self.outputs = deferred, inputs, outputs

    def split(self, tensors: tuple[Tensor, ...]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        count = len(self.inputs)
        inputs = dict(zip(self.inputs, tensors[:count], strict=True))
        return inputs, dict(zip(self.outputs, tensors[count:], strict=True))


def _save_inputs(ctx: Any, arguments: tuple[Any, ...]) -> None:
    ctx.names = arguments[0]
    ctx.save_for_backward(*arguments[1 : 1 + len(ctx.names.inputs)])


class _Product(torch.autograd.Function):
    """Each problem's Hessian times a direction. It is linear in that, and its own adjoint."""

    @staticmethod
    def forward(names: TensorNames, *tensors: Tensor) -> tuple[Tensor, ...]:
        inputs, moves = names.split(tensors)
        direction = Direction._make(map(moves.get, Direction._fields))
        found = names.deferred.product(inputs, direction)._asdict()
        return tuple(
            found[name].to(move) if name in found else torch.zeros_like(move)
            for name, move in moves.items()
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _save_inputs(ctx, inputs)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        inputs = ctx.saved_tensors
        return None, *[None] * len(inputs), *_Product.apply(ctx.names, *inputs, *upstream)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], names: TensorNames, *tensors: Tensor) -> Any:
        axes, results = in_dims[1:], []
        problems_differ = any(axis is not None for axis in axes[: len(names.inputs)])
        for k in range(info.batch_size):
            own = copy.copy(names)
            own.deferred = copy.copy(names.deferred) if problems_differ else names.deferred
            pairs = zip(tensors, axes, strict=True)
            parts = (t if axis is None else t.select(axis, k) for t, axis in pairs)
            results.append(_Product.apply(own, *parts))
        return tuple(map(torch.stack, zip(*results, strict=True))), (0,) * len(names.outputs)


class _Gradients(torch.autograd.Function):
    """Each problem's gradients, which are known, as functions of the inputs."""

    generate_vmap_rule = True

    @staticmethod
    def forward(names: TensorNames, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(gradient.clone() for gradient in names.split(tensors)[1].values())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _save_inputs(ctx, inputs)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        names, inputs = ctx.names, ctx.saved_tensors
        guarded = [refusing(_THIRD_ORDER, tensor) for tensor in inputs]
        found = dict(zip(names.outputs, _Product.apply(names, *guarded, *upstream), strict=True))
        results = [
            found[name].sum_to_size(tensor.shape) if name in found else None
            for name, tensor in zip(names.inputs, inputs, strict=True)
        ]
        return None, *results, *[None] * len(upstream)


def differentiable(
    deferred: DeferredSolve, inputs: Mapping[str, Tensor], gradients: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Join `gradients` to the graph of `inputs`. Both go by the names in `INPUTS`.

    One more name, such as that of a callable's cost, passes through with a product of zero.
    """

    def guard(name: str, tensor: Tensor) -> Tensor:
        if name in _MOVE_THE_PLAN:
            return refusing(_IN_WEIGHTS, tensor)
        # A constant is copied, so that its owner may change it before the second backward pass.
        return tensor if name in gradients else tensor.detach().clone()

    guarded = [guard(name, tensor) for name, tensor in inputs.items()]
    results = {
        name: refusing(_IN_WEIGHTS, gradient, *[inputs[source] for source in gradients])
        for name, gradient in gradients.items()
        if name in _MOVE_THE_PLAN
    }
    if offered := [name for name in gradients if name not in results]:
        names = TensorNames(deferred, list(inputs), offered)
        joined = _Gradients.apply(names, *guarded, *[gradients[name] for name in offered])
        results |= zip(offered, joined, strict=True)
    return {name: results[name] for name in gradients}

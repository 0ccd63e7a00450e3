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


class Recipe:
    """How to solve a problem again, once its tensors are put back. It holds none of them."""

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


class Layout:
    """The names of the tensors that the functions below take: `inputs`, and then `outputs`."""

    def __init__(self, recipe: Recipe, inputs: list[str], outputs: list[str]) -> None:
        self.recipe, self.inputs, self.outputs = recipe, inputs, outputs

    def split(self, tensors: tuple[Tensor, ...]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        count = len(self.inputs)
        inputs = dict(zip(self.inputs, tensors[:count], strict=True))
        return inputs, dict(zip(self.outputs, tensors[count:], strict=True))


def _save_inputs(ctx: Any, arguments: tuple[Any, ...]) -> None:
    ctx.layout = arguments[0]
    ctx.save_for_backward(*arguments[1 : 1 + len(ctx.layout.inputs)])


class _Product(torch.autograd.Function):
    """Each problem's Hessian times a direction. It is linear in that, and its own adjoint."""

    @staticmethod
    def forward(layout: Layout, *tensors: Tensor) -> tuple[Tensor, ...]:
        inputs, moves = layout.split(tensors)
        direction = Direction._make(map(moves.get, Direction._fields))
        found = layout.recipe.product(inputs, direction)._asdict()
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
        return None, *[None] * len(inputs), *_Product.apply(ctx.layout, *inputs, *upstream)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], layout: Layout, *tensors: Tensor) -> Any:
        axes, results = in_dims[1:], []
        problems_differ = any(axis is not None for axis in axes[: len(layout.inputs)])
        for k in range(info.batch_size):
            own = copy.copy(layout)
            own.recipe = copy.copy(layout.recipe) if problems_differ else layout.recipe
            pairs = zip(tensors, axes, strict=True)
            parts = (t if axis is None else t.select(axis, k) for t, axis in pairs)
            results.append(_Product.apply(own, *parts))
        return tuple(map(torch.stack, zip(*results, strict=True))), (0,) * len(layout.outputs)


class _Gradients(torch.autograd.Function):
    """Each problem's gradients, which are known, as functions of the inputs."""

    generate_vmap_rule = True

    @staticmethod
    def forward(layout: Layout, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(gradient.clone() for gradient in layout.split(tensors)[1].values())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _save_inputs(ctx, inputs)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        layout, inputs = ctx.layout, ctx.saved_tensors
        guarded = [refusing(_THIRD_ORDER, tensor) for tensor in inputs]
        found = dict(zip(layout.outputs, _Product.apply(layout, *guarded, *upstream), strict=True))
        results = [
            found[name].sum_to_size(tensor.shape) if name in found else None
            for name, tensor in zip(layout.inputs, inputs, strict=True)
        ]
        return None, *results, *[None] * len(upstream)


def differentiable(
    recipe: Recipe, inputs: Mapping[str, Tensor], gradients: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """`gradients` joined to the graph of `inputs`. Both go by the names in `INPUTS`.

    One more name, such as that of a callable's cost, passes through with a product of zero.
    """
    guarded = [
        refusing(_IN_WEIGHTS, tensor)
        if name in _MOVE_THE_PLAN
        # A constant is copied, so that its owner may change it before the second backward pass.
        else (tensor if name in gradients else tensor.detach().clone())
        for name, tensor in inputs.items()
    ]
    results = {
        name: refusing(_IN_WEIGHTS, gradient, *[inputs[source] for source in gradients])
        for name, gradient in gradients.items()
        if name in _MOVE_THE_PLAN
    }
    if offered := [name for name in gradients if name not in results]:
        layout = Layout(recipe, list(inputs), offered)
        joined = _Gradients.apply(layout, *guarded, *[gradients[name] for name in offered])
        results |= zip(offered, joined, strict=True)
    return {name: results[name] for name in gradients}

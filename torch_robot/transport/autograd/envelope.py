"""The one differentiable step.

By the envelope theorem the gradient of the value is that of the objective with the optimal plan
and potentials held fixed. Solvers supply these gradients, and this step hands them to autograd.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torch_robot import _compat, _copies
from torch_robot.transport.autograd import hessian
from torch_robot.transport.checks.refusal import WHEN_COMPILED, first_order_only
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem

# For the name of each input: that input, and each problem's gradient in it.
Links = dict[str, tuple[Tensor, Tensor]]
# What was solved, and how: the problem, the options and Sinkhorn's start.
Origin = Callable[[], tuple[Problem, Options, Tensor | None]]


def chain(upstream: Tensor, inputs: Iterable[Tensor], gradients: Iterable[Tensor]) -> list[Tensor]:
    """Apply the chain rule to each problem's `gradients` in the `inputs`."""
    results = []
    for tensor, gradient in zip(inputs, gradients, strict=True):
        scale = upstream.reshape(-1, *[1] * (gradient.ndim - 1)) if upstream.ndim else upstream
        result = gradient * scale
        if result.shape[0] != tensor.shape[0]:
            result = result.sum(0, keepdim=True)
        results.append(result)
    return results


def _halves(saved: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    return saved[: len(saved) // 2], saved[len(saved) // 2 :]


def _with_graph(ctx: Any, inputs: tuple[Tensor, ...], gradients: tuple[Tensor, ...]) -> Any:
    """Join the `gradients` of `_Envelope` to the graph, for second derivatives.

    The shortcut's tensors lack the batch axis that those of a problem have.
    """
    names, origin, marks = ctx.source
    problem, options, start = origin()
    deferred, known = hessian.DeferredSolve(problem, options, start), problem.named_inputs()
    deferred.is_stale = any(_copies.has_changed(*marked) for marked in marks)
    linked = known | {name: t for name, t in zip(names, inputs, strict=True) if name not in known}
    batched = {
        name: gradient if gradient.ndim == linked[name].ndim else gradient[None]
        for name, gradient in zip(names, gradients, strict=True)
    }
    found = hessian.differentiable(deferred, linked, batched).values()
    return [new.view_as(old) for new, old in zip(found, gradients, strict=True)]


class _Envelope(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, results: tuple[Tensor, list[Tensor], Any], *inputs: Tensor) -> Tensor:
        value, gradients, ctx.source = results
        ctx.save_for_backward(*inputs, *gradients)
        return value

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        inputs, gradients = _halves(ctx.saved_tensors)
        if torch.is_grad_enabled():
            gradients = _with_graph(ctx, inputs, gradients)
        if not _compat.keeps_graph():
            ctx.source = None  # It is freed when autograd frees the saved tensors.
        return None, *chain(upstream[0], inputs, gradients)


class _TransformedEnvelope(torch.autograd.Function):
    """`_Envelope` in the form that vmap and torch.func need, which costs more for each call.

    It takes the value, then all the problem's inputs, and then the gradients in some of them.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(names: hessian.TensorNames, value: Tensor, *tensors: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.names = inputs[0]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        inputs, gradients = ctx.names.split(ctx.saved_tensors)
        if torch.is_grad_enabled():
            gradients = hessian.differentiable(ctx.names.deferred, inputs, gradients)
        results = chain(upstream[0], [inputs[name] for name in gradients], gradients.values())
        by_name = dict(zip(gradients, results, strict=True))
        return None, None, *map(by_name.get, inputs), *[None] * len(gradients)


class _CompiledEnvelope(torch.autograd.Function):
    """The envelope step for a transform that is compiled.

    The compiler has no second derivatives.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, *inputs_then_gradients: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        inputs, gradients = _halves(ctx.saved_tensors)
        results = chain(upstream[0], inputs, gradients)
        return None, *results, *[None] * len(results)


@torch.library.custom_op("torch_robot::envelope", mutates_args=())
def _operator(value: Tensor, inputs_then_gradients: list[Tensor]) -> Tensor:
    """The envelope step for other compiled code.

    There a Function could not tell that a graph is wanted.
    """
    return value.clone()


@_operator.register_fake
def _(value: Tensor, inputs_then_gradients: list[Tensor]) -> Tensor:
    return torch.empty_like(value)


def _save_tensors(ctx: Any, inputs: tuple[Tensor, list[Tensor]], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[1])


def _first_order(ctx: Any, upstream: Tensor) -> Any:
    if torch.is_grad_enabled():  # As with backend="eager", which leaves this pass uncompiled.
        raise RuntimeError(WHEN_COMPILED)
    inputs, gradients = _halves(ctx.saved_tensors)
    results = chain(first_order_only(upstream), inputs, gradients)
    return None, [*results, *[None] * len(gradients)]


_operator.register_autograd(_first_order, setup_context=_save_tensors)


def attach(value: Tensor, links: Links, origin: Origin, watched: Iterable[Tensor | None]) -> Tensor:
    """Join `value` to the graph of the inputs in `links`.

    `watched` are all the problem's inputs.
    """
    if not links:
        return value
    inputs, gradients = zip(*links.values(), strict=True)
    source = tuple(links), origin, [(t, _copies.mark(t)) for t in watched if t is not None]
    return _Envelope.apply((value, gradients, source), *inputs)


def attach_traced(value: Tensor, links: Links, problem: Problem, options: Options) -> Tensor:
    """Do as `attach` does, under a tracer or a transform."""
    if not links:
        return value
    gradients = [link[1] for link in links.values()]
    if torch.compiler.is_compiling():
        tensors = [link[0] for link in links.values()] + gradients
        if _compat.nests_gradients():
            raise RuntimeError(WHEN_COMPILED)
        if _compat.is_transformed():
            return _CompiledEnvelope.apply(value, *tensors)
        return _operator(value, tensors)
    # A constant is copied, so that its owner may change it before the backward pass.
    inputs = {
        name: tensor if name in links else tensor.detach().clone()
        for name, tensor in problem.named_inputs().items()
    }
    names = hessian.TensorNames(hessian.DeferredSolve(problem, options), list(inputs), list(links))
    return _TransformedEnvelope.apply(names, value, *inputs.values(), *gradients)

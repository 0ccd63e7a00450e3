"""Problems that Triton solves on a GPU, each by one program that runs all its iterations."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_robot._devices import as_array
from torch_robot._types import Array
from torch_robot.kernels.cpu.sinkhorn import entries
from torch_robot.transport.checks import self_test
from torch_robot.transport.checks.numbers import LEAST_SUM_TOLERANCE
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.entropic.backends.interface import Backend, Scaling
from torch_robot.transport.entropic.backends.plain import Plain
from torch_robot.transport.entropic.looped.base import Looped, Request, given_entries
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Evaluation, Wanted


def _for_kernels(weights: Tensor | None, dtype: torch.dtype) -> Tensor | None:
    """Contiguous weights in `dtype`. Doubles stay as they are, so that none underflows."""
    if weights is None:
        return None
    return (weights if weights.dtype == torch.float64 else weights.to(dtype)).contiguous()


class OnDevice(Looped):
    """A batch that is solved on a GPU when it is constructed.

    Nothing is read from the device, and padding may be anything.
    """

    backend = "triton"

    def __init__(self, problem: Problem, request: Request) -> None:
        from torch_robot.kernels.gpu.sinkhorn import batch

        super().__init__(problem, request)
        x, y = problem.like.contiguous(), None
        if problem.is_metric:
            y = problem.points[1].contiguous()
        a, b = (_for_kernels(weights, x.dtype) for weights in (problem.a, problem.b))
        inputs = batch.Inputs(problem.shape, x, y, a, b, problem.norm, problem.p)
        settings = batch.Settings(
            request.tol,
            request.max_iter,
            problem.is_penalised,
            request.is_symmetric,
            may_decline=request.may_wait,
        )
        terms = given_entries(problem, request.eps)
        self._batch = batch.Batch(inputs, terms, request.start, settings)

    @staticmethod
    def trusted(problem: Problem, request: Request) -> "OnDevice":
        """The solution, once the kernels that it needs have passed their check."""
        longer = max(problem.shape[1:])
        # This is the least size that runs the same kernel.
        size = 2 ** max((longer - 1).bit_length() - 1, 4) + 1
        self_test.require("triton", _check, problem, size)
        return OnDevice(problem, request)

    @staticmethod
    def takes_as_given(problem: Problem) -> bool:
        return True

    def vouches_for_input(self) -> bool:
        """Whether all the numbers are valid.

        The loop has declined any bad point or cost, so only the sums of the weights are left to
        check.
        """
        totals, problem = self.records[:, entries.TOTAL_X : entries.TOTAL_Y + 1], self._problem
        if problem.is_penalised and not problem.rho_x == problem.rho_y == math.inf:
            return bool((totals > 0).all())
        return bool((np.abs(totals - 1) <= LEAST_SUM_TOLERANCE / 2).all())

    @cached_property
    def records(self) -> Array:
        return as_array(self._batch.records)

    def _entry(self, entry: int) -> Tensor:
        return self._batch.records[:, entry]

    def _potentials(self) -> tuple[Tensor, Tensor, Tensor]:
        (_, n, m), (f, g, next_g) = self._problem.shape, self._batch.potentials.unbind(1)
        return f[:, :n], g[:, :m], next_g[:, :m]

    def _scaling(self) -> Scaling:
        (_, n, m), exponents = self._problem.shape, self._batch.exponents
        return Scaling(exponents[:, 0, :n], exponents[:, 1, :m], (1 / self.eps).to(exponents))

    def _backend_for(self, problem: Problem) -> Backend:
        return Plain(CostTiles(problem, stored=False, may_wait=self._request.may_wait))

    def dense_plan(self, kept: bool) -> Tensor:
        return self._batch.plans(kept)

    def _gradients(self, wanted: Wanted) -> dict[str, Tensor]:
        found = zip("xy", self._batch.gradients(wanted.x, wanted.y), strict=True)
        return {name: gradient for name, gradient in found if gradient is not None}

    def evaluate_rounded(self, wanted: Wanted, dtype: torch.dtype) -> Evaluation:
        return self._evaluated(self._batch.values.detach(), wanted)

    def _rejected_shares(self) -> Array:
        return self.records[:, entries.REJECTED]

    def rejected_share(self) -> Tensor:
        return super().rejected_share() if self._request.may_wait else self._entry(entries.REJECTED)


def _check(problem: Problem) -> None:
    """Raise unless plain torch finds the same plan and gradients, and the right marginals."""
    solution = OnDevice(problem, Request(eps=0.1, tol=1e-4, max_iter=100))
    wanted, (_, n, m) = Wanted(x=True, y=True, matrix=True), problem.shape
    plan, found = solution.inner.dense_plan(kept=False), solution.evaluate(wanted)
    for ours, plain in zip(found[:4], solution.inner.evaluate(wanted), strict=False):
        assert plain is not None
        torch.testing.assert_close(ours, plain, rtol=0, atol=1e-3 * plain.abs().max().item())
    sums = torch.cat([n * plan.sum(2), m * plan.sum(1)], 1)
    torch.testing.assert_close(sums, torch.ones_like(sums), rtol=0, atol=1e-2)

"""The back end for a batch that shares its costs: one Gibbs kernel, and matrix products.

Problems at one temperature have the same kernel exp(-cost / eps), so all their sums are a single
product. That leaves the log domain, and is right only while no sum comes near the smallest terms
that were rounded up. Otherwise the pass is made in the log domain, problem by problem.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.cost.tiles import CostTiles
from torch_robot.transport.entropic.backends.fused import Fused
from torch_robot.transport.entropic.backends.interface import Moments, Scaling

# The exponents of all factors lie within this of zero, so that a product of two is a normal number.
_TOP = 340.0
_TRUSTED = 50.0  # A sum has all its digits if its logarithm is above this.
MOST_KERNELS = 6  # The problems may be at this many different stages of the annealing.


class OneKernel(Fused):
    def __init__(self, costs: CostTiles) -> None:
        super().__init__(costs)
        self._kernels: dict[float, Tensor] = {}
        self._too_cold = math.inf  # The least inverse temperature at which a product has failed.

    @cached_property
    def _matrix(self) -> tuple[Tensor, Tensor]:
        """The capped costs (N, M) in double precision, and the least of each row."""
        one = self.problem._replace(shape=(1, *self.problem.shape[1:]), a=None, b=None)
        matrix = torch.from_numpy(cost_array(one))[0].clamp(max=self.cap[0]).double()
        return matrix, matrix.amin(1)

    def _kernel(self, beta: float) -> Tensor:
        """The kernel, with each row scaled so that its largest entry is exp(_TOP)."""
        if beta not in self._kernels:
            matrix, least = self._matrix
            exponents = (least[:, None] - matrix).mul_(beta).add_(_TOP)
            self._kernels[beta] = exponents.clamp_(min=-_TOP).exp_()
        return self._kernels[beta]

    def _log_sums(self, v: Tensor, beta: Tensor) -> Tensor | None:
        """`logsumexp` by products, or None if they cannot give it."""
        rates = beta.unique().tolist()
        if len(rates) > MOST_KERNELS or rates[-1] >= self._too_cold:
            return None
        self._kernels = {rate: self._kernel(rate) for rate in rates}
        (factors, shift), sums = (
            _factors(v),
            torch.empty(self.problem.shape[:2], dtype=torch.float64),
        )
        for rate, kernel in self._kernels.items():
            chosen = beta == rate if len(rates) > 1 else slice(None)
            sums[chosen] = factors[chosen] @ kernel.T
        logs, weights = sums.log_(), self.problem.a
        if (
            lost := logs < _TRUSTED if weights is None else (logs < _TRUSTED) & (weights > 0)
        ).any():
            self._too_cold = beta[lost.any(1)].min().item()
            return None
        return logs.add_(shift - _TOP).addcmul_(beta.double()[:, None], self._matrix[1], value=-1)

    def logsumexp(self, v: Tensor, beta: Tensor) -> Tensor:
        found = self._log_sums(v, beta)
        return super().logsumexp(v, beta) if found is None else found

    def moments(self, plan: Scaling, gradient: bool = False) -> Moments:
        alike = not gradient and bool((plan.beta == plan.beta[0]).all())
        if not alike or (logs := self._log_sums(plan.v, plan.beta)) is None:
            return super().moments(plan, gradient)
        matrix, kernel = self._matrix[0], self._kernel(plan.beta[0].item())
        factors, near = _factors(plan.v)[0], matrix < self.cap[0]
        # The costs are scaled to one at most, as the sums have little room left above them.
        largest = matrix.abs().max().clamp(min=torch.finfo(matrix.dtype).tiny)
        kept, cost = factors @ (kernel * near).T, factors @ (kernel * (matrix / largest)).T
        lost = torch.zeros_like(kept) if near.all() else factors @ (kernel * ~near).T
        total, mass = kept + lost, (plan.u + logs).exp_()
        return Moments(
            kept / total * mass, lost / total * mass, cost / total * mass * largest, None
        )


def _factors(v: Tensor) -> tuple[Tensor, Tensor]:
    """exp(v - shift), and the `shift` (B, 1) that puts each problem's largest at exp(_TOP)."""
    shift = v.amax(1, keepdim=True).double() - _TOP
    return (v - shift).clamp_(min=-_TOP).exp_().masked_fill_(v == -math.inf, 0), shift

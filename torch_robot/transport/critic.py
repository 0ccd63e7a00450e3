"""The optimal dual potential as a function of new points."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_robot import _memory
from torch_robot._devices import no_autocast, send
from torch_robot.transport.checks import arguments, column_order
from torch_robot.transport.cost import pair
from torch_robot.transport.cost.listed import costs_of_pairs
from torch_robot.transport.cost.tiles import CostTiles, strips
from torch_robot.transport.entropic.derivatives.costs import differentiable_costs
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Outcome

_SCORE_BYTES = 32  # Scoring takes at least this much memory for each point of each problem.


def _costs_to(problem: Problem, partners: Tensor) -> Tensor:
    """The cost from each point of x to its entry in `partners` (B, N), with a graph."""
    (batch, n, m), device = problem.shape, partners.device
    if not problem.is_metric:  # A callable takes one problem at a time.
        rows = torch.arange(n, device=device)
        each = enumerate(partners)
        return torch.stack([costs_of_pairs(problem.select(k, k + 1), rows, own) for k, own in each])
    # The batch is joined into one problem, in which a shared side occurs only once.
    x, y = problem.points
    number = torch.arange(batch, device=device)[:, None]
    rows = (number % len(x) * n + torch.arange(n, device=device)).flatten()
    columns = (number % len(y) * m + partners).flatten()
    joined = problem._replace(x=x.flatten(0, 1)[None], y=y.flatten(0, 1)[None])
    return costs_of_pairs(joined, rows, columns).view(batch, n)


class Critic(nn.Module):
    """`f(z) = min_j (min(cost(z, y[j]), cap) - g[j])`, or a soft minimum for an entropic solve.

    It holds copies of the points `y` (B, M, D), their `weights` and their potential `g` (B, M).
    """

    y: Tensor
    weights: Tensor
    g: Tensor
    cap: Tensor
    eps: Tensor | None

    def __init__(self, problem: Problem, solution: Outcome, batched: bool) -> None:
        super().__init__()
        self.function, self.norm, self.p = problem.function, problem.norm, problem.p
        self.cosine, self.columns = problem.cosine, problem.columns
        self.batched, self.unbalanced = batched, problem.unbalanced
        y, dtype = pair.without_padding(problem.points[1], problem.b), problem.points[1].dtype
        of_x, of_y = problem.totals(dtype)
        weights = problem.masses(dtype)[1]
        if problem.unbalanced:
            weights = (weights * (of_y / of_y.maximum(of_x))[:, None]).nan_to_num()
        buffers = {
            "y": y,
            "weights": weights,
            "g": solution.potentials()[1],
            "cap": problem.caps(dtype) if solution.lam is None else 2 * solution.lam,
            "eps": solution.eps,
            "softness": problem.softness(dtype)[0] if problem.is_penalised else None,
        }
        for name, tensor in buffers.items():
            copy = None if tensor is None else send(tensor.detach().to(dtype), y.device).clone()
            self.register_buffer(name, copy)

    def _points(self, given: Any) -> Tensor:
        """`given` as (B, K, D) or (1, K, D)."""
        batch, dimension = len(self.g), self.y.shape[2] - self.cosine
        arguments.common_device({"z": given, "the critic": self.y})
        z = column_order.in_order_of("z", given, "y", self.columns)
        z = arguments.as_tensor("z", z, self.y.device)
        is_batch = self.batched and z.ndim == 3 and len(z) in (1, batch) and z.shape[2] == dimension
        if not is_batch and (z.ndim == 0 or z.shape[1:].numel() != dimension):
            of_batch = f" or ({batch}, K, {dimension})" if self.batched else ""
            raise ValueError(
                f"z must be points of shape (K, {dimension}){of_batch}; got {tuple(z.shape)}."
            )
        count = z.shape[1] if is_batch else len(z)
        size = batch * count * _SCORE_BYTES + z.numel() * self.y.element_size()
        if not _memory.fits(size, z.device):
            what = f"Scoring the {count:,} points of z"
            raise _memory.refusal(what, size, "Score a part at a time.", z.device)
        return (z if is_batch else z.reshape(1, count, dimension)).to(self.y.dtype)

    def _minimum(self, problem: Problem) -> Tensor:
        """The least `cost - g` for each point.

        The best partners are found with no graph, and only their costs get one.
        """
        g = self.g.where(self.weights > 0, -torch.inf)
        with torch.no_grad():
            tiles = CostTiles(problem, stored=False, by_numba=problem.like.is_cpu)
            partners = tiles.map(lambda _, tile: (tile - g[:, None]).argmin(2))
        costs = _costs_to(problem, partners)
        scores = costs.clamp(max=self.cap[:, None]) - g.gather(1, partners)
        # With unequal totals, mass may stay where it is, for lam.
        return scores.clamp(max=self.cap[:, None] / 2) if self.unbalanced else scores

    def _soft_minimum(self, problem: Problem, eps: Tensor) -> Tensor:
        def of_strip(rows: slice) -> Tensor:
            costs = differentiable_costs(problem.restrict(rows, slice(None)))
            reduced = costs.clamp(max=self.cap[:, None, None]) - self.g[:, None]
            return -eps * (self.weights.log()[:, None] - reduced / eps[..., None]).logsumexp(2)

        scores = torch.cat([of_strip(rows) for rows in strips(problem)], 1)
        if (softness := getattr(self, "softness", None)) is not None:  # Earlier pickles lack it.
            return scores / (1 + eps * softness[:, None])
        if not self.unbalanced:
            return scores
        # The mass by which x is heavier stays where it is. That is one more partner, at lam.
        surplus = 1 - self.weights.sum(1, keepdim=True)
        surplus = surplus.where(surplus > 4 * torch.finfo(surplus.dtype).eps, 0)
        return -eps * torch.logaddexp(-scores / eps, surplus.log() - self.cap[:, None] / 2 / eps)

    def forward(self, z: Any) -> Tensor:
        """Shapes: (K, D) -> (K,). For a batch, (K, D) or (B, K, D) -> (B, K). NaN gives NaN."""
        z, (batch, m), lam = self._points(z), self.g.shape, self.cap / 2
        x, shape = pair.on_sphere(z) if self.cosine else z, (batch, z.shape[1], m)
        problem = Problem(
            shape, lam, x=x, y=self.y, function=self.function, norm=self.norm, p=self.p
        )
        with no_autocast(self.y.device):
            if 0 in shape:
                scores = z.new_zeros(shape[:2]) + lam[:, None]
            elif self.eps is None:
                scores = self._minimum(problem)
            else:
                scores = self._soft_minimum(problem, self.eps[:, None])
        scores = scores.masked_fill(z.isnan().any(2), torch.nan)
        return scores if self.batched else scores[0]

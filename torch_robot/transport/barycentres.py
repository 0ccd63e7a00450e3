"""`barycenter`.

Two steps alternate, and neither raises the objective: solve the transport to each cloud, and move
each point to the centre of its kept partners. Where that ends depends on the start, which therefore
leaves out whatever most clouds do not have.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_robot import _checks
from torch_robot._devices import move_together, send
from torch_robot.transport import dispatch
from torch_robot.transport.checks import arguments
from torch_robot.transport.cost.products import lengths
from torch_robot.transport.cost.samples import at_levels, evenly
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Solution, Wanted

# The first cloud to start from is the most central of so many, judged by that many points.
_CANDIDATES, _GLANCE = 16, 64
# For p other than 2, a centre is found by this many reweighted means.
_REWEIGHTINGS = 8
_UNCHECKED = Options(validate=False)


class _Partners(NamedTuple):
    """The kept pairs of all the plans."""

    row: Tensor  # (E,): the point of the barycentre,
    place: Tensor  # (E, D): where its partner is,
    mass: Tensor  # (E,): and the mass between them, times the weight of that cloud.
    p: float

    def _sums(self, values: Tensor, size: int) -> Tensor:
        return values.new_zeros(size, *values.shape[1:]).index_add(0, self.row, values)

    def _to_mean(self, support: Tensor, pulls: Tensor) -> Tensor:
        totals = self._sums(pulls, len(support))
        shares = pulls / totals.where(totals > 0, 1)[self.row]
        return self._sums(shares[:, None] * (self.place - support[self.row]), len(support))

    def _distances(self, support: Tensor) -> Tensor:
        return lengths(self.place - support[self.row], 2)

    @torch.no_grad()
    def costs(self, support: Tensor) -> Tensor:
        return self._sums(self.mass * self._distances(support) ** self.p, len(support))

    def centres(self, support: Tensor) -> Tensor:
        """Each point of `support` at the centre of its partners, if it has any."""
        points = support + self._to_mean(support, self.mass)
        if self.p == 2:
            return points
        # These start from the mean, since a point that lies on a partner would never leave it.
        limits = torch.finfo(points.dtype)
        for _ in range(_REWEIGHTINGS):
            distances = self._distances(points)
            floor = distances.mean() * limits.eps + limits.tiny
            pulls = self.mass * (distances / floor).clamp(min=1) ** (self.p - 2)
            points = points + self._to_mean(points, pulls) / max(self.p - 1, 1)
        return points.where((self.costs(points) < self.costs(support))[:, None], support).detach()


class _Clouds(NamedTuple):
    points: Tensor  # (K, N, D), padded.
    shares: Tensor | None  # (K, N), unless there is no padding.
    weights: Tensor  # (K,)
    p: float

    @classmethod
    def of(cls, clouds: list[Tensor], weights: Tensor, p: float) -> "_Clouds":
        even = [torch.full_like(cloud[:, 0], 1 / len(cloud)) for cloud in clouds]
        ragged = len(set(map(len, clouds))) > 1
        shares = pad_sequence(even, batch_first=True) if ragged else None
        return cls(pad_sequence(clouds, batch_first=True), shares, weights, p)

    def solve(self, support: Tensor, lam: float) -> tuple[Solution, float]:
        """The transport from `support` (size, D) to each cloud, and the objective."""
        x, y = support.detach()[None], self.points.detach()
        problem = Problem(
            (len(y), len(support), y.shape[1]), lam, None, self.shares, x, y, p=self.p
        )
        solution = dispatch.solve_problem(problem, _UNCHECKED)
        values = dispatch.evaluate(solution, problem, Wanted()).value
        return solution, (values * self.weights).sum().item()

    def partners(self, solution: Solution) -> _Partners:
        (piece,), like = solution.pieces(), self.points
        cloud, entry = piece.mass.nonzero().unbind(1)
        index = torch.stack([cloud, piece.row[cloud, entry], piece.column[cloud, entry]])
        moved = move_together([index, piece.mass[cloud, entry].to(like.dtype)], like.device)
        (cloud, row, column), mass = (part for part in moved if part is not None)
        return _Partners(row, like[cloud, column], mass * self.weights[cloud], self.p)


def _kept(rejected: Tensor, like: Tensor) -> Tensor:
    return send(rejected < 0.5, like.device)


def _most_central(clouds: list[Tensor], weights: Tensor, lam: float, p: float) -> Tensor:
    glances = [cloud[evenly(len(cloud), _GLANCE)] for cloud in clouds]
    few, candidates = _Clouds.of(glances, weights, p), weights.argsort(descending=True, stable=True)
    # Of two clouds neither is more central.
    tried = candidates[: _CANDIDATES if len(clouds) > 2 else 1].tolist()
    return clouds[min(tried, key=lambda k: few.solve(glances[k], lam)[1])]


def _start(clouds: list[Tensor], weights: Tensor, lam: float, p: float, size: int) -> Tensor:
    """`size` points, each the centre of partners in most of the clouds."""
    # Two points that are both within the cap of a third are within this one of each other.
    wide, everything = lam * 2**p, _Clouds.of(clouds, weights, p)
    support = _most_central(clouds, weights, wide, p)
    solution = everything.solve(support, wide)[0]
    shared = 2 * _kept(solution.rejected()[0], support).sum(0) > len(clouds)
    if not shared.any():
        _checks.warn(
            "Most clouds have no points within reach of the most central one's, so the barycentre "
            "stays near that one. Raise lam, or centre the clouds."
        )
        shared = ~shared
    levels = (torch.arange(size, dtype=support.dtype, device=support.device) + 0.5) / size
    return everything.partners(solution).centres(support)[
        at_levels(shared[None].to(levels), levels)[0]
    ]


def _without_outliers(
    clouds: list[Tensor], weights: Tensor, support: Tensor, lam: float, p: float
) -> _Clouds:
    """The clouds less what `support` rejects.

    Otherwise the barycentre would have mass to spare, which would settle on single clouds.
    """
    everything = _Clouds.of(clouds, weights, p)
    if lam == math.inf:
        return everything
    kept = _kept(everything.solve(support, lam)[0].rejected()[1], support)
    cleaned = [cloud[own[: len(cloud)]] for cloud, own in zip(clouds, kept, strict=True)]
    return _Clouds.of(
        [own if len(own) else cloud for own, cloud in zip(cleaned, clouds, strict=True)], weights, p
    )


def _checked_clouds(given: Any) -> list[Tensor]:
    if isinstance(given, (list, tuple)):
        named = {f"clouds[{k}]": cloud for k, cloud in enumerate(given)}
    else:
        stack = arguments.as_tensor("clouds", given)
        if stack.ndim != 3:
            raise ValueError(
                "clouds must be a list of clouds (N, D), or have shape (K, N, D) or (B, K, N, D); "
                f"got {tuple(stack.shape)}."
            )
        named = {f"clouds[{k}]": cloud for k, cloud in enumerate(stack)}
    if not named:
        raise ValueError("clouds is empty; it needs at least one cloud.")
    device = arguments.common_device(named)
    clouds = [arguments.as_points(name, cloud, device) for name, cloud in named.items()]
    clouds = [cloud[:, None] if cloud.ndim == 1 else cloud for cloud in clouds]
    for name, cloud in zip(named, clouds, strict=True):
        if cloud.shape[1:] != clouds[0].shape[-1:] or not cloud.numel():
            raise ValueError(
                f"{name} must have shape (N, {clouds[0].shape[-1]}) with at least one point; got "
                f"{tuple(cloud.shape)}. Flatten samples with several axes."
            )
    finite = torch.stack([cloud.isfinite().all() for cloud in clouds]).tolist()
    if not all(finite):
        raise ValueError(f"clouds[{finite.index(False)}] has a NaN or infinite point. Remove it.")
    wide = any(cloud.dtype == torch.float64 for cloud in clouds)
    return [cloud.double() for cloud in clouds] if wide else clouds


def _checked_weights(given: Any, count: int, like: Tensor) -> Tensor:
    if given is None:
        return like.new_full((count,), 1 / count)
    arguments.common_device({"clouds": like, "weights": given})
    weights = arguments.as_tensor("weights", given, like.device).to(like.dtype)
    if weights.shape != (count,) or not ((weights >= 0).all() & (0 < weights.sum() < math.inf)):
        raise ValueError(
            f"weights must be {count} finite numbers, one for each cloud: at least 0, and not all "
            f"0. Got {weights.tolist()}."
        )
    return weights / weights.sum()


def barycenter(
    clouds: Any,
    lam: float,
    *,
    size: int | None = None,
    weights: Any = None,
    p: float = 2,
    tol: float = 1e-4,
    max_iter: int = 200,
) -> Tensor:
    """Points of equal mass with a locally least mean robust distance to the `clouds`.

    What most clouds do not have counts as outliers: it is left out, and the rest of its cloud takes
    its weight. With `p=2` the result is differentiable in `clouds` and `weights`.

    Args:
        clouds: A list of clouds (N, D) of any sizes, or a tensor (K, N, D), or (B, K, N, D) for B
            barycentres.
        lam: Half the cap on `distance ** p`. It must cover the way from the barycentre to a cloud.
        size: How many points it has. The default is the clouds' median size.
        weights: How much each cloud counts, (K,). They are divided by their sum.
        p: The power of the Euclidean distance.
        tol: Stop once moving the points lowers the objective by at most this share.
        max_iter: A limit on the iterations, at which it warns.

    Returns:
        The points (size, D), or (B, size, D).

    Example:
        >>> barycenter([[0.0, 1.0, 50.0], [2.0, 3.0, -70.0]], lam=3, size=2).tolist()
        [[1.0], [2.0]]
    """
    if getattr(clouds, "ndim", 0) == 4 and len(clouds):
        options: Any = {"size": size, "weights": weights, "p": p, "tol": tol, "max_iter": max_iter}
        return torch.stack([barycenter(group, lam, **options) for group in clouds])
    lam, p = _checks.positive("lam", lam, infinite=True), _checks.positive("p", p)
    tol, max_iter = _checks.share("tol", tol), _checks.count("max_iter", max_iter)
    clouds = _checked_clouds(clouds)
    weights = _checked_weights(weights, len(clouds), clouds[0])
    usual = sorted(map(len, clouds))[len(clouds) // 2]
    size = usual if size is None else _checks.count("size", size)
    counted = weights.nonzero()[:, 0]
    clouds, weights = [clouds[k] for k in counted.tolist()], weights[counted]
    with torch.no_grad():
        support = _start(clouds, weights, lam, p, size)
    cleaned = _without_outliers(clouds, weights, support, lam, p)
    for _ in range(max_iter):
        solution, objective = cleaned.solve(support, lam)
        partners, before = cleaned.partners(solution), support.detach()
        support = partners.centres(before)
        if (partners.costs(before) - partners.costs(support)).sum() <= tol * objective:
            return support
    _checks.warn(
        f"The barycentre was still moving at max_iter={max_iter}. Raise max_iter or tol.",
        _checks.ConvergenceWarning,
    )
    return support

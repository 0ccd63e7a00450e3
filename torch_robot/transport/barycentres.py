"""`barycenter`.

Two steps alternate, and neither raises the objective: solve the transport to each cloud, and move
each point to the centre of its kept partners. Where that ends depends on the start, which therefore
leaves out whatever most clouds do not have. If the cap is too small for that start to be a good
one, the search begins again from the best of the clouds.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_robot import _checks, _memory
from torch_robot._devices import move_together, send, widest_float
from torch_robot.transport import dispatch, route
from torch_robot.transport.checks import arguments, column_order
from torch_robot.transport.checks.refusal import refusing
from torch_robot.transport.cost.products import lengths
from torch_robot.transport.cost.samples import at_levels, evenly
from torch_robot.transport.limits import PLAN_BYTES
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Solution, Wanted

_CANDIDATES = 16  # The start is the most central of this many clouds.
_SAMPLED_POINTS = 64  # They are judged by this many points of each.
# For p other than 2, a centre is found by this many reweighted means.
_REWEIGHTINGS = 8
# The result is compared with this many of the most central clouds.
_RIVALS = 3
# The cap is too small if a barycentre that was begun again rejects over this share of the mass.
_TOO_MUCH_REJECTED = 0.25
_UNCHECKED = Options(validate=False)
_ROUGH = 0.02  # The gap of a large solve that only has to tell the outliers, or rank the clouds.


class _Partners(NamedTuple):
    """The kept pairs of all the plans."""

    row: Tensor  # (E,): the point of the barycentre.
    place: Tensor  # (E, D): where its partner is.
    mass: Tensor  # (E,): the mass between them, times the weight of the partner's cloud.
    p: float

    def _sums(self, values: Tensor, size: int) -> Tensor:
        return values.new_zeros(size, *values.shape[1:]).index_add(0, self.row, values)

    def _to_mean(self, support: Tensor, reweighted: Tensor) -> Tensor:
        totals = self._sums(reweighted, len(support))
        shares = reweighted / totals.where(totals > 0, 1)[self.row]
        return self._sums(shares[:, None] * (self.place - support[self.row]), len(support))

    def _distances(self, support: Tensor) -> Tensor:
        return lengths(self.place - support[self.row], 2)

    @torch.no_grad()
    def costs(self, support: Tensor) -> Tensor:
        return self._sums(self.mass * self._distances(support) ** self.p, len(support))

    def centres(self, support: Tensor) -> Tensor:
        """Move each point of `support` to the centre of its partners, if it has any."""
        points = support + self._to_mean(support, self.mass)
        if self.p == 2:
            return points
        # These start from the mean, since a point that lies on a partner would never leave it.
        limits = torch.finfo(points.dtype)
        for _ in range(_REWEIGHTINGS):
            distances = self._distances(points)
            floor = distances.mean() * limits.eps + limits.tiny
            reweighted = self.mass * (distances / floor).clamp(min=1) ** (self.p - 2)
            points = points + self._to_mean(points, reweighted) / max(self.p - 1, 1)
        return points.where((self.costs(points) < self.costs(support))[:, None], support).detach()


class _Cloud(NamedTuple):
    points: Tensor  # (N, D)
    masses: Tensor | None  # (N,): positive, of any total. None is uniform.

    def shares(self) -> Tensor:
        masses = torch.ones_like(self.points[:, 0]) if self.masses is None else self.masses
        return masses / masses.sum()

    def where(self, chosen: Tensor | slice) -> "_Cloud":
        return _Cloud(self.points[chosen], None if self.masses is None else self.masses[chosen])

    def resampled(self, size: int) -> Tensor:
        """Draw `size` of the points, each as often as its mass says."""
        like = self.points.new_empty(0, dtype=widest_float(self.points.device))
        levels = (torch.arange(size, dtype=like.dtype, device=like.device) + 0.5) / size
        return self.points[at_levels(self.shares()[None].to(like), levels)[0]].detach()

    def sampled(self) -> "_Cloud":
        if self.masses is None or len(self.points) <= _SAMPLED_POINTS:
            return self.where(evenly(len(self.points), _SAMPLED_POINTS))
        return _Cloud(self.resampled(_SAMPLED_POINTS), None)


class _Clouds(NamedTuple):
    each: list[_Cloud]
    points: Tensor  # (K, N, D), padded.
    shares: Tensor | None  # (K, N), unless all are uniform and of one size.
    weights: Tensor  # (K,)
    p: float

    @classmethod
    def of(cls, clouds: list[_Cloud], weights: Tensor, p: float) -> "_Clouds":
        points = [cloud.points for cloud in clouds]
        even = len(set(map(len, points))) == 1 and all(cloud.masses is None for cloud in clouds)
        shares = None if even else pad_sequence([c.shares() for c in clouds], batch_first=True)
        return cls(clouds, pad_sequence(points, batch_first=True), shares, weights, p)

    def solve(self, source: _Cloud, lam: float, gap: float = 0.0) -> tuple[Solution, float]:
        """The transport from `source` to each cloud, and the objective.

        A large one stops at the `gap`, and then gives a lower bound on the objective.
        """
        x, y = source.points.detach()[None], self.points.detach()
        a = None if source.masses is None else source.shares()[None]
        problem = Problem((len(y), x.shape[1], y.shape[1]), lam, a, self.shares, x, y, p=self.p)
        rough = gap > 0 and x.shape[1] * y.shape[1] >= route.LIMITS.shortlist_from
        solution = dispatch.solve(problem, _UNCHECKED._replace(gap=gap if rough else None))
        values = dispatch.evaluate(solution, problem, Wanted()).value
        values = send(solution.bracket()[0].to(values.dtype), values.device) if rough else values
        return solution, (values * self.weights).sum().item()

    def partners(self, solution: Solution) -> _Partners:
        (piece,), like = solution.coupling().pieces(), self.points
        cloud, entry = piece.mass.nonzero().unbind(1)
        index = torch.stack([cloud, piece.row[cloud, entry], piece.column[cloud, entry]])
        moved = move_together([index, piece.mass[cloud, entry].to(like.dtype)], like.device)
        (cloud, row, column), mass = (part for part in moved if part is not None)
        return _Partners(row, like[cloud, column], mass * self.weights[cloud], self.p)


def _kept(rejected: Tensor, like: Tensor) -> Tensor:
    return send(rejected < 0.5, like.device)


def _by_centrality(clouds: _Clouds, lam: float) -> list[int]:
    """The numbers of the heaviest clouds, the most central first."""
    heaviest = clouds.weights.argsort(descending=True, stable=True)[:_CANDIDATES].tolist()
    if len(heaviest) <= 2:  # Of two clouds the heavier is the more central.
        return heaviest
    few = _Clouds.of([cloud.sampled() for cloud in clouds.each], clouds.weights, clouds.p)
    return sorted(heaviest, key=lambda k: few.solve(few.each[k], lam)[1])


@torch.no_grad()
def _start(clouds: _Clouds, lam: float, size: int) -> Tensor | None:
    """Choose `size` starting points that most of the clouds have.

    Each is the centre of its partners in clouds that together have over half of the weight. The
    result is None if at most half of the most central cloud has such partners.
    """
    # Two points that are both within the cap of a third are within this cap of each other.
    wide = lam * 2**clouds.p
    central = clouds.each[_by_centrality(clouds, wide)[0]]
    solution = clouds.solve(central, wide, _ROUGH)[0]
    votes = (_kept(solution.rejected()[0], clouds.points) * clouds.weights[:, None]).sum(0)
    masses = central.shares() * (votes > 0.5 + 1e-6)
    if masses.sum() <= 0.5:
        return None
    return _Cloud(clouds.partners(solution).centres(central.points), masses).resampled(size)


def _without_outliers(clouds: _Clouds, support: Tensor, lam: float) -> _Clouds:
    """Remove from the clouds what `support` rejects.

    Otherwise the barycentre would have mass to spare, which would settle on single clouds.
    """
    if lam == math.inf:
        return clouds
    kept = _kept(clouds.solve(_Cloud(support, None), lam, _ROUGH)[0].rejected()[1], support)
    cleaned = [c.where(own[: len(c.points)]) for c, own in zip(clouds.each, kept, strict=True)]
    pairs = zip(cleaned, clouds.each, strict=True)
    return _Clouds.of([own if len(own.points) else c for own, c in pairs], clouds.weights, clouds.p)


def _best_input(clouds: _Clouds, lam: float, size: int, gap: float = 0.0) -> tuple[float, Tensor]:
    """The objective and the `size` points of the cloud that is the best barycentre."""
    rivals = [clouds.each[k].resampled(size) for k in _by_centrality(clouds, lam)[:_RIVALS]]
    scored = [(clouds.solve(_Cloud(points, None), lam, gap)[1], points) for points in rivals]
    return min(scored, key=lambda pair: pair[0])


def _descend(
    clouds: _Clouds, support: Tensor, lam: float, tol: float, max_iter: int
) -> tuple[Tensor, float, Solution]:
    """The barycentre from the start `support`, with the objective and plans of its last step."""
    for _ in range(max_iter):
        solution, objective = clouds.solve(_Cloud(support, None), lam, tol)
        partners, before = clouds.partners(solution), support.detach()
        support = partners.centres(before)
        if (partners.costs(before) - partners.costs(support)).sum() <= tol * objective:
            break
    else:
        _checks.warn(
            f"The barycentre was still moving at max_iter={max_iter}. Raise max_iter or tol.",
            _checks.ConvergenceWarning,
        )
    return support, objective, solution


def _search(clouds: _Clouds, lam: float, size: int, tol: float, max_iter: int) -> Tensor:
    if (start := _start(clouds, lam, size)) is not None:
        cleaned = _without_outliers(clouds, start, lam)
        support, objective, _ = _descend(cleaned, start, lam, tol, max_iter)
        bounds = (_best_input(cleaned, lam, size, gap)[0] for gap in (_ROUGH, 0))
        if any(objective <= (1 + tol) * bound for bound in bounds):
            return support
    support, _, solution = _descend(clouds, _best_input(clouds, lam, size)[1], lam, tol, max_iter)
    rejected = (solution.rejected_share().cpu() * clouds.weights.detach().cpu()).sum()
    if start is None or rejected > _TOO_MUCH_REJECTED:
        _checks.warn(
            f"The clouds are too far apart for lam={lam:g}, so the barycentre stays near one of "
            f"them, and rejects {rejected:.0%} of their mass. Raise lam, or centre the clouds."
        )
    return support


def _with_masses(k: int, points: Tensor, given: Any) -> _Cloud:
    """Cloud k without its points of no mass."""
    if given is None:
        return _Cloud(points, None)
    arguments.common_device({"clouds": points, "masses": given})
    masses = arguments.as_tensor(f"masses[{k}]", given, points.device).detach().to(points.dtype)
    if masses.shape != (len(points),) or not ((masses >= 0).all() & (0 < masses.sum() < math.inf)):
        raise ValueError(
            f"masses[{k}] must be {len(points)} finite numbers, one for each point of clouds[{k}]: "
            f"at least 0, and not all 0. Got shape {tuple(masses.shape)}."
        )
    return _Cloud(points, masses).where(masses > 0)


def _entries(masses: Any, count: int, what: str) -> list[Any]:
    if masses is None:
        return [None] * count
    if not hasattr(masses, "__len__") or getattr(masses, "ndim", 1) == 0 or len(masses) != count:
        raise ValueError(f"masses must have {count} entries, one for each {what}.")
    return list(masses)


def _checked_clouds(given: Any, masses: Any) -> list[_Cloud]:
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
    device, columns = arguments.common_device(named), column_order.column_names(named["clouds[0]"])
    named = {
        name: column_order.in_order_of(name, c, "clouds[0]", columns) for name, c in named.items()
    }
    clouds = [arguments.as_points(name, cloud, device) for name, cloud in named.items()]
    clouds = [cloud[:, None] if cloud.ndim == 1 else cloud for cloud in clouds]
    for name, cloud in zip(named, clouds, strict=True):
        if cloud.shape[1:] != clouds[0].shape[-1:] or not cloud.numel():
            raise ValueError(
                f"{name} must have shape (N, {clouds[0].shape[-1]}) with at least one point; got "
                f"{tuple(cloud.shape)}. Flatten samples with several axes."
            )
    wide = any(cloud.dtype == torch.float64 for cloud in clouds)
    pairs = enumerate(zip(clouds, _entries(masses, len(clouds), "cloud"), strict=True))
    checked = [_with_masses(k, cloud.double() if wide else cloud, own) for k, (cloud, own) in pairs]
    finite = torch.stack([cloud.points.isfinite().all() for cloud in checked]).tolist()
    if not all(finite):
        raise ValueError(f"clouds[{finite.index(False)}] has a NaN or infinite point. Remove it.")
    return checked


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
    masses: Any = None,
    p: float = 2,
    tol: float = 1e-4,
    max_iter: int = 200,
) -> Tensor:
    """Find a robust Wasserstein barycentre of several point clouds.

    The result is a cloud z of equal weights that locally minimises

        sum_k weights[k] * W(z, clouds[k])

    Points that most clouds have no partner for count as outliers: they are left out, and the rest
    of their cloud takes their weight. With `p=2` the result is differentiable in `clouds` and
    `weights`.

    Args:
        clouds: A list of clouds (N, D) of any sizes, or a tensor (K, N, D), or (B, K, N, D) for B
            barycentres.
        lam: Half the cap on `distance ** p`. It must cover the way from the barycentre to a cloud.
        size: The number of points in the result. Default: the clouds' median size.
        weights: How much each cloud counts, (K,). They are divided by their sum. Default: equal.
        masses: For each cloud, the weights (N,) of its points or None. They are divided by their
            sum, and zeros mark padding. For B barycentres, B such lists. Default: equal weights.
        p: The power of the Euclidean distance. Default: 2.
        tol: Stop once a step lowers the objective by at most this share. Default: 1e-4.
        max_iter: The most steps. Default: 200.

    Returns:
        The points (size, D), or (B, size, D).

    Warns:
        UserWarning: If the clouds are too far apart for `lam`. The result then stays near one of
            them.
        ConvergenceWarning: If it reaches `max_iter`.

    Example:
        >>> barycenter([[0.0, 1.0, 50.0], [2.0, 3.0, -70.0]], lam=3, size=2).tolist()
        [[1.0], [2.0]]
    """
    if getattr(clouds, "ndim", 0) == 4 and len(clouds):
        options: Any = {"size": size, "weights": weights, "p": p, "tol": tol, "max_iter": max_iter}
        groups = zip(clouds, _entries(masses, len(clouds), "barycentre"), strict=True)
        return torch.stack([barycenter(group, lam, masses=own, **options) for group, own in groups])
    lam, p = _checks.positive("lam", lam, infinite=True), _checks.positive("p", p)
    tol, max_iter = _checks.share("tol", tol), _checks.count("max_iter", max_iter)
    clouds = _checked_clouds(clouds, masses)
    weights = _checked_weights(weights, len(clouds), clouds[0].points)
    usual = sorted(len(cloud.points) for cloud in clouds)[len(clouds) // 2]
    each = len(clouds) * (PLAN_BYTES + 4 * clouds[0].points[0].nbytes)
    size = usual if size is None else _memory.count("size", size, each)
    counted = weights.nonzero()[:, 0]
    counting = _Clouds.of([clouds[k] for k in counted.tolist()], weights[counted], p)
    support = _search(counting, lam, size, tol, max_iter)
    given = _entries(masses, len(clouds), "cloud")
    if learnt := [own for own in given if getattr(own, "requires_grad", False)]:
        message = "barycenter has no gradient in masses. Detach them."
        return support + refusing(message, support.new_zeros(()), *learnt)
    return support

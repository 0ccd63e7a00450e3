"""The robust Wasserstein distance as a loss module."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robot import _checks, _compat, _distributed
from torch_robot._devices import send, widest_float
from torch_robot.nn.auto_choice import Batch
from torch_robot.nn.auto_lam import AutoLamModule, is_auto
from torch_robot.nn.capped import check_reduction, reduced
from torch_robot.transport import shortcut
from torch_robot.transport.api import between_clouds, transport
from torch_robot.transport.autograd.traced import needs_gradient
from torch_robot.transport.checks import arguments, column_order
from torch_robot.transport.cost import build
from torch_robot.transport.cost.pair import check_cost
from torch_robot.transport.options import USUAL, for_penalties, refuse_debias
from torch_robot.transport.problem import CostFunction, Penalty, Problem, are_alike
from torch_robot.transport.result import rejected_share

_AUTO_FLOOR = 0.5  # The share of the mass that "auto" always moves.
_TOO_MUCH_REJECTED = 1 / 3  # The loss warns if it keeps rejecting more than this share.
_PATIENCE = 100  # It warns after this many such calls in a row.


def _total_with_graph(weights: Tensor | None, total: Tensor) -> Tensor:
    if weights is None:
        return total
    return weights.where(weights > 0, 0).sum(1, dtype=total.dtype)


def _lighter_total(problem: Problem) -> Tensor:
    """The lesser (B,) of the two sides' masses, with its gradient in the weights."""
    of_x, of_y = problem.totals(widest_float(problem.like.device))
    return _total_with_graph(problem.a, of_x).minimum(_total_with_graph(problem.b, of_y))


class _LastCall(NamedTuple):
    """What `rejected` is made from when it is read, so that a call that ignores it pays nothing."""

    share: Tensor | float
    per_problem: bool
    dtype: torch.dtype
    device: torch.device


class RobustWassersteinLoss(AutoLamModule):
    """The robust Wasserstein distance between two point clouds, as a loss.

        loss(x, y) = min over plans P of  sum_ij P[i, j] * min(d(x[i], y[j]) ** p, 2 * lam)

    Mass that would move further than the cap is rejected, and has no gradient. So outliers do not
    affect a model, but neither do data that the model is still far from. A floor on the moved
    `mass` cures that, and `"auto"` sets both the cap and the floor.

    Use this loss to compare, align or move the clouds themselves. To train a generator on
    minibatches, use `MinibatchRobustLoss`: the distance between two batches is least for a model
    that is too narrow, the more so the more dimensions there are. Accumulating gradients does not
    help, because it does not make a larger batch.

    Args:
        lam: Half the cap: a number, a tensor or a Parameter, which can be set between steps. With
            `"auto"` the first call with gradients chooses it as `select_lambda` does, from the side
            that needs no gradient. It is then logged, and kept in a buffer. An earlier call without
            gradients makes a provisional choice. In a process group, all ranks must make the first
            call outside `no_grad`. Default: None, which needs `mass` or `rho`.
        momentum: With `"auto"`, each training call moves `lam` by this share of the way to its own
            batch's choice, so that it follows learnt features. Default: None, which keeps `lam`,
            and warns if the scale of the data changes.
        mass: With `lam`, at least this share of the mass moves, even beyond the cap. Without `lam`,
            exactly this share moves. Default: 0.5 for `"auto"` without `rho`, and otherwise None.
        unbalanced: Allow weights of any totals. Each unit of unmoved mass, on either side, then
            costs `lam`, and `mass` is in the units of the weights. Default: False.
        rho: Tie the marginals to the weights only by the penalty `rho * KL(marginal | weights)`: a
            number or a tensor () or (B,), or a pair of those for x and y, where `inf` fixes that
            side. It selects Sinkhorn, and the weights may have any totals. Default: None.
        cost: `"euclidean"`, `"manhattan"`, `"cosine"`, or a callable from points (N, D) and (M, D)
            to distances (N, M). Default: `"euclidean"`.
        p: The power of the distance. Default: 1.
        flatten: Read inputs (N, ...) as N samples, as for images. Default: False.
        reduction: `"mean"`, `"sum"` or `"none"`, over the problems of a batch. Default: `"mean"`.
        solver: `"exact"`, `"sinkhorn"` or `"auto"`, which solves exactly up to 8192 x 8192 pairs
            and to a small proven gap beyond. Default: `"auto"`.
        backend: `"numba"`, `"torch"`, `"keops"`, `"geomloss"`, `"triton"` or `"auto"`. Default:
            `"auto"`.
        gap: Stop the exact solver once `upper - lower` is at most this share of both the value and
            the cost of the kept mass. Default: None, which leaves it to `solver`, and is 1e-5 for
            the auction on a GPU.
        eps: Sinkhorn's temperature, in the units of the cost: a number, or a tensor that may be
            learnt. Default: 1% of the typical difference between costs.
        tol: The share of the mass that Sinkhorn's plan may misplace. Default: 5e-4.
        max_iter: The most iterations. Sinkhorn warns if it reaches them, and `solver="exact"`
            raises. With `backend="triton"` it limits the auction's steps, which also warns.
            Default: 2000 for Sinkhorn, and no limit for the exact solver.
        debias: Have Sinkhorn return the Sinkhorn divergence, which is zero between equal clouds.
            Default: False.
        validate: Check for NaN and for bad weights, which synchronises a GPU once. Without it,
            `backend="triton"` can be captured in a CUDA graph. Default: True.
        distributed: Take each cloud to be the union of those of all ranks, which share the work.
            Gradients are scaled for DDP's averaging, and weights sum to one on each rank. Default:
            False.

    Shape:
        x: (N, D), or (B, N, D) for a batch, or (N,) in 1-D. y: the same with M points.
        Output: a scalar, or (B,) with `reduction="none"`.

    Warns:
        ZeroGradientWarning: If every pair is beyond the cap.
        UserWarning: If over a third of the mass is rejected in 100 training calls in a row,
            or if the data have grown or shrunk twofold since `"auto"` chose `lam`.

    Example:
        >>> loss = RobustWassersteinLoss(lam=3)
        >>> loss([[0.0, 0.0], [90.0, 0.0]], [[0.0, 1.0], [0.0, 2.0]]).item()
        3.5
        >>> loss.rejected.item()
        0.5
    """

    # Modules that an earlier version pickled fall back on these.
    _last_call: _LastCall | None = None
    _calls_rejecting_much = 0
    rho: Any

    def __init__(
        self,
        lam: float | Tensor | str | None = None,
        *,
        momentum: float | None = None,
        mass: float | Tensor | None = None,
        unbalanced: bool = False,
        rho: Penalty | None = None,
        cost: str | CostFunction = "euclidean",
        p: float = 1,
        flatten: bool = False,
        reduction: str = "mean",
        solver: str = "auto",
        backend: str = "auto",
        gap: float | None = None,
        eps: float | Tensor | None = None,
        debias: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        validate: bool = True,
        distributed: bool = False,
    ) -> None:
        super().__init__(lam, momentum)
        self.mass, self.rho, self.unbalanced = mass, rho, unbalanced
        self._set_floor_for(lam)
        arguments.Terms(1.0 if is_auto(lam) else lam, mass, unbalanced, rho).checked()
        self.cost, self.p = check_cost(cost), _checks.positive("p", p)
        self.flatten = _checks.flag("flatten", flatten)
        self.reduction = check_reduction(reduction)
        self.solver, self.backend, self.eps, self.debias = solver, backend, eps, debias
        self.gap, self.tol, self.max_iter = gap, tol, max_iter
        self.validate, self.distributed = validate, _checks.flag("distributed", distributed)
        refuse_debias(self.checked_options(), self.mass, unbalanced)
        if rho is not None:
            of_x, of_y = arguments.check_rho(self.rho)
            for_penalties(self.checked_options(), are_alike(of_x, of_y))

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "lam" and "unbalanced" in self.__dict__:
            self._set_floor_for(value)

    def _set_floor_for(self, lam: Any) -> None:
        if is_auto(lam) and self.mass is self.rho is None and not self.unbalanced:
            self.mass = _AUTO_FLOOR

    @property
    def rejected(self) -> Tensor | None:
        """The share of the mass that the last call rejected, as a detached tensor to log.

        It is the mean over a batch, or (B,) with `reduction="none"`. With `unbalanced` it is a
        share of the lighter side. It is None before the first call.
        """
        if (last := self._last_call) is None:
            return None
        if not isinstance(last.share, Tensor):
            return torch.tensor(last.share, dtype=last.dtype, device=last.device)
        share = last.share if last.per_problem else last.share.mean()
        return send(share.to(last.dtype), last.device)

    def _watch(self, share: float) -> None:
        """Count the training calls in a row that reject much, and warn once when they are many."""
        if (count := self._calls_rejecting_much) >= _PATIENCE:
            return
        count = self.__dict__["_calls_rejecting_much"] = (count + 1) * (share > _TOO_MUCH_REJECTED)
        if count == _PATIENCE and self.lam is not None and self.rho is None:
            _checks.warn(
                f"The loss has rejected over a third of the mass in each of its last {count} "
                f"calls, and {share:.0%} in this one. Rejected data give the model no gradient, so "
                "it may never learn them. Unless that many are outliers, raise lam, or set a floor "
                "such as mass=0.8. loss.rejected gives the share after each call."
            )

    def _record(self, share: Tensor | float, value: Tensor, per_problem: bool) -> None:
        if torch.compiler.is_compiling():
            if not _compat.is_transformed():
                self._last_call = _LastCall(share, per_problem, value.dtype, value.device)
            return
        share = _compat.unwrapped(share) if isinstance(share, Tensor) else share
        self.__dict__["_last_call"] = _LastCall(share, per_problem, value.dtype, value.device)
        if not (self.validate and value.requires_grad):
            return
        if not isinstance(share, Tensor):
            self._watch(share)
        elif share.is_cpu and not _compat.is_stand_in(
            value
        ):  # Reading it needs no synchronisation.
            self._watch(sum(share.tolist()) / max(len(share), 1))

    def _from_all_ranks(
        self, name: str, points: Any, weights: Any, device: torch.device | None
    ) -> tuple[Tensor, Tensor | None]:
        points = arguments.as_tensor(name, points, device)
        everyone = _distributed.gather(points, 1 if points.ndim == 3 and not self.flatten else 0)
        if weights is None:
            return everyone, None
        weights = arguments.as_tensor(f"The weights of {name}", weights, points.device)
        as_given = self.unbalanced or self.rho is not None
        ranks = 1 if as_given else _distributed.rank_and_size()[1]
        return everyone, _distributed.gather(weights, -1) / ranks

    def _data_side(self, x: Any, y: Any, a: Any, b: Any) -> Batch:
        """The batch from which `"auto"` chooses lam.

        It is the side that needs no gradient, or y if that is true of both sides or of neither.
        """
        terms = arguments.Terms(1.0, None, self.unbalanced)
        problem = build.from_points(x, y, terms, a, b, "euclidean", 1, self.flatten)[0]
        tracing = _compat.is_stand_in(problem.like)
        of_x, of_y, *of_weights = [
            isinstance(given, Tensor) and needs_gradient(given, tracing) for given in (x, y, a, b)
        ]
        # A callable may have parameters, and vmap may be differentiated from outside.
        hidden = callable(self.cost) or _compat.is_transformed()
        trains = torch.is_grad_enabled() and any([of_x, of_y, *of_weights, hidden])
        name, points, weights = "y", problem.points[1], problem.b
        if of_y and not of_x:
            name, points, weights = "x", problem.points[0], problem.a
        weights = None if weights is None else weights.detach()
        # With unequal totals there is no value without lam, since unmoved mass costs lam.
        needs_lam = trains or self.unbalanced or (self.training and torch.is_grad_enabled())
        return Batch(name, points.detach(), weights, self.cost, self.p, False, trains, needs_lam)

    def forward(self, x: Any, y: Any, *, a: Any = None, b: Any = None) -> Tensor:
        """Compute the loss between the points `x` and `y`.

        The weights `a` (N,) and `b` (M,) may have a batch axis too. They are equal by default, and
        otherwise sum to one. A weight of zero marks padding.
        """
        reduction, options = check_reduction(self.reduction), self.checked_options()
        if self.distributed:
            device = arguments.common_device({"x": x, "y": y, "a": a, "b": b})
            x = column_order.in_order_of("x", x, "y", column_order.column_names(y))
            x, a = self._from_all_ranks("x", x, a, device)
            y, b = self._from_all_ranks("y", y, b, device)
        lam = self._lam_for(lambda: self._data_side(x, y, a, b))
        plain = (
            options is USUAL
            and a is b is self.rho is None
            and self.cost == "euclidean"
            and not self.unbalanced
        )
        if plain and (found := shortcut.euclidean_loss(x, y, lam, self.p, self.mass)):
            self._record(found[1], found[0], per_problem=False)
            return found[0]
        terms = arguments.Terms(lam, self.mass, self.unbalanced, self.rho)
        problem, batched = between_clouds(x, y, terms, a, b, self.cost, self.p, self.flatten)
        if self._is_automatic and self.unbalanced and self.mass is None:
            problem = problem.with_terms(problem.lam, _AUTO_FLOOR * _lighter_total(problem))
        result = transport(problem, batched, options)
        if (share := rejected_share(result)) is not None:
            self._record(share, result.value, per_problem=batched and reduction == "none")
        return reduced(result.value, reduction) if batched else result.value

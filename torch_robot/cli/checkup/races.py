"""Timing the two routes that each limit of a GPU chooses between, on each side of that limit."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_robot as tr
from torch_robot.cli.checkup import measuring
from torch_robot.transport import route
from torch_robot.transport.options import check_options
from torch_robot.transport.problem import Problem

_SINKHORN = {"solver": "sinkhorn", "eps": 0.02}
_NEVER = 2**62


class Loss(NamedTuple):
    """A solve and its backward pass, between clouds of `shape` (B, N, D)."""

    shape: tuple[int, int, int]
    options: dict[str, Any] = {}  # noqa: RUF012
    cost: str = "euclidean"

    def __str__(self) -> str:
        return "{}, {} x {} x {}".format(self.options.get("solver", "loss"), *self.shape)

    def inputs(self, device: torch.device) -> list[Tensor]:
        # Manhattan distances are brought to about one too.
        scale = self.shape[2] ** -0.5 if self.cost == "manhattan" else 1
        return [(scale * measuring.points(self.shape, seed)).to(device) for seed in range(2)]

    def chosen(self, x: Tensor, y: Tensor) -> route.Route:
        (batch, n, _), norm = self.shape, 1 if self.cost == "manhattan" else 2
        problem = Problem((batch, n, n), 1.0, x=x, y=y, norm=norm)
        return route.choose(problem, check_options(self.options), route.LIMITS)

    def run(self, x: Tensor, y: Tensor) -> Tensor:
        def value(x: Tensor) -> Tensor:
            return tr.solve(x, y, 1, cost=self.cost, **self.options).value

        return measuring.with_gradient(value, x)[0]


class Match(NamedTuple):
    """`match` on costs of `shape` (B, N, M)."""

    shape: tuple[int, int, int]

    def __str__(self) -> str:
        return "match, {} x {} x {}".format(*self.shape)

    def inputs(self, device: torch.device) -> list[Tensor]:
        batch, n, m = self.shape
        x, y = measuring.points((batch, n + m, 2), 0).split([n, m], 1)
        return [torch.cdist(x, y).to(device)]

    def chosen(self, costs: Tensor) -> route.Route:
        return route.for_match(costs, "auto", True, route.LIMITS)

    def run(self, costs: Tensor) -> Tensor:
        return costs.gather(2, tr.match(costs)[..., None]).sum()


Case = Loss | Match


def _cases() -> dict[str, Callable[[int], list[Case]]]:
    """For each limit, the problems in which the quantity that it bounds has a given size."""
    limits, root = route.LIMITS, math.isqrt
    many, large = 2 * limits.device_batch, limits.device_side // 4
    detector, streamed = (large // 32 + 1, large), root(2 * limits.streamed_from)
    return {
        "device_batch": lambda b: [Loss((b, large, 3)), Match((b, *detector))],
        "device_points": lambda k: [Loss((many, k // many, dim)) for dim in (3, 64)],
        "device_pairs": lambda k: [Loss((k // large**2, large, 64))],
        "device_side": lambda n: [Loss((limits.device_batch, n, 3))],
        "matrix_free_dimension": lambda dim: [Loss((many, large // 2, dim))],
        "device_paths_side": lambda n: [Match((many, n, n)), Match((many, n, 4 * n))],
        "fetched_pairs": lambda k: [Loss((1, root(k), 64))],
        "exact_pairs_off_cpu": lambda k: [Loss((1, root(k), 64), {"eps": 0.02})],
        "device_looped_side": lambda n: [Loss((b, n, 32), _SINKHORN) for b in (1, 8)],
        "streamed_from": lambda k: [Loss((1, root(k), 3), _SINKHORN)],
        "streamed_dimension": lambda dim: [Loss((1, streamed, dim), _SINKHORN, "manhattan")],
        "stored_bytes_if_cheap": lambda size: [Loss((1, root(size // 4), 64), _SINKHORN)],
    }


LIMITS = tuple(_cases())


class Runner(NamedTuple):
    name: str
    seconds: float


class Race(NamedTuple):
    """One problem by two routes. If it could not be run, it has no runners."""

    limit: str
    problem: str
    verdict: measuring.Verdict  # It says whether the two values agree.
    auto: Runner | None = None  # The route that the limit chooses.
    other: Runner | None = None  # The route on the other side of the limit.


def _name(chosen: route.Route) -> str:
    stored = ", stored" if chosen.stored_share and chosen.solver == "exact" else ""
    backend = "one loop" if chosen.in_one_loop else chosen.backend
    return f"{chosen.method.value} ({backend}{stored})"


def _race(limit: str, case: Case, device: torch.device) -> Race:
    inputs = case.inputs(device)
    usual, runners, values, solvers = _name(case.chosen(*inputs)), [], [], set()
    for forced in (0, _NEVER):
        with route.overridden(**{limit: forced}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This problem was solved exactly|Inputs of shape")
            chosen, call = case.chosen(*inputs), functools.partial(case.run, *inputs)
            values.append(call())
            runners.append(Runner(_name(chosen), measuring.median_seconds(call, device)))
            solvers.add(chosen.solver)
    error = measuring.relative_error(values[:1], values[1:])
    # An entropic value is not meant to equal an exact one.
    verdict = measuring.verdict_on(error) if len(solvers) == 1 else measuring.Verdict("-")
    return Race(limit, str(case), verdict, *sorted(runners, key=lambda each: each.name != usual))


def races(device: torch.device, limits: Iterable[str] = LIMITS) -> Iterator[Race]:
    """Yield a race at half and at twice each of the `limits`, which name fields of `Limits`."""
    for limit in limits:
        bound, cases = getattr(route.LIMITS, limit), _cases()[limit]
        for case in [*cases(bound // 2), *cases(2 * bound)]:
            try:
                yield _race(limit, case, device)
            except Exception as error:  # Whatever it is, the other races are still of use.
                yield Race(limit, str(case), measuring.failure(error))

"""Filling the compile cache, by solving a small problem along every route on the CPU."""

import logging
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

import torch_robot as tr
from torch_robot.kernels.cpu.support import cache
from torch_robot.transport import route

_LISTED = {"near_from": 0, "near_from_without_tree": 0, "near_from_sinkhorn": 0, "near_share": 9}
_SHORTLIST = {"matrix_pairs": 0, "listed_pairs": 0, "mass_pairs": 0, "bounded_from": 0}


def _clouds(dtype: torch.dtype, *shape: int) -> tuple[Tensor, Tensor]:
    """Two clouds with a few main directions, of which the second is shifted."""
    generator = torch.Generator().manual_seed(0)
    x, y = torch.randn(2, *shape, generator=generator, dtype=dtype) / torch.arange(1, shape[-1] + 1)
    return x.requires_grad_(), y + 1


def _solve(x: Tensor, y: Tensor, limits: dict[str, Any] | None = None, **options: Any) -> None:
    with route.overridden(**limits or {}):
        result = tr.solve(x, y, **options if "mass" in options else {"lam": 2} | options)
        result.value.sum().backward()
        result.plan()


def _costs(dtype: torch.dtype) -> None:
    for shape in ((64, 2), (64, 20), (16, 16, 64), (64, 64)):
        for cost in ("euclidean", "manhattan"):
            _solve(*_clouds(dtype, *shape), cost=cost)
    x, y = _clouds(dtype, 64, 2)
    tr.RobustWassersteinLoss("auto")(x, y).backward()


def _on_a_matrix(dtype: torch.dtype) -> None:
    x, y = _clouds(dtype, 800, 10)
    for terms in ({}, {"mass": 0.5}):
        for limits in ({}, {"paths_side": 0}, _LISTED):
            _solve(x, y, limits, **terms)
            _solve(x, y[:300], limits, **terms)
        _solve(x[:30], y[:30], {}, **terms)
    _solve(x, y[:500] + 9, lam=math.inf)  # All rows want the same few columns.
    _solve(x.detach().round()[:, :2].requires_grad_(), y.round()[:, :2])
    _solve(*_clouds(dtype, 2, 8, 2), a=(torch.arange(8) < 4).to(dtype) / 4)
    tr.match(torch.cdist(x[:20], y[:30]).detach())


def _on_a_line(dtype: torch.dtype) -> None:
    for p in (1, 2):
        _solve(*_clouds(dtype, 2100, 1), lam=0.1, p=p)


def _large(dtype: torch.dtype) -> None:
    for dimension in (2, 10, 100):
        x, y = _clouds(dtype, 1500, dimension)
        _solve(x, y, _SHORTLIST, lam=math.inf, gap=0)
    _solve(*_clouds(dtype, 4000, 2), _SHORTLIST, gap=0)


def _entropic(dtype: torch.dtype) -> None:
    stepwise = {"looped_pairs": 0}
    routes: list[dict[str, Any]] = [{}, stepwise, stepwise | {"stored_bytes": 0}, _LISTED]
    for dimension in (2, 20):
        x, y = _clouds(dtype, 64, dimension)
        for limits in routes:
            for terms in ({}, {"rho": 1.0}, {"debias": True}, {"cost": "manhattan"}):
                _solve(x, y, limits, solver="sinkhorn", eps=0.2, **terms)
            _solve(x, y, limits, solver="sinkhorn")
    costs = torch.cdist(x, y).detach().requires_grad_()
    tr.nn.RobustMatching(2, eps=0.2)(costs).square().sum().backward()


_STAGES: dict[str, Callable[[torch.dtype], None]] = {
    "costs and small problems": _costs,
    "exact solves of a matrix": _on_a_matrix,
    "exact solves in 1-D": _on_a_line,
    "large exact solves": _large,
    "Sinkhorn": _entropic,
}


def run(dtypes: Sequence[torch.dtype]) -> Iterator[str]:
    """Compile the kernels for points of these types, and yield a line after each stage."""
    cache.require_writable()
    log = logging.getLogger(cache.__name__)
    # The user has asked to compile, so no pause is announced.
    was_disabled, log.disabled = log.disabled, True
    try:
        for dtype in dtypes:
            for name, stage in _STAGES.items():
                start = time.perf_counter()
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    stage(dtype)
                type_name = str(dtype).removeprefix("torch.")
                yield f"{type_name}, {name}: {time.perf_counter() - start:.0f} s"
    finally:
        log.disabled = was_disabled
    yield f"The compiled solvers are in {cache.folder()}"

"""What each fast path and threshold on the CPU gains, by switching it off on real families."""

import argparse
import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import families
import torch
import workload_data
from common import once, race, threads, with_backward
from problems import LARGE, Case, fashion, gaussians, line, normal, photographs, seeded, surface
from tables import Report, ms

import torch_robot as tr
from torch_robot.transport import route

NEVER = 2**62
WORTH = 1.3  # A path stays if it gains this much on some family.
# These limits set the accuracy or guard the memory, and the last group is for a GPU, where
# `torch-robot check` races them. Every other limit must have a switch below.
NOT_FOR_SPEED = """exact_pairs exact_side exact_near_pairs gap gap_without_tree gap_side
    shortlist_pairs matrix_pairs listed_pairs always_stored_bytes shared_bytes_per_pair
    geomloss_pairs shortlist_from_without_tree
    exact_pairs_off_cpu fetched_pairs fetched_at_once device_batch device_points device_pairs
    device_side matrix_free_dimension auction_gap device_paths_side device_looped_side
    device_looped_work allows_no_waits compiled streamed_from streamed_dimension
    bounded_from_on_device"""


class Switch(NamedTuple):
    """`off` has new values for limits, and for constants under their module in `transport`."""

    name: str
    off: dict[str, Any]
    cases: dict[str, Callable[[], Callable[[], torch.Tensor]]]


def solving(make, *arguments, **options):
    """For a `Switch`: the case `make(*arguments)` as a forward and backward pass."""

    def prepare():
        case = make(*arguments)
        loss = functools.partial(_value, case, options) if options else case.loss()
        return lambda: with_backward(loss, case.x)()[0]

    return prepare


def _value(case, options, x):
    if "mass" in options:
        case = case._replace(lam=None)
    return case.solve(x, **options).value.sum()


def images(n, lam=5, m=None):
    return Case(*fashion(n, m or n), lam)


def figure(n, m=None, lam=3):
    return Case(*gaussians(n, m or n), lam)


def batch_of(make, count, n):
    """`count` problems of n points, cut from one large case."""
    case = make(count * n)
    order = torch.randperm(count * n, generator=seeded(0))
    x, y = (side[order].view(count, n, -1) for side in (case.x, case.y))
    return case._replace(x=x, y=y)


def untrained(n, dim):
    """An untrained generator's samples, which lie close together beside the data."""
    case = normal(n, math.inf, dim=dim)
    return case._replace(x=case.x / 100 + 1)


def decoded(n):
    """A surface in 3-D, as a linear layer would lay it out in 384-D."""
    case, axes = surface(n), torch.linalg.qr(torch.randn(384, 3, generator=seeded(0))).Q.T
    return case._replace(x=case.x @ axes, y=case.y @ axes)


def histograms(count, n):
    case, weights = photographs(n), torch.rand(2, count, n, generator=seeded(0))
    return case._replace(a=weights[0].softmax(1), b=weights[1].softmax(1))


def histograms_on_a_matrix():
    masses, costs = map(torch.from_numpy, workload_data.histograms(101, 28))
    options = {"a": masses[0], "b": masses[1:], "solver": "sinkhorn", "eps": 0.02}
    return lambda: tr.solve_cost(costs, math.inf, **options).value.mean()


def by_callable(n):
    return images(n)._replace(cost=torch.cdist)


def heavy_tails(n):
    x, y = torch.empty(2, n, 2).cauchy_(generator=seeded(0))
    return Case(x, y[:-50], math.inf, p=2)


_SINKHORN = {"solver": "sinkhorn", "eps": 0.05}
_WEIGHTED = LARGE["unequal weighted clouds, λ=1"]
_DENSE = "exact.matrix.dense."
SWITCHES = [
    Switch("The shortcut of the loss", {"shortcut_side": 0}, {"Figure 1, 32": solving(figure, 32)}),
    Switch(
        "Shortest paths before the auction",
        {"paths_side": 0},
        {
            "Fashion-MNIST, 64 of 64": solving(batch_of, images, 64, 64),
            "normal in 16-D, 128": solving(normal, 128, 3, 1, 16),
        },
    ),
    Switch(
        "The auction before shortest paths",
        {"paths_side": NEVER},
        {
            "Fashion-MNIST, 2048": solving(images, 2048),
            "normal in 12-D, 2048": solving(normal, 2048, 2, 1, 12),
        },
    ),
    Switch(
        "Guessed potentials for shortest paths",
        {f"{_DENSE}_GUESS_SIDE_CAPPED": 0, f"{_DENSE}_GUESS_SIDE_METRIC": 0},
        {"Figure 1, 64 of 128": solving(batch_of, figure, 64, 128)},
    ),
    Switch(
        "The test for a collapsed cloud",
        {"cost.samples.have_collapsed": lambda *_: False},
        {"an untrained generator in 16-D, 2000": solving(untrained, 2000, 16)},
    ),
    Switch(
        "The short trial of paths",
        {f"{_DENSE}_TRIAL": 1e9},
        {"Figure 1, 2048": solving(figure, 2048), "normal, 2000": solving(normal, 2000, 1)},
    ),
    Switch(
        "Guessed potentials for the simplex",
        {f"{_DENSE}column_generation.guess_potentials": lambda *_: None},
        {"Figure 1, 1000 x 700": solving(figure, 1000, 700)},
    ),
    Switch(
        "The rising cap for a mass",
        {"mass_paths_side": 0},
        {"a surface, 64 of 64": solving(batch_of, surface, 64, 64, mass=0.5)},
    ),
    Switch(
        "A mass on the matrix",
        {"mass_pairs": 0},
        {"Fashion-MNIST, 512": solving(images, 512, mass=0.8)},
    ),
    Switch(
        "The same in 1-D",
        {"mass_pairs_on_line": 0},
        {"Figure 1's axis, 128": solving(line, 128, 1, mass=0.7)},
    ),
    Switch(
        "Merging equal points",
        {"merged_from": NEVER},
        {"pixels, 2000 x 1500": solving(families.pixels, 2000, 1500, 4)},
    ),
    Switch(
        "Clouds of low rank",
        {"low_rank_from": NEVER},
        {"a surface in 384-D, 4000": solving(decoded, 4000)},
    ),
    Switch(
        "Handing a stalled solve over",
        {
            "budget_from": NEVER,
            "work_per_pair": NEVER,
            "work_per_point": NEVER,
            "few_dimensions": 0,
        },
        {
            "Figure 1, 3000 x 2500": solving(figure, 3000, 2500),
            "an untrained generator, 3000": solving(untrained, 3000, 2),
            "Cauchy points, 2500": solving(heavy_tails, 2500),
        },
    ),
    Switch(
        "The shortlist for a gap",
        {"shortlist_from": NEVER},
        {"Figure 1, 3000": solving(figure, 3000, gap=1e-4)},
    ),
    Switch(
        "The shortlist without a gap",
        {"exact_shortlist_from": NEVER},
        {
            "photographs, 6400": solving(photographs, 6400),
            "weighted clouds, 5000": solving(_WEIGHTED, 5000),
            "Figure 1, 4000": solving(figure, 4000),
            "a surface, 4000": solving(surface, 4000),
        },
    ),
    Switch(
        "The shortlist for thin problems",
        {"thin_side": NEVER, "thin_ratio": NEVER},
        {"Figure 1, 20,000 x 50": solving(figure, 20_000, 50)},
    ),
    Switch(
        "Coarser levels",
        {"coarsest_side": NEVER},
        {"photographs, 8200": solving(photographs, 8200)},
    ),
    Switch(
        "Bounds from principal axes",
        {"bounded_from": NEVER},
        {"Fashion-MNIST, 12,000": solving(images, 12_000)},
    ),
    Switch(
        "Keeping tiles between rounds",
        {"exact.multiscale.host_search._KEPT_BYTES": 0},
        {"normal in 128-D, 8200": solving(normal, 8200, 8, 1, 128)},
    ),
    Switch(
        "Listing the pairs under the cap",
        {"near_from": NEVER, "near_share": 0},
        {"Figure 1, λ=0.05, 4000": solving(figure, 4000, 4000, 0.05)},
    ),
    Switch(
        "The same without a tree",
        {"near_from_without_tree": NEVER},
        {
            "Fashion-MNIST, λ=2, 4100": solving(images, 4100, 2),
            "normal in 16-D, 8000": solving(normal, 8000, 1.2, 1, 16),
        },
    ),
    Switch(
        "The same for Sinkhorn",
        {"near_from_sinkhorn": NEVER},
        {"Figure 1, λ=0.05, 4000": solving(figure, 4000, 4000, 0.05, solver="sinkhorn", eps=0.01)},
    ),
    Switch(
        "Sinkhorn's compiled loop",
        {"looped_pairs": 0},
        {"Figure 1, 256": solving(figure, 256, **_SINKHORN)},
    ),
    Switch(
        "Storing Sinkhorn's costs",
        {"stored_bytes": 0, "stored_bytes_if_cheap": 0},
        {"Fashion-MNIST, 2100": solving(images, 2100, solver="sinkhorn", eps=0.3)},
    ),
    Switch(
        "Storing a part of them",
        {"least_stored_share": 1},
        {
            "Fashion-MNIST, 2100, room for 70%": lambda: _with_room(
                0.7, solving(images, 2100, solver="sinkhorn", eps=0.3)()
            )
        },
    ),
    Switch(
        "One kernel for a batch",
        {"shared_from": NEVER},
        {"histograms, 128 of 784": solving(histograms, 128, 784, solver="sinkhorn", eps=0.01)},
    ),
    Switch(
        "The same in the place of the compiled loop",
        {"shared_before_loop_bytes": NEVER},
        {"histograms, 100 of 784, from a matrix": histograms_on_a_matrix},
    ),
    Switch(
        "Sinkhorn's coarse start",
        {"coarse_start_from": NEVER},
        {"photographs, 6400": solving(photographs, 6400, solver="sinkhorn")},
    ),
    Switch(
        "A callable's whole matrix",
        {"callable_pairs": 0},
        {"Fashion-MNIST, 256": solving(by_callable, 256)},
    ),
    Switch(
        "Subtracting a few points",
        {"cost.numba_matrix._FEW_PAIRS": 0},
        {
            "normal in 32-D, 16": solving(normal, 16, 3, 1, 32),
            "normal in 16-D, 8": solving(normal, 8, 3, 1, 16),
        },
    ),
    Switch(
        "Tiny problems in many dimensions",
        {"cost.numba_matrix._TINY_PAIRS": 0},
        {"Fashion-MNIST, 500 of 8": solving(batch_of, images, 500, 8)},
    ),
    Switch(
        "Sorting with packed indices",
        {"exact.sorting._PACKED_FROM": NEVER},
        {"Figure 1's axis, 100,000": solving(line, 100_000, math.inf)},
    ),
]


def _with_room(share, call, n=2100):
    def cramped():
        with route.overridden(stored_bytes=int(share * 4 * n * n)):
            return call()

    return cramped


def timed(call, changes):
    """The time of `call` and its value, with `changes` made."""
    limits = {name: value for name, value in changes.items() if "." not in name}
    with route.overridden(**limits), contextlib.ExitStack() as patches:
        for name in changes.keys() - limits.keys():
            patches.enter_context(mock.patch(f"torch_robot.transport.{name}", changes[name]))
        value = call().item()  # This call may compile.
        if (first := once(call)) > 0.2:
            return first, value
        return race({"call": call}, 0.2)["call"], value


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--only", default="", help="a part of the names of the paths to try")
    report = Report("fast-paths", arguments)
    columns = "Path", "Family", "With it (ms)", "Without (ms)", "Gain"
    with report.table("ablation", *columns, timed=True) as row, threads(1):
        for name, off, cases in SWITCHES:
            for family, prepare in cases.items() if report.args.only in name else ():
                call = prepare()
                (on, value), (without, other) = (timed(call, changes) for changes in ({}, off))
                assert math.isclose(value, other, rel_tol=2e-3), (name, value, other)
                gain = f"{without / on:.1f}"
                row(
                    name, family, ms(on), ms(without), gain if without > WORTH * on else f"*{gain}*"
                )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # About the odd shapes and caps of the cases.
    main()

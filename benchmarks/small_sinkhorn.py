"""Sinkhorn at the sizes of minibatches, beside POT, GeomLoss and a hand-written loop.

Every solver has one thread, and runs at the cheapest of its settings that is accurate enough.
"""

import functools
import math
import runpy
import statistics
import time
import warnings
from pathlib import Path

import ot
import torch
from common import race, threads, with_backward
from geomloss import SamplesLoss
from isolated import isolated, peak_mib, resident_mib
from problems import seeded
from tables import ms, run_parts

import torch_robot as tr

SIZES = [(64, 64), (128, 128), (256, 256), (512, 512), (256, 3000)]
PLAN_ACCURACY, GRADIENT_ACCURACY = 1e-3, 1e-2
TOLERANCES = [2.0**-k for k in range(4, 18)]
STEPS = sorted({round(1.15**k) for k in range(60)})
SCALINGS = [0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99]


def clouds(n, m, batch=(), dim=32):
    """The squared distances are about one."""
    x, y = torch.randn(*batch, n + m, dim, generator=seeded(0)).split([n, m], -2)
    return x / math.sqrt(2 * dim), (y + 0.3) / math.sqrt(2 * dim)


def cheapest(solve, settings, is_accurate):
    """`solve` at the first setting that is accurate, or None if none is."""
    for setting in settings:
        if is_accurate(solve(setting)):
            return functools.partial(solve, setting)
    return None


def raced(ladders, is_accurate):
    """The time of each solver, which is None if it never gets there."""
    calls = {name: cheapest(*ladder, is_accurate) for name, ladder in ladders.items()}
    times = race({name: call for name, call in calls.items() if call}, 0.5)
    return {name: times.get(name) for name in ladders}


def near_plan(truth):
    """Each problem's plan must be within the accuracy, in the L1 norm."""
    return lambda plan: (torch.as_tensor(plan) - truth).abs().sum((-2, -1)).max() <= PLAN_ACCURACY


def near_gradient(truth):
    return lambda found: (found[1] - truth).norm() <= GRADIENT_ACCURACY * truth.norm()


def plan_by_pot(solver, costs, as_arrays):
    """POT has no batches of Sinkhorn on the kernel, so it loops over them."""
    a, b = (costs.new_full((size,), 1 / size) for size in costs.shape[-2:])
    a, b, matrices = (t.numpy() if as_arrays else t for t in (a, b, costs))

    def solve(steps):
        if costs.ndim == 2:
            return solver(a, b, matrices, numItermax=steps)
        return torch.stack([torch.as_tensor(solver(a, b, c, numItermax=steps)) for c in matrices])

    return solve, STEPS


def plans(report):
    cases = [((), *size, dtype) for dtype in (torch.float32, torch.float64) for size in SIZES]
    cases += [((64,), n, n, torch.float32) for n in (64, 128)]
    columns = "Problem", "eps", "Ours (ms)", "POT, tensors", "POT, arrays", "POT, batched"
    with report.table("small plans", *columns, "Speed-up", timed=True) as row:
        speed_ups = {}
        for batch, n, m, dtype in cases:
            costs = torch.cdist(*clouds(n, m, batch)).square().to(dtype)
            group = "64 problems" if batch else str(dtype).removeprefix("torch.")
            for eps in (0.1, 0.02):
                options = {"lam": math.inf, "solver": "sinkhorn", "eps": eps}
                ours = functools.partial(tr.solve_cost, **options)
                pot = functools.partial(ot.sinkhorn, reg=eps, stopThr=0, warn=False)
                ladders = {
                    "ours": (lambda tol, f=ours, c=costs: f(c, tol=tol).plan(), TOLERANCES),
                    "tensors": plan_by_pot(pot, costs, as_arrays=False),
                    "arrays": plan_by_pot(pot, costs, as_arrays=True),
                }
                if batch:
                    whole = functools.partial(ot.solve_batch, costs, eps, tol=0, grad="detach")
                    ladders["batched"] = (
                        lambda k, f=whole: f(max_iter=k, method="sinkhorn").plan,
                        STEPS,
                    )
                times = raced(ladders, near_plan(ours(costs.double(), tol=1e-9).plan()))
                ours, *peers = times.values()
                speed_ups.setdefault(group, []).append(min(filter(None, peers)) / ours)
                cells = [ms(times.get(name)) for name in ("ours", "tensors", "arrays", "batched")]
                row(f"{n} x {m}, {group}", eps, *cells, f"{speed_ups[group][-1]:.1f}")
        for group, found in speed_ups.items():
            mean = statistics.geometric_mean(found)
            row(f"**Geometric mean, {group}**", *[""] * 5, f"**{mean:.1f}**")


def our_gradient(x, y, **options):
    def solve(tol):
        return with_backward(lambda x: tr.solve(x, y, p=2, tol=tol, **options).value, x)()

    return solve, TOLERANCES


def geomloss_gradient(x, y, eps, rho=None, debias=False):
    """Its cost is half of ours. With a reach, its gradient lacks a constant factor."""
    reach, factor = (math.sqrt(rho / 2), (rho + eps) / (rho + eps / 2)) if rho else (None, 1)

    def solve(scaling):
        blur = math.sqrt(eps / 2)
        loss = SamplesLoss(blur=blur, reach=reach, scaling=scaling, debias=debias)
        return with_backward(lambda x: 2 * factor * loss(x, y), x)()

    return solve, SCALINGS


def divergence(report):
    columns = (
        "Points",
        "D",
        "eps",
        "Ours (ms)",
        "GeomLoss",
        "Speed-up",
        "GeomLoss by default",
        "Its error",
    )
    with report.table("small divergence", *columns, timed=True) as row:
        for n in (64, 128, 256, 512):
            for dim, eps in ((2, 0.02), (32, 0.1), (32, 0.02)):
                x, y = clouds(n, n, dim=dim)
                options = {"lam": math.inf, "solver": "sinkhorn", "eps": eps, "debias": True}
                truth = our_gradient(x.double(), y.double(), **options)[0](1e-9)[1]
                ladders = {
                    "ours": our_gradient(x, y, **options),
                    "GeomLoss": geomloss_gradient(x, y, eps, debias=True),
                }
                ours, theirs = raced(ladders, near_gradient(truth)).values()
                usual = functools.partial(ladders["GeomLoss"][0], SCALINGS[0])
                error = (usual()[1] - truth).norm() / truth.norm()
                cells = ms(ours), ms(theirs), f"{theirs / ours:.1f}" if theirs else "-"
                row(n, dim, eps, *cells, ms(race({"usual": usual}, 0.3)["usual"]), f"{error:.0%}")


def pot_gradient(x, y, eps, rho, method):
    a, b = (points.new_full((len(points),), 1 / len(points)) for points in (x, y))
    solver = functools.partial(ot.sinkhorn_unbalanced, reg=eps, reg_m=rho, method=method, stopThr=0)

    def loss(x, steps):
        costs = ot.dist(x, y)
        return (solver(a, b, costs.detach(), numItermax=steps) * costs).sum()

    return lambda steps: with_backward(lambda x: loss(x, steps), x)(), STEPS


def penalties(report):
    columns = "Points", "eps", "rho", "Ours (ms)", "POT", "POT, invariant", "GeomLoss", "Speed-up"
    with report.table("penalties", *columns, timed=True) as row:
        for n in (128, 5000):
            for eps, rho in ((0.1, 1), (0.02, 1)):
                x, y = clouds(n, n)
                truth = our_gradient(x.double(), y.double(), eps=eps, rho=rho)[0](1e-6)[1]
                ladders = {
                    "ours": our_gradient(x, y, eps=eps, rho=rho),
                    "POT": pot_gradient(x, y, eps, rho, "sinkhorn"),
                    "invariant": pot_gradient(x, y, eps, rho, "sinkhorn_translation_invariant"),
                    "GeomLoss": geomloss_gradient(x, y, eps, rho),
                }
                if n > 1000:  # Its slower settings take minutes.
                    ladders["GeomLoss"] = ladders["GeomLoss"][0], SCALINGS[:1]
                ours, *peers = raced(ladders, near_gradient(truth)).values()
                speed_up = min(filter(None, peers)) / ours
                row(n, eps, rho, *map(ms, (ours, *peers)), f"{speed_up:.1f}")


def _solved_alone(n):
    """Seconds, whether it converged, and the process's MiB before the solve and at its peak."""
    x, y = torch.randn(2, n, 3, generator=seeded(0))
    before, start = resident_mib(), time.perf_counter()
    t = tr.solve(x.requires_grad_(), y + 0.5, p=2, eps=0.1, rho=1.0)
    t.value.backward()
    return time.perf_counter() - start, t.converged, before, peak_mib()


def many_points(report, n=60_000):
    seconds, converged, before, peak = isolated(_solved_alone, n, warm_up=(5000,))
    assert converged
    columns = "Points in 3-D", "Time (s)", "The process before (MiB)", "At its peak"
    with report.table("many points", *columns, timed=True) as row:
        row(f"{n:,}", f"{seconds:.0f}", f"{before:.0f}", f"{peak:.0f}")


def three_iterations(report):
    """The equal assignment of SwAV: 256 samples to 3000 prototypes, with a fixed amount of work."""
    samples, prototypes = (torch.nn.functional.normalize(t) for t in clouds(256, 3000, dim=128))
    scores = samples @ prototypes.T

    def by_hand():
        plan = (scores / 0.05).exp_()
        for _ in range(3):
            plan /= 3000 * plan.sum(0, keepdim=True)
            plan /= 256 * plan.sum(1, keepdim=True)
        return plan

    def ours():
        return tr.solve_cost(-scores, math.inf, solver="sinkhorn", eps=0.05, max_iter=3).plan()

    calls = {"ours": ours, "A loop in torch": by_hand}
    columns = "256 x 3000, three iterations", "Time (ms)", "Misplaced mass"
    with report.table("three iterations", *columns, timed=True) as row:
        for name, seconds in race(calls).items():
            row(name, ms(seconds), f"{(calls[name]().sum(0) - 1 / 3000).abs().sum():.0e}")


def adaptation(report):
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "domain_adaptation.py"))
    data, even = example["digits"](), torch.full((128,), 1 / 128)

    def by_pot(costs):
        plan = ot.sinkhorn_unbalanced(even, even, costs.detach(), 0.1, 0.5, reg_type="kl")
        return (plan * costs).sum()

    ways = {"None": None, **example["TRANSPORTS"], "POT, reg_m=0.5": by_pot}
    with report.table("adaptation", "Transport", "Accuracy", "Mean") as row:
        for name, transport in ways.items():
            found = [example["accuracy_after_training"](data, transport, seed) for seed in range(3)]
            row(name, ", ".join(f"{each:.1%}" for each in found), f"{statistics.mean(found):.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threads(1):
        run_parts(
            "sinkhorn",
            __doc__,
            plans,
            divergence,
            penalties,
            many_points,
            three_iterations,
            adaptation,
        )

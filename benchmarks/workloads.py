"""Calls as applications make them, each beside the strongest peer, on one thread each."""

import functools
import itertools
import math

import lap
import numpy as np
import ot
import torch
import workload_data as data
from common import race, threads, with_backward
from problems import Case, normal, seeded
from scipy.optimize import linear_sum_assignment
from tables import ms, run_parts

import torch_robot as tr
from torch_robot.transport import route

LIMIT = 0.8  # A tracker's usual limit on one less the overlap.
NEVER = 2**62


def us(seconds):
    return f"{1e6 * seconds:,.{1 if seconds < 1e-4 else 0}f}"


def repeated(call, count):
    """For calls so short that the timer would add to them."""

    def calls():
        for _ in range(count):
            call()

    return calls


def tracking(report):
    columns = "Size", "From NumPy (µs)", "From torch (µs)", "lapjv (µs)", "Least speed-up"
    with report.table("tracking", *columns, timed=True) as row:
        for n, m in ((6, 5), (12, 10), (25, 22), (50, 45), (100, 90), (200, 200)):
            array = data.tracking(n, m)
            tensor = torch.from_numpy(array)
            peer = functools.partial(lap.lapjv, array, extend_cost=True, cost_limit=LIMIT)
            ours = [functools.partial(tr.match, costs, LIMIT) for costs in (array, tensor)]
            for call in ours:
                np.testing.assert_array_equal(call(), peer()[1])
            times = race({k: repeated(call, 20) for k, call in enumerate([*ours, peer])})
            speed_up = times[2] / max(times[0], times[1])
            row(f"{n} x {m}", *(us(time / 20) for time in times.values()), f"{speed_up:.1f}")


def detection(report):
    def by_scipy(costs, counts):
        each = zip(costs.numpy(), counts, strict=True)
        return [linear_sum_assignment(own[:, :count]) for own, count in each]

    columns = "Images x queries x most objects", "Ours (µs)", "SciPy loop (µs)", "Speed-up"
    with report.table("detection", *columns, timed=True) as row:
        for batch, queries in ((2, 100), (16, 100), (64, 100), (2, 900), (16, 300), (16, 900)):
            costs, counts = data.detections(batch, queries)
            ours = functools.partial(tr.match, costs)
            peer = functools.partial(by_scipy, costs, counts)
            for found, (rows, objects) in zip(ours(), peer(), strict=True):
                assert found[rows].tolist() == objects.tolist()
            first, second = race({"ours": repeated(ours, 5), "peer": repeated(peer, 5)}).values()
            shape = " x ".join(map(str, costs.shape))
            row(shape, us(first / 5), us(second / 5), f"{second / first:.1f}")


def _bags():
    (x, a), (y, b) = (data.bags(1000, 5, 25, seed=seed) for seed in range(2))
    # The peer gets each bag without its padding, and in the type that it solves in.
    ragged = [
        [(own[mass > 0], mass[mass > 0].double().numpy()) for own, mass in zip(*side, strict=True)]
        for side in ((x, a), (y, b))
    ]

    def by_pot():
        pairs = zip(*ragged, strict=True)
        return [
            ot.emd2(p, q, torch.cdist(u, v).double().numpy(), check_marginals=False)
            for (u, p), (v, q) in pairs
        ]

    return lambda: tr.solve(x, y, math.inf, a=a, b=b).value, by_pot


def _histograms():
    both, costs = data.histograms(2000, 8)
    a, b = both[:1000], both[1000:]

    def by_pot():
        return [ot.emd2(p, q, costs, check_marginals=False) for p, q in zip(a, b, strict=True)]

    return lambda: tr.solve_cost(costs, math.inf, a=a, b=b).value, by_pot


def small_problems(report):
    cases = {
        "1000 pairs of bags of 5 to 25 words, in 384-D": _bags,
        "1000 pairs of 8 x 8 histograms, with one matrix": _histograms,
    }
    with report.table("small", "Case", "Ours (ms)", "POT loop (ms)", "Speed-up", timed=True) as row:
        for name, make in cases.items():
            ours, peer = make()
            np.testing.assert_allclose(ours(), peer(), rtol=1e-5)
            first, second = race({"ours": ours, "peer": peer}, 3, 15).values()
            row(name, ms(first), ms(second), f"{second / first:.1f}")


def _iterations_needed(a, b, kernel):
    """The fewest plain iterations after which every plan meets our default tolerance."""
    u = torch.ones_like(a[:, None])
    for count in itertools.count(1):
        v = b / (kernel.T @ u)
        u = a[:, None] / (kernel @ v)
        if not (v * (kernel.T @ u) - b).abs().sum(0).max() > 5e-4:
            return count


def _entropic_row(row, name, ours, a, b, costs, eps):
    """`costs` is a call, since POT's time includes its matrix. `b` is (M,) or (M, K)."""
    b_columns = b.reshape(len(b), -1)
    iterations = _iterations_needed(a, b_columns, (costs() / -eps).exp())

    def peer(convert=torch.as_tensor):
        options = {"numItermax": iterations, "stopThr": 0, "log": True, "warn": False}
        log = ot.bregman.sinkhorn_knopp(*map(convert, (a, b, costs())), eps, **options)[1]
        return log["u"].reshape(len(a), -1), log["v"].reshape(len(b), -1)

    u, v = peer()
    dual = a @ (u / a[:, None]).log().nan_to_num(0, 0, 0)
    dual += (b_columns * (v / b_columns).log().nan_to_num(0, 0, 0)).sum(0)
    torch.testing.assert_close(ours().reshape(-1), eps * dual, rtol=2e-3, atol=0)
    on_arrays = functools.partial(peer, np.asarray)
    own, *others = race({"ours": ours, "tensors": peer, "arrays": on_arrays}, 3, 1).values()
    row(name, ms(own), ms(min(others)), iterations, f"{min(others) / own:.1f}")


def sinkhorn(report):
    columns = "Case", "Ours (ms)", "POT (ms)", "POT's iterations", "Speed-up"
    with report.table("sinkhorn", *columns, timed=True) as row:
        for count in (40, 200):
            for eps in (0.02, 0.004):
                masses, costs = map(torch.from_numpy, data.histograms(count + 1, 28))
                a, b = masses[0], masses[1:]

                def ours(a=a, b=b, costs=costs, eps=eps):
                    return tr.solve_cost(
                        costs, math.inf, a=a, b=b, solver="sinkhorn", eps=eps
                    ).value

                # POT divides by the first side's masses, so it gets the bins that have some.
                given = a[a > 0], b.T.contiguous(), lambda own=costs[a > 0]: own
                name = f"One 28 x 28 histogram against {count}, eps={eps}"
                _entropic_row(row, name, ours, *given, eps)
        for n in (8000, 8400):
            case, masses = Case(*data.cells(n), 60, p=2), torch.full((n,), 1 / n)

            def costs(case=case):
                return ot.dist(case.x, case.y).clamp_(max=2 * case.lam)

            def ours(case=case):
                return case.solve(case.x, solver="sinkhorn", eps=5).value

            _entropic_row(row, f"{n:,} cells a side in 30-D", ours, masses, masses, costs, 5)


def _within(call, **limits):
    def limited():
        with route.overridden(**limits):
            return call()

    return limited


def point_clouds(report):
    columns = "Points", "Output", "Cost", "Default (ms)", "Matrix (ms)", "Shortlist (ms)", "Ratio"
    with report.table("clouds", *columns, timed=True) as row:
        for n in (2048, 8192):
            y, phases = data.training_phases(n)
            for (phase, x), p in ((item, p) for item in phases.items() for p in (1, 2)):
                case = Case(x, y, 0.5, p=p)
                call = with_backward(lambda x, case=case: case.solve(x).value, x)
                ways = {
                    "default": call,
                    "matrix": _within(call, exact_shortlist_from=NEVER, budget_from=NEVER),
                    "shortlist": _within(call, matrix_pairs=0, listed_pairs=0),
                }
                values = [way()[0] for way in ways.values()]
                torch.testing.assert_close(values[1:], values[:1] * 2)
                times = race(ways, rounds=11 if n < 8192 else 3)
                ratio = times["default"] / min(times["matrix"], times["shortlist"])
                row(f"{n:,}", phase, f"p={p}", *map(ms, times.values()), f"{ratio:.2f}")


def _batches():
    def padded(size, count):
        lengths = torch.randint(size // 4, size + 1, (count, 1), generator=seeded(0))
        present = torch.arange(size) < lengths
        return present / present.sum(1, keepdim=True)

    def clouds(count, size):
        return torch.randn(2, count, size, 3, generator=seeded(size))

    for count, size in ((2, 2048), (16, 512), (256, 64)):
        x, y = clouds(count, size)
        yield f"{count} x {size}, distinct points", x, y, None
        yield f"{count} x {size}, 16 points repeated", x[:, torch.arange(size) % 16], y, None
        yield f"{count} x {size}, padded", x, y, padded(size, count)


def batches(report):
    def solved(x, y, a=None):
        return tr.solve(x, y, 1, a=a, b=a).value

    def looped(problems):
        return lambda: torch.stack([solved(*problem) for problem in problems])

    columns = "At once (ms)", "Loop (ms)", "Speed-up", "Loop without padding (ms)", "Speed-up"
    with report.table("batches", "Batch", *columns, timed=True) as row:
        for name, x, y, a in _batches():
            each = list(zip(x, y, [None] * len(x) if a is None else a, strict=True))
            ways = [functools.partial(solved, x, y, a), looped(each)]
            if a is not None:
                ways.append(looped([(u[own > 0], v[own > 0]) for u, v, own in each]))
            for way in ways[1:]:
                torch.testing.assert_close(way(), ways[0]())
            batch, *loops = race(dict(enumerate(ways)), 2, rounds=11).values()
            cells = [cell for time in loops for cell in (ms(time), f"{time / batch:.2f}")]
            row(name, ms(batch), *[*cells, "-", "-"][:4])


def _steps():
    """Each limit, with a size on either side of it and the call for a size."""

    def solving(dim, lam=1, extra=0, **options):
        def make(n):
            case = normal(n, lam, dim=dim, m=n + extra)
            case.x[: n // 10] += 30
            return functools.partial(tr.solve, case.x, case.y, lam, **options)

        return make

    def entropic(n):
        return functools.partial(tr.solve, *data.cells(n), 60, p=2, solver="sinkhorn", eps=5)

    def in_little_memory(n):
        return _within(entropic(n), stored_bytes=4 * 3000**2)

    yield "Paths to auction, 32-D", 510, 515, solving(32, 4)
    yield "Budget of work, 32-D, unequal", 1010, 1030, solving(32, 4, 10)
    yield "Matrix to shortlist, 3-D", 5790, 5830, solving(3)
    yield "Matrix to shortlist, 3-D, unequal", 3140, 3160, solving(3, extra=100)
    yield "Matrix to shortlist, 2-D, mass=0.85", 3140, 3160, solving(2, None, 100, mass=0.85)
    yield "Matrix to search, 1-D, mass=0.85", 509, 515, solving(1, None, mass=0.85)
    for dim in (2, 8, 32):
        yield f"Exact to a gap, {dim}-D", 8000, 8200, solving(dim, 4, 100)
        yield f"Exact to a gap, {dim}-D, mass=0.85", 8000, 8200, solving(dim, None, 100, mass=0.85)
    yield "Sinkhorn's coarse start, 2-D", 4050, 4150, solving(2, solver="sinkhorn")
    yield "Sinkhorn's storage, 2-D", 8000, 8400, solving(2, solver="sinkhorn")
    yield "Sinkhorn, 30-D", 8000, 8400, entropic
    yield "Sinkhorn's storage in little memory, 30-D", 2950, 3100, in_little_memory
    yield "The same, to no storage", 5100, 5300, in_little_memory


def steps(report):
    columns = "Limit", "Points", "Before (ms)", "After (ms)", "Ratio"
    with report.table("steps", *columns, timed=True) as row:
        for name, below, above, make in _steps():
            calls = {n: make(n) for n in (below, above)}
            before, after = race(calls, rounds=9 if below < 6000 else 3).values()
            row(name, f"{below:,} to {above:,}", ms(before), ms(after), f"{after / before:.2f}")


if __name__ == "__main__":
    with threads(1):
        parts = tracking, detection, small_problems, sinkhorn, point_clouds, batches, steps
        run_parts("workloads", __doc__, *parts)

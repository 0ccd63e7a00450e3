"""Time and memory of `auto` on large inputs, where it switches, and the cost of compiling."""

import argparse
import functools
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import warnings

import torch
from common import once, race, with_backward
from problems import fashion, gaussians
from tables import Report, ms

import torch_robot as tr
from torch_robot.transport import route


def cube(n, dim):
    return torch.rand(2, n, dim, generator=torch.Generator().manual_seed(0))


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(n, dim, lam, solver):
    """Runs in a new process, so that the peak of its memory is its own."""
    imported, results = peak_mib(), []

    def run(size):
        x, y = cube(size, dim)
        result = tr.solve(x.requires_grad_(), y, lam, solver=solver)
        result.value.backward()
        results.append(result)

    run(min(n, 10_000))  # Loads the kernels.
    seconds = once(lambda: run(n))
    return results[-1].solver, seconds, peak_mib() - imported


def scaling(report):
    with report.table(
        "scaling",
        "Points",
        "λ",
        "Option",
        "n",
        "Solver",
        "Time (ms)",
        "Peak beyond import (MiB)",
        timed=True,
    ) as row:
        cases = [("cube", 3, 0.02, 10_000, "auto"), ("cube", 3, 0.02, 10_000, "sinkhorn")]
        cases += [("line", 1, 0.02, 100_000, "auto")]
        for name, dim, lam, n, solver in cases:
            for size in (n, 10 * n):
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    ran, seconds, memory = pool.apply(measure, (size, dim, lam, solver))
                row(name, lam, solver, f"{size:,}", ran, ms(seconds), f"{memory:.0f}")
        x, y = cube(100_000, 3)
        # Visiting all pairs until convergence takes many minutes, so this stops early.
        with route.overridden(near_share=0):
            loss = with_backward(
                lambda x: tr.solve(x, y, 0.02, solver="sinkhorn", max_iter=2).value, x
            )
            row("cube", 0.02, "all pairs, 2 iterations", "100,000", "sinkhorn", ms(once(loss)), "-")


def crossover(report):
    with report.table(
        "crossover",
        "Data",
        "Size",
        "Exact (ms)",
        "Sinkhorn (ms)",
        "Exact",
        "Sinkhorn",
        "Bracket",
        timed=True,
    ) as row:
        sets = [
            ("Figure 1", gaussians, 3),
            ("unshifted", functools.partial(gaussians, shift=0.1), 3),
            ("Fashion", fashion, 5),
        ]
        for name, draw, lam in sets:
            for n, m in ((2048, 2048), (8192, 8192), (8192, 6000)):
                x, y = draw(n, m)
                results, times = {}, []
                for solver in ("exact", "sinkhorn"):

                    def loss(x, solver=solver, y=y, lam=lam, results=results):
                        results[solver] = tr.solve(x, y[: len(x)], lam, solver=solver)
                        return results[solver].value

                    with_backward(loss, x[:300])()
                    times.append(ms(once(with_backward(loss, x))))
                exact, entropic = results.values()
                values = (f"{result.value:.3f}" for result in (exact, entropic))
                row(
                    name,
                    f"{n} x {m}",
                    *times,
                    *values,
                    f"{entropic.lower:.3f} to {entropic.upper:.3f}",
                )


def sparsity(report, n=6000):
    with report.table(
        "sparsity",
        "Share of pairs under the cap",
        "Exact, list (ms)",
        "matrix",
        "Sinkhorn, list (ms)",
        "matrix",
        timed=True,
    ) as row:
        x, y = cube(n, 3)
        for lam in (0.035, 0.06, 0.09, 0.15):
            times = []
            for solver in ("exact", "sinkhorn"):
                for share in (1, 0):
                    with route.overridden(near_share=share):
                        loss = tr.RobustWassersteinLoss(lam, solver=solver)
                        times += race(
                            {solver: with_backward(functools.partial(loss, y=y), x)}, 0.3, 1
                        ).values()
            row(f"{(torch.cdist(x, y) < 2 * lam).float().mean():.1%}", *map(ms, times))


def first_call(report):
    with report.table(
        "first call", "First call, float32", "Compiling (s)", "From the cache (s)", timed=True
    ) as row:
        calls = {
            "line": "x[:, 0], x[1:, 0]",
            "assignment": "x, x + 1",
            "general weights": "x, x[1:]",
            "Sinkhorn": "x, x + 1, solver='sinkhorn'",
        }
        for name, arguments in calls.items():
            code = (
                "import time, torch, torch_robot; x = torch.randn(9, 2); t = time.perf_counter(); "
            )
            code += f"torch_robot.solve({arguments}, lam=3); print(time.perf_counter() - t)"
            with tempfile.TemporaryDirectory() as cache:
                environment = os.environ | {"NUMBA_CACHE_DIR": cache}
                runs = [
                    subprocess.check_output([sys.executable, "-c", code], env=environment)
                    for _ in range(2)
                ]
            row(name, *(f"{float(seconds):.1f}" for seconds in runs))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scaling, crossover, sparsity, first_call)}
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    warnings.simplefilter("ignore", UserWarning)
    report = Report("large", arguments)
    for part in report.args.parts:
        parts[part](report)

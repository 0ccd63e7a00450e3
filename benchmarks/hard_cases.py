"""Inputs on which a solver could stall, and inputs that have to be refused for their size."""

import functools
import itertools
import math
import resource
import signal
import tempfile
import time
from pathlib import Path

import torch
from common import threads
from isolated import isolated, peak_mib, resident_mib
from PIL import Image
from tables import run_parts

import torch_robot as tr


def _with_outliers(n, dim, share, distance):
    points = torch.randn(n, dim)
    points[: int(share * n)] += distance
    return points


def _uncapped(x, y, p=2, **options):
    return functools.partial(tr.solve, x, y, math.inf, p=p, **options)


def _thin(n):
    return _uncapped(
        _with_outliers(n, 5, 0.2, 1e4), torch.randn(29, 5), 3, a=torch.rand(n).softmax(0)
    )


def _clusters(n):
    centres = 3 * torch.randn(10, 8)
    x, y = centres[torch.randint(10, (2, n))] + 1e-5 * torch.randn(2, n, 8)
    return functools.partial(tr.solve, x, y, 50, p=2)


def _rank_one(n):
    return functools.partial(tr.match, torch.rand(n, 1) * torch.rand(1, n * 5 // 4))


def _partial(n):
    x, y = _with_outliers(n, 2, 0.1, 30), torch.randn(n + 100, 2)
    return functools.partial(tr.solve, x, y, mass=0.85)


def _barycentre(n):
    clouds = [_with_outliers(n, 2, 0.1, 20 * k) * (1 + k / 5) for k in range(1, 5)]
    return functools.partial(tr.barycenter, clouds, 2)


def _sliced(n, p, projections):
    loss = tr.nn.SlicedRobustLoss(0.1, p=p, projections=projections)
    return functools.partial(loss, _with_outliers(n, 8, 0.1, 30), torch.randn(n, 8))


def _normal(n, dim=2, shift=0, axes=None):
    """With `axes`, the points have only so many different coordinates."""
    x, y = (torch.randn(size, axes or dim).expand(-1, dim) for size in (n, n - n // 60))
    return _uncapped(x, y + shift)


# Each makes a call from the number of points.
NAMED = [
    ("Generic: normal clouds in 2-D, p=2, no cap", 6000, _normal),
    ("Shifted", 6000, functools.partial(_normal, shift=3)),
    ("Collinear", 6000, functools.partial(_normal, shift=1, axes=1)),
    ("Cauchy", 6000, lambda n: _uncapped(*torch.empty(2, n, 2).cauchy_())),
    ("Ten clusters 1e-5 wide in 8-D, λ=50", 6000, _clusters),
    ("Against 29 points, a fifth at 1e4, p=3", 8192, _thin),
    ("`match` on a matrix of rank one", 4000, _rank_one),
    ("`mass=0.85`", 8200, _partial),
    ("`barycenter` of four clouds", 500, _barycentre),
    ("`barycenter` of four clouds", 5000, _barycentre),
    ("10 slices, p=1", 2000, functools.partial(_sliced, p=1, projections=10)),
    ("10 slices, p=0.5", 2000, functools.partial(_sliced, p=0.5, projections=10)),
    ("100 slices, p=2", 100_000, functools.partial(_sliced, p=2, projections=100)),
    ("One slice, p=2", 2_000_000, functools.partial(_sliced, p=2, projections=1)),
    ("Normal clouds in 784-D", 8000, functools.partial(_normal, dim=784)),
    ("Sinkhorn in 2-D", 30_000, lambda n: functools.partial(_normal(n), solver="sinkhorn")),
]


def _with_longest_wait(call):
    """The seconds of a call, and the longest in which no signal was handled."""
    marks = [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: marks.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
    call()
    signal.setitimer(signal.ITIMER_REAL, 0)
    marks.append(time.perf_counter())
    return marks[-1] - marks[0], max(after - before for before, after in itertools.pairwise(marks))


def named(report):
    columns = "Case", "Points", "Seconds", "Peak memory (MiB)", "Longest wait (s)"
    with report.table("named", *columns, timed=True) as row, threads(1):
        for name, n, make in NAMED:
            torch.manual_seed(0)
            make(min(n, 3000))()  # This loads the kernels.
            call, before = make(n), resident_mib()
            seconds, wait = _with_longest_wait(call)
            row(name, f"{n:,}", f"{seconds:.3g}", f"{round(peak_mib() - before):,}", f"{wait:.2f}")


def _long_line(folder):
    (path := folder / "line.csv").write_text("1.5," * 25_000_000)
    return functools.partial(tr.data.load, path)


def _large_picture(folder):
    Image.new("1", (20_000, 20_000)).save(folder / "large.png")
    return functools.partial(tr.data.load, folder)


def _expanded():
    return torch.ones(1).expand(100_000, 100_000)


# Each makes a call, and may write to a folder.
OVERSIZED = {
    "`plan()` at 100,000²": lambda _: tr.solve(*torch.randn(2, 100_000), 1).plan,
    "`solve_cost` on an expanded 100,000²": lambda _: lambda: tr.solve_cost(_expanded(), 1),
    "`match` on the same": lambda _: lambda: tr.match(_expanded()),
    "`projections=10**7`": lambda _: _sliced(100, 1, 10**7),
    "`batch_size=10**8`": lambda _: lambda: tr.gan.fit(torch.randn(999, 2), batch_size=10**8),
    "A CSV of one 100 MB line": _long_line,
    "A PNG of 20,000² pixels": _large_picture,
}


def _refusal(name):
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 8 * 10**9, resource.RLIM_INFINITY))
    with tempfile.TemporaryDirectory() as folder:
        call, start = OVERSIZED[name](Path(folder)), time.perf_counter()
        try:
            call()
        except ValueError as error:
            return time.perf_counter() - start, str(error).replace(folder, "data")
    raise AssertionError(f"{name} was not refused.")


def refusals(report):
    with report.table("refusals", "Call", "Seconds", "Message", timed=True) as row:
        for name in OVERSIZED:
            seconds, message = isolated(_refusal, name)
            row(name, f"{seconds:.2f}", message)


if __name__ == "__main__":
    run_parts("sweep", __doc__, named, refusals)

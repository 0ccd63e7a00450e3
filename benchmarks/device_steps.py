"""Steps and instructions of the GPU's solvers, counted in the tests' emulator."""

import functools
import math
import sys
from pathlib import Path

import torch
from problems import Case, fashion, gaussians, normal, seeded, surface
from scipy.optimize import linear_sum_assignment
from tables import run_parts

import torch_robot as tr
from torch_robot.transport import route

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.emulator import launcher

SIZES = (256, 1024, 2048)
ON_DEVICE = {"backend": "triton", "validate": False}
WARPS = 4


def clusters(n):
    centres = 10 * torch.randn(10, 3, generator=seeded(1))
    case, member = normal(n, 3, dim=3), torch.randint(10, (2, n), generator=seeded(2))
    return case._replace(x=centres[member[0]] + case.x / 10, y=centres[member[1]] + case.y / 10)


def collapsed(n):
    case = normal(n, 1, dim=3)
    return case._replace(x=case.x[torch.arange(n) % 8])


FAMILIES = {
    "Clean overlapping clouds": lambda n: normal(n, 1),
    "Overlapping, with outliers": lambda n: Case(*gaussians(n, n, shift=0.1), 3),
    "Shifted, with outliers": lambda n: Case(*gaussians(n, n), 3),
    "Fashion-MNIST": lambda n: Case(*fashion(n, n), 5),
    "A 3-D surface": surface,
    "3-D clouds, p=2, λ=inf": lambda n: normal(n, math.inf, p=2, dim=3),
    "Ten tight clusters": clusters,
    "Collapsed to eight points": collapsed,
}


def counted(call):
    """The result of `call`, and the last kernel that it ran, which is the solver."""
    with launcher.recording() as runs:
        return call(), runs[-1]


def cell(case, share_of_value=None):
    """The steps, the instructions of a warp in each, and millions of instructions in all."""
    exact = case.solve(case.x)
    kept = exact.value - min(2 * case.lam, 1e30) * exact.rejected_x.mean()
    gap = None if share_of_value is None else share_of_value * (exact.value / kept).item()
    t, run = counted(lambda: case.solve(case.x, gap=gap, **ON_DEVICE))
    assert t.converged
    assert abs(t.value - exact.value) <= (gap or 1e-5) * kept + 2e-7 * exact.value
    each = run.instructions / WARPS / t.iterations
    return f"{t.iterations:,} x {each:,.0f} ({run.instructions / 1e6:,.1f} M)"


def _steps(report, name, share_of_value):
    with report.table(name, "Family", *(f"{n}²" for n in SIZES)) as row:
        for label, draw in FAMILIES.items():
            row(label, *(cell(draw(n), share_of_value) for n in SIZES))


def default_gap(report):
    _steps(report, "default_gap", None)


def wide_gap(report):
    _steps(report, "wide_gap", 1e-3)


def match(report):
    def longest_warp(costs, limit, paths_side):
        with route.overridden(device_paths_side=paths_side):
            found, run = counted(lambda: tr.match(costs, limit, **ON_DEVICE))
        least = costs.double()[linear_sum_assignment(costs.double())].sum()
        assert costs.double().gather(1, found[:, None]).sum().isclose(least, rtol=1e-13, atol=0)
        return f"{run.longest_warp / 1e3:,.0f}"

    kinds = {"uniform": None, "clouds": 0.0, "shifted clouds": 2.0}
    shapes = (30, 300), (100, 900), (32, 32), (64, 64), (128, 128), (128, 256), (128, 512)
    shapes += (256, 256), (256, 1024), (512, 512)
    with report.table("match", "Thousands: paths / auction", *kinds) as row:
        for n, m in shapes:
            cells = []
            for shift in kinds.values():
                case = normal(n, math.inf, m=m)
                costs = torch.rand(n, m, generator=seeded(0))
                costs = costs if shift is None else torch.cdist(case.x + shift, case.y)
                cells.append(" / ".join(longest_warp(costs, math.inf, side) for side in (m, 0)))
            row(f"{n} x {m}", *cells)


def sinkhorn(report):
    columns = "Points", "Iterations", "On the CPU", "Instructions of a warp in each"
    with report.table("sinkhorn", *columns) as row:
        for n in (32, 64, 128, 256, 512, 1024):
            case, options = Case(*gaussians(n, n), 3), {"solver": "sinkhorn", "eps": 0.05}
            solve = functools.partial(case.solve, case.x, **options)
            on_cpu, (t, run) = solve(), counted(functools.partial(solve, backend="triton"))
            assert abs(t.value - on_cpu.value) <= 1e-4 * on_cpu.value
            row(n, t.iterations, on_cpu.iterations, f"{run.longest_warp / t.iterations:,.0f}")


if __name__ == "__main__":
    launcher.install()
    launcher.settings.finds_races = False  # The tests look for those.
    run_parts("gpu", __doc__, default_gap, wide_gap, match, sinkhorn)

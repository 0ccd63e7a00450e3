"""The Sinkhorn solver, forward and backward, beside GeomLoss and POT at equal accuracy.

Every solver runs at the cheapest of its settings that gives a gradient within 1% of a converged
double-precision solve.
"""

import functools
import math
import warnings

import torch
from common import add_root, once, optional, parser, race, with_backward
from problems import LARGE, fashion, gaussians
from tables import Report, ms

import torch_robot as tr
from torch_robot.transport.entropic import backends
from torch_robot.transport.limits import Limits
from torch_robot.transport.options import Options
from torch_robot.transport.problem import Problem
from torch_robot.transport.route import choose, overridden

geomloss, ot, pykeops = map(optional, ("geomloss", "ot", "pykeops"))
EPS, ACCURACY = 0.05, 0.01


def our_loss(x, y, lam, tol):
    return tr.solve(x, y, lam, solver="sinkhorn", eps=EPS, tol=tol).value


def geomloss_loss(x, y, lam, scaling, backend):
    def cost(u, v):
        return torch.cdist(u, v).clamp(max=2 * lam)

    formula = f"Min(Concat(Norm2(X - Y), IntCst({round(2 * lam)})))"
    options = {"cost": cost if backend == "tensorized" else formula, "backend": backend}
    loss = geomloss.SamplesLoss(
        p=1, blur=EPS, diameter=2 * lam, scaling=scaling, debias=False, **options
    )
    return loss(x, y)


def pot_loss(x, y, lam, steps, dtype):
    """POT's kernel-space Sinkhorn for a set number of steps, with the envelope gradient."""
    costs = torch.cdist(x, y).clamp(max=2 * lam)
    with torch.no_grad():
        # Taking out row and column minima changes no plan, and keeps float32 from underflowing.
        reduced = costs.to(dtype) - costs.amin(1, keepdim=True)
        reduced -= reduced.amin(0)
        a, b = (reduced.new_full((size,), 1 / size) for size in costs.shape)
        plan = ot.sinkhorn(a, b, reduced, EPS, numItermax=steps, stopThr=0, warn=False)
    return (plan.to(costs) * costs).sum()


def cheapest(loss, settings, x, truth, patience):
    """A call at the first accurate setting, or at the last there is time for, and how it did."""
    for setting in settings:
        call, result = with_backward(lambda x, setting=setting: loss(x, setting), x), []
        seconds = once(lambda: result.append(call()))  # noqa: B023
        error = ((result[0][1] - truth).norm() / truth.norm()).item()
        if error <= ACCURACY or not seconds <= patience or error != error:
            break
    return call, seconds, f"{setting}, {error:.1%}", error <= ACCURACY


def compare(row, label, x, y, lam, patience):
    truth = with_backward(lambda x: our_loss(x, y.double(), lam, 2e-5), x.double())()[1]
    steps = [10, 14, 20, 28, 40, 56, 80, 113, 160, 226, 320, 452, 640, 905, 1280]
    scalings = [0.5, 0.8, 0.9, 0.95, 0.97, 0.98, 0.99, 0.995]
    ladders = {
        "ours": (lambda x, s: our_loss(x, y, lam, s), [2e-2, 1e-2, 5e-3, 2e-3, 1e-3, 5e-4]),
    }
    if ot:
        ladders["POT float32"] = (lambda x, s: pot_loss(x, y, lam, s, torch.float32), steps)
        ladders["POT float64"] = (lambda x, s: pot_loss(x, y, lam, s, torch.float64), steps)
    if geomloss:
        ladders["GeomLoss"] = (lambda x, s: geomloss_loss(x, y, lam, s, "tensorized"), scalings)
    if geomloss and pykeops and x.is_cuda:
        ladders["GeomLoss, KeOps"] = (lambda x, s: geomloss_loss(x, y, lam, s, "online"), scalings)
    found = {name: cheapest(*ladder, x, truth, patience) for name, ladder in ladders.items()}
    times = race({name: call for name, (call, seconds, *_) in found.items() if seconds < 5})
    times = {name: seconds for name, (_, seconds, *_) in found.items()} | times
    for name, (*_, note, accurate) in found.items():
        seconds, at_least = times[name], "" if accurate else "over "
        row(label, name, note, at_least + ms(seconds), f"{at_least}{seconds / times['ours']:.1f}")


def soft_min(report, n=20_000):
    device = report.args.device
    x, y = torch.rand(2, 1, n, 3, generator=torch.Generator().manual_seed(0)).to(device)
    problem = Problem((1, n, n), 0.25, x=x, y=y)
    v, beta = x.new_zeros(1, n).double(), x.new_full((1,), 1 / EPS).double()
    calls = {}
    for name in ("auto", "keops", "torch") if pykeops else ("auto", "torch"):
        route = choose(problem, Options("sinkhorn", name), Limits())
        calls[name] = functools.partial(backends.build(problem, route, Limits()).logsumexp, v, beta)
    columns = f"One soft-min pass, {n} x {n}, D=3", "Time (ms)", "ns a pair"
    with report.table("soft-min", *columns, timed=True) as row:
        for name, seconds in race(calls, rounds=1).items():
            row(name, ms(seconds), f"{1e9 * seconds / n**2:.2f}")


def coarse_start(report, n=12_000):
    columns = f"Case, n={n}", "Cold: iterations", "Time (ms)", "Coarse: iterations", "Time (ms)"
    with report.table("coarse start", *columns, timed=True) as row:
        for label, make in list(LARGE.items())[:-1]:
            case, cells = make(n).to(report.args.device), []
            for least in (math.inf, 0):
                with overridden(coarse_start_from=least):
                    solve = functools.partial(case.solve, case.x, solver="sinkhorn")
                    seconds = once(lambda: cells.append(solve().iterations))  # noqa: B023
                cells.append(ms(seconds))
            row(label, *cells)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--sizes", nargs="*", type=int, default=[1000, 5000])
    arguments.add_argument("--patience", type=float, default=15, help="seconds for one peer call")
    add_root(arguments)
    report = Report("sinkhorn", arguments)
    report.do_without(POT=ot, GeomLoss=geomloss, KeOps=pykeops)
    warnings.simplefilter("ignore", UserWarning)
    columns = "Problem", "Solver", "Setting, gradient error", "Time (ms)", "Over ours"
    with report.table("peers", *columns, timed=True) as row:
        for name, draw, lam in (("Figure 1", gaussians, 3), ("Fashion-MNIST", fashion, 5)):
            for n in report.args.sizes:
                x, y = (points.to(report.args.device) for points in draw(n, n))
                compare(row, f"{name}, n={n}", x, y, lam, report.args.patience)
    soft_min(report)
    coarse_start(report)


if __name__ == "__main__":
    main()

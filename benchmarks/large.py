"""The loss on large inputs, forward and backward through `auto`: time, proven gap and memory."""

import argparse
import functools
import itertools
import math
import warnings
from typing import NamedTuple

import peers
import torch
from common import once, race, threads, with_backward
from isolated import isolated, peak_mib, resident_mib
from problems import LARGE, Case, all_fashion, fashion, line, normal, overlapping, seeded, surface
from tables import Report, ms

import torch_robot as tr
from torch_robot.transport import route

GAP = route.LIMITS.gap


class Run(NamedTuple):
    seconds: float
    value: float
    gap: float
    method: str
    mib: float = math.nan


def run(case, **options):
    results = []

    def loss(x):
        results.append(case.solve(x, **options))
        return results[0].value

    seconds = once(with_backward(loss, case.x))
    (t,) = results
    gap = math.nan if t.solver == "sinkhorn" else ((t.upper - t.lower) / t.lower).item()
    assert not gap > GAP + 2.0**-22, gap  # The bounds are rounded to single precision.
    return Run(seconds, t.value.item(), gap, t.method)


def run_as_if_large(case, **options):
    sizes = ["exact_pairs", "exact_near_pairs", "stored_bytes"]
    sizes += ["shortlist_from", "shortlist_from_without_tree"]
    with route.overridden(**dict.fromkeys(sizes, 0)):
        return run(case, **options)


def warm_up(make, **options):
    """Load the kernels."""
    run_as_if_large(make(600), **options)


_MAKERS = LARGE | {
    "overlapping, 3-D, λ=1": overlapping,
    "Fashion-MNIST against itself, clean, λ=5": all_fashion,
    "Fashion-MNIST against itself, mirrored, λ=5": functools.partial(all_fashion, mirrored=True),
}


def run_with_memory(label, n):
    """For a new process. Memory is counted from the import on, and for images from the data on."""
    before, case = resident_mib(), _MAKERS[label](n)
    before = resident_mib() if case.x.shape[1] > 3 else before
    warm_up(_MAKERS[label])
    return run(case)._replace(mib=peak_mib() - before)


def our_sinkhorn(case, x):
    return case.solve(x, solver="sinkhorn").value


def run_peer(name, label, n):
    """For a new process: the time and the value."""
    warnings.simplefilter("ignore")
    case, values = LARGE[label](n), []
    loss = our_sinkhorn if name == "our_sinkhorn" else getattr(peers, name)
    call = with_backward(functools.partial(loss, case), case.x)
    return once(lambda: values.append(call()[0].item())), values[0]


def agreement(report, n=4000):
    columns = "Case", "POT", "Ours over POT", "Proven gap", "Ours (ms)", "POT (ms)"
    with report.table("agreement", *columns, timed=True) as row:
        for label, make in LARGE.items():
            case, truths = make(n), []
            run_as_if_large(case)  # A smaller problem would not compile every kernel of this one.
            ours, precise = run_as_if_large(case), case.to_double()
            seconds = once(lambda: truths.append(peers.pot_dense(precise, precise.x).item()))  # noqa: B023
            excess = ours.value / truths[0] - 1
            assert -1e-6 < excess < ours.gap + 1e-6, (label, ours, truths)
            figures = f"{truths[0]:.5f}", f"{excess:+.1e}", f"{ours.gap:.1e}"
            row(label, *figures, ms(ours.seconds), ms(seconds))


def beside_peers(report):
    columns = "Ours (s)", "Proven gap", "Our Sinkhorn", "POT lazy", "GeomLoss multiscale"
    patience = report.args.patience
    with report.table("peers", "Case", "Points", *columns, timed=True) as row:
        for n, (label, make) in itertools.product((20_000, 2000), LARGE.items()):
            warm_up(make)
            run(make(2000))
            ours, others = run(case := make(n)), []
            for name in ("our_sinkhorn", "pot_lazy", "geomloss_multiscale")[
                : 2 + (case.x.shape[1] <= 3)
            ]:
                given = {"warm_up": (name, label, 100), "patience": patience}
                others.append(isolated(run_peer, name, label, n, **given))
            cells = [
                f"{other[0]:.3g} s, {other[1] / ours.value - 1:+.1%}"
                if other
                else f"over {patience} s"
                for other in others
            ]
            row(label, f"{n:,}", f"{ours.seconds:.2g}", f"{ours.gap:.1e}", *[*cells, "-"][:3])


def scaling(report):
    cases = [(label, 100_000) for label in LARGE if not label.startswith(("Fashion", "photo"))]
    cases += [("photographs, λ=0.1", 256**2)]
    cases += [(label, 60_000) for label in _MAKERS if "against itself" in label]
    cases += [("overlapping, 3-D, λ=1", n) for n in (100_000, 10**6)]
    columns = "Case", "Points", "Time (s)", "Proven gap", "Peak memory (MiB)"
    with report.table("scaling", *columns, timed=True) as row:
        for label, n in cases:
            ours = isolated(run_with_memory, label, n)
            row(label, f"{n:,}", f"{ours.seconds:.1f}", f"{ours.gap:.1e}", f"{ours.mib:.0f}")


def far_outliers(case, share, times):
    """`case` with a `share` of x far away, and a cap of so many `times` the kept costs."""
    start = case.x.detach().clone()
    typical = case._replace(lam=math.inf).solve(start, gap=0.05).value.item()
    cap = times * typical
    start[: int(share * len(start))] += 100 + 10 * cap ** (1 / case.p)
    return case._replace(x=start, lam=cap / 2)


def gradients(report):
    cases = [
        (f"normal, {dim}-D, p={p}", normal(n, 1, p=p, dim=dim))
        for n, dims in ((8200, (2, 3, 16, 128)), (20_000, (2, 3, 16)), (100_000, (2, 3)))
        for dim in dims
        for p in (1, 2)
    ]
    cases += [("3-D surface", surface(n)) for n in (8200, 100_000)]
    cases += [("Fashion-MNIST", Case(*fashion(8200, 8200), 5))]
    settings = [(0.2, 1000), (0.1, 30), (0.0, 3)]
    columns = [f"{share:.0%} outliers, cap {times} times the costs" for share, times in settings]
    with report.table("gradients", "Case", "Points", *columns) as row:
        for label, clean in sorted(cases, key=lambda pair: len(pair[1].x)):
            cosines = []
            for case in (far_outliers(clean, *setting) for setting in settings):
                ours, exact = (
                    with_backward(lambda x: case.solve(x, gap=gap).value, case.x)()[1].double()  # noqa: B023
                    for gap in (None, 1e-9)
                )
                cosines.append(torch.cosine_similarity(ours.flatten(), exact.flatten(), 0))
            row(label, f"{len(clean.x):,}", *(f"{cosine:.4f}" for cosine in cosines))


def against(case, peer):
    """Our time and a peer's, on one thread each, once their values agree."""
    calls = {
        "ours": with_backward(case.loss(), case.x),
        "peer": with_backward(functools.partial(peer, case), case.x),
    }
    ours, theirs = (call()[0].item() for call in calls.values())
    assert math.isclose(ours, theirs, rel_tol=2e-3), (ours, theirs)
    with threads(1):
        times = race(calls)
    return ms(times["ours"]), ms(times["peer"]), f"{times['peer'] / times['ours']:.1f}"


def alone(case):
    with threads(1):
        return ms(race({"ours": with_backward(case.loss(), case.x)})["ours"]), "-", "-"


def on_the_line(report):
    columns = "λ", "Points", "Ours (ms)", "POT (ms)", "Speed-up"
    with report.table("line", *columns, timed=True) as row:
        for n in (10**3, 10**4, 10**5, 10**6):
            row("inf", f"{n:,}", *against(line(n, math.inf), peers.pot_sorted))
        for n in (8000, 10**5, 10**6):
            case = line(n, 1)
            assert run(case).gap == 0
            row(1, f"{n:,}", *(against(case, peers.pot_line) if n == 8000 else alone(case)))


def low_rank(report, n=6000, dim=384):
    columns = "Rank", "Terms", "In 384-D (ms)", "Own coordinates (ms)", "Projection (ms)"
    with report.table("low rank", *columns, timed=True) as row, threads(1):
        for rank, terms in itertools.product((1, 2, 3), ({"lam": 1}, {"mass": 0.9})):
            own = normal(n, 1, dim=rank)
            axes = torch.linalg.qr(torch.randn(dim, rank, generator=seeded(1))).Q.T
            x, y = own.x @ axes, (own.y + 1) @ axes
            calls = {
                "given": functools.partial(tr.solve, x, y, p=2, **terms),
                "own": functools.partial(tr.solve, own.x, own.y + 1, p=2, **terms),
                "projection": lambda x=x, y=y, axes=axes: (x @ axes.T, y @ axes.T),
            }
            assert math.isclose(calls["given"]().value, calls["own"]().value, rel_tol=1e-5)
            (term,) = (f"{name}={value}" for name, value in terms.items())
            row(rank, term, *map(ms, race(calls, rounds=1).values()))


def thin(report):
    def make(n, m) -> Case:
        return normal(n, 1, m=m)

    with report.table("thin", "Size", "Ours (ms)", "POT (ms)", "Speed-up", timed=True) as row:
        row("50 x 20,000", *against(make(50, 20_000), peers.pot_dense))
        for m in (10**5, 10**6):
            row(f"10 x {m:,}", *alone(make(10, m)))


def main():
    all_parts = agreement, beside_peers, scaling, gradients, on_the_line, low_rank, thin
    parts = {part.__name__: part for part in all_parts}
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments.add_argument("--patience", type=int, default=90, help="seconds for one peer call")
    report = Report("large", arguments)
    for part in report.args.parts:
        parts[part](report)


if __name__ == "__main__":
    main()

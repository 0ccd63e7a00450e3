"""The exact loss beside POT, SciPy and lapx, on our own problems and on families from elsewhere."""

import functools
import math
import statistics

import families
import peers
from common import add_root, once, parser, race, threads, with_backward
from problems import exact_cases
from scipy.optimize import linear_sum_assignment
from tables import Report, ms

import torch_robot as tr

PARTS = {part: functools.partial(exact_cases, part) for part in ("single", "small", "batch")}
PARTS |= {part: getattr(families, part) for part in ("duplicates", "points", "matrices", "line")}
PEERS = ["POT", "SciPy", "lapx"]
# A peer that is this many times slower than the quickest on a first try is not timed again.
OUT_OF_REACH = 3


def installed(ways):
    """Those of the `ways` to solve a problem whose peers are there."""
    return {name: each for name, each in ways.items() if each and (name != "POT" or peers.ot)}


def on_a_matrix(costs):
    """The value alone, since a gradient in the matrix is only the plan."""
    ways = {"POT": [peers.matrix_by_pot]}
    if costs.shape[0] == costs.shape[1]:
        for name, solvers in (("SciPy", [linear_sum_assignment]), ("lapx", peers.LAPX)):
            ways[name] = [functools.partial(peers.matrix_by_assignment, s) for s in solvers]
    calls = {
        name: [lambda way=way: [way(costs.cpu().numpy())] for way in each]
        for name, each in installed(ways).items()
    }
    return {"ours": [lambda: [tr.solve_cost(costs, math.inf).value]]} | calls


def on_points(case):
    if case.x.shape[-1] == 1:
        uncapped = [peers.pot_in_order, peers.pot_sorted]
        ways = {"POT": uncapped if case.lam == math.inf else [peers.pot_line]}
    else:
        ways = {"POT": [peers.pot_dense]} if case.x.ndim == 2 else {}
        if ways and case.lam < math.inf and len(case.x) >= 1000:
            ways["POT"].append(peers.pot_sparse)
        if case.x.shape == case.y.shape and case.a is None:
            ways["SciPy"] = [peers.scipy]
            solvers = peers.LAPX + (peers.LAPX_BATCHED if case.x.ndim == 3 else [])
            ways["lapx"] = [functools.partial(peers.by_assignment, s) for s in solvers]
    calls = {
        name: [with_backward(functools.partial(way, case), case.x) for way in each]
        for name, each in installed(ways).items()
    }
    return {"ours": [with_backward(case.loss(), case.x)]} | calls


def quickest(calls, truth):
    """The time and the call, among those whose values have been checked."""
    tried = []
    for call in calls:
        found = []
        seconds = once(lambda call=call, found=found: found.append(float(call()[0])))
        # The peers' costs lose digits to cancellation in single precision.
        assert math.isclose(found[0], truth, rel_tol=1e-3, abs_tol=1e-5), (found, truth)
        tried.append((seconds if seconds > 0.1 else race({"it": call}, 0.1, 1)["it"], call))
    return min(tried, key=lambda pair: pair[0])


def speed_up(times):
    return min(time for name, time in times.items() if name != "ours") / times["ours"]


def compare(case):
    """The times on one thread, and the speed-ups on one thread and on all, if there is a peer."""
    ways = on_a_matrix(case.costs) if isinstance(case, families.Matrix) else on_points(case)
    if len(ways) == 1:
        with threads(1):
            return [race({"ours": ways["ours"][0]})]
    with threads(1):
        truth = float(ways["ours"][0]()[0])
        tried = {name: quickest(calls, truth) for name, calls in ways.items()}
        times = {name: seconds for name, (seconds, _) in tried.items()}
        reach = OUT_OF_REACH * speed_up(times) * times["ours"]
        # A peer that takes seconds, and is far behind, gains nothing from being timed again.
        reach = min(reach, max(1, OUT_OF_REACH * times["ours"]))
        close = {name: tried[name][1] for name in tried if times[name] <= reach or name == "ours"}
        times |= race(close)
    once(close["ours"])
    if "lapx" in ways and "POT" not in ways:  # Lapx can share a batch among threads.
        close["lapx"] = quickest(ways["lapx"], truth)[1]
    return times, speed_up(times), speed_up(times | race(close))


def summarise(row, speed_ups, blanks):
    summaries = {"Median": statistics.median, "Geometric mean": statistics.geometric_mean}
    for name, summary in (summaries | {"Least": min}).items() if speed_ups else ():
        figures = (f"**{summary(column):.1f}**" for column in zip(*speed_ups, strict=True))
        row(f"**{name}**", *[""] * blanks, *figures)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add_root(arguments)
    report, everything = Report("exact", arguments), []
    report.do_without(POT=peers.ot, lapx=peers.lap)
    columns = ["Data", "Size", "Ours (ms)", *PEERS, "Speed-up", "Speed-up on all threads"]
    for part in report.args.parts:
        with report.table(part, *columns, timed=True) as row:
            speed_ups = []
            for label, size, case in PARTS[part]():
                times, *both = compare(case.to(report.args.device))
                speed_ups += [both] if both else []
                cells = (ms(times.get(name)) for name in ("ours", *PEERS))
                row(label, size, *cells, *([f"{value:.1f}" for value in both] or "--"))
            summarise(row, speed_ups, 5)
        everything += speed_ups
    if set(report.args.parts) == set(PARTS):
        with report.table("all", f"All {len(everything)} rows", *columns[-2:]) as row:
            summarise(row, everything, 0)


if __name__ == "__main__":
    main()

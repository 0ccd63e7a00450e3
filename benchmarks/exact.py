"""The exact loss, forward and backward from float32 points, beside POT, SciPy and lapx."""

import functools
import statistics

import peers
import torch
from common import once, parser, race, threads, with_backward
from problems import exact_cases
from tables import Report, ms

PARTS = ["single", "small", "batch", "line"]
PEERS = ["POT", "SciPy", "lapx"]


def contenders(case):
    """A call for us, and for the best that each peer has for this problem."""

    def call(loss):
        return with_backward(functools.partial(loss, case), case.x)

    calls = {"ours": with_backward(case.loss(), case.x)}
    if case.x.shape[-1] == 1:
        return calls | {"POT": call(peers.pot_line)}
    if case.x.ndim == 2:
        calls["POT"] = call(peers.pot_dense)
    if case.x.shape == case.y.shape and case.a is None:
        solvers = [call(functools.partial(peers.by_assignment, solver)) for solver in peers.LAPX]
        quickest = min(solvers, key=lambda solver: race({"it": solver}, 0.1, 1)["it"])
        calls |= {"SciPy": call(peers.scipy), "lapx": quickest}
    return calls


def lead(times):
    return min(time for name, time in times.items() if name != "ours") / times["ours"]


def compare(case):
    """The times on one thread, the lead there, and the lead when everyone has all threads."""
    calls = contenders(case)
    values = [call()[0] for call in calls.values()]
    assert all(torch.isclose(value, values[0], rtol=1e-3) for value in values), values
    with threads(1):
        times = race(calls)
    # Only the costs of a peer gain from threads, so one that is far behind stays there.
    close = {name: calls[name] for name in calls if times[name] <= 2 * lead(times) * times["ours"]}
    once(calls["ours"])
    return times, lead(times), lead(race(close | {"ours": calls["ours"]}))


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    report = Report("exact", arguments)
    columns = ["Data", "Size", "Ours (ms)", *PEERS, "Lead", "Lead on all threads"]
    for part in report.args.parts:
        with report.table(part, *columns, timed=True) as row:
            leads = []
            for label, size, case in exact_cases(part):
                times, *both = compare(case.to(report.args.device))
                leads.append(both)
                cells = (ms(times.get(name)) for name in ("ours", *PEERS))
                row(label, size, *cells, *(f"{value:.1f}" for value in both))
            for name, summary in (("Geometric mean", statistics.geometric_mean), ("Least", min)):
                if len(leads) > 1:
                    figures = (f"**{summary(column):.1f}**" for column in zip(*leads, strict=True))
                    row(f"**{name}**", *[""] * 5, *figures)


if __name__ == "__main__":
    main()

"""The first call in a process, with and without the compile cache."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile

from isolated import ROOT, checkout
from tables import Report

CALLS = {
    "the README's example": "torch.randn(256, 2), torch.randn(200, 2)",
    "equal sizes": "*torch.randn(2, 256, 2)",
    "2048 x 2048, shifted": "torch.randn(2048, 2) + 2, torch.randn(2048, 2)",
    "1-D": "torch.randn(256), torch.randn(200)",
    "50 x 20,000": "torch.randn(50, 2), torch.randn(20_000, 2)",
    "Sinkhorn": "*torch.randn(2, 256, 2), solver='sinkhorn'",
}
_TURNS = 7
_SCRIPT = """
import time, torch, torch_robot
def call(x, y, **options):
    torch_robot.solve(x.requires_grad_(), y, lam=3, **options).value.backward()
start = time.perf_counter()
call({})
print(time.perf_counter() - start)
"""


def cold_and_cached(arguments, folder=ROOT):
    command = [sys.executable, "-c", _SCRIPT.format(arguments)]
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "stderr": subprocess.DEVNULL}
        runs = [subprocess.check_output(command, cwd=folder, **options) for _ in range(2)]
    return [float(seconds) for seconds in runs]


def take_turns(report, commit):
    """The README's example at `commit` and here, several times, since a machine's speed drifts."""
    call, shares = next(iter(CALLS.values())), []
    columns = "Turn", f"{commit} (s)", "Here (s)", "Share"
    with checkout(commit) as folder, report.table("against", *columns, timed=True) as row:
        for turn in range(_TURNS):
            theirs, ours = (cold_and_cached(call, place)[0] for place in (folder, ROOT))
            shares.append(ours / theirs)
            row(turn + 1, f"{theirs:.1f}", f"{ours:.1f}", f"{shares[-1]:.2f}")
        row("Median", "", "", f"{statistics.median(shares):.2f}")


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--against", metavar="COMMIT", help="time the first row beside a commit")
    report = Report("first-call", arguments)
    if report.args.against:
        take_turns(report, report.args.against)
        return
    with report.table(
        "first call", "Call", "Compiling (s)", "From the cache (s)", timed=True
    ) as row:
        for name, call in CALLS.items():
            row(name, *(f"{seconds:.1f}" for seconds in cold_and_cached(call)))


if __name__ == "__main__":
    main()

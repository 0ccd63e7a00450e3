"""The first call in a process, with and without the compile cache."""

import argparse
import os
import subprocess
import sys
import tempfile

from isolated import ROOT, checkout
from tables import Report

CALLS = {
    "the README's example": "torch.randn(256, 2), torch.randn(200, 2)",
    "equal sizes": "*torch.randn(2, 256, 2)",
    "the line": "torch.randn(256), torch.randn(200)",
    "50 x 20,000": "torch.randn(50, 2), torch.randn(20_000, 2)",
    "Sinkhorn": "*torch.randn(2, 256, 2), solver='sinkhorn'",
}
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
    return [f"{float(seconds):.1f}" for seconds in runs]


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--against", metavar="COMMIT", help="time that commit's first row too")
    report = Report("first-call", arguments)
    with report.table(
        "first call", "Call", "Compiling (s)", "From the cache (s)", timed=True
    ) as row:
        if report.args.against:
            with checkout(report.args.against) as folder:
                row(report.args.against, *cold_and_cached(next(iter(CALLS.values())), folder))
        for name, call in CALLS.items():
            row(name, *cold_and_cached(call))


if __name__ == "__main__":
    main()

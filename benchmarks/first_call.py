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
_SCRIPT = """
import time, torch, torch_robot
torch.manual_seed(0)
def call(x, y, **options):
    torch_robot.solve(x.requires_grad_(), y, lam=3, **options).value.backward()
start = time.perf_counter()
call({})
print(time.perf_counter() - start)
"""


# It prints the seconds that Numba spent compiling.
_TRAINING = """
import torch, torch_robot
from numba.core import event
from torch import nn
torch.manual_seed(0)
def real(n, dim={}):
    modes = 3 * torch.eye(dim)[torch.randint(dim, (n,))] * torch.randn(n, 1).sign()
    return modes + 0.3 * torch.randn(n, dim) + 30 * (torch.arange(n) < n // 10)[:, None]
net = nn.Sequential(nn.Linear(16, 128), nn.ReLU(), nn.Linear(128, real(1).shape[1]))
optimizer = torch.optim.Adam(net.parameters(), 2e-3)
loss = torch_robot.RobustWassersteinLoss("auto")
with event.install_listener("numba:compile", timer := event.TimingListener()):
    for step in range(600):
        optimizer.zero_grad()
        loss(net(torch.randn(512, 16)), real(512)).backward()
        optimizer.step()
        if step % 100 == 0:
            with torch.no_grad():
                loss(net(torch.randn(5000, 16)), real(5000))
print(timer.duration if timer.done else 0)
"""


def run(arguments, cache, folder=ROOT):
    """What Python prints with these `arguments`, with its compile cache in `cache`."""
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "stderr": subprocess.DEVNULL}
    return subprocess.check_output([sys.executable, *arguments], cwd=folder, **options)


def seconds(script, folder=ROOT, runs=1):
    """What `script` measures in each of several runs, of which the first has an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        return [float(run(["-c", script], cache, folder)) for _ in range(runs)]


def against(report, commit):
    """They take turns, since a machine's speed drifts."""
    scripts = {"the README's example": _SCRIPT.format(CALLS["the README's example"])}
    scripts |= {f"training in {dim}-D": _TRAINING.format(dim) for dim in (2, 16)}
    columns = "Run", f"{commit} (s)", "Here (s)", "Share", "After `torch-robot compile` (s)"
    with (
        checkout(commit) as folder,
        tempfile.TemporaryDirectory() as full,
        report.table("against", *columns, timed=True) as row,
    ):
        run(["-m", "torch_robot", "compile"], full)
        for name, script in scripts.items():
            turns = [
                [seconds(script, place)[0] for place in (folder, ROOT)]
                for _ in range(report.args.turns)
            ]
            theirs, ours = map(statistics.median, zip(*turns, strict=True))
            after = float(run(["-c", script], full))
            row(name, f"{theirs:.1f}", f"{ours:.1f}", f"{ours / theirs:.2f}", f"{after:.1f}")


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--against", metavar="COMMIT", help="time three runs beside a commit")
    arguments.add_argument("--turns", type=int, default=3, help="of each, with --against")
    report = Report("first-call", arguments)
    if report.args.against:
        against(report, report.args.against)
        return
    with report.table(
        "first call", "Call", "Compiling (s)", "From the cache (s)", timed=True
    ) as row:
        for name, call in CALLS.items():
            row(name, *(f"{time:.1f}" for time in seconds(_SCRIPT.format(call), runs=2)))


if __name__ == "__main__":
    main()

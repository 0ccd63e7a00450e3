"""The rows of exact.py in this checkout against another commit, taking turns in one run."""

import argparse
import contextlib
import io
import multiprocessing
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from common import once, with_backward
from tables import ms

ROOT = Path(__file__).parents[1]


@contextlib.contextmanager
def checkout(commit):
    """A folder that holds the package as it was at `commit`."""
    archive = subprocess.check_output(["git", "archive", commit, "torch_robot"], cwd=ROOT)
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")
        yield folder


def import_from(folder):
    """Have this process, which has not imported torch_robot yet, take it from `folder`."""
    sys.path.insert(0, str(folder))
    import torch_robot

    assert Path(folder) in Path(torch_robot.__file__).parents


_calls = {}


def load():
    from problems import exact_cases

    for part in ("single", "small", "batch", "line"):
        for label, size, case in exact_cases(part):
            _calls[label, size] = with_backward(case.loss(), case.x)
            _calls[label, size]()
    return list(_calls)


def median_time(key, seconds=0.05):
    time.sleep(0.02)  # The other process's threads spin for a while after their work.
    first = once(_calls[key])
    return statistics.median(once(_calls[key]) for _ in range(max(int(seconds / first), 1)))


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("commit")
    arguments.add_argument("--rounds", type=int, default=25)
    args, context = arguments.parse_args(), multiprocessing.get_context("spawn")
    with (
        checkout(args.commit) as folder,
        context.Pool(1, import_from, (folder,)) as before,
        context.Pool(1, import_from, (ROOT,)) as now,
    ):
        before.apply(load)
        print(f"| Data | Size | {args.commit} (ms) | Now (ms) | Ratio |\n|---|---|---|---|---|")
        for key in now.apply(load):
            rounds = [
                [pool.apply(median_time, (key,)) for pool in (before, now)]
                for _ in range(args.rounds)
            ]
            times = (ms(statistics.median(column)) for column in zip(*rounds, strict=True))
            ratio = statistics.median(new / old for old, new in rounds)
            print("|", " | ".join([*key, *times, f"{ratio:.2f}"]), "|", flush=True)


if __name__ == "__main__":
    main()

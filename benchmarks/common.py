"""Timing and running that the benchmarks share."""

import argparse
import contextlib
import importlib
import importlib.util
import json
import multiprocessing
import os
import statistics
import time
from pathlib import Path

import torch
from tqdm import tqdm

import torch_robot as tr
from torch_robot._devices import synchronize

_devices = []
_ROOT = "FASHION_MNIST_ROOT"  # It is in the environment, so that worker processes get it too.


def timed_device(name):
    _devices[:] = [torch.device(name)]
    return _devices[0]


def _wait():
    for device in _devices:
        synchronize(device)


def parser(description):
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--device", default=torch.device("cpu"), type=timed_device)
    return result


def add_root(parser):
    """Let `--root` say where `fashion_mnist` finds its files."""

    def remembered(folder):
        os.environ[_ROOT] = folder
        return folder

    parser.add_argument("--root", type=remembered, help="folder of Fashion-MNIST's IDX files")


def fashion_mnist(*args, **options):
    return tr.data.fashion_mnist(*args, root=os.environ.get(_ROOT), **options)


def optional(module):
    """The module of a peer, or None if it is not installed."""
    return importlib.import_module(module) if importlib.util.find_spec(module) else None


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def once(call):
    """Seconds that one call takes, with any work that it queued on the benchmark's device."""
    _wait()
    start = time.perf_counter()
    call()
    _wait()
    return time.perf_counter() - start


def race(contenders, seconds=1.0, rounds=3):
    """The median time of each contender after a warm-up.

    They take turns in `rounds` rounds, so that a slow spell of the machine hits them all.
    """
    repeats = {}
    for name, call in contenders.items():
        first = once(call)
        first = once(call) if first < seconds else first
        repeats[name] = max(1, int(seconds / rounds / first))
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, call in contenders.items():
            times[name] += [once(call) for _ in range(repeats[name])]
    return {name: statistics.median(values) for name, values in times.items()}


def with_backward(loss, x):
    """A call that evaluates `loss` at a fresh leaf, and returns the value and the gradient."""

    def call():
        leaf = x.detach().requires_grad_()
        value = loss(leaf)
        value.backward()
        return value.detach(), leaf.grad

    return call


def _run_job(job):
    function, folder, arguments = job
    path = folder / ("_".join(map(str, arguments)) + ".json")
    if not path.exists():
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(function(*arguments)))
        partial.replace(path)
    return json.loads(path.read_text())


def run_all(function, cases, folder, workers):
    """`function(*case)` for each case, in single-threaded processes. Finished cases are reused."""
    folder.mkdir(parents=True, exist_ok=True)
    jobs = [(function, folder, case) for case in cases]
    context = multiprocessing.get_context("spawn")
    with context.Pool(workers, torch.set_num_threads, (1,)) as pool:
        results = list(tqdm(pool.imap(_run_job, jobs), total=len(jobs)))
    return dict(zip(cases, results, strict=True))


def experiment_parser(description, name):
    result = parser(description)
    result.add_argument("--out", type=Path, default=Path("runs") / name, help="keeps finished runs")
    result.add_argument("--workers", type=int, default=2)
    return result

"""Threads, forked workers and interrupts."""

import _thread
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_robot as tr
from torch_robot.kernels.cpu.support.threads import spread


@pytest.mark.parametrize("limit", [1, 2])
def test_threads_stay_within_torchs_limit(monkeypatch, limit):
    monkeypatch.setattr(torch, "get_num_threads", lambda: limit)
    threads, done = set(), []

    def task(start, stop):
        time.sleep(0.01)
        threads.add(threading.get_ident())
        done.extend(range(start, stop))

    spread(
        lambda start, stop: spread(lambda i, j: task(start + i, start + j), stop - start, 1e9),
        50,
        1e9,
    )
    assert len(threads) <= limit
    assert sorted(done) == list(range(50))


def test_an_interrupt_cancels_running_tasks():
    cancelled = threading.Event()

    def task(start, stop):
        _thread.interrupt_main()
        cancelled.wait(30)

    with pytest.raises(KeyboardInterrupt):
        spread(task, 1, work=1e9, watch=lambda: None, cancel=cancelled.set)
    assert cancelled.is_set()


def _distances(batch):
    return tr.solve(*batch[0], lam=1).value


@pytest.mark.filterwarnings("ignore:.*fork")
def test_works_in_forked_dataloader_workers():
    items = torch.randn(2, 2, 16, 100, 2)
    expected = [_distances([item]) for item in items]  # Starts the parent's threads.
    loader = DataLoader(items, num_workers=2, collate_fn=_distances, timeout=120)
    assert_close(list(loader), expected)


@pytest.mark.parametrize("solver", ["exact", "sinkhorn"])
def test_calls_from_many_threads_equal_calls_in_turn(solver):
    def value(clouds):
        return tr.solve(*clouds, 1, solver=solver).value

    items = torch.randn(8, 2, 16, 100, 2)
    with ThreadPoolExecutor(8) as pool:
        assert_close(list(pool.map(value, items)), list(map(value, items)), rtol=0, atol=0)


def test_calls_after_the_main_thread_has_ended():
    code = """
import atexit, threading, torch, torch_robot as tr
torch.set_num_threads(2)
x, y = torch.randn(2, 2400, 2)

def values():
    batch = tr.solve(x.view(24, 100, 2), y.view(24, 100, 2), 1).value.sum()
    print(batch.item(), tr.solve(x, y, 9).value.item(), tr.solve(x, y, 0.01).value.item())

def late():
    threading.main_thread().join()
    values()

atexit.register(values)
threading.Thread(target=late).start()
if EARLY:
    values()
"""
    for early in (True, False):
        command = [sys.executable, "-c", f"EARLY = {early}{code}"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300)
        lines = done.stdout.splitlines()
        assert (len(lines), len(set(lines))) == (2 + early, 1), done.stderr

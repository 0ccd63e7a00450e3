"""Threads, forked workers, interrupts and the compile cache."""

import _thread
import threading
import time

import numba.core.caching
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_robot as tr
from torch_robot.kernels.cpu.jit import kernel
from torch_robot.kernels.cpu.threads import spread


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


def test_compiles_without_a_writable_cache(monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)

    def double(value):
        return 2 * value

    with pytest.raises(RuntimeError):
        numba.njit(cache=True)(double)
    assert kernel(double)(4) == 8

"""A pool of threads for kernels, kept within `torch.get_num_threads()` and safe across a fork."""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait

import torch

# Waking a thread costs about as much as this many elementary operations.
_WORTH_A_THREAD = 200_000
_PIECES_PER_THREAD = 4
# A task that spreads work of its own keeps it on its thread.
_thread = threading.local()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_robot")


if hasattr(os, "register_at_fork"):  # A forked child inherits the pool but not its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _drain(task: Callable[[int, int], object], pieces: Iterator[tuple[int, int]]) -> None:
    _thread.busy = True
    try:
        for start, stop in pieces:
            task(start, stop)
    finally:
        _thread.busy = False


def spread(
    task: Callable[[int, int], object],
    count: int,
    work: float,
    *,
    watch: Callable[[], object] | None = None,
    cancel: Callable[[], object] | None = None,
) -> None:
    """Call `task(start, stop)` on pieces of `range(count)`, which take `work` operations in all.

    With `watch`, this thread only waits and calls it ten times a second, so Ctrl-C gets through.
    On any exception `cancel` is called to make running tasks return.
    """
    threads = min(torch.get_num_threads(), count, 1 + int(work // _WORTH_A_THREAD))
    if (threads <= 1 and watch is None) or getattr(_thread, "busy", False):
        task(0, count)
        return
    # More pieces even out the load, but each one takes the GIL again.
    parts = min(count, threads * (_PIECES_PER_THREAD if work > 10 * _WORTH_A_THREAD else 1))
    pieces = iter([(k * count // parts, (k + 1) * count // parts) for k in range(parts)])
    helpers = [_pool().submit(_drain, task, pieces) for _ in range(threads - (watch is None))]
    try:
        if watch is None:
            _drain(task, pieces)
        else:
            while wait(helpers, timeout=0.1).not_done:
                watch()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    except BaseException:
        for _ in pieces:
            pass
        if cancel is not None:
            cancel()
        wait(helpers)
        raise

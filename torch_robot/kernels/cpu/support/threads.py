"""A pool of threads for kernels, kept within `torch.get_num_threads()`.

Any thread may call `spread` at any time: after a fork, while others do, and while the interpreter
shuts down. Helpers only ever speed a job up, so one that cannot be started is not missed.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

Task = Callable[[int, int], object]

# Waking a thread costs about as much as this many elementary operations.
_WORTH_A_THREAD = 200_000
_PIECES_PER_THREAD = 4
_LONGEST_PIECE = 2e8  # Ctrl-C gets through between pieces, so none has more operations than this.
# If a task calls `spread` itself, that work stays on the task's thread.
_thread = threading.local()
_pool: ThreadPoolExecutor


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_robot")


_new_pool()  # It starts no thread until it has work.
if hasattr(os, "register_at_fork"):  # A forked child inherits the pool but not its threads.
    os.register_at_fork(after_in_child=_new_pool)


class _Job:
    """The pieces of one task, which any number of threads take in turn."""

    def __init__(self, task: Task, count: int, parts: int) -> None:
        self._task, self._changed = task, threading.Condition()
        self._waiting = [(k * count // parts, (k + 1) * count // parts) for k in range(parts)][::-1]
        self._helping = 0
        self.error: BaseException | None = None

    def _next(self) -> tuple[int, int] | None:
        with self._changed:
            return self._waiting.pop() if self._waiting else None

    def abandon(self) -> None:
        """Start no more pieces."""
        with self._changed:
            self._waiting.clear()

    def wait(self, seconds: float | None = None) -> bool:
        """Whether all pieces are taken and all helpers done, within `seconds`."""
        with self._changed:
            return self._changed.wait_for(lambda: not (self._waiting or self._helping), seconds)

    def work(self) -> None:
        try:
            _thread.busy = True
            while (piece := self._next()) is not None:
                self._task(*piece)
        finally:
            _thread.busy = False

    def _help(self) -> None:
        with self._changed:
            self._helping += 1
        try:
            self.work()
        except BaseException as error:
            self.error = self.error or error
            self.abandon()
        with self._changed:
            self._helping -= 1
            self._changed.notify()

    def call_helpers(self, count: int) -> bool:
        """Start `count` helpers. False if some cannot be had, as when the main thread has ended."""
        try:
            for _ in range(count):
                _pool.submit(self._help)
        except RuntimeError:
            return False
        return True


def spread(
    task: Task,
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
    if (threads <= 1 and watch is None and work < _LONGEST_PIECE) or getattr(
        _thread, "busy", False
    ):
        task(0, count)
        return
    # More pieces even out the load, but each one takes the GIL again.
    parts = threads * (_PIECES_PER_THREAD if work > 10 * _WORTH_A_THREAD else 1)
    job = _Job(task, count, min(count, max(parts, int(work // _LONGEST_PIECE))))
    try:
        if not job.call_helpers(threads - (watch is None)) or watch is None:
            job.work()
        while job.error is None and not job.wait(0.1):
            if watch is not None:
                watch()
        if job.error is not None:
            raise job.error
    except BaseException:
        job.abandon()
        if cancel is not None:
            cancel()
        job.wait()
        raise

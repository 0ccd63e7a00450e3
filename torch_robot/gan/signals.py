"""Putting off Ctrl-C and SIGTERM until a step is whole."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def deferred(wanted: bool) -> Iterator[list[int]]:
    """Hold back the first signal until the block ends, and yield a list that notes it.

    A second signal takes effect at once.
    """
    caught: list[int] = []
    handlers: dict[int, Any] = {}

    def restore() -> None:
        while handlers:
            signal.signal(*handlers.popitem())

    def note(number: int, frame: Any) -> None:
        caught.append(number)
        restore()

    # Only the main thread gets signals. A handler of the user's own may not mean to stop.
    if wanted and threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) in (signal.default_int_handler, signal.SIG_DFL):
                handlers[number] = signal.signal(number, note)
    try:
        yield caught
    finally:
        restore()
    if caught:
        signal.raise_signal(caught[0])

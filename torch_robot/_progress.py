"""A progress bar that costs nothing when it is off."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm


@contextlib.contextmanager
def progress_bar(shown: bool, **style: Any) -> Iterator[Callable[..., None]]:
    """Yields a function of the count so far, and of named figures to show beside it."""
    if not shown:  # Even a disabled tqdm starts a thread, which fails while Python shuts down.
        yield lambda count, **figures: None
        return
    with tqdm(**style) as bar:

        def show(count: int, **figures: Any) -> None:
            bar.set_postfix(figures, refresh=False)
            bar.update(count - bar.n)

        yield show

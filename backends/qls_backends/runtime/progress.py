"""Progress of long work: a callback if the user gave one, and otherwise a bar on a terminal."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Callback = Callable[[str, int, int | None], None]

QUIET_SECONDS = 1.0
REDRAW_SECONDS = 0.1
BAR_WIDTH = 30

_callback: ContextVar[Callback | None] = ContextVar("progress", default=None)


@contextmanager
def progress(callback: Callback | None) -> Iterator[None]:
    """Send progress to ``callback(task, done, total)`` in place of the terminal's bar.

    ``task`` is a label such as ``"pass 1"``, and ``total`` is None when it is not known.

    Parameters
    ----------
    callback : callable or None
        It may run in another thread. None asks for silence.

    Returns
    -------
    context manager

    Examples
    --------
    >>> with qls.progress(None):
    ...     fit = qls.fit(range(100))
    """
    token = _callback.set(callback or (lambda task, done, total: None))
    try:
        yield
    finally:
        _callback.reset(token)


class Meter:
    """Counts the steps of one task, from any thread."""

    def __init__(self, task: str, total: int | None) -> None:
        self._task = task
        self._total = total
        self._done = 0
        self._report = _callback.get() or self._draw
        self._lock = threading.Lock()
        self._next_draw = time.monotonic() + QUIET_SECONDS
        self._drawn = 0

    def advance(self, steps: int = 1) -> None:
        with self._lock:
            self._done += steps
            self._report(self._task, self._done, self._total)

    def __enter__(self) -> "Meter":
        return self

    def __exit__(self, *error: object) -> None:
        if self._drawn:
            print("\r" + " " * self._drawn, end="\r", file=sys.stderr, flush=True)

    def _draw(self, task: str, done: int, total: int | None) -> None:
        if time.monotonic() < self._next_draw or not (sys.stderr and sys.stderr.isatty()):
            return
        self._next_draw = time.monotonic() + REDRAW_SECONDS
        line = f"{task} {done:,}"
        if total:
            share = min(done / total, 1)
            line = f"{task} [{'#' * round(share * BAR_WIDTH):.<{BAR_WIDTH}}] {share:4.0%}"
        self._drawn = len(line)
        print("\r" + line, end="", file=sys.stderr, flush=True)

"""How many threads the CPU paths use."""

import contextvars
import functools
import math
import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_THREADS = 1024
_chosen: int | None = None
_confined = contextvars.ContextVar("confined", default=False)


def set_num_threads(count: int | None) -> None:
    """Set how many CPU threads qls-xp uses.

    Order statistics and seeded replicates do not depend on it. Sums of weights may differ in their
    last digits, since they are added in another order.

    Parameters
    ----------
    count : int or None
        None restores the default: the environment's ``QLS_NUM_THREADS``, or its
        ``OMP_NUM_THREADS``, or else the cores that this process and its container may use.

    Examples
    --------
    >>> before = qls.get_num_threads()
    >>> qls.set_num_threads(1)
    >>> qls.get_num_threads()
    1
    >>> qls.set_num_threads(before)
    """
    global _chosen
    _chosen = None if count is None else _checked(operator.index(count), "count")


def get_num_threads() -> int:
    """Return how many CPU threads qls-xp uses.

    Returns
    -------
    int

    Examples
    --------
    >>> qls.get_num_threads() >= 1
    True
    """
    if _confined.get():
        return 1
    if _chosen is not None:
        return _chosen
    if text := os.environ.get("QLS_NUM_THREADS", "").strip():
        return _checked(int(text) if text.isdecimal() else text, "QLS_NUM_THREADS")
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if outermost.isdecimal() and int(outermost):
        return min(int(outermost), MAX_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, cpu_quota())


@functools.cache
def cpu_quota(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> int:
    """Return the cores' worth of time that Linux's control groups allow, rounded up."""
    groups = [Path(line.split(":", 2)[-1].lstrip("/")) for line in _words(membership)]
    folders = {folder for group in groups for folder in (group, *group.parents)} | {Path()}
    limits = [_words(root / folder / "cpu.max") for folder in folders]
    for folder in (root / "cpu" / folder for folder in folders):  # The older interface.
        limits.append(_words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us"))
    shares = [int(w[0]) / int(w[1]) for w in limits if len(w) == 2 and w[0].isdecimal()]
    return math.ceil(min(shares, default=MAX_THREADS))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


@contextmanager
def one_thread() -> Iterator[None]:
    """For work that is already one of many parallel tasks."""
    token = _confined.set(True)
    try:
        yield
    finally:
        _confined.reset(token)


def _checked(count: int | str, name: str) -> int:
    if isinstance(count, str) or not 1 <= count <= MAX_THREADS:
        raise ValueError(f"{name} must be a whole number from 1 to {MAX_THREADS}, got {count!r}")
    return count


def map_in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], stop: threading.Event | None = None
) -> list[Result]:
    """Like ``map``. The pool lives for one call, so that ``fork`` cannot break it.

    An error or Ctrl-C sets ``stop``, which a long call should watch.
    """
    threads = min(get_num_threads(), len(items))
    if threads <= 1:
        return [function(item) for item in items]
    # NumPy's error state and the progress callback are context variables.
    context = contextvars.copy_context()
    pool = ThreadPoolExecutor(threads)
    try:
        futures = [pool.submit(context.copy().run, function, item) for item in items]
        for future in wait(futures, return_when=FIRST_EXCEPTION).done:
            future.result()
        return [future.result() for future in futures]
    finally:
        if stop:
            stop.set()
        pool.shutdown(cancel_futures=True)

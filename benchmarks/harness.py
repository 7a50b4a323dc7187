"""Timing, peak memory, and the table. A figure is a ratio against a peer in the same run."""

import ctypes
import gc
import multiprocessing
import re
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import qls_xp as qls

Call = Callable[[], Any]

MAX_ROUNDS = 25
ROUND_SECONDS = 1.0
LEVELS = qls.levels()
NO_LIMIT = 1e9  # An ``at_most`` that only asks for the ratio to be ours over theirs.


@dataclass(frozen=True)
class Row:
    """``ratio`` is ours over the peer's for an ``at_most``, and else the peer's over ours."""

    case: str
    ours: float
    peer: str = ""
    theirs: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    unit: str = "s"
    capped: bool = False  # The peer was stopped at ``theirs``.

    @property
    def ratio(self) -> float | None:
        if self.theirs is None:
            return None
        return self.theirs / self.ours if self.at_most is None else self.ours / self.theirs

    @property
    def met(self) -> bool | None:
        if self.ratio is None or (self.at_least is None and self.at_most in (None, NO_LIMIT)):
            return None
        return (self.at_least or 0) <= self.ratio <= (self.at_most or np.inf)

    def cells(self) -> list[str]:
        over = "> " * self.capped
        ratio = ""
        target = ""
        if self.ratio is not None:
            ratio = f"{over}{_three(self.ratio)}x " + (
                "faster" if self.at_most is None else "of it"
            )
        if self.met is not None:
            bound = f"at least {self.at_least:g}" if self.at_least else f"at most {self.at_most:g}"
            target = bound if self.met else f"**missed**: {bound}"
        theirs = "" if self.theirs is None else over + _quantity(self.theirs, self.unit)
        return [self.case, _quantity(self.ours, self.unit), self.peer, theirs, ratio, target]


Rows = Iterator[Row]


def markdown(rows: Sequence[Row]) -> str:
    lines = [["Case", "qls-xp", "Against", "Its figure", "Ratio", "Target"], ["---"] * 6]
    return "\n".join(
        f"| {' | '.join(cells)} |" for cells in [*lines, *(row.cells() for row in rows)]
    )


def _three(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _quantity(value: float, unit: str) -> str:
    if unit != "s" or value >= 1:
        return f"{_three(value)} {unit}"
    return f"{_three(value * 1e3)} ms" if value >= 1e-3 else f"{_three(value * 1e6)} µs"


def power(n: int) -> str:
    return f"10^{round(np.log10(n))}" if n == 10 ** round(np.log10(n)) else f"{n:,}"


def race(calls: Mapping[str, Call], repeat: int = 1) -> tuple[dict[str, float], dict[str, Any]]:
    """Return each call's best time and its answer. They take turns, so that noise hits all."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    answers = {}
    for _ in range(MAX_ROUNDS):
        for name, call in calls.items():
            if sum(times[name]) * repeat < ROUND_SECONDS:
                start = time.perf_counter()
                for _ in range(repeat):
                    answers[name] = call()
                times[name].append((time.perf_counter() - start) / repeat)
    return {name: min(seconds) for name, seconds in times.items()}, answers


def capped(call: Call, cap: float) -> float | None:
    """Time a slow peer in a forked process. Return None if it passes the cap or dies."""
    context = multiprocessing.get_context("fork")
    seconds = context.Value("d", 0.0)

    def run() -> None:
        start = time.perf_counter()
        call()
        seconds.value = time.perf_counter() - start

    process = context.Process(target=run)
    process.start()
    process.join(cap)
    process.kill()
    process.join()
    return seconds.value or None


def check(found: Any, expected: Any, rtol: float = 0) -> None:
    np.testing.assert_allclose(
        np.asarray(found), np.asarray(expected), rtol=rtol, err_msg="wrong answer"
    )


def ranks(n: int, levels: Sequence[float] = LEVELS) -> NDArray[np.int64]:
    """Worked out apart from the library, for levels of at most four decimals."""
    return np.array([(n * round(level * 10_000) - 1) // 10_000 for level in levels])


def by_sorting(x: NDArray, levels: Sequence[float] = LEVELS) -> NDArray:
    return np.sort(x)[..., ranks(x.shape[-1], levels)]


def check_by_counting(x: NDArray, found: NDArray) -> None:
    """Check the default quantiles of a sample too long to sort often, by one slow pass."""
    below, equal = np.zeros((2, found.size), np.int64)
    for start in range(0, x.size, 1 << 16):
        chunk = np.sort(x[start : start + (1 << 16)])
        left = np.searchsorted(chunk, found)
        below += left
        equal += np.searchsorted(chunk, found, "right") - left
    wanted = ranks(x.size)
    check((below <= wanted) & (wanted < below + equal), True)


def read_once(x: NDArray) -> None:
    """The limit: every byte, on every thread, with the least work that NumPy can do."""
    threads = qls.get_num_threads()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(np.bitwise_or.reduce, np.array_split(x.view(f"u{x.itemsize}"), threads)))


def draw(
    sampler: Callable[[np.random.Generator, int], NDArray],
    n: int,
    dtype: Any = float,
    seed: int = 0,
) -> NDArray:
    """Fill an array block by block, so that no temporary is large."""
    x = np.empty(n, dtype)
    step = 1 << 20

    def fill(start: int) -> None:
        x[start : start + step] = sampler(
            np.random.default_rng([seed, start]), min(step, n - start)
        )

    with ThreadPoolExecutor(qls.get_num_threads()) as pool:
        list(pool.map(fill, range(0, n, step)))
    return x


def normal(n: int, dtype: Any = float) -> NDArray:
    return draw(np.random.Generator.standard_normal, n, dtype)


def resident_mb(field: str = "VmHWM") -> float:
    """Return this process's peak resident memory, or NaN except on Linux."""
    if sys.platform != "linux":
        return np.nan
    return (
        int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
    )


def reset_peak() -> None:
    """Hand back all spare memory, which a later call could otherwise reuse unseen."""
    gc.collect()
    if sys.platform == "linux":
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")


def extra_mb(call: Call) -> float:
    """Return how far a call raises resident memory."""
    reset_peak()
    before = resident_mb("VmRSS")
    call()
    return resident_mb() - before


def memory_row(case: str, call: Call, input_bytes: int) -> Row:
    allowed = 0.05 * input_bytes / 1e6 + 64
    return Row(f"{case}: extra memory", extra_mb(call), "5% + 64 MB", allowed, at_most=1, unit="MB")

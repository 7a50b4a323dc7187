"""Sweeps of NumPy arrays: by the C++ kernel, or by NumPy where that was not built."""

import functools
import importlib
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime.errors import warn
from .plan import Plan, Tally, merge
from .portable import sweep_chunk
from .scratch import scratch

TILE = 1 << 15

try:
    kernel: Any = importlib.import_module("qls_backends._kernel")
except ModuleNotFoundError:
    kernel = None


@functools.cache
def instruction_sets() -> list[str]:
    """Return those that the kernel can use on this CPU, best first."""
    return kernel.instruction_sets() if kernel else []


def instruction_set() -> str | None:
    """Return the one in use, which ``QLS_ISA`` can force."""
    available = instruction_sets()
    if not available:
        return None
    chosen = os.environ.get("QLS_ISA") or available[0]
    if chosen not in available:
        raise ValueError(f"QLS_ISA is {chosen!r}, but this CPU has only {', '.join(available)}")
    return chosen


def call_with_subnormals(function: Callable[[], None]) -> None:
    """Call ``function`` with IEEE arithmetic, in a thread that flushes subnormals to zero."""
    if kernel:
        kernel.call_with_subnormals(function)
    else:
        function()


def sweep_lanes(
    lanes: Sequence[NDArray], plans: Sequence[Plan], starts: NDArray[np.int64], threads: int
) -> list[Tally]:
    """Sweep the tiles at ``starts``. The lanes are aligned, sweepable and of one length."""
    if kernel is None:
        _warn_of_slow_path()
        return [
            merge((sweep_chunk(lane[start : start + TILE], plan) for start in starts), plan)
            for lane, plan in zip(lanes, plans, strict=True)
        ]
    outputs = [
        (
            np.zeros(plan.grid.cells, np.int64),
            np.zeros(plan.keep.size, np.int64),
            scratch(min(plan.capacity, lane.size), lane.dtype),
        )
        for lane, plan in zip(lanes, plans, strict=True)
    ]
    arguments = [
        (lane, plan.grid.pieces, plan.open, plan.edges, plan.keep, plan.exact, *output)
        for lane, plan, output in zip(lanes, plans, outputs, strict=True)
    ]
    sweep = getattr(kernel, f"sweep_{lanes[0].dtype.kind}{lanes[0].itemsize}")
    counts = sweep(arguments, starts, TILE, threads, instruction_set())
    return [
        Tally(cells, buckets, (_trimmed(kept, count),) if count <= kept.size else None)
        for (cells, buckets, kept), count in zip(outputs, counts, strict=True)
    ]


def sweep_array(values: NDArray, plan: Plan, threads: int) -> Tally:
    return sweep_lanes([values], [plan], np.arange(0, values.size, TILE), threads)[0]


def _trimmed(buffer: NDArray, count: int) -> NDArray:
    """A view would keep the whole buffer alive."""
    return buffer[:count] if 2 * count > buffer.size else buffer[:count].copy()


@functools.cache
def _warn_of_slow_path() -> None:
    warn(
        "qls-xp was built without its C++ kernel, so large samples take the slow path. "
        "Install a C++20 compiler and Python's headers, then reinstall with --no-cache-dir"
    )

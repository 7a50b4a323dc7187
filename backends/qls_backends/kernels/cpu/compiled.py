"""The C++ kernels, in the best instruction set that this CPU has."""

import functools
import importlib
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...runtime.errors import SlowPathWarning, warn
from ...runtime.threads import get_num_threads
from ..grid import Grid, Kept, Plan, Tally
from ..keys import KeyFormat, Keys, key_format
from ..portable import PortableKernel
from ..rows import Integers, Rows, rows_of
from .scratch import scratch

SLOW_FROM = 1 << 17
LONG_ROW = 1 << 18  # The kernel shares no shorter one among threads.
_NO_NOTES = np.empty(0, np.uint16)


class CompiledKernel(PortableKernel):
    longest_row = 14 << 20  # Beyond it, the notes on its values would outgrow the spare buffers.

    def __init__(self, format: KeyFormat, module: Any) -> None:
        super().__init__(format)
        self.tile = module.TILE
        self._module = module
        self._functions = module.wide if format.keys.itemsize == 8 else module.narrow

    def grid(self, sample: Keys, cells: int) -> Grid:
        return Grid.of(self._functions.plan(sample, cells), self.format)

    def select(self, rows: Rows, ranks: Integers, threads: int) -> tuple[Keys, Integers]:
        selected = np.empty((rows.lengths.size, ranks.shape[-1]), self.format.keys)
        nans = np.empty(rows.lengths.size, np.int64)
        notes = self._notes(int(rows.lengths.max(initial=0)))
        self._functions.select_rows(
            rows.for_kernel(self.format), ranks, selected, nans, notes, threads
        )
        return selected, nans

    def select_column(self, column: NDArray, ranks: Integers) -> NDArray | None:
        selected = np.empty(ranks.size, column.dtype)
        threads = 1 if column.size < LONG_ROW else get_num_threads()
        notes = self._notes(column.size)
        is_whole = self._functions.select_column(column, ranks, selected, notes, threads)
        return selected if is_whole else None

    def _notes(self, length: int) -> NDArray[np.uint16]:
        """Lend memory for a long row, whose fresh pages would double the time."""
        if length < LONG_ROW:
            return _NO_NOTES
        return scratch(length + self._module.BLOCK, _NO_NOTES.dtype)

    def sweep(
        self, rows: Rows, plans: Sequence[Plan], tiles: Integers, threads: int
    ) -> list[Tally]:
        """Count and keep the keys in some tiles, by a plan for each row."""
        most = min(tiles.size * self.tile, int(rows.lengths[0]))
        cells = [np.zeros(plan.actions.size, np.int64) for plan in plans]
        buffers = [scratch(min(plan.capacity, most), self.format.keys) for plan in plans]
        arguments = [
            (plan.grid.pieces, plan.actions, counts, buffer)
            for plan, counts, buffer in zip(plans, cells, buffers, strict=True)
        ]
        results = self._functions.sweep(rows.for_kernel(self.format), arguments, tiles, threads)
        tallies = []
        for counts, buffer, result in zip(cells, buffers, results, strict=True):
            nans, room, pairs, segments = result
            tally = Tally(counts, nans, room=room)
            if room <= buffer.size:
                keys = buffer[:room] if 2 * room > buffer.size else buffer[:room].copy()
                tally.kept.append(Kept(keys, *np.frombuffer(segments, np.uint16).reshape(-1, 2).T))
            if pairs:
                ties = np.array(pairs)
                tally.weighted.append((ties[::2].astype(self.format.keys), ties[1::2]))
            tallies.append(tally)
        return tallies

    def join(self, rows: Rows) -> NDArray:
        joined = scratch(int(rows.lengths.sum()), self.format.dtype)
        self._module.join(rows.for_kernel(self.format), joined.ctypes.data)
        return joined

    def count(self, rows: Rows, cuts: Keys, threads: int) -> Integers:
        counts = np.zeros((cuts.shape[0], cuts.shape[1] + 1), np.int64)
        self._functions.count_rows(rows.for_kernel(self.format), cuts, counts, threads)
        return counts

    def weigh_cells(self, values: NDArray, weights: NDArray, plan: Plan) -> tuple[NDArray, NDArray]:
        sums = np.zeros(plan.actions.size, weights.dtype)
        kept = np.empty(values.size, np.int64)
        row = rows_of(values).for_kernel(self.format)
        weighed = self._functions.weigh_cells(
            row, weights, plan.grid.pieces, plan.actions, sums, kept
        )
        return sums, kept[:weighed]

    def weigh_between(self, values: NDArray, weights: NDArray, cuts: Keys) -> NDArray:
        sums = np.zeros(cuts.size + 1, weights.dtype)
        self._functions.weigh_between(rows_of(values).for_kernel(self.format), weights, cuts, sums)
        return sums

    def group(self, values: NDArray, codes: NDArray, groups: int, out: NDArray) -> Integers:
        sizes = np.zeros(groups, np.int64)
        row = rows_of(values).for_kernel(self.format)
        self._module.group(row, codes, sizes, out.ctypes.data, get_num_threads())
        return sizes


@functools.cache
def instruction_sets() -> list[str]:
    """Return those that the kernel can use on this CPU, best first; none if it was not built."""
    try:
        return _module("baseline").instruction_sets()
    except ModuleNotFoundError:
        return []


def instruction_set() -> str | None:
    """Return the one in use, which ``QLS_ISA`` can force."""
    available = instruction_sets()
    if not available:
        return None
    chosen = os.environ.get("QLS_ISA") or available[0]
    if chosen not in available:
        raise ValueError(f"QLS_ISA is {chosen!r}, but this CPU has only {', '.join(available)}")
    return chosen


def kernel_in_use() -> str:
    if not instruction_sets():
        return "not built, so large samples take the slow path"
    return f"{instruction_set()} (this CPU has {', '.join(instruction_sets())})"


def cpu_kernel(dtype: np.dtype, absolute: bool, size: int) -> PortableKernel:
    """Return the kernel for about ``size`` values of a type that has keys."""
    name = instruction_set()
    if name is None and size >= SLOW_FROM:
        _warn_of_slow_path()
    return _kernel(dtype, absolute, name)


def kernel_module(size: int) -> Any:
    """Return the compiled module itself, for about ``size`` values; or None if it was not built."""
    name = instruction_set()
    if name is None and size >= SLOW_FROM:
        _warn_of_slow_path()
    return name and _module(name)


def call_with_subnormals(function: Callable[[], None]) -> None:
    """Call ``function`` with IEEE arithmetic, in a thread that flushes subnormals to zero."""
    if instruction_sets():
        _module("baseline").call_with_subnormals(function)
    else:
        function()


@functools.cache
def _kernel(dtype: np.dtype, absolute: bool, name: str | None) -> PortableKernel:
    format = key_format(dtype, absolute)
    return CompiledKernel(format, _module(name)) if name else PortableKernel(format)


@functools.cache
def _module(name: str) -> Any:
    return importlib.import_module(f"{__package__}._{name}")


@functools.cache
def _warn_of_slow_path() -> None:
    warn(
        "qls-xp was built without its C++ kernel, so large samples take the slow path. "
        "Install a C++20 compiler and Python's headers, then reinstall with --no-cache-dir",
        SlowPathWarning,
    )

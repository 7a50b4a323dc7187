"""Launches cuts.cuh: counts between cuts, and windows of ranks in any number of rows."""

import cupy
import numpy as np

from ...runtime.types import Array
from ..keys import Keys
from ..rows import Integers, Rows
from .module import MAX_CUTS, Module, as_struct, uploaded

MOST_WINDOWS = (MAX_CUTS - 1) // 2
MOST_SORTED = 1 << 15  # Keys that one block sorts. Longer windows come only in a few long rows.


class CutRows:
    """Rows on the device, each with sorted cuts, and room for the counts between those."""

    def __init__(self, module: Module, kernel: str, rows: Rows, cuts: Keys) -> None:
        """Upload the cuts, padded to a power of two, and share the rows out among blocks."""
        count, size = cuts.shape
        padding = 2 ** size.bit_length() - size - 1
        padded = np.pad(cuts, [(0, 0), (1, padding)], "edge")
        self._cuts = cupy.asarray(padded)
        self._places = uploaded(rows.offsets, rows.lengths)
        self.totals = cupy.zeros(padded.shape, np.int64)
        parts = int(module.parts(kernel, rows.lengths).max())
        self.blocks = min(count * parts, module.resident(kernel))
        sizes = rows.address, rows.stride, count, parts, padded.shape[1]
        self.argument = as_struct(*sizes, *self._places, self._cuts, self.totals)


def count_between(module: Module, rows: Rows, cuts: Keys) -> Integers:
    """Return how many of each row's keys are in each gap of its sorted cuts."""
    below = []
    for start in range(0, cuts.shape[1], MAX_CUTS - 1):
        some = cuts[:, start : start + MAX_CUTS - 1]
        cut_rows = CutRows(module, "count_rows", rows, some)
        module.launch("count_rows", cut_rows.blocks, cut_rows.argument)
        below.append(cut_rows.totals.get()[:, : some.shape[1]].cumsum(axis=1))
    return np.diff(np.column_stack([*below, rows.lengths]), prepend=0)


def select_windows(module: Module, rows: Rows, runs: Integers, ends: Keys, skipped: int) -> Array:
    """Return each row's keys in some runs of ranks, from one pass and with no other memory.

    ``runs`` is (rows, k, 2): a start and a stop, in order. ``ends`` are the first and the last key
    of each. The result leaves ``skipped`` places free before them, and has zeros after them.
    """
    count, k, _ = runs.shape
    sizes = runs[..., 1] - runs[..., 0]
    stops = skipped + sizes.cumsum(axis=1)
    out = cupy.zeros((count, int(stops.max())), module.format.keys)
    places = stops - sizes + out.shape[1] * np.arange(count)[:, None]
    low = ends[..., 0]
    high = ends[..., 1]
    fields = runs[..., 0], sizes, places, low, high, np.zeros_like(sizes)  # Those of Window.
    (windows,) = uploaded(np.stack(fields, axis=-1))

    above_low = np.minimum(low, module.format.highest - 1) + 1
    cuts = np.stack([above_low, high], axis=-1).reshape(count, 2 * k)
    cut_rows = CutRows(module, "gather_windows", rows, np.maximum.accumulate(cuts, axis=1))
    module.launch("gather_windows", cut_rows.blocks, cut_rows.argument, windows, k, out)
    module.launch("finish_windows", count * k, cut_rows.argument, windows, k, out, MOST_SORTED)
    for row in np.flatnonzero(sizes.max(axis=1) > MOST_SORTED).tolist():
        out[row, skipped : int(stops[row, -1])].sort()
    return out

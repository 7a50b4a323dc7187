"""Reads some cells of what a pass kept, without touching the others."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..kernels.cpu.compiled import cpu_kernel
from ..kernels.grid import Grid, Kept, Tally
from ..kernels.keys import Keys
from ..kernels.rows import rows_of
from ..runtime.threads import map_in_threads


class Segments:
    """Those of the wanted cells, in the order of the cells."""

    def __init__(self, grid: Grid, kept: Sequence[Kept], wanted: NDArray[np.bool_]) -> None:
        """Index the kept segments of the wanted cells, without copying them."""
        # The segments lie in many arrays. They are rows at some distance from any array of keys.
        self._held = list(kept)
        self._end = wanted.size
        rows = rows_of(grid.lows)
        segments: list[tuple[NDArray, ...]] = [
            (np.empty(0, np.uint16), np.empty(0, np.int64), np.empty(0, np.int64))
        ]
        for keys, cells, sizes in kept:
            chosen = np.flatnonzero(wanted.take(cells))
            starts = sizes.cumsum(dtype=np.int64)[chosen] - sizes[chosen]
            offsets = keys.ctypes.data - rows.address + rows.stride * starts
            segments.append((cells[chosen], offsets, sizes[chosen]))
        columns = [np.concatenate(column) for column in zip(*segments, strict=True)]
        order = columns[0].argsort(kind="stable")
        self.cells, offsets, self.sizes = (column[order] for column in columns)
        self._rows = rows._replace(offsets=offsets, lengths=self.sizes)

    def keys(self, cells: slice = slice(None)) -> Keys:
        ends = np.array(cells.indices(self._end)[:2], self.cells.dtype)
        rows = self._rows.take(slice(*self.cells.searchsorted(ends)))
        return cpu_kernel(rows.owner.dtype, False, 0).join(rows)

    def shared_out(self, size: int) -> list[slice]:
        """Cut all the cells into stretches that have about so many keys, and at least one."""
        starts = np.unique(self.cells[self.sizes.cumsum() % size < self.sizes])
        starts = starts[starts > self.cells[0]] if starts.size else starts
        return [slice(*ends) for ends in pairwise([0, *starts.tolist(), self._end])]


def pruned(grid: Grid, tally: Tally, wanted: NDArray[np.bool_]) -> Tally:
    """Return a tally without the single keys of other cells."""

    def part(kept: Kept) -> Kept:
        segments = Segments(grid, [kept], wanted)
        return Kept(segments.keys(), segments.cells, segments.sizes.astype(np.int32))

    rest = map_in_threads(part, tally.kept)
    return Tally(tally.cells, tally.nans, rest, tally.weighted, sum(k.keys.size for k in rest))

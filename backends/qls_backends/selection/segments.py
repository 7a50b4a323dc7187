"""Reads some cells of what a pass kept, without touching the others."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..kernels.cpu.compiled import cpu_kernel
from ..kernels.grid import Grid, Kept, Tally
from ..kernels.keys import Keys
from ..kernels.rows import rows_of


class Segments:
    """Those of the wanted cells, in the order of the cells."""

    def __init__(self, grid: Grid, kept: Sequence[Kept], wanted: NDArray[np.bool_]) -> None:
        self._held, rows = list(kept), rows_of(grid.lows)
        found = [(np.empty(0, np.uint16), *np.empty((2, 0), np.int64))]
        for keys, cells, sizes in kept:
            chosen = np.flatnonzero(wanted.take(cells))
            starts = sizes.cumsum(dtype=np.int64)[chosen] - sizes[chosen]
            offsets = keys.ctypes.data - rows.address + rows.stride * starts
            found.append((cells[chosen], offsets, sizes[chosen]))
        cells, offsets, sizes = map(np.concatenate, zip(*found, strict=True))
        order = cells.argsort(kind="stable")
        self.cells, self.sizes = cells[order], sizes[order]
        self._rows = rows._replace(offsets=offsets[order], lengths=self.sizes)

    def keys(self, chosen: slice = slice(None)) -> Keys:
        return cpu_kernel(self._rows.owner.dtype, False, 0).join(self._rows.take(chosen))


def pruned(grid: Grid, tally: Tally, wanted: NDArray[np.bool_]) -> Tally:
    """Move the keys of the wanted cells to a new tally, and free the others."""
    rest = Tally(tally.cells, tally.nans, [], tally.weighted)
    while tally.kept:
        segments = Segments(grid, [tally.kept.pop()], wanted)
        rest.kept.append(Kept(segments.keys(), segments.cells, segments.sizes.astype(np.int32)))
        rest.room += rest.kept[-1].keys.size
    return rest

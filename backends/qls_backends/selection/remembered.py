"""What a first pass kept of the tails, which answers counts there without a second pass."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.cpu.compiled import cpu_kernel
from ..kernels.grid import Grid, Tally
from ..kernels.keys import Keys
from ..kernels.rows import rows_of
from .segments import Segments


class Remembered(NamedTuple):
    grid: Grid
    is_whole: NDArray[np.bool_]  # Whether the tally has all of a cell's keys.
    tally: Tally

    def below(self, cuts: Keys) -> NDArray[np.float64]:
        """Return how many keys are below each cut, or NaN where that is not known."""
        cells = self.grid.locate(cuts)
        counts = self.tally.cells
        is_known = self.is_whole[cells]
        edges, places = np.unique([self.grid.lows[cells], cuts], return_inverse=True)
        starts, ends = self._kept_below(edges, cells)[places.reshape(2, -1)]
        return np.where(is_known, (counts.cumsum() - counts)[cells] + ends - starts, np.nan)

    def _kept_below(self, edges: Keys, cells: NDArray[np.intp]) -> NDArray[np.int64]:
        """Count in these cells alone, which hold the edges."""
        wanted = np.zeros_like(self.is_whole)
        wanted[cells] = True
        single = Segments(self.grid, self.tally.kept, wanted).keys()
        counts = cpu_kernel(edges.dtype, False, 0).count(rows_of(single), edges[None], 1)[0]
        for keys, weights in self.tally.weighted:
            np.add.at(counts, edges.searchsorted(keys, "right"), weights)
        return counts.cumsum()

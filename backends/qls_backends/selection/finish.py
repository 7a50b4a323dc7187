"""From the keys that a pass kept to the keys of the wanted ranks."""

import numpy as np
from numpy.typing import NDArray

from ..kernels.cpu.compiled import cpu_kernel
from ..kernels.grid import Grid, Tally
from ..kernels.keys import Keys
from ..kernels.rows import rows_of
from ..runtime.errors import data_changed
from ..runtime.threads import get_num_threads, map_in_threads
from .runs import SortedRanks
from .segments import Segments

AT_ONCE = 1 << 17  # Whole cells are taken together up to about so many keys, which stay in cache.
SORTED_PER_RANK = 256  # With more keys than that, selecting is faster.


def keys_of_ranks(grid: Grid, tally: Tally, ranks: SortedRanks) -> Keys:
    """The ranks are in order, and each is in a cell that was kept or that has one key."""
    ranks_in = ranks_per_cell(tally.cells, ranks)
    selected = grid.lows.repeat(ranks_in)
    is_kept = (ranks_in > 0) & (grid.lows != grid.highs)
    if not is_kept.any():
        return selected
    segments = Segments(grid, tally.kept, is_kept)
    weighted, weights = _weighted_in(grid, tally, is_kept)
    total = segments.sizes.sum() + weights.sum()
    if weights.dtype.kind == "i" and total != tally.cells[is_kept].sum():
        raise data_changed()
    ranks_before = np.append(0, ranks_in.cumsum())
    ties_before = np.append(weighted.searchsorted(grid.lows), weighted.size)
    stretches = segments.shared_out(AT_ONCE)
    threads = max(1, get_num_threads() // len(stretches))

    def fill(cells: slice) -> None:
        asked, ties = (slice(*at[[cells.start, cells.stop]]) for at in (ranks_before, ties_before))
        skipped = np.where(is_kept[cells], 0, tally.cells[cells]).cumsum()
        places = ranks[asked] - (tally.cells[: cells.start].sum() + skipped).repeat(ranks_in[cells])
        picked = _pick(segments.keys(cells), weighted[ties], weights[ties], places, threads)
        np.copyto(selected[asked], picked, where=is_kept[cells].repeat(ranks_in[cells]))

    map_in_threads(fill, stretches)
    return selected


def ranks_per_cell(cells: NDArray, ranks: SortedRanks) -> NDArray[np.intp]:
    return np.diff(ranks.searchsorted(cells.cumsum()[:-1]), prepend=0, append=ranks.size)


def _weighted_in(grid: Grid, tally: Tally, wanted: NDArray[np.bool_]) -> tuple[Keys, NDArray]:
    """Return the weighted keys of some cells, in order, and their weights."""
    if not tally.weighted:
        return grid.lows[:0], np.empty(0, np.int64)
    keys, weights = tally.distinct_weighted()
    chosen = wanted[grid.locate(keys)] & (weights > 0)
    return keys[chosen], weights[chosen]


def _pick(single: Keys, weighted: Keys, weights: NDArray, ranks: NDArray, threads: int) -> Keys:
    """Index the sorted merger of two arrays, of which the second repeats its keys."""
    kernel = cpu_kernel(single.dtype, False, 0)
    selects = SORTED_PER_RANK * ranks.size < single.size <= kernel.longest_row
    if not selects:
        single.sort()

    def of_single(places: NDArray) -> Keys:
        if not selects:
            return single.take(places, mode="clip")
        within = np.clip(places, 0, single.size - 1).astype(np.int64)
        return kernel.select(rows_of(single), within, threads)[0][0]

    if not weighted.size:
        return of_single(ranks)
    if selects:
        below = kernel.count(rows_of(single), weighted[None], threads)[0].cumsum()[:-1]
    else:
        below = np.searchsorted(single, weighted)
    before = np.append(0, weights.cumsum())
    starts = below + before[:-1]
    passed = np.searchsorted(starts + weights, ranks, "right")
    nearest = weighted.take(passed, mode="clip")
    if not single.size:
        return nearest
    is_weighted = ranks >= np.append(starts, np.iinfo(np.int64).max)[passed]
    return np.where(is_weighted, nearest, of_single(ranks - before[passed]))

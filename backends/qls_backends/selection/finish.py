"""From the keys that a pass kept to the keys of the wanted ranks."""

import numpy as np
from numpy.typing import NDArray

from ..kernels.cpu.compiled import cpu_kernel
from ..kernels.grid import KEEP, Grid, Plan, Tally
from ..kernels.keys import Keys
from ..kernels.rows import rows_of
from ..runtime.errors import data_changed
from ..runtime.threads import get_num_threads, map_in_threads

SHARED_FROM = 1 << 20  # Keys whose sort is worth sharing among threads.
SORTED_PER_RANK = 256  # With more keys than that, selecting is faster.


def keys_of_ranks(grid: Grid, tally: Tally, ranks: NDArray) -> Keys:
    """The ranks are in order, and each is in a cell that was kept or that has one key."""
    ranks_in = ranks_per_cell(tally.cells, ranks)
    plan = Plan.keeping(grid, ranks_in > 0, tally.room)
    is_kept = plan.actions == KEEP
    if not is_kept.any():
        return grid.lows.repeat(ranks_in)
    single, weighted, weights = _kept_keys(plan, tally)
    if weights.dtype.kind == "i" and single.size + weights.sum() != tally.cells[is_kept].sum():
        raise data_changed()
    places = np.where(is_kept, 0, -tally.cells).cumsum().repeat(ranks_in)
    places += ranks
    found = _pick(single, weighted, weights, places)
    if is_kept[ranks_in > 0].all():
        return found
    return np.where(is_kept.repeat(ranks_in), found, grid.lows.repeat(ranks_in))


def ranks_per_cell(cells: NDArray, ranks: NDArray) -> NDArray[np.intp]:
    return np.diff(np.searchsorted(ranks, cells.cumsum()[:-1]), prepend=0, append=ranks.size)


def pruned(plan: Plan, tally: Tally) -> Tally:
    """Sweep the kept keys once more, for those that a narrower plan keeps."""
    kernel = cpu_kernel(plan.grid.lows.dtype, False, 0)
    rest = Tally(np.zeros_like(tally.cells), weighted=tally.weighted)
    while tally.kept:
        keys = tally.kept.pop()
        tiles = np.arange(-(-keys.size // kernel.tile))
        rest.add(kernel.sweep(rows_of(keys), [plan], tiles, get_num_threads())[0], tally.room)
    return Tally(tally.cells, tally.nans, rest.kept, rest.weighted, rest.room)


def _kept_keys(plan: Plan, tally: Tally) -> tuple[Keys, Keys, NDArray]:
    """Return the keys in the plan's cells: the single ones, and in order the weighted ones."""
    rest = pruned(plan, tally)
    single = np.concatenate([plan.grid.lows[:0], *rest.kept])
    if not rest.weighted:
        return single, single[:0], np.empty(0, np.int64)
    keys, weights = rest.distinct_weighted()
    wanted = (plan.actions[plan.grid.locate(keys)] == KEEP) & (weights > 0)
    return single, keys[wanted], weights[wanted]


def _pick(single: Keys, weighted: Keys, weights: NDArray, ranks: NDArray) -> Keys:
    """Index the sorted merger of two arrays, of which the second repeats its keys."""
    kernel, threads = cpu_kernel(single.dtype, False, 0), get_num_threads()
    selects = SORTED_PER_RANK * ranks.size < single.size <= kernel.longest_row
    if not selects:
        _sort(single, threads)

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


def _sort(keys: Keys, threads: int) -> None:
    parts = [keys]
    while 2 * len(parts) <= threads and parts[0].size >= SHARED_FROM:
        map_in_threads(lambda part: part.partition(part.size // 2), parts)
        parts = [half for part in parts for half in np.split(part, [part.size // 2])]
    map_in_threads(np.ndarray.sort, parts)

"""From the keys that a pass kept to the keys of the wanted ranks."""

import numpy as np
from numpy.typing import NDArray

from ..kernels.cpu import cpu_kernel
from ..kernels.grid import KEEP, Grid, Plan, Tally
from ..kernels.keys import Keys
from ..kernels.rows import rows_of
from ..runtime.errors import data_changed
from ..runtime.threads import get_num_threads


def keys_of_ranks(grid: Grid, tally: Tally, ranks: NDArray) -> Keys:
    """The ranks are in order, and each is in a cell that was kept or that has one key."""
    below = tally.cells.cumsum()
    ranks_in = np.diff(np.searchsorted(ranks, below[:-1]), prepend=0, append=ranks.size)
    plan = Plan.keeping(grid, ranks_in > 0, tally.room)
    is_kept = plan.actions == KEEP
    if not is_kept.any():
        return grid.lows.repeat(ranks_in)
    single, weighted, weights = _in_order(plan, tally)
    if weights.dtype.kind == "i" and single.size + weights.sum() != tally.cells[is_kept].sum():
        raise data_changed()
    passed_over = np.where(is_kept, 0, tally.cells).cumsum()
    found = _pick(single, weighted, weights, ranks - passed_over.repeat(ranks_in))
    return np.where(is_kept.repeat(ranks_in), found, grid.lows.repeat(ranks_in))


def _in_order(plan: Plan, tally: Tally) -> tuple[Keys, Keys, NDArray]:
    """Sweep what was kept once more, to drop the cells that no rank is in, and sort the rest."""
    dtype, rest = plan.grid.lows.dtype, Tally(np.zeros_like(tally.cells), weighted=tally.weighted)
    kernel = cpu_kernel(dtype, False, 0)
    while tally.kept:
        keys = tally.kept.pop()
        tiles = np.arange(-(-keys.size // kernel.tile))
        rest.add(kernel.sweep(rows_of(keys), [plan], tiles, get_num_threads())[0], plan.capacity)
    single = np.concatenate([np.empty(0, dtype), *rest.kept])
    single.sort()
    if not rest.weighted:
        return single, single[:0], np.empty(0, np.int64)
    keys, weights = rest.distinct_weighted()
    wanted = (plan.actions[plan.grid.locate(keys)] == KEEP) & (weights > 0)
    return single, keys[wanted], weights[wanted]


def _pick(single: Keys, weighted: Keys, weights: NDArray, ranks: NDArray) -> Keys:
    """Index the merger of two sorted arrays, of which the second repeats its keys."""
    if not weighted.size:
        return single.take(ranks, mode="clip")
    before = np.append(0, weights.cumsum())
    starts = np.searchsorted(single, weighted) + before[:-1]
    passed = np.searchsorted(starts + weights, ranks, "right")
    nearest = weighted.take(passed, mode="clip")
    if not single.size:
        return nearest
    is_weighted = ranks >= np.append(starts, np.iinfo(np.int64).max)[passed]
    return np.where(is_weighted, nearest, single.take(ranks - before[passed], mode="clip"))

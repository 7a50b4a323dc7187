"""Reads answers off a tally, and plans the next pass for the ranks that it leaves open."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..runtime.errors import data_changed
from .finish import order_statistics
from .histogram import bins_of_ranks, cells_of_ranks, heavy_ties
from .keys import Keys, from_keys, key_limits, to_keys
from .plan import Plan, Tally

EDGES_PER_PASS = 7680


@dataclass(frozen=True)
class Places:
    """Where some ranks lie: a cell, and a bucket if that cell was open (else -1)."""

    cells: NDArray[np.intp]
    buckets: NDArray[np.intp]


def read_answers(
    plan: Plan, tally: Tally, ranks: NDArray[np.int64], dtype: np.dtype
) -> tuple[NDArray[np.bool_], NDArray, Places]:
    """Return which ranks are settled, their values, and the places of the others."""
    if tally.buckets.sum() != tally.cells[plan.open].sum():
        raise data_changed()
    cells = cells_of_ranks(tally.cells, ranks)
    opened = plan.open[cells]
    if not opened.any():
        return opened, np.zeros(ranks.size, dtype), Places(cells, np.full(ranks.size, -1))
    among_opened = ranks - np.cumsum(tally.cells * ~plan.open)[cells]
    if not opened.all():  # Keep them sorted; those in closed cells go unused.
        among_opened = np.maximum.accumulate(np.where(opened, among_opened, 0))
    buckets = bins_of_ranks(tally.buckets, among_opened)
    low, high = _bucket_ranges(plan.edges, dtype)
    values = from_keys(low, dtype)[buckets]
    settled = opened & (low == high)[buckets]
    if tally.kept:
        collected = opened & plan.keep[buckets]
        among_kept = among_opened - np.cumsum(tally.buckets * ~plan.keep)[buckets]
        values[collected] = order_statistics(tally.kept, among_kept[collected])
        settled |= collected
    return settled, values, Places(cells[~settled], np.where(opened, buckets, -1)[~settled])


def next_plan(
    plan: Plan, tally: Tally, places: Places, sample: NDArray, budget: int, exact: bool
) -> Plan:
    """Collect around each place if there is room, and split it by more edges if not."""
    grid, dtype = plan.grid, sample.dtype
    is_open = np.zeros(grid.cells, bool)
    is_open[places.cells] = True
    crowd = int(tally.cells[is_open].sum())
    ties = heavy_ties(sample)
    if crowd <= budget and not is_open[grid.cells_of_keys(ties, dtype)].any():
        return Plan(grid, is_open, np.empty(0, np.uint64), np.ones(1, bool), crowd, exact)

    cells, buckets = np.divmod(np.unique(places.cells << 32 | places.buckets + 1), 1 << 32)
    low, high, sizes = _ranges(plan, tally, Places(cells, buckets - 1), dtype)
    smallest_first = np.argsort(sizes)
    fits = np.zeros(sizes.size, bool)
    fits[smallest_first] = np.cumsum(sizes[smallest_first]) <= budget
    lowest, highest = key_limits(dtype)
    cuts = _cuts(low[~fits], high[~fits], dtype)
    edges = np.unique(np.concatenate([low, high + 1, ties, ties + 1, cuts]))
    edges = edges[(edges > lowest) & (edges <= highest)]
    # A crowded range is often one tie and little else, so the rest is worth a try too.
    hopeful = fits | (np.searchsorted(ties, high, side="right") > np.searchsorted(ties, low))
    first, last = _bucket_ranges(edges, dtype)
    inside = np.searchsorted(low, first, side="right") - 1
    tried = hopeful if plan.capacity == 0 else fits
    keep = tried[inside] & (inside >= 0) & (last <= high[inside]) & (first != last)
    return Plan(grid, is_open, edges, keep, min(budget, int(sizes[tried].sum())), exact)


def _ranges(
    plan: Plan, tally: Tally, places: Places, dtype: np.dtype
) -> tuple[Keys, Keys, NDArray[np.int64]]:
    """Return the lowest key, the highest key and the most values that each place can hold."""
    low, high = plan.grid.key_ranges(places.cells, dtype)
    sizes = tally.cells[places.cells]
    known = places.buckets >= 0
    buckets = places.buckets[known]
    first, last = (ends[buckets] for ends in _bucket_ranges(plan.edges, dtype))
    inner_low, inner_high = np.maximum(low[known], first), np.minimum(high[known], last)
    # A device that flushes subnormals may draw a cell's bounds elsewhere; a bucket's are exact.
    agree = inner_low <= inner_high
    low[known], high[known] = np.where(agree, inner_low, first), np.where(agree, inner_high, last)
    sizes[known] = np.minimum(sizes[known], tally.buckets[buckets])
    return low, high, sizes


def _cuts(low: Keys, high: Keys, dtype: np.dtype) -> Keys:
    """Cut ranges evenly by key, which bounds the passes, and by value, which usually wins."""
    parts = max(2, EDGES_PER_PASS // (2 * max(1, low.size)))
    steps = np.arange(1, parts, dtype=np.uint64)
    stride = ((high - low) // np.uint64(parts) + np.uint64(1))[:, None]
    by_key = low[:, None] + np.minimum(stride * steps, (high - low)[:, None])
    if dtype.kind != "f":
        return by_key.ravel()
    with np.errstate(all="ignore"):
        by_value = np.linspace(from_keys(low, dtype), from_keys(high, dtype), parts, dtype=dtype)
    return np.concatenate([by_key.ravel(), to_keys(by_value[np.isfinite(by_value)])])


def _bucket_ranges(edges: Keys, dtype: np.dtype) -> tuple[Keys, Keys]:
    """Return the lowest and the highest key of each bucket."""
    lowest, highest = key_limits(dtype)
    return np.concatenate([[lowest], edges]), np.concatenate([edges - np.uint64(1), [highest]])

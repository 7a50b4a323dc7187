"""The first pass, which often is the only one.

It reads the data in stages of growing size. Before each stage, the counts so far bracket
every wanted rank, and only the cells in those brackets stay open. If each rank ends in a
cell that was open throughout, its value has been collected. If not, the pass only counted.
"""

import math
from collections.abc import Generator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..threads import get_num_threads
from .cpu import sweep_array
from .grid import MAX_CELLS, fit_grid
from .keys import Keys, to_keys
from .plan import Plan, RanksFor, Request, Source, Tally, merge

# Shares of the data at which to look at the counts. Each look costs about a million values.
FEW_STAGES = (1 / 32, 1 / 4)
MANY_STAGES = (1 / 128, 1 / 32, 1 / 8, 3 / 8)
MANY_STAGES_FROM = 1 << 25
# Ordered data show themselves early, so the first stages keep counts that a miss can use.
EXACT_SHARE = 1 / 24
BRACKET_DEVIATIONS = 3.5
# Collecting a larger share of the data costs more than a second pass.
WORTHWHILE_SHARE = 0.14
# Loose counts let the kernel sieve, which pays only if it can set many values aside.
SIEVE_SHARE, SIEVE_LEVELS = 0.6, 32
TIE_SHARE = 1 / 4000

Outcome = tuple[Plan, Tally]


def first_pass(
    source: Source, sample: NDArray, length: int, ranks_for: RanksFor
) -> Generator[Request, Tally, Outcome]:
    """``sample`` is sorted and has no NaN. ``length`` is an estimate. Ranks are sorted."""
    levels = _distinct_levels(ranks_for(length), length)
    grid = fit_grid(
        _spanning(sample, levels), min(_cell_count(length, levels.size), source.max_cells)
    )
    counting = Plan.count_only(grid)
    stages = _stages(source.units, length)
    if not (source.repeatable and sample.size and _pays(levels, stages, sample.size, length)):
        return counting, (yield counting, range(source.units))

    budget = source.budget(length)
    ties = heavy_ties(sample)
    tie_cells = grid.cells_of_keys(ties, sample.dtype)
    is_open = np.arange(grid.cells) < grid.cells - 1

    def collecting(capacity: int, exact: bool = False) -> Plan:
        """Keep all that is in the open cells, but only count the ties."""
        open_ties = ties[is_open[tie_cells]]
        if not open_ties.size:
            return Plan(grid, is_open, counting.edges, counting.keep, capacity, exact)
        edges = np.union1d(open_ties, open_ties + np.uint64(1))
        keep = np.concatenate([[True], ~np.isin(edges, open_ties)])
        return Plan(grid, is_open, edges, keep, capacity, exact)

    def counts_of(plan: Plan, tally: Tally) -> _Counts:
        tied = np.zeros(ties.size, np.int64)
        tied[plan.open[tie_cells]] = tally.buckets[~plan.keep]
        return _Counts(tally.cells, tied)

    def to_keep(cells: NDArray) -> float:
        """Estimate the share of the data that is in some cells, and not in a tie."""
        untied = guide.cells.copy()
        np.subtract.at(untied, tie_cells, guide.tied)
        return float((untied[cells].sum() + 16) / guide.cells.sum())

    guide = counts_of(plan := collecting(0, exact=True), sweep_array(sample, plan, 1))
    read = _Counts(*map(np.zeros_like, guide))
    kept: list[NDArray] = []
    salvage = read.cells, 0  # The exact counts that a miss can start from, and their units.
    for stage in stages:
        likely = np.unique(cells_of_ranks(guide.cells, levels * guide.valid))
        # At the end, the ranks' own cells are in memory up to three times over.
        if not is_open[likely].all() or 3 * to_keep(likely) * length * bool(stage.start) > budget:
            break
        is_open = is_open & _brackets(guide.cells, levels, stage.start / source.units)
        capacity = int(1.3 * to_keep(is_open) * length * len(stage) / source.units) + 4096
        if _size(kept) + capacity > budget:
            kept = list(_recollect(kept, collecting(_size(kept))).kept or ())
        if _size(kept) + capacity > budget:
            break
        early = not stage.start or stage.stop <= EXACT_SHARE * source.units
        crowded = bool(guide.cells[is_open].sum() > SIEVE_SHARE * guide.valid)
        plan = collecting(capacity, exact=early or crowded)
        tally = yield plan, stage
        guide = read = _Counts(*map(np.add, read, counts_of(plan, tally)))
        if plan.exact and salvage[1] == stage.start:
            salvage = read.cells, stage.stop
        if tally.kept is None:
            break
        kept += tally.kept
        del tally
    else:
        wanted = cells_of_ranks(read.cells, ranks_for(max(1, read.valid)))
        if is_open[wanted].all():
            is_open = np.zeros(grid.cells, bool)
            is_open[wanted] = True
            plan = collecting(int(read.cells[is_open].sum()))
            tally = _recollect(kept, plan)
            tally.buckets[~plan.keep] = read.tied[is_open[tie_cells]]
            return plan, replace(tally, cells=read.cells)

    kept.clear()
    cells, units_counted = salvage
    if rest := range(units_counted, source.units):
        cells = cells + (yield counting, rest).cells
    return counting, Tally(cells, np.zeros(1, np.int64), ())


class _Counts(NamedTuple):
    cells: NDArray[np.int64]
    tied: NDArray[np.int64]  # For each heavy tie, while its cell was open.

    @property
    def valid(self) -> int:
        return int(self.cells[:-1].sum())


def cells_of_ranks(counts: NDArray[np.int64], ranks: NDArray) -> NDArray[np.intp]:
    return bins_of_ranks(counts[:-1], ranks)


def bins_of_ranks(counts: NDArray[np.int64], ranks: NDArray) -> NDArray[np.intp]:
    """Return the bin of a histogram that each rank falls in. Very many ranks must be sorted."""
    running = counts[:-1].cumsum()
    if ranks.size < 1 << 16 or ranks.ndim > 1:
        return running.searchsorted(ranks, side="right")
    in_each = np.diff(ranks.searchsorted(running), prepend=0, append=ranks.size)
    return np.repeat(np.arange(counts.size), in_each)


def heavy_ties(sample: NDArray) -> Keys:
    """Return the keys of values that the sorted sample repeats too often to collect."""
    gap = max(2, int(sample.size * TIE_SHARE))
    repeated = sample[gap:][sample[gap:] == sample[:-gap]]
    if not repeated.size:
        return np.empty(0, np.uint64)
    keys = np.unique(to_keys(repeated))
    return keys[keys < np.iinfo(np.uint64).max]  # The largest key has no edge above it.


def _recollect(kept: list[NDArray], plan: Plan) -> Tally:
    """Sweep what was collected to drop the cells that have closed, freeing it on the way."""
    threads = get_num_threads()
    return merge((sweep_array(kept.pop(0), plan, threads) for _ in range(len(kept))), plan)


def _size(kept: list[NDArray]) -> int:
    return sum(values.size for values in kept)


def _margins(levels: NDArray, seen: Any, share_read: Any) -> NDArray:
    """How far a level among the values seen may be from the same value's level among all."""
    return (
        np.sqrt(levels * (1 - levels) * (BRACKET_DEVIATIONS**2 * (1 - share_read) / seen))
        + 2 / seen
    )


def _brackets(counts: NDArray[np.int64], levels: NDArray, share_read: float) -> NDArray[np.bool_]:
    seen = max(1, int(counts[:-1].sum()))
    ends = (levels + _margins(levels, seen, share_read) * [[-1], [1]]) * seen
    inside = np.zeros(counts.size, bool)
    for first, last in set(zip(*cells_of_ranks(counts, ends).tolist(), strict=True)):
        inside[first : last + 1] = True
    return inside


def _pays(levels: NDArray, stages: list[range], sample_size: int, length: int) -> bool:
    read, shares = np.array([(stage.start, len(stage)) for stage in stages]).T / stages[-1].stop
    seen = np.maximum(read * length, sample_size)
    widths = 2 * _margins(levels[:, None], seen, read)
    widths[1:] = np.minimum(widths[1:], (levels[1:] - levels[:-1])[:, None])  # They may overlap.
    return bool(widths.sum(axis=0) @ shares < WORTHWHILE_SHARE)


def _stages(units: int, length: int) -> list[range]:
    shares = MANY_STAGES if length >= MANY_STAGES_FROM else FEW_STAGES
    ends = sorted({0, *(math.ceil(share * units) for share in shares), units})
    return [range(start, stop) for start, stop in pairwise(ends)]


def _distinct_levels(ranks: NDArray[np.int64], length: int) -> NDArray[np.float64]:
    """Return sorted levels; if they are very many, thinned to well under a bracket apart."""
    if ranks.size <= 1024:
        return (ranks + 0.5) / length
    step = max(1, int(length**0.5) // 4)
    occupied = np.diff(ranks.searchsorted(np.arange(0, length + step, step)))
    return np.minimum((np.flatnonzero(occupied) + 0.5) * step / length, 1)


def _spanning(sample: NDArray, levels: NDArray) -> NDArray:
    """Return the part of the sample that the grid should cover."""
    margins = _margins(levels, max(1, sample.size), 0)
    # Even for one level it is wide, since increments of one crowded cell wait for each other.
    low, high = min((levels - margins).min(), 0.05), max((levels + margins).max(), 0.95)
    return sample[max(0, int(low * sample.size)) : int(high * sample.size) + 1]


def _cell_count(length: int, levels: int) -> int:
    """Few cells stay in cache, and many leave less to collect. A sieve's cost ignores them."""
    if length >= 1 << 31:
        return MAX_CELLS
    if length >= 1 << 29 or (length >= MANY_STAGES_FROM and levels < SIEVE_LEVELS):
        return 16384
    return 8192 if length >= 1 << 22 else 4096

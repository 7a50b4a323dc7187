"""The first pass, which often is the only one.

It reads the data in stages of growing size. Before each stage, the counts so far bracket
every wanted rank, and only the cells in those brackets stay open. If each rank ends in a
cell that was open throughout, its value has been collected. If not, the pass only counted.
"""

from collections.abc import Generator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..threads import get_num_threads
from .cpu import sweep_array
from .grid import MAX_CELLS, fit_grid
from .keys import Keys, from_keys, to_keys
from .plan import Plan, RanksFor, Request, Source, Tally, merge

STAGE_ENDS = np.array([1 / 128, 1 / 32, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1])
MIN_STAGE = 1 << 18
# Ordered data show themselves early, so the first stages keep counts that a miss can use.
EXACT_STAGES = 2
BRACKET_DEVIATIONS = 3.75
# Collecting a larger share of the data costs more than a second pass.
WORTHWHILE_SHARE = 0.14
# Loose counts let the kernel sieve, which pays only if it can set many values aside.
SIEVE_SHARE = 0.6
TIE_SHARE = 1 / 4000

Outcome = tuple[Plan, Tally]


def first_pass(
    source: Source, sample: NDArray, length: int, ranks_for: RanksFor
) -> Generator[Request, Tally, Outcome]:
    """``sample`` is sorted and has no NaN. ``length`` is an estimate."""
    levels = _distinct_levels(ranks_for(length), length)
    grid = fit_grid(_spanning(sample, levels), _cell_count(length, source.max_cells))
    counting = Plan.count_only(grid)
    stages = _stages(source.units, length)
    if not (source.repeatable and sample.size and _pays(levels, stages, sample.size, length)):
        return counting, (yield counting, range(source.units))

    budget = source.budget(length)
    ties = heavy_ties(sample)
    tie_cells = grid.locate(from_keys(ties, sample.dtype))
    is_open = np.arange(grid.cells) < grid.cells - 1

    def collecting(capacity: int, exact: bool = False) -> Plan:
        edges = ties[is_open[tie_cells]]
        edges = np.union1d(edges, edges + np.uint64(1))
        keep = np.concatenate([[True], ~np.isin(edges, ties)])
        return Plan(grid, is_open, edges, keep, capacity, exact)

    def tie_counts(plan: Plan, tally: Tally) -> NDArray[np.int64]:
        counts = np.zeros(ties.size, np.int64)
        counts[plan.open[tie_cells]] = tally.buckets[~plan.keep]
        return counts

    tally = sweep_array(sample, plan := collecting(0, exact=True), 1)
    guide, guide_ties = tally.cells, tie_counts(plan, tally)
    cells, tied = np.zeros_like(guide), np.zeros_like(guide_ties)
    kept: tuple[NDArray, ...] = ()
    for index, stage in enumerate(stages):
        is_open = is_open & _brackets(guide, levels, stage.start / source.units)
        open_share = float((guide[is_open].sum() + 16) / guide.sum())
        tied_share = guide_ties[is_open[tie_cells]].sum() / guide.sum()
        capacity = int(1.3 * (open_share - tied_share) * length * len(stage) / source.units) + 4096
        if _size(kept) + capacity > budget:
            kept = _recollect(kept, collecting(int(cells[is_open].sum()))).kept or ()
        if _size(kept) + capacity > budget:
            return (yield from _count_instead(counting, cells, index, stages))
        plan = collecting(capacity, exact=index < EXACT_STAGES or open_share > SIEVE_SHARE)
        tally = yield plan, stage
        guide = cells = cells + tally.cells
        guide_ties = tied = tied + tie_counts(plan, tally)
        valid = int(cells[:-1].sum())
        finished = stage is stages[-1] and valid > 0
        wanted = cells_of_ranks(cells, ranks_for(valid) if finished else levels * valid)
        if tally.kept is None or not is_open[wanted].all():
            return (yield from _count_instead(counting, cells, index + 1, stages))
        kept += tally.kept

    is_open = np.bincount(wanted, minlength=grid.cells) > 0
    plan = collecting(int(cells[is_open].sum()))
    tally = _recollect(kept, plan)
    tally.buckets[~plan.keep] = tied[is_open[tie_cells]]
    return plan, replace(tally, cells=cells)


def cells_of_ranks(counts: NDArray[np.int64], ranks: NDArray) -> NDArray[np.intp]:
    return np.searchsorted(np.cumsum(counts[:-2]), ranks, side="right")


def heavy_ties(sample: NDArray) -> Keys:
    """Return the keys of values that the sorted sample repeats too often to collect."""
    gap = max(2, int(sample.size * TIE_SHARE))
    repeated = sample[gap:][sample[gap:] == sample[:-gap]]
    keys = np.unique(to_keys(repeated))
    return keys[keys < np.iinfo(np.uint64).max]  # The largest key has no edge above it.


def _count_instead(
    counting: Plan, cells: NDArray[np.int64], stages_done: int, stages: list[range]
) -> Generator[Request, Tally, Outcome]:
    """Give up collecting, and finish with an exact count of every cell."""
    units = stages[-1].stop
    if not 0 < stages_done <= EXACT_STAGES:
        return counting, (yield counting, range(units))
    if rest := range(stages[stages_done - 1].stop, units):
        cells = cells + (yield counting, rest).cells
    return counting, Tally(cells, np.zeros(1, np.int64), ())


def _recollect(kept: tuple[NDArray, ...], plan: Plan) -> Tally:
    """Sweep what was collected, to drop the cells that have since closed."""
    return merge((sweep_array(values, plan, get_num_threads()) for values in kept), plan)


def _size(kept: tuple[NDArray, ...]) -> int:
    return sum(values.size for values in kept)


def _margins(levels: NDArray, seen: float, share_read: float) -> NDArray:
    """How far a level among the values seen may be from the same value's level among all."""
    return BRACKET_DEVIATIONS * np.sqrt(levels * (1 - levels) * (1 - share_read) / seen) + 2 / seen


def _brackets(counts: NDArray[np.int64], levels: NDArray, share_read: float) -> NDArray[np.bool_]:
    seen = max(1, int(counts[:-1].sum()))
    margins = _margins(levels, seen, share_read)
    first, last = cells_of_ranks(counts, np.stack([levels - margins, levels + margins]) * seen)
    entered = np.bincount(first, minlength=counts.size) - np.bincount(
        last + 1, minlength=counts.size
    )
    return np.cumsum(entered) > 0


def _pays(levels: NDArray, stages: list[range], sample_size: int, length: int) -> bool:
    units = stages[-1].stop
    spacing = np.diff(levels, prepend=-1)
    share = 0.0
    for stage in stages:
        read = stage.start / units
        widths = 2 * _margins(levels, read * length or sample_size, read)
        share += np.minimum(widths, spacing).sum() * len(stage) / units
    return share < WORTHWHILE_SHARE


def _stages(units: int, length: int) -> list[range]:
    ends = np.ceil(STAGE_ENDS[STAGE_ENDS * length >= MIN_STAGE] * units).astype(int)
    return [range(start, stop) for start, stop in pairwise(sorted({0, *ends.tolist(), units}))]


def _distinct_levels(ranks: NDArray[np.int64], length: int) -> NDArray[np.float64]:
    """Return sorted levels, thinned to well under a bracket's width apart."""
    step = max(1, int(length**0.5) // 8)
    return np.minimum((np.unique(ranks // step) + 0.5) * step / length, 1)


def _spanning(sample: NDArray, levels: NDArray) -> NDArray:
    """Return the part of the sample that the grid should cover."""
    margins = _margins(levels, max(1, sample.size), 0)
    # Even for one level it is wide, since increments of one crowded cell wait for each other.
    low, high = min((levels - margins).min(), 0.05), max((levels + margins).max(), 0.95)
    return sample[max(0, int(low * sample.size)) : int(high * sample.size) + 1]


def _cell_count(length: int, max_cells: int) -> int:
    """Few cells are quick to set up and stay in cache; many leave less to collect."""
    cells = (
        4096
        if length < 1 << 25
        else 8192
        if length < 1 << 29
        else 16384
        if length < 1 << 31
        else MAX_CELLS
    )
    return min(cells, max_cells)

"""The first pass, which often is the only one.

It reads the data in stages of growing size. Before each stage, the counts so far bracket
every wanted rank, and only the cells in those brackets stay open. If each rank ends in a
cell that was open throughout, its value has been collected. If not, the pass only counted.
"""

from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.threads import get_num_threads
from .brackets import brackets, distinct_levels, grid_for, pays, stages_of
from .cpu import sweep_array
from .histogram import cells_of_ranks, heavy_ties
from .plan import Plan, RanksFor, Request, Source, Tally, merge

# Loose counts let the kernel sieve, which pays only if it can set many values aside.
SIEVE_SHARE = 0.35
FEW_TIES = 12  # It sets aside this many ties, too.

Outcome = tuple[Plan, Tally]


def first_pass(
    source: Source, sample: NDArray, length: int, ranks_for: RanksFor
) -> Generator[Request, Tally, Outcome]:
    """``sample`` is sorted and has no NaN. ``length`` is an estimate. Ranks are sorted."""
    levels = distinct_levels(ranks_for(length), length)
    grid = grid_for(sample, levels, length, source.max_cells)
    counting = Plan.count_only(grid)
    stages = stages_of(source.units, length)
    if not (source.repeatable and sample.size and pays(levels, stages, sample.size, length)):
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
        is_open = is_open & brackets(guide.cells, levels, stage.start / source.units)
        share = to_keep(is_open)
        capacity = int(1.3 * share * length * len(stage) / source.units) + 4096
        if _size(kept) + capacity > budget:
            kept = list(_recollect(kept, collecting(_size(kept))).kept or ())
        if _size(kept) + capacity > budget:
            break
        if is_open[tie_cells].sum() <= FEW_TIES:
            crowded = share > SIEVE_SHARE
        else:
            crowded = bool(guide.cells[is_open].sum() > SIEVE_SHARE * guide.valid)
        # Ordered data show themselves at once, so the first stage keeps counts for a miss.
        plan = collecting(capacity, exact=crowded or not stage.start)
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


def _recollect(kept: list[NDArray], plan: Plan) -> Tally:
    """Sweep what was collected to drop the cells that have closed, freeing it on the way."""
    threads = get_num_threads()
    return merge((sweep_array(kept.pop(0), plan, threads) for _ in range(len(kept))), plan)


def _size(kept: list[NDArray]) -> int:
    return sum(values.size for values in kept)

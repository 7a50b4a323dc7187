"""The first pass, which often is the only one.

It reads the data in stages of growing size. Two small ones only count. Before each of the
others, the counts so far bracket every wanted rank, and only the cells in those brackets stay
open. If each rank ends in a cell that was open throughout, its key has been kept.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..kernels.grid import Grid, Plan, Tally
from .finish import ranks_per_cell
from .lanes import Lane, Steps, Sweepable
from .segments import pruned

STAGE_ENDS = (1 / 64, 1 / 16, 1 / 4, 1 / 2, 1)
# A stage must repay its set-up.
FINER_ENDS = (1 / 32, 1 / 8, 3 / 4)
FINER_FROM = 1 << 28
FEWEST_UNITS = 32
DEVIATIONS = 4.5  # One fit in about a thousand misses a bracket, and reads twice more.
BY_CHANCE = 3.7  # Standard deviations by which the two small stages may differ.
SPARE_ROOM = 1 << 16
# The most brackets that each prefilter takes, and the share of the data worth keeping for it.
PREFILTERS = ((31, 0.012), (127, 0.03))
KEPT_SHARE = 0.4  # Of a stage. Beyond it, counting everything and reading again is faster.


@dataclass
class State:
    grid: Grid
    levels: NDArray[np.float64]  # Of the wanted ranks.
    untied: NDArray[np.float64]  # The share of each cell that would take room.
    seen: Tally  # The counts of all that has been read.
    is_open: NDArray[np.bool_]
    tails: float
    spread: float = 1.0  # How much wider than for independent values the brackets must be.
    surplus: float = 0.0  # The share of the last stage that was taken for ties, and was not.


def first_pass(data: Sweepable, lane: Lane, grid: Grid) -> Steps[tuple[Tally, NDArray | None]]:
    """Return a tally of all the data, and the cells that it kept whole: the ranks' and the tails'.

    If there are none, its counts are exact in every cell.
    """
    counting = Plan.counting(grid)
    if data.units < FEWEST_UNITS or not data.single_pass:
        return (yield counting, range(data.units)), None

    shares = STAGE_ENDS + FINER_ENDS if lane.length >= FINER_FROM else STAGE_ENDS
    ends = sorted({max(2, round(share * data.units)) for share in shares})
    first = yield counting, range(ends[0] // 2)
    second = yield counting, range(ends[0] // 2, ends[0])
    state = start(lane, grid, first, second)
    counted = Tally(state.seen.cells, state.seen.nans)
    kept = Tally(np.zeros_like(counted.cells))
    for stage in (range(*pair) for pair in pairwise(ends)):
        if not narrow(state, stage.start / data.units):
            break
        swept = bridged(state)
        share = share_to_keep(state, swept)
        if share > KEPT_SHARE or share * lane.length / 8 > data.budget:
            break
        length = lane.length * len(stage) / data.units
        expected = (share + state.surplus) * length
        if kept.room + 1.2 * expected > data.budget:
            kept = pruned(grid, kept, state.is_open)
        capacity = data.budget - kept.room
        if state.spread == 1:  # Then a small buffer will do, and can be used again.
            capacity = min(capacity, int(data.headroom * expected) + SPARE_ROOM)
        tally = yield Plan.keeping(grid, swept, capacity), stage
        state.seen.add(Tally(tally.cells, tally.nans), 0)
        if tally.room > capacity:
            break
        state.surplus = max(0.0, tally.room / length - share)
        kept.add(tally, data.budget)
    else:
        counts = [
            ranks_per_cell(state.seen.cells, wanted_ranks)
            for wanted_ranks in lane.wanted(state.seen.valid)
        ]
        wanted = np.any(counts, axis=0)
        if state.is_open[wanted].all():  # Only the small stages' keys are still to be kept.
            wanted |= state.is_open & in_tails(state)
            tally = yield Plan.keeping(grid, wanted, data.budget - kept.room), range(ends[0])
            if kept.add(tally, data.budget).room <= data.budget:
                return kept, wanted
    del kept
    return counted.add((yield counting, range(ends[0], data.units)), 0), None


def start(lane: Lane, grid: Grid, first: Tally, second: Tally) -> State:
    """Begin with every cell open. Ordered data show in how much the two small stages differ."""
    sizes = [max(1, tally.valid) for tally in (first, second)]
    seen = Tally(first.cells + second.cells, first.nans + second.nans)
    length = max(1, lane.length * seen.valid // max(1, seen.valid + seen.nans))
    some = [
        np.append(wanted_ranks[:: wanted_ranks.size // 4096 + 1], wanted_ranks[-1:])
        for wanted_ranks in lane.wanted(length)
    ]
    levels = (np.concatenate(some) + 0.5) / length
    checks = cells_of_ranks(seen.cells, np.linspace(0.02, 0.98, 13) * seen.valid)
    one, other = (tally.cells.cumsum()[checks] for tally in (first, second))
    pooled = np.clip((one + other) / sum(sizes), 0.02, 0.98)
    noise = np.sqrt(pooled * (1 - pooled) * (1 / sizes[0] + 1 / sizes[1]))
    distance = float(np.max(np.abs(one / sizes[0] - other / sizes[1]) / noise))
    is_open = np.ones(grid.lows.size, bool)
    spread = distance if distance > BY_CHANCE else 1.0
    return State(grid, levels, untied_shares(lane, grid), seen, is_open, lane.tails, spread)


def narrow(state: State, share_read: float) -> bool:
    """Close the cells outside the brackets. Return False if a rank seems to have left them."""
    levels = state.levels
    count = state.seen.valid
    is_open = state.is_open
    variance = count * levels * (1 - levels) * (1 - share_read)
    margins = state.spread * (DEVIATIONS * np.sqrt(variance) + 16)
    ranks = np.clip(levels * count + [[0], [-1], [1]] * margins, 0, count - 1).astype(np.int64)
    centres, lows, highs = cells_of_ranks(state.seen.cells, ranks)
    if not is_open[centres].all():
        return False
    # A rank near an end may lie beyond all that has been seen.
    lows[levels * count < margins] = 0
    highs[(1 - levels) * count < margins] = is_open.size - 1
    cells = np.flatnonzero(is_open & ~in_tails(state))
    is_open[cells] = np.sort(lows).searchsorted(cells, "right") > np.sort(highs).searchsorted(cells)
    return count > 0


def in_tails(state: State) -> NDArray[np.bool_]:
    if not state.tails:
        return np.zeros_like(state.is_open)
    valid = state.seen.valid
    upto = np.minimum(state.seen.cells.cumsum(), valid)
    most = state.tails * valid
    return (upto < most) | (valid - np.append(0, upto[:-1]) < most)


def bridged(state: State) -> NDArray[np.bool_]:
    """Also open the narrowest gaps between brackets, if that buys a shallower prefilter cheaply."""
    is_open = state.is_open
    cells = state.seen.cells
    edges = np.flatnonzero(np.diff(is_open, prepend=False, append=False))
    starts = edges[1:-1:2]
    stops = edges[2:-1:2]
    if starts.size < PREFILTERS[0][0]:
        return is_open
    totals = np.append(0, cells.cumsum())
    order = np.argsort(shares := (totals[stops] - totals[starts]) / totals[-1], kind="stable")
    costs = np.append(0, shares[order].cumsum())
    for brackets, worth in PREFILTERS:
        if costs[extra := max(0, order.size + 1 - brackets)] <= worth:
            swept = is_open.copy()
            for gap in order[:extra]:
                swept[starts[gap] : stops[gap]] = True
            return swept
    return is_open


def share_to_keep(state: State, swept: NDArray[np.bool_]) -> float:
    cells = state.seen.cells
    return float((cells[swept] * state.untied[swept]).sum() / cells.sum())


def untied_shares(lane: Lane, grid: Grid) -> NDArray[np.float64]:
    """A cell in which the sample repeats a key is taken for a tie, which needs no room."""
    shares = (grid.lows != grid.highs).astype(np.float64)
    shares[grid.locate(lane.ties())] = 0
    return shares


def cells_of_ranks(cells: NDArray, ranks: NDArray) -> NDArray[np.intp]:
    return np.searchsorted(cells.cumsum()[:-1], ranks, "right")

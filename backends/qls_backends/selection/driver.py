"""The one driver for long samples. Memory, files and Dask supply only the sweeps."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..kernels.grid import Plan
from .finish import keys_of_ranks
from .first_pass import first_pass
from .lanes import Found, Lane, Steps, Sweepable
from .narrowing import narrow_down
from .remembered import Remembered

# For one lane, and for all together. A grid may have half as many again, and the kernel takes 2^15.
MOST_CELLS = 20_000
ALL_CELLS = 1 << 20


def select(data: Sweepable, lanes: Sequence[Lane]) -> list[Found]:
    """Search all the lanes in step, so that they share their passes over the data."""
    most = max(128, min(MOST_CELLS, ALL_CELLS // len(lanes)))
    searches = [_search(data, lane, min(most, _cells(lane.length, data.budget))) for lane in lanes]
    requests = {index: next(search) for index, search in enumerate(searches)}
    results = {}
    while requests:
        plans_by_units: dict[range, dict[int, Plan]] = defaultdict(dict)
        for index, (plan, units) in requests.items():
            plans_by_units[units][index] = plan
        # The smallest sweep goes first, so that lanes which fell behind can join the large ones.
        units = min(plans_by_units, key=len)
        tallies = data.sweep(plans_by_units[units], units)
        for index in plans_by_units[units]:
            try:
                requests[index] = searches[index].send(tallies.pop(index))
            except StopIteration as stop:
                results[index] = stop.value
                del requests[index]
    return [results[index] for index in range(len(lanes))]


def _cells(length: int, budget: int) -> int:
    """Finer grids are slower, but a hundred average cells should fit in the budget."""
    return max(4096, min(math.isqrt(length), 16_000), 100 * length // budget)


def _search(data: Sweepable, lane: Lane, cells: int) -> Steps[Found]:
    """Find one sample's order statistics. It yields each pass that it needs."""
    grid = data.kernel.grid(lane.sample, cells)
    tally, kept = yield from first_pass(data, lane, grid)
    ranks = lane.ranks_for(tally.valid)
    runs = lane.runs(tally.valid)
    if kept is None:  # Then all share their further passes.
        ranks = np.concatenate([ranks, *(run[:] for run in runs)])
        runs = []
    places = ranks.argsort(kind="stable")
    keys = np.zeros(ranks.size, grid.lows.dtype)
    if kept is not None:
        keys[places] = keys_of_ranks(grid, tally, ranks[places])
    elif tally.valid:
        keys[places] = yield from narrow_down(data, lane, grid, tally, ranks[places])
    keys = np.concatenate([keys, *(keys_of_ranks(grid, tally, run) for run in runs)])
    remembered = Remembered(grid, kept, tally) if lane.tails and kept is not None else None
    return Found(keys, tally.valid, tally.nans, remembered)

"""Further passes, from exact counts: keep the cells that hold a rank, or cut them finer.

The cuts are even. If the sample guided them, a rank at a cluster's edge would cost a pass more.
"""

import numpy as np
from numpy.typing import NDArray

from ..kernels.grid import SKIP, Grid, Plan, Tally
from ..kernels.keys import Keys
from ..runtime.errors import data_changed
from .finish import keys_of_ranks
from .first_pass import cells_of_ranks, untied_shares
from .lanes import Lane, Steps, Sweepable

# The registers hold 32 pieces.
REFINED_CELLS = 31
ZOOM_BITS = 10
FILLED = 0.9  # The share of the budget that one pass is planned to keep.


def narrow_down(
    data: Sweepable, lane: Lane, grid: Grid, counts: Tally, ranks: NDArray, hopeful: bool = True
) -> Steps[Keys]:
    """Return the keys of sorted ranks. While ``hopeful``, the sample is trusted about ties."""
    homes = cells_of_ranks(counts.cells, ranks)
    selected = grid.lows[homes]
    budget = max(data.budget, 2 * ranks.size)
    wanted = np.zeros(grid.lows.size, bool)
    wanted[homes] = True
    wanted &= grid.lows != grid.highs
    sizes = wanted * counts.cells * (lane.length / counts.cells.sum())
    if hopeful:
        sizes *= untied_shares(lane, grid)
    crowded = (sizes > budget / REFINED_CELLS) & (sizes.sum() > FILLED * budget)
    if crowded.any() and np.count_nonzero(wanted) <= REFINED_CELLS:
        crowded = wanted.copy()  # The others can share their passes.
    rounds = np.where(crowded, 0, sizes).cumsum() // (FILLED * budget)
    for number in np.unique(rounds[wanted & ~crowded]):
        chosen = wanted & ~crowded & (rounds == number)
        tally = yield from _sweep_again(data, Plan.keeping(grid, chosen, budget), counts)
        if tally.room > budget:
            crowded |= chosen
        else:
            selected[chosen[homes]] = keys_of_ranks(grid, tally, ranks[chosen[homes]])
        del tally  # Its keys are not to be held through the next pass.
    cells = np.flatnonzero(crowded)
    for start in range(0, cells.size, REFINED_CELLS):
        some = cells[start : start + REFINED_CELLS]
        finer = refine_grid(data, grid, some)
        inside = np.isin(homes, some)
        tally = yield Plan.counting(finer), range(data.units)
        _check_same(tally.cells.sum(), counts.cells.sum())
        selected[inside] = yield from narrow_down(data, lane, finer, tally, ranks[inside], False)
    return selected


def _sweep_again(data: Sweepable, plan: Plan, counts: Tally) -> Steps[Tally]:
    tally = yield plan, range(data.units)
    exact = plan.actions != SKIP
    exact[-1] = True
    _check_same(tally.cells.cumsum()[exact], counts.cells.cumsum()[exact])
    _check_same(tally.nans, counts.nans)
    return tally


def _check_same(now: NDArray, before: NDArray) -> None:
    """Sums of real weights depend a little on their order."""
    tolerance = 1e-9 if np.asarray(now).dtype.kind == "f" else 0
    if np.any(np.abs(now - before) > tolerance * before):
        raise data_changed()


def refine_grid(data: Sweepable, grid: Grid, cells: NDArray[np.intp]) -> Grid:
    """Return a grid that cuts each of some cells into hundreds."""
    format = data.kernel.format
    lows = grid.lows[cells].tolist()
    highs = grid.highs[cells].tolist()
    pieces = [] if lows[0] == format.lowest else [(format.lowest, 0, 1)]
    for low, high, following in zip(lows, highs, [*lows[1:], format.highest + 1], strict=True):
        shift = max(0, (high - low).bit_length() - ZOOM_BITS)
        # One more cell takes the gap up to the next piece, if there is a gap.
        count = min((high - low >> shift) + 2, (following - 1 - low >> shift) + 1)
        pieces.append((low, shift, count))
    return Grid.of(pieces, format)

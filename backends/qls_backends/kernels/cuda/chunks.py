"""Launches chunks.cuh. A chunk stays on its device: only its counts and its kept keys leave."""

import cupy
import numpy as np

from ..grid import KEEP, Kept, Plan, Tally
from ..keys import Keys
from ..rows import Integers, Rows
from .module import CHUNK_PIECES, Module, as_struct, uploaded


def tally_chunk(module: Module, row: Rows, plan: Plan) -> Tally:
    """Count one row by cell, and keep the keys of the cells that the plan wants."""
    grid = plan.grid
    cells = grid.lows.size
    is_kept = plan.actions == KEEP
    pivots = grid.lows.copy()
    if plan.ties is not None:
        pivots[grid.locate(plan.ties)] = plan.ties
    pieces = _pieces(grid.pieces)
    tables = uploaded(pieces, pivots, is_kept, np.zeros(cells + 2, np.int64))
    length = int(row.lengths[0])
    kept = cupy.empty(min(plan.capacity, length), module.format.keys)
    sizes = row.address, row.stride, length, len(pieces), cells, kept.size
    blocks = int(module.parts("tally_chunk", row.lengths)[0])
    module.launch("tally_chunk", blocks, as_struct(*sizes, *tables, kept))

    totals = tables[-1].get()
    tally = Tally(totals[:cells], nans=int(totals[cells]), room=int(totals[cells + 1]))
    if tally.room <= kept.size and is_kept.any():
        kept = kept[: tally.room]
        kept.sort()
        _add_kept(tally, plan, kept.get(), pivots)
    return tally


def _pieces(pieces: Integers) -> Integers:
    """Return a grid's pieces with the fields of Piece, the last repeated up to a power of two."""
    starts, shifts, counts = pieces.T
    assert len(pieces) <= CHUNK_PIECES
    stops = counts.cumsum()
    table = np.stack([starts, shifts, stops - counts, stops - 1], axis=1)
    padding = (1 << (len(pieces) - 1).bit_length()) - len(pieces)
    return np.pad(table, [(0, padding), (0, 0)], "edge")


def _add_kept(tally: Tally, plan: Plan, keys: Keys, pivots: Keys) -> None:
    """Give a tally its sorted keys. What a kept cell lacks of its count are ties with its pivot."""
    sizes = np.diff(keys.searchsorted(plan.grid.lows), append=keys.size)
    filled = np.flatnonzero(sizes)
    tally.kept.append(Kept(keys, filled.astype(np.uint16), sizes[filled]))
    ties = np.where(plan.actions == KEEP, tally.cells - sizes, 0)
    if ties.any():
        tally.weighted.append((pivots[ties > 0], ties[ties > 0]))

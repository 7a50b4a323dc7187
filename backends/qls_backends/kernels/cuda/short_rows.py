"""Launches short_rows.cuh: a block for each row."""

import cupy
import numpy as np

from ...runtime.types import Array
from ..keys import Keys
from ..rows import Integers, Rows
from .module import MAX_CUTS, THREADS, Module, uploaded

ROOM_SHARE = 0.04  # Of the data.
ROWS_PER_BLOCK = 32  # That are enough to share a grid.
LEAST_ROOM = 512
ROOM_PER_RANK = 32


def select_short(module: Module, rows: Rows, ranks: Integers) -> tuple[Array, Array]:
    """Return each row's keys, and how often it has the highest key. Both stay on the device."""
    count = rows.lengths.size
    k = ranks.shape[-1]
    longest = int(rows.lengths.max())
    selected = cupy.empty((count, k), module.format.keys)
    highest = cupy.empty(count, np.int64)
    # With more blocks than fit at once, the device evens out their times.
    resident = module.resident("select_rows")
    blocks = min(count, max(resident, min(count // ROWS_PER_BLOCK, 8 * resident)))
    room = max(
        min(longest, int(rows.lengths.sum()) // blocks) * ROOM_SHARE, ROOM_PER_RANK * k, LEAST_ROOM
    )
    offsets, lengths, table = uploaded(rows.offsets, rows.lengths, ranks)
    kept = module.scratch(blocks * int(min(room, longest)))
    places = rows.address, rows.stride, offsets, lengths, count
    for at in range(0, k, THREADS):
        asked = table[at:], k * (ranks.size > k), min(THREADS, k - at), selected[:, at:], k, highest
        module.launch("select_rows", blocks, *places, *asked, kept, kept.size // blocks)
    return selected, highest


def count_short(module: Module, rows: Rows, cuts: Keys) -> Integers:
    """Return how many of each row's keys are in each gap of its sorted cuts."""
    count = rows.lengths.size
    below = []
    offsets, lengths = uploaded(rows.offsets, rows.lengths)
    parts = int(module.parts("count_rows", rows.lengths).max())
    places = rows.address, rows.stride, offsets, lengths, count, parts
    blocks = min(count * parts, module.resident("count_rows"))
    for start in range(0, cuts.shape[1], MAX_CUTS - 1):
        some = cuts[:, start : start + MAX_CUTS - 1]
        size = some.shape[1]
        starts = cupy.asarray(
            np.pad(some, [(0, 0), (1, 2 ** size.bit_length() - size - 1)], "edge")
        )
        totals = cupy.zeros(starts.shape, np.int64)
        module.launch("count_rows", blocks, *places, starts, starts.shape[1], totals)
        below.append(totals.get()[:, :size].cumsum(axis=1))
    return np.diff(np.column_stack([*below, rows.lengths]), prepend=0)

"""Launches short_rows.cuh: a block for each row."""

import cupy
import numpy as np

from ...runtime.types import Array
from ..rows import Integers, Rows
from .module import THREADS, Module, uploaded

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

"""Launches long_rows.cuh: many blocks for each row."""

from collections.abc import Iterator

import cupy
import numpy as np
from numpy.typing import NDArray

from ...runtime.types import Array
from ..keys import Keys
from ..rows import Integers, Rows
from .module import (
    LONG_CELLS,
    MAX_TARGETS,
    SEARCH_BYTES,
    WHOLE_STEP,
    Module,
    as_struct,
    expanded,
    uploaded,
)
from .short_rows import ROOM_SHARE, select_short

SECTOR = 32
MOST_COLUMNS = 8
LEAST_ROOM = 1 << 13
BRACKETS_SHARE = 0.018  # Of the data, that the error of a share's counts may open.
SPILL_SHARE = 0.72  # Of the room.
ONE_BLOCK_SHARE = 1 / 2048  # Of the data, for which one block takes a quarter of a read.


class LongRows:
    """Rows that have been counted by cell. ``spans`` are pairs of levels, where ranks may be."""

    def __init__(
        self, module: Module, rows: Rows, spans: NDArray, always_spills: bool = False
    ) -> None:
        """Size the grid and the scratch for some long rows, and count them on the device.

        ``always_spills`` gives even a short row the room to be read once, which checks that route.
        """
        self.module = module
        self.rows = rows
        count = rows.lengths.size
        side_by_side = min(count, MOST_COLUMNS, SECTOR // module.format.dtype.itemsize)
        column_bits = (side_by_side - 1).bit_length() if rows.are_interleaved else 0
        self._most_targets = MAX_TARGETS >> column_bits
        covered = float(np.diff(spans).sum())
        # Where the spans are wide, coarser cells are all gathered in one round.
        self.cells = int(min(LONG_CELLS >> column_bits, MAX_TARGETS / 2 / max(covered, 1e-9)))
        firsts = np.arange(0, count, 1 << column_bits)
        blocks = module.parts("sweep", rows.lengths[firsts] << column_bits)
        self._blocks = int(blocks.sum())
        own_blocks = blocks.repeat(1 << column_bits)[:count]
        self.counts = cupy.empty((count, self.cells + 1), np.int64)
        searches = cupy.empty(count * SEARCH_BYTES, "u1")
        spilled = cupy.empty(self._blocks, "u4")
        self.scratch, rooms = self._room(len(spans), covered, 4.0 if always_spills else ROOM_SHARE)
        spills = (rooms - 1.25 * covered * rows.lengths).clip(0) * SPILL_SHARE // own_blocks
        # The fields of LongRow, of Part and of Job.
        plans = rows.offsets, rows.lengths, rooms.cumsum() - rooms, rooms, own_blocks, spills
        group, part = expanded(blocks)
        tables = uploaded(np.stack(plans, 1).astype(np.int64), np.stack([firsts[group], part], 1))
        self._held = *tables, searches, self.counts, spilled, self.scratch
        self._job = as_struct(
            rows.address, rows.stride, count, column_bits, self.cells, *self._held
        )
        self._are_summed = False
        step = WHOLE_STEP if column_bits else _step(spans, rows.lengths)
        self._count(spans, 2 * WHOLE_STEP if always_spills else step)

    def _room(self, spans: int, covered: float, share: float) -> tuple[Array, Integers]:
        """Return the scratch, which is about that share of the data, and each row's part of it."""
        lengths = self.rows.lengths
        itemsize = self.module.format.dtype.itemsize
        state = (SEARCH_BYTES + 8 * self.cells) / itemsize
        needed = np.maximum(min(1.5 * spans / self.cells, share) * lengths, LEAST_ROOM)
        rooms = np.maximum((share + 2.5 * covered) * lengths - state, needed)
        scratch = self.module.scratch(int(rooms.sum()))
        return scratch, (rooms * (scratch.size / rooms.sum())).astype(np.int64)

    def _count(self, spans: NDArray, step: int) -> None:
        launch = self.module.launch
        count = self.rows.lengths.size
        launch("plan_rows", count, self._job)
        if step > WHOLE_STEP:
            launch("sweep", self._blocks, self._job, step)
            launch("open_cells", count, self._job, cupy.asarray(spans.astype("f4")), len(spans))
        launch("sweep", self._blocks, self._job, WHOLE_STEP)

    def highest(self) -> Integers:
        """Return how often each row has the highest key."""
        return self.counts[:, -3].get()

    def select(self, ranks: Integers) -> Keys:
        """Return the keys of each row's ranks."""
        starts = range(0, ranks.shape[1], self._most_targets)
        return np.hstack([self._select(ranks[:, at : at + self._most_targets]) for at in starts])

    def rounds(self, ranks: Integers) -> Iterator[Array]:
        """Gather the cells of some ranks, as many in each round as fit. Yield the targets."""
        count, k = ranks.shape
        launch = self.module.launch
        targets = cupy.empty(ranks.size * target_type(self.module.format.keys).itemsize, np.uint8)
        (wanted,) = uploaded(ranks)
        while True:
            launch("choose", count, self._job, targets, k, wanted, int(not self._are_summed))
            launch("gather", self._blocks, self._job, targets, k)
            wanted = 0
            self._are_summed = True
            yield targets

    def _select(self, ranks: Integers) -> Keys:
        """Return the keys of some ranks, in as many rounds as the scratch calls for."""
        table = cupy.empty((5, ranks.size), np.int64)
        left = ranks.size + 1
        for number, targets in enumerate(self.rounds(ranks)):
            self.module.launch("settle", len(ranks), self._job, targets, ranks.shape[1], table)
            offsets, lengths, within, pivots, pending = table.get()
            if not number:
                keys = pivots.astype(self.module.format.keys)
            sides = Rows(
                self.scratch, self.scratch.data.ptr, self.scratch.itemsize, offsets, lengths
            )
            self._finish(sides, within[:, None], keys)
            before = left
            left = int(np.count_nonzero(pending))
            if left in (0, before):
                break
        if left:  # A cell is larger than all the room. One block can search a row without any.
            if self.rows.lengths.max() >= 2**32:
                raise MemoryError("the device has too little memory left to select from x")
            return select_short(self.module, self.rows, ranks)[0].get()
        return keys.reshape(ranks.shape)

    def _finish(self, sides: Rows, ranks: Integers, keys: Keys) -> None:
        """What was kept for each rank is a row of its own."""
        is_long = sides.lengths > max(2 * LEAST_ROOM, self.rows.lengths.sum() * ONE_BLOCK_SHARE)
        if (is_short := (sides.lengths > 0) & ~is_long).any():
            selected, _ = select_short(self.module, sides.take(is_short), ranks[is_short])
            keys[is_short] = selected.get()[:, 0]
        if is_long.any():
            search = LongRows(self.module, sides.take(is_long), np.empty((0, 2)))
            keys[is_long] = search.select(ranks[is_long])[:, 0]


def target_type(keys: np.dtype) -> np.dtype:
    """That of Target<Span> in targets.cuh."""
    counts = [
        (name, "i8") for name in ("rank", "size", "need", "front", "back", "place", "capacity")
    ]
    pivot = [("pivot", keys), ("padding", f"V{8 - keys.itemsize}")]
    return np.dtype([*counts, *pivot, ("cell", "u4"), ("is_pending", "u4")])


def _step(spans: NDArray, lengths: Integers) -> int:
    """Return the step of a first sweep that places the levels well enough, if that pays."""
    levels = np.unique(spans.mean(axis=1).round(3))
    enough = (9 * np.sqrt(levels * (1 - levels) + 1e-3).sum() / BRACKETS_SHARE) ** 2
    times = min(lengths.min() / max(1, enough), 64)
    is_worth = times >= 2 and 0 < len(spans) <= MAX_TARGETS and np.ptp(lengths) == 0
    return int(WHOLE_STEP * times) if is_worth else WHOLE_STEP

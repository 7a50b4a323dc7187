"""The CPU kernels in plain NumPy: the slow path without a compiler, and their oracle in tests.

They sort, since `np.partition` with several ranks is slower.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from .grid import KEEP, Grid, Kept, Plan, Tally
from .keys import KeyFormat, Keys
from .rows import Integers, Rows, rows_of

CHUNK = 1 << 18


class PortableKernel:
    """Works on keys of one format."""

    tile = 1 << 16  # A sweep can take any tiles of this many values.
    longest_row = 1 << 21  # That `select` should be given.

    def __init__(self, format: KeyFormat) -> None:
        self.format = format

    def grid(self, sample: Keys, cells: int) -> Grid:
        """Return about so many cells, with similar shares of a sorted sample."""
        marks = sample[np.linspace(0, sample.size - 1, 31).astype(int)] if sample.size else sample
        starts = sorted({self.format.lowest, *marks.tolist()})
        pieces = []
        for start, stop in pairwise([*starts, self.format.highest + 1]):
            shift = ((stop - 1 - start) // max(2, cells // 32)).bit_length()
            pieces.append((start, shift, ((stop - 1 - start) >> shift) + 1))
        return Grid.of(pieces, self.format)

    def select(self, rows: Rows, ranks: Integers, threads: int) -> tuple[Keys, Integers]:
        """Return each row's keys of some ranks, with NaNs last, and how many NaNs it has."""
        ranks = np.broadcast_to(ranks, (rows.lengths.size, ranks.shape[-1]))
        selected = np.zeros(ranks.shape, self.format.keys)
        nans = np.zeros_like(rows.lengths)
        for row in np.flatnonzero(rows.lengths).tolist():
            keys = np.sort(self.format.to_keys(rows.view(row)))
            selected[row] = keys.take(ranks[row], mode="clip")
            nans[row] = self._nans(keys)
        return selected, nans

    def select_column(self, column: NDArray, ranks: Integers) -> NDArray | None:
        """The same for aligned, native floats, as values. Return None if there is a NaN."""
        keys, nans = self.select(rows_of(column), ranks, 1)
        return None if nans[0] else self.format.from_keys(keys[0])

    def sweep(
        self, rows: Rows, plans: Sequence[Plan], tiles: Integers, threads: int
    ) -> list[Tally]:
        """Carry out each row's plan on some tiles. The rows have one length."""
        tallies = [Tally(np.zeros(plan.actions.size, np.int64)) for plan in plans]
        for row, plan in enumerate(plans):
            for start in tiles * self.tile:
                keys = self.format.to_keys(rows.view(row)[start : start + self.tile])
                cells = plan.grid.locate(keys)
                counts = np.bincount(cells, minlength=plan.actions.size)
                filled = np.flatnonzero((plan.actions == KEEP) & (counts > 0))
                kept = Kept(np.sort(keys[plan.actions[cells] == KEEP]), filled, counts[filled])
                tallies[row].add(
                    Tally(counts, self._nans(keys), [kept], [], kept.keys.size), plan.capacity
                )
        return tallies

    def join(self, rows: Rows) -> NDArray:
        """Return dense rows one after another."""
        return np.concatenate([rows.owner[:0], *map(rows.view, range(rows.lengths.size))])

    def count(self, rows: Rows, cuts: Keys, threads: int) -> Integers:
        """Return how many of each row's keys are in each gap of its sorted cuts."""
        counts = np.zeros((cuts.shape[0], cuts.shape[1] + 1), np.int64)
        for row, length in enumerate(rows.lengths):
            for start in range(0, length, CHUNK):
                keys = self.format.to_keys(rows.view(row)[start : start + CHUNK])
                np.add.at(counts[row], np.searchsorted(cuts[row], keys, "right"), 1)
        return counts

    def weigh_cells(self, values: NDArray, weights: NDArray, plan: Plan) -> tuple[NDArray, NDArray]:
        """Return the weight in each cell, and the positions of the values to keep."""
        cells = plan.grid.locate(self.format.to_keys(values))
        sums = np.zeros(plan.actions.size, weights.dtype)
        np.add.at(sums, cells, weights)
        return sums, np.flatnonzero(plan.actions[cells] == KEEP)

    def weigh_between(self, values: NDArray, weights: NDArray, cuts: Keys) -> NDArray:
        """Return the weight in each gap of the sorted cuts."""
        sums = np.zeros(cuts.size + 1, weights.dtype)
        np.add.at(sums, np.searchsorted(cuts, self.format.to_keys(values), "right"), weights)
        return sums

    def group(self, values: NDArray, codes: NDArray, groups: int, out: NDArray) -> Integers:
        """Write the values to ``out`` by group, without negative codes. Return the sizes."""
        order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
        out[: order.size] = values[order]
        return np.bincount(codes[order], minlength=groups)

    def _nans(self, keys: Keys) -> int:
        return int(np.count_nonzero(keys == self.format.highest)) if self.format.kind == "f" else 0

"""What one pass over a long sample is asked to do, and what it gives back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .keys import KeyFormat, Keys

# What to do with a cell's keys. Those of a SKIP cell may be counted in another of the same gap.
SKIP, COUNT, KEEP = range(3)


class Grid(NamedTuple):
    """The keys, cut into cells by pieces of (start, log2 of a cell's width, number of cells)."""

    pieces: NDArray[np.int64]
    lows: Keys
    highs: Keys

    @classmethod
    def of(cls, pieces: Any, format: KeyFormat) -> "Grid":
        pieces = np.array(pieces, np.int64)
        starts, shifts, counts = pieces.T
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        lows = (starts.repeat(counts) + (within << shifts.repeat(counts))).astype(format.keys)
        return cls(pieces, lows, np.append(lows[1:] - 1, format.keys.type(format.highest)))

    def locate(self, keys: Keys) -> NDArray[np.intp]:
        return np.searchsorted(self.lows, keys, "right") - 1


class Plan(NamedTuple):
    """Count the keys by cell, and keep up to ``capacity`` of those in some cells."""

    grid: Grid
    actions: NDArray[np.uint8]
    capacity: int
    ties: Keys | None = None  # Keys that are known to repeat, which a kernel need only count.

    @classmethod
    def counting(cls, grid: Grid) -> "Plan":
        return cls(grid, np.full(grid.lows.size, COUNT, np.uint8), 0)

    @classmethod
    def keeping(cls, grid: Grid, wanted: NDArray[np.bool_], capacity: int) -> "Plan":
        """A cell of one key needs only its count."""
        actions = wanted.astype(np.uint8) + (wanted & (grid.lows != grid.highs))
        return cls(grid, actions, capacity)


class Kept(NamedTuple):
    """Keys in segments that follow one another. All the keys of a segment are in one cell."""

    keys: Keys
    cells: NDArray[np.integer]
    sizes: NDArray[np.integer]


@dataclass
class Tally:
    """Counts are sums of weights, if there are weights. NaNs count in the last cell too."""

    cells: NDArray
    nans: Any = 0
    kept: list[Kept] = field(default_factory=list)
    weighted: list[tuple[Keys, NDArray]] = field(default_factory=list)  # Kept, with counts.
    room: int = 0  # That the kept keys need. If it exceeds the capacity, they were dropped.
    size: int = 0  # Of the values with a weight above zero.

    @property
    def valid(self) -> Any:
        return (self.cells.sum() - self.nans).item()

    def add(self, other: "Tally", capacity: int) -> "Tally":
        """Add another tally to this one. Past the capacity, only the counts are kept."""
        self.cells = self.cells + other.cells
        self.nans += other.nans
        self.room += other.room
        self.size += other.size
        self.kept += [kept for kept in other.kept if kept.keys.size]
        self.weighted += [pair for pair in other.weighted if pair[0].size]
        if self.room > capacity:
            self.kept = []
            self.weighted = []
        elif len(self.weighted) > 64:  # Each part of a stream repeats the same ties.
            self.weighted = [self.distinct_weighted()]
        return self

    def distinct_weighted(self) -> tuple[Keys, NDArray]:
        """Return the weighted keys in order, each once."""
        keys, weights = map(np.concatenate, zip(*self.weighted, strict=True))
        order = np.argsort(keys)
        keys = keys[order]
        firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        return keys[firsts], np.add.reduceat(weights[order], firsts)

"""Lanes of a NumPy array, of any stride, swept in place."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from ..runtime.threads import get_num_threads
from .cpu import TILE, sweep_lanes
from .plan import Plan, Tally, memory_budget, sample_positions, shuffled


class ArraySource:
    repeatable = True

    def __init__(self, lanes: Sequence[NDArray]) -> None:
        self._lanes = lanes
        self._length = lanes[0].size
        self.units = -(-self._length // TILE)
        # The counters of all the lanes share the cache.
        self.max_cells = 16384 if len(lanes) == 1 else 4096

    def sample(self) -> tuple[list[NDArray], int]:
        positions = sample_positions(self._length)
        return [lane[positions] for lane in self._lanes], self._length

    def budget(self, length: int) -> int:
        return memory_budget(length, self._lanes[0].itemsize, len(self._lanes))

    def sweep(self, plans: Mapping[int, Plan], units: range) -> dict[int, Tally]:
        lanes = [self._lanes[lane] for lane in plans]
        tiles = np.arange(self.units) if len(units) == self.units else shuffled(self.units)
        starts = np.sort(tiles[units.start : units.stop]) * TILE
        tallies = sweep_lanes(lanes, list(plans.values()), starts, get_num_threads())
        return dict(zip(plans, tallies, strict=True))

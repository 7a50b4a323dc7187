"""Runs of consecutive ranks. A bootstrap wants millions, which are slow even to list."""

import numpy as np
from numpy.typing import NDArray

from ..kernels.rows import Integers


class Runs:
    """Stands for the sorted array of their ranks. Each is a start and a stop, and none overlap."""

    def __init__(self, runs: Integers) -> None:
        self._starts, self._stops = runs.T
        self._before = np.append(0, (self._stops - self._starts).cumsum())
        self.size = int(self._before[-1])

    def __getitem__(self, part: slice) -> Integers:
        places = np.arange(*part.indices(self.size))
        counts = np.diff(places.searchsorted(self._before))
        places += (self._starts - self._before[:-1]).repeat(counts)
        return places

    def searchsorted(self, ranks: NDArray) -> Integers:
        run = self._stops[:-1].searchsorted(ranks)
        starts = self._starts[run]
        return self._before[run] + np.clip(ranks, starts, self._stops[run]) - starts


SortedRanks = NDArray | Runs

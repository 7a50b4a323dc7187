"""What the driver asks of one pass, what it gets back, and who answers."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .grid import Grid
from .keys import Keys

# From the number of values that are not NaN to the 0-based ranks wanted, in any order.
RanksFor = Callable[[int], NDArray[np.int64]]


@dataclass(frozen=True)
class Plan:
    """Count every value by cell. Count those in open cells by bucket, and collect some.

    A value's bucket is the number of edges at or below its key.
    """

    grid: Grid
    open: NDArray[np.bool_]  # For each cell; never the NaN cell.
    edges: Keys
    keep: NDArray[np.bool_]  # For each bucket.
    capacity: int  # The most values to collect.
    exact: bool = (
        True  # If not, a closed cell's count may go to another in its run of closed cells.
    )

    @classmethod
    def count_only(cls, grid: Grid) -> "Plan":
        return cls(grid, np.zeros(grid.cells, bool), np.empty(0, np.uint64), np.ones(1, bool), 0)


@dataclass(frozen=True)
class Tally:
    cells: NDArray[np.int64]
    buckets: NDArray[np.int64]
    kept: tuple[NDArray, ...] | None  # In no order. None if they overflowed the capacity.


def merge(tallies: Iterable[Tally], plan: Plan) -> Tally:
    """Return the tally of several parts together: counts add and collections concatenate."""
    cells, buckets = np.zeros(plan.grid.cells, np.int64), np.zeros(plan.keep.size, np.int64)
    kept: list[NDArray] = []
    for tally in tallies:
        cells += tally.cells
        buckets += tally.buckets
        if overflows(buckets, plan):
            kept.clear()
        else:
            kept.extend(values for values in tally.kept or () if values.size)
    return Tally(cells, buckets, None if overflows(buckets, plan) else tuple(kept))


def overflows(buckets: NDArray[np.int64], plan: Plan) -> bool:
    return int(buckets[plan.keep].sum()) > plan.capacity


Request = tuple[Plan, range]


class Source(Protocol):
    """One or more samples, called lanes, that can be swept together."""

    units: int  # The data are in this many units, numbered in a shuffled order.
    repeatable: bool  # If not, a second pass must confirm the first.
    max_cells: int

    def sample(self) -> tuple[list[NDArray], int]:
        """Return some values of each lane, and an estimate of a lane's length."""

    def budget(self, length: int) -> int:
        """Return how many values a lane may collect."""

    def sweep(self, plans: Mapping[int, Plan], units: range) -> dict[int, Tally]:
        """Carry out each lane's plan on some of the units."""


def memory_budget(length: int, itemsize: int, lanes: int = 1) -> int:
    """Values to collect from a lane, such that all scratch stays within 5% + 64 MB."""
    return length // 30 + (44 << 20) // (itemsize * lanes)


@functools.lru_cache(maxsize=4)
def shuffled(count: int) -> NDArray[np.int64]:
    """Return an order for units. It is fixed because it affects only speed."""
    return np.random.default_rng(0).permutation(count)


@functools.lru_cache(maxsize=4)
def sample_positions(length: int) -> NDArray[np.int64]:
    """Return one position in each of many equal strata, so that no period can alias."""
    count = min(length, max(2048, min(length >> 10, 16384)))
    bounds = np.arange(count + 1) * length // max(count, 1)
    return bounds[:-1] + (_JITTER[:count] * np.diff(bounds)).astype(np.int64)


_JITTER = np.arange(16384) ** 2 * 0.6180339887498949 % 1

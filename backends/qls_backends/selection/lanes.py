"""What the driver needs of the data: long samples, called lanes, that are swept together."""

import functools
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..kernels.grid import Plan, Tally
from ..kernels.keys import Keys
from ..kernels.portable import PortableKernel
from .remembered import Remembered
from .runs import Runs, SortedRanks

Result = TypeVar("Result")

# A search asks for a plan to be carried out on some units, and is sent the tally.
Steps = Generator[tuple[Plan, range], Tally, Result]


class Lane(NamedTuple):
    sample: Keys  # Some of its keys, in order.
    length: int  # An estimate.
    # From the valid count to the 0-based ranks wanted. With weights: from their sum to the
    # weights that must be passed.
    ranks_for: Callable[[Any], NDArray]
    tails: float = 0.0  # The share at each end that is worth remembering.
    runs_for: Callable[[Any], NDArray[np.int64]] | None = None  # They follow those ranks.

    def ties(self) -> Keys:
        """Return the keys that repeat in the sample."""
        return np.unique(self.sample[1:][self.sample[1:] == self.sample[:-1]])

    def runs(self, count: Any) -> list[Runs]:
        return [Runs(self.runs_for(count))] if self.runs_for else []

    def wanted(self, count: Any) -> list[SortedRanks]:
        return [np.sort(self.ranks_for(count)), *self.runs(count)]


class Sweepable(Protocol):
    kernel: PortableKernel
    units: int  # The data are in this many units, numbered in a shuffled order.
    single_pass: bool  # False if a second pass must confirm the first, or there are weights.
    headroom: float  # How many times its share of the values some units may hold.
    budget: int  # How many keys each lane may keep.

    def sweep(self, plans: Mapping[int, Plan], units: range) -> dict[int, Tally]:
        """Carry out each lane's plan on some of the units."""


@dataclass
class Found:
    keys: Keys
    valid: Any
    nans: Any
    remembered: Remembered | None = None


def memory_budget(length: int, lanes: int, tails: float) -> int:
    """Return how many keys a lane may keep, for all scratch to stay within 5% + 64 MB."""
    return length // 40 + int(2 * tails * length) + (4 << 20) // lanes


@functools.lru_cache(maxsize=4)
def shuffled(count: int) -> NDArray[np.int64]:
    """Return an order for units, in which every prefix is spread evenly over the data.

    It is fixed because it affects only speed.
    """
    reversed_bits = np.zeros(1, np.int64)
    rng = np.random.default_rng(0)
    while reversed_bits.size < count:
        # Which half of each stretch comes first is random, so that no period can alias.
        first = rng.integers(0, 2, reversed_bits.size)
        reversed_bits = np.concatenate([2 * reversed_bits + first, 2 * reversed_bits + 1 - first])
    return reversed_bits[reversed_bits < count]


@functools.lru_cache(maxsize=16)
def sample_positions(length: int, count: int = 4096) -> NDArray[np.int64]:
    """Return one position in each of many equal strata."""
    count = min(length, count)
    bounds = np.arange(count + 1) * length // max(count, 1)
    jitter = np.arange(count) ** 2 * 0.6180339887498949 % 1
    return bounds[:-1] + (jitter * np.diff(bounds)).astype(np.int64)

"""The ranks that a resample's quantiles can come from."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .levels import Levels, ranks

# By Bernstein's inequality a resampled rank leaves its window with probability under 1e-12.
DEVIATIONS, SLACK = 7.6, 60


class Windows(NamedTuple):
    """Each level's window of 0-based ranks, and its place among the ranks selected."""

    low: NDArray[np.int64]
    high: NDArray[np.int64]
    starts: NDArray[np.int64]  # Of the part that no earlier window covers.
    offsets: NDArray[np.int64]  # From a rank in the window to its place.


@functools.lru_cache(maxsize=64)
def windows(levels: Levels, n: int) -> Windows:
    centres = ranks(levels, n)
    reach = (DEVIATIONS * np.sqrt((centres + 1) * (1 - centres / n)) + SLACK).astype(np.int64)
    low = np.minimum.accumulate(np.maximum(centres - reach, 0)[::-1])[::-1]
    high = np.maximum.accumulate(np.minimum(centres + reach, n - 1))
    starts = np.maximum(low, np.concatenate([[0], high[:-1] + 1]))
    ends = len(levels) + np.cumsum(high + 1 - starts)
    return Windows(low, high, starts, ends - 1 - high)


def window_ranks(levels: Levels, n: int) -> NDArray[np.int64]:
    """Return the fit's own ranks, and then every rank in a window."""
    _, high, starts, _ = windows(levels, n)
    return np.concatenate([ranks(levels, n), *map(np.arange, starts, high + 1)])

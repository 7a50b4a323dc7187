"""The ranks that a resample's quantiles can come from."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qls_backends import Sizes

from .._qls.levels import Levels, ranks

# By Bernstein's inequality a resampled rank leaves its window with probability under 1e-12.
DEVIATIONS = 7.6
SLACK = 60


class Windows(NamedTuple):
    """Each level's window of 0-based ranks, and its place among the ranks selected."""

    low: NDArray[np.int64]
    high: NDArray[np.int64]
    starts: NDArray[np.int64]  # Of the part that no earlier window covers.
    offsets: NDArray[np.int64]  # From a rank in the window to its place.


def windows(levels: Levels, n: Sizes) -> Windows:
    """For one size, or with a row for each of several."""
    if isinstance(n, int):
        return _windows(levels, max(1, n))
    sizes, index = np.unique(n, return_inverse=True)
    each = [_windows(levels, max(1, size)) for size in sizes.tolist() or [1]]
    return Windows(
        *(np.stack(part)[index.reshape(np.shape(n))] for part in zip(*each, strict=True))
    )


@functools.lru_cache(maxsize=64)
def _windows(levels: Levels, n: int) -> Windows:
    centres = ranks(levels, n)
    reach = (DEVIATIONS * np.sqrt((centres + 1) * (1 - centres / n)) + SLACK).astype(np.int64)
    low = np.minimum.accumulate(np.maximum(centres - reach, 0)[::-1])[::-1]
    high = np.maximum.accumulate(np.minimum(centres + reach, n - 1))
    starts = np.maximum(low, np.concatenate([[0], high[:-1] + 1]))
    ends = np.cumsum(high + 1 - starts)
    return Windows(low, high, starts, ends - 1 - high)


def window_runs(levels: Levels, n: Sizes) -> NDArray[np.int64]:
    """Return the start and the stop of each part that no earlier window covers."""
    ranges = windows(levels, n)
    return np.stack([ranges.starts, ranges.high + 1], axis=-1)

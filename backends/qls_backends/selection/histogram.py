"""What counts and samples say about where ranks lie."""

import numpy as np
from numpy.typing import NDArray

from .keys import Keys, to_keys

TIE_SHARE = 1 / 4000


def cells_of_ranks(counts: NDArray[np.int64], ranks: NDArray) -> NDArray[np.intp]:
    """The last cell is NaN's, and holds no rank."""
    return bins_of_ranks(counts[:-1], ranks)


def bins_of_ranks(counts: NDArray[np.int64], ranks: NDArray) -> NDArray[np.intp]:
    """Return the bin of a histogram that each rank falls in. Very many ranks must be sorted."""
    running = counts[:-1].cumsum()
    if ranks.size < 1 << 16 or ranks.ndim > 1:
        return running.searchsorted(ranks, side="right")
    in_each = np.diff(ranks.searchsorted(running), prepend=0, append=ranks.size)
    return np.repeat(np.arange(counts.size), in_each)


def heavy_ties(sample: NDArray) -> Keys:
    """Return the keys of values that the sorted sample repeats too often to collect."""
    gap = max(2, int(sample.size * TIE_SHARE))
    repeated = sample[gap:][sample[gap:] == sample[:-gap]]
    if not repeated.size:
        return np.empty(0, np.uint64)
    keys = np.unique(to_keys(repeated))
    return keys[keys < np.iinfo(np.uint64).max]  # The largest key has no edge above it.

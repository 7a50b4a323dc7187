"""The first pass's guesses: its stages, its grid, and how widely to bracket each rank."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .grid import MAX_CELLS, Grid, fit_grid
from .histogram import cells_of_ranks

# Stages start at about this many values, and each is this many times longer than the last.
FIRST_STAGE, GROWTH = 400_000, 5
BRACKET_DEVIATIONS = 3.5
# Collecting a larger share of the data costs more than a second pass.
WORTHWHILE_SHARE = 0.14
SIEVE_LEVELS = 32  # The kernel can sieve for fewer than this.


def _margins(levels: NDArray, seen: Any, share_read: Any) -> NDArray:
    """How far a level among the values seen may be from the same value's level among all."""
    return (
        np.sqrt(levels * (1 - levels) * (BRACKET_DEVIATIONS**2 * (1 - share_read) / seen))
        + 2 / seen
    )


def brackets(counts: NDArray[np.int64], levels: NDArray, share_read: float) -> NDArray[np.bool_]:
    """Return which cells a level may still end in."""
    seen = max(1, int(counts[:-1].sum()))
    ends = (levels + _margins(levels, seen, share_read) * [[-1], [1]]) * seen
    inside = np.zeros(counts.size, bool)
    for first, last in set(zip(*cells_of_ranks(counts, ends).tolist(), strict=True)):
        inside[first : last + 1] = True
    return inside


def pays(levels: NDArray, stages: list[range], sample_size: int, length: int) -> bool:
    """Whether the brackets would be narrow enough to collect."""
    read, shares = np.array([(stage.start, len(stage)) for stage in stages]).T / stages[-1].stop
    seen = np.maximum(read * length, sample_size)
    widths = 2 * _margins(levels[:, None], seen, read)
    widths[1:] = np.minimum(widths[1:], (levels[1:] - levels[:-1])[:, None])  # They may overlap.
    return bool(widths.sum(axis=0) @ shares < WORTHWHILE_SHARE)


def stages_of(units: int, length: int) -> list[range]:
    shares = [0.0, min(FIRST_STAGE / length, 1 / 32)]
    while GROWTH * shares[-1] < 0.6:
        shares.append(GROWTH * shares[-1])
    ends = sorted({*(math.ceil(share * units) for share in shares), units})
    return [range(start, stop) for start, stop in pairwise(ends)]


def distinct_levels(ranks: NDArray[np.int64], length: int) -> NDArray[np.float64]:
    """Return sorted levels; if they are very many, thinned to well under a bracket apart."""
    if ranks.size <= 1024:
        return (ranks + 0.5) / length
    step = max(1, int(length**0.5) // 4)
    occupied = np.diff(ranks.searchsorted(np.arange(0, length + step, step)))
    return np.minimum((np.flatnonzero(occupied) + 0.5) * step / length, 1)


def grid_for(sample: NDArray, levels: NDArray, length: int, max_cells: int) -> Grid:
    """Return a grid over the part of the sorted sample that the brackets reach."""
    margins = _margins(levels, max(1, sample.size), 0)
    # Even for one level it is wide, since increments of one crowded cell wait for each other.
    low, high = min((levels - margins).min(), 0.05), max((levels + margins).max(), 0.95)
    covered = sample[max(0, int(low * sample.size)) : int(high * sample.size) + 1]
    return fit_grid(covered, min(_cell_count(length, levels.size), max_cells))


def _cell_count(length: int, levels: int) -> int:
    """Few cells stay in cache, and many leave less to collect. A sieve's cost ignores them."""
    if length >= 1 << 31:
        return MAX_CELLS
    if length >= 1 << 29 or (length >= 1 << 25 and levels < SIEVE_LEVELS):
        return 16384
    return 8192 if length >= 1 << 22 else 4096

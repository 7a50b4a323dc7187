"""Plans the one pass of a GPU over a long sample. It needs no device, and no data."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

DEVIATIONS = 4.5
LARGEST_SAMPLE, SAMPLED_SHARE = 1 << 21, 1 / 32
EDGE_COUNTS = (64, 256)  # For which there is a kernel.
STEP = 256 * 16  # Bytes that a block reads at once.


class Brackets(NamedTuple):
    sample: int  # Its size.
    edges: NDArray[np.int64]  # Their ranks in the sample: below and above each bracket, in order.
    starts: NDArray[np.int64]  # Of each bracket's keys in a block's share, and the share's end.


def plan(ranks: NDArray[np.int64], length: int, itemsize: int, blocks: int, slack: int) -> Brackets:
    """``slack`` multiplies the margins and the room, for a second try."""
    ordered = np.sort(ranks)
    # Of a run of consecutive ranks, only the ends matter.
    breaks = np.diff(ordered) > 1
    firsts, lasts = ordered[np.append(True, breaks)], ordered[np.append(breaks, True)]
    return _planned(firsts.tobytes(), lasts.tobytes(), length, itemsize, blocks, slack)


@functools.lru_cache(maxsize=64)
def _planned(
    firsts: bytes, lasts: bytes, length: int, itemsize: int, blocks: int, slack: int
) -> Brackets:
    size = max(1, min(LARGEST_SAMPLE, int(length * SAMPLED_SHARE)))
    ends = []
    for sign, ranks in ((-1, firsts), (1, lasts)):
        levels = (np.frombuffer(ranks, np.int64) + 0.5) / length
        margins = slack * (DEVIATIONS * np.sqrt(size * levels * (1 - levels)) + 12)
        ends.append(np.floor(size * levels + sign * margins).astype(np.int64))
    lows, highs = np.minimum.accumulate(ends[0][::-1])[::-1], np.maximum.accumulate(ends[1])
    # Join those that overlap, and then the closest, until the largest kernel can take them.
    gaps, most = lows[1:] - highs[:-1], EDGE_COUNTS[-1] // 2 - 1
    apart = gaps > (max(0, np.sort(gaps)[-most]) if gaps.size >= most else 0)
    lows, highs = lows[np.append(True, apart)], highs[np.append(apart, True)]
    count = next(count for count in EDGE_COUNTS if 2 * lows.size < count)
    edges, room = np.full(count, size), np.zeros(count // 2, np.int64)
    edges[: 2 * lows.size] = np.column_stack([lows, highs]).ravel()
    width = np.minimum(highs, size) - np.maximum(lows, 0) + 1
    expected = (width + 6 * np.sqrt(width)) / size * length / blocks
    # Sorted data give a block a whole step of one bracket, or none.
    room[: lows.size] = slack * (expected + 6 * np.sqrt(expected) + STEP // itemsize)
    return Brackets(size, edges, np.append(0, room.cumsum()))

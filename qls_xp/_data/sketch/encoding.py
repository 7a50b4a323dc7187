"""A sketch as bytes. docs/sketches.md describes the format, which later versions will open."""

import json
import math
import struct
import zlib
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, Labels, PrefixCounts, cell_ends, keys_of, values_of

from ..._present import codec
from .cells import with_extremes

MAGIC = b"QLSK"
VERSION = 1
SIZES = (16, 1 << 20)  # The fewest cells and the most.
MOST_CELLS = 1 << 26  # Of a whole batch, so that a few bytes cannot ask for all the memory.
MOST_VALUES = 2**62
MOST_AXES = 16
# The magic, the version, the size, the centre, the number of axes and the labels' length.
HEADER = struct.Struct("<4sBIdBI")
CHECKSUM = struct.Struct("<I")
PER_SAMPLE = 7  # Numbers: the cells in use, the shift, the extremes' bits and the three tallies.


def encode(state: PrefixCounts, center: float, labels: Labels | None) -> bytes:
    """``state`` is on the host, in double precision."""
    batch = state.shift.shape
    size = state.counts.shape[-1]
    is_used = state.counts.reshape(-1, size) > 0
    shift = state.shift.reshape(-1, 1)
    cells = keys_of(NUMPY, np.ascontiguousarray(state.cells)).reshape(-1, size) >> shift
    extremes = np.ascontiguousarray(state.extremes).view(np.int64).reshape(-1, 2)
    samples = np.hstack(
        [is_used.sum(axis=-1, keepdims=True), shift, extremes, state.tallies.reshape(-1, 3)]
    )
    # A neighbouring cell mostly has a like count, so that takes one byte or two.
    steps = np.diff(cells, prepend=0)[is_used]
    changes = _zigzag(np.diff(state.counts.reshape(-1, size), prepend=0)[is_used])
    is_apart = steps != 1
    numbers = [
        np.array(batch, np.int64),
        samples.ravel(),
        changes << 1 | is_apart,
        _zigzag(steps[is_apart]),
    ]
    text = b"" if labels is None else json.dumps(codec.content_of(_canonical(labels))).encode()
    content = HEADER.pack(MAGIC, VERSION, size, center, len(batch), len(text)) + text
    content += _varints(np.concatenate([part.view(np.uint64) for part in numbers]))
    return content + CHECKSUM.pack(zlib.crc32(content))


def decode(data: bytes) -> tuple[PrefixCounts, float, Labels | None]:
    """Invert `encode`, or raise ValueError."""
    if not data.startswith(MAGIC):
        raise ValueError("these bytes are not a sketch: they do not start as one does")
    if len(data) > len(MAGIC) and data[len(MAGIC)] > VERSION:
        raise ValueError(
            f"the sketch has version {data[len(MAGIC)]}, which is newer than the {VERSION} that "
            "this release reads; upgrade qls-xp"
        )
    _require(len(data) >= HEADER.size + CHECKSUM.size, "it is cut off")
    content = data[: -CHECKSUM.size]
    _require(CHECKSUM.pack(zlib.crc32(content)) == data[-CHECKSUM.size :], "its checksum is wrong")
    _, version, size, center, axes, length = HEADER.unpack_from(content)
    is_sound = version == VERSION and SIZES[0] <= size <= SIZES[1] and math.isfinite(center)
    _require(is_sound and axes <= MOST_AXES, "its header is impossible")
    numbers = _numbers(content[HEADER.size + length :])
    batch = tuple(numbers[:axes].view(np.uint64).tolist())
    if math.prod(max(1, side) for side in batch) * size > MOST_CELLS:
        raise ValueError(f"the sketch is larger than the limit of {MOST_CELLS:,} cells in all")
    _require(len(batch) == axes, "it is cut off")
    state = _state_of(numbers[axes:], math.prod(batch), size)
    _check(state, center)
    state = PrefixCounts(*(part.reshape((*batch, *part.shape[1:])) for part in state))
    return state, center, _labels_of(content[HEADER.size : HEADER.size + length], batch)


def _state_of(numbers: NDArray[np.int64], samples: int, size: int) -> PrefixCounts:
    """Return the counts, with a row for each sample."""
    _require(numbers.size >= PER_SAMPLE * samples, "it is cut off")
    table = numbers[: PER_SAMPLE * samples].reshape(samples, PER_SAMPLE)
    used = table[:, :1]
    shift = table[:, 1:2]
    _require(
        np.all((used >= 0) & (used <= size) & (shift >= 0) & (shift < 64)), "a sample is impossible"
    )
    marks, gaps = np.split(numbers[table.size :], [used.sum()])
    is_apart = marks & 1 == 1
    _require(marks.size == used.sum() and gaps.size == is_apart.sum(), "its length is wrong")
    is_used = np.arange(size) < used
    steps = np.ones_like(marks)
    steps[is_apart] = _unzigzag(gaps)
    cells, counts = np.zeros((2, samples, size), np.int64)
    cells[is_used] = steps
    counts[is_used] = _unzigzag((marks.view(np.uint64) >> 1).view(np.int64))
    cells = cells.cumsum(axis=-1) * is_used
    counts = counts.cumsum(axis=-1) * is_used
    keys = np.where(cells < 0, ~(~cells << shift), cells << shift)
    is_ordered = (cells[:, 1:] > cells[:, :-1]) | ~is_used[:, 1:]
    _require(np.all(keys >> shift == cells) and is_ordered.all(), "its cells are out of order")
    _require(np.all(counts[is_used] > 0), "a count is not positive")
    extremes = table[:, 2:4].copy().view(np.float64)
    total = counts.sum(axis=-1, dtype=np.float64)
    return PrefixCounts(values_of(NUMPY, keys), counts, shift[:, 0], extremes, table[:, 4:], total)


@np.errstate(all="ignore")
def _check(state: PrefixCounts, center: float) -> None:
    """Refuse extremes and tallies that do not belong to the cells."""
    _require(np.all(state.total + state.tallies[:, 2] <= MOST_VALUES), "it counts too many values")
    _require(np.all(state.tallies >= 0) and not np.isnan(state.cells).any(), "a cell is impossible")
    used = np.count_nonzero(state.counts, axis=-1, keepdims=True)
    ends = np.hstack([0 * used, np.maximum(used - 1, 0)])
    low, high = cell_ends(NUMPY, np.take_along_axis(state.cells, ends, -1), state.shift[:, None])
    slack = 1e-6 * (np.abs(state.extremes).clip(0, 1e300) + abs(center)) * bool(center)
    is_inside = (low - slack <= state.extremes - center) & (state.extremes - center <= high + slack)
    are_counted = (state.tallies[:, :2] > 0) & np.all(with_extremes(NUMPY, state, center)[2] >= 0)
    is_ordered = state.extremes[:, :1] <= state.extremes[:, 1:]
    is_empty = (state.extremes == [math.inf, -math.inf]) & (state.tallies[:, :2] == 0)
    _require(
        np.where(used > 0, is_inside & are_counted & is_ordered, is_empty).all(),
        "its extremes are not in its cells",
    )


def _labels_of(text: bytes, batch: tuple[int, ...]) -> Labels | None:
    """Return the labels that some JSON holds, if they suit the batch's shape."""
    if not text:
        return None
    try:
        content = json.loads(text)
        labels: Any = codec.value_of(content, None) if content["type"] == "labels" else None
        sizes = dict(zip(labels.dims, batch, strict=True))
        is_sound = set(labels.keys) <= set(labels.coordinates) and all(
            values.shape == tuple(sizes[dim] for dim in dims)
            for dims, values in labels.coordinates.values()
        )
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError):
        is_sound = False
    _require(is_sound, "its labels do not suit its samples")
    return labels


def _canonical(labels: Labels) -> Labels:
    """The width of integer keys depends on the library that found them."""
    coordinates = {
        name: (dims, values.astype(np.int64) if values.dtype.kind == "i" else values)
        for name, (dims, values) in labels.coordinates.items()
    }
    return replace(labels, coordinates=coordinates)


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(f"the sketch is damaged: {fault}")


def _zigzag(numbers: NDArray[np.int64]) -> NDArray[np.int64]:
    """Map 0, -1, 1, -2, ... to 0, 1, 2, 3, ..."""
    return numbers << 1 ^ numbers >> 63


def _unzigzag(numbers: NDArray[np.int64]) -> NDArray[np.int64]:
    return (numbers.view(np.uint64) >> 1).view(np.int64) ^ -(numbers & 1)


def _varints(numbers: NDArray[np.uint64]) -> bytes:
    """Write seven bits to a byte, the lowest first. The eighth says that more follow (LEB128)."""
    shifted = numbers[:, None] >> np.arange(0, 64, 7, dtype=np.uint64)
    groups = (shifted & 127 | (shifted > 127) * np.uint64(128)).astype(np.uint8)
    return groups[(shifted > 0) | (np.arange(10) == 0)].tobytes()


def _numbers(data: bytes) -> NDArray[np.int64]:
    """Invert `_varints`."""
    groups = np.frombuffer(data, np.uint8)
    if not groups.size:
        return np.empty(0, np.int64)
    _require(groups[-1] < 128, "it is cut off")
    ends = np.flatnonzero(groups < 128) + 1
    lengths = np.diff(ends, prepend=0)
    _require(lengths.max() <= 10, "a number is too long")
    places = np.arange(groups.size) - (ends - lengths).repeat(lengths)
    parts = (groups & 127).astype(np.uint64) << (7 * places).astype(np.uint64)
    return np.bitwise_or.reduceat(parts, ends - lengths).view(np.int64)

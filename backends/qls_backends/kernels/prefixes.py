"""Counts of values by the prefixes of their keys: the state of a sketch, in any array library.

A value's *cell* is its float64 key without the last ``shift`` bits. The shift is the smallest that
leaves at most ``size`` cells occupied, so the counts depend on the values alone, and not on their
order or on how they were split. This version sorts. It is the oracle of prefixes.hpp.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays.library import ArrayLibrary
from ..runtime.partial import bind
from ..runtime.types import Array

SPARE_BITS = 29  # That a float64 has beyond a float32. A shift counts them even where they lack.
SORTED_AT_ONCE = 1 << 22
MOST_SORTS = 128  # So that a GPU's launches stop growing with the sample.


class PrefixCounts(NamedTuple):
    """Each field has the batch's axes first. The unused places at the end hold zeros."""

    cells: Array  # (..., size): each cell's value nearest to zero, less the centre, in order.
    counts: Array  # (..., size)
    shift: Array  # (...)
    extremes: Array  # (..., 2): the least value and the greatest; or infinity and its negative.
    tallies: Array  # (..., 3): how many values equal each of those, and how many are NaN.
    total: Array  # (...): the sum of the counts as a float, which shows if the integers overflow.


def no_counts(size: int, batch: tuple[int, ...] = ()) -> PrefixCounts:
    return PrefixCounts(
        np.zeros((*batch, size)),
        np.zeros((*batch, size), np.int64),
        np.zeros(batch, np.int64),
        np.zeros((*batch, 2)) + np.array([math.inf, -math.inf]),
        np.zeros((*batch, 3), np.int64),
        np.zeros(batch),
    )


def stacked(
    lib: ArrayLibrary, each: Sequence[PrefixCounts], batch: tuple[int, ...]
) -> PrefixCounts:
    """Return single samples' counts as a batch, in C order."""
    fields = (lib.xp.stack(list(parts)) for parts in zip(*each, strict=True))
    return PrefixCounts(*(lib.xp.reshape(part, (*batch, *part.shape[1:])) for part in fields))


def count_by_sorting(
    lib: ArrayLibrary, values: Array, repeats: Array, size: int, center: float
) -> PrefixCounts:
    """Count the samples on the last axis, a stretch at a time. ``repeats`` may be None."""
    length = values.shape[-1]
    step = max(SORTED_AT_ONCE, -(-length // MOST_SORTS))
    step = max(1, length) if lib.is_traced(values) else step
    total = None
    for start in range(0, max(1, length), step):
        stretch = (..., slice(start, min(start + step, length)))
        some = repeats if repeats is None else repeats[stretch]
        counts = lib.call(bind(_counted, lib, size, center), values[stretch], some)
        total = counts if total is None else merge_by_sorting(lib, total, counts, size)
    assert total
    return total


def merge_by_sorting(
    lib: ArrayLibrary, one: PrefixCounts, other: PrefixCounts, size: int
) -> PrefixCounts:
    return lib.call(bind(_merged, lib, size), one, other)


def merged_extremes(
    lib: ArrayLibrary, one: PrefixCounts, other: PrefixCounts
) -> tuple[Array, Array]:
    """Return the extremes of two sets of values together, and their tallies."""
    xp = lib.xp
    low = xp.minimum(one.extremes[..., :1], other.extremes[..., :1])
    high = xp.maximum(one.extremes[..., 1:], other.extremes[..., 1:])
    extremes = xp.concat([low, high], axis=-1)
    ties, other_ties = (
        xp.where(part.extremes == extremes, part.tallies[..., :2], 0) for part in (one, other)
    )
    return extremes, xp.concat(
        [ties + other_ties, one.tallies[..., 2:] + other.tallies[..., 2:]], axis=-1
    )


def keys_of(lib: ArrayLibrary, values: Array) -> Array:
    """Return integers in the order of floats, as wide as they are."""
    xp = lib.xp
    bits = lib.reinterpret(values, xp.int64 if _is_double(lib) else xp.int32)
    return xp.where(bits < 0, bits ^ xp.iinfo(bits.dtype).max, bits)


def values_of(lib: ArrayLibrary, keys: Array) -> Array:
    """Invert `keys_of`."""
    xp = lib.xp
    return lib.reinterpret(
        xp.where(keys < 0, keys ^ xp.iinfo(keys.dtype).max, keys), lib.work_dtype
    )


def cell_ends(lib: ArrayLibrary, cells: Array, shift: Array) -> tuple[Array, Array]:
    """Return the least and the greatest value that each cell may hold. ``shift`` is (..., 1)."""
    xp = lib.xp
    keys = keys_of(lib, cells)
    dropped = (xp.ones_like(keys) << _native(lib, shift, keys.dtype)) - 1
    least, greatest = xp.unstack(keys_of(lib, lib.work([-math.inf, math.inf])))
    return values_of(lib, xp.maximum(keys & ~dropped, least)), values_of(
        lib, xp.minimum(keys | dropped, greatest)
    )


def _counted(
    lib: ArrayLibrary, size: int, center: float, values: Array, repeats: Array
) -> PrefixCounts:
    """Return the state of a sketch of some values, each of which may repeat."""
    xp = lib.xp
    values = lib.without_gradient(lib.work(values))
    values = xp.where(values == 0, 0.0, values)  # There is one zero.
    is_nan = xp.isnan(values)
    repeats = xp.astype(xp.ones_like(is_nan) if repeats is None else repeats, lib.index_dtype)
    counts = xp.where(is_nan, 0, repeats)
    # An entry without a count gives an empty sample its extremes.
    values, counts, repeats = (
        xp.concat([part, xp.zeros_like(xp.sum(part, axis=-1, keepdims=True))], axis=-1)
        for part in (values, counts, repeats)
    )
    low = xp.min(xp.where(counts > 0, values, math.inf), axis=-1, keepdims=True)
    high = xp.max(xp.where(counts > 0, values, -math.inf), axis=-1, keepdims=True)
    tallied = (
        xp.where(values == low, counts, 0),
        xp.where(values == high, counts, 0),
        repeats - counts,
    )
    tallies = xp.stack([xp.sum(part, axis=-1, dtype=counts.dtype) for part in tallied], axis=-1)
    cells = _condensed(
        lib, values - center if center else values, counts, xp.zeros_like(counts[..., :1]), size
    )
    return PrefixCounts(
        *cells, xp.concat([low, high], axis=-1), tallies, xp.sum(lib.work(counts), axis=-1)
    )


def _merged(lib: ArrayLibrary, size: int, one: PrefixCounts, other: PrefixCounts) -> PrefixCounts:
    xp = lib.xp
    cells = xp.concat([one.cells, other.cells], axis=-1)
    counts = xp.concat([one.counts, other.counts], axis=-1)
    condensed = _condensed(lib, cells, counts, xp.maximum(one.shift, other.shift)[..., None], size)
    return PrefixCounts(*condensed, *merged_extremes(lib, one, other), one.total + other.total)


def _condensed(
    lib: ArrayLibrary, values: Array, counts: Array, shift: Array, size: int
) -> tuple[Array, Array, Array]:
    """Return the cells, counts and shift of counted values, with at least the given shift.

    Two neighbours become one cell when their XOR's bits are dropped. So the bits still to drop are
    those of the ``size``-th largest XOR.
    """
    xp = lib.xp
    keys = keys_of(lib, values)
    if (lacking := size + 1 - keys.shape[-1]) > 0:
        padding = lib.asarray(np.zeros((*keys.shape[:-1], lacking), np.int32))
        keys, counts = (
            xp.concat([part, xp.astype(padding, part.dtype)], axis=-1) for part in (keys, counts)
        )
    unused = xp.iinfo(keys.dtype).max
    dropped = _native(lib, shift, keys.dtype)
    keys = xp.where(counts > 0, keys >> dropped, unused)
    order = xp.argsort(keys, axis=-1, stable=False)
    keys, counts = (xp.take_along_axis(part, order, axis=-1) for part in (keys, counts))

    differing = keys[..., 1:] ^ keys[..., :-1]
    differing = xp.where(counts[..., 1:] > 0, xp.where(differing < 0, unused, differing), 0)
    decisive = xp.sort(differing, axis=-1, stable=False)[..., differing.shape[-1] - size, None]
    places = lib.asarray(np.arange(xp.iinfo(keys.dtype).bits - 1), keys.dtype)
    more = xp.astype(xp.count_nonzero(decisive >> places, axis=-1, keepdims=True), keys.dtype)
    keys = xp.where(counts > 0, keys >> more, unused)
    dropped = dropped + more

    following = xp.concat([keys[..., 1:], xp.full_like(keys[..., :1], unused)], axis=-1)
    lasts = xp.argsort(xp.astype(keys == following, xp.int8), axis=-1, stable=True)[..., :size]
    is_used = xp.take_along_axis(keys != following, lasts, axis=-1)
    running = xp.take_along_axis(
        xp.cumulative_sum(counts, axis=-1, dtype=counts.dtype), lasts, axis=-1
    )
    counts = running - xp.concat([xp.zeros_like(running[..., :1]), running[..., :-1]], axis=-1)
    keys = xp.where(is_used, xp.take_along_axis(keys, lasts, axis=-1), 0)
    nearest_zero = xp.where(keys < 0, ~(~keys << dropped), keys << dropped)
    if not _is_double(lib):
        dropped = xp.where(dropped > 0, dropped + SPARE_BITS, 0)
    shift = xp.maximum(xp.astype(dropped, counts.dtype), shift)[..., 0]
    return values_of(lib, nearest_zero), xp.where(is_used, counts, 0), shift


def _is_double(lib: ArrayLibrary) -> bool:
    return bool(lib.xp.finfo(lib.work_dtype).bits == 64)


def _native(lib: ArrayLibrary, shift: Array, dtype: Array) -> Array:
    """Return how many bits a shift drops from the keys that a library works in."""
    shift = lib.xp.astype(shift, dtype)
    return shift if _is_double(lib) else lib.xp.where(shift > SPARE_BITS, shift - SPARE_BITS, 0)

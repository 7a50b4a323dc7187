"""Selection with static shapes: radix counting passes over order-preserving integer keys.

Integer keys also keep subnormals apart, which XLA's float comparisons do not.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...arrays.jax_sharding import varying, varying_axes
from ...runtime.types import Array

MAX_TABLE = 1 << 21
MIN_CHUNK = 1 << 20  # Large enough to fill a GPU, or for XLA to thread on a CPU.
CHUNKS = 128
SAMPLE = 1024


def to_keys(x: Array, absolute: bool) -> tuple[Array, Array]:
    """Return the keys of floats, with NaNs of either sign last, and where those are."""
    bits = lax.bitcast_convert_type(x, jnp.dtype(f"uint{8 * x.dtype.itemsize}"))
    sign = bits.dtype.type(1 << (8 * x.dtype.itemsize - 1))
    is_nan = bits & ~sign > lax.bitcast_convert_type(jnp.array(jnp.inf, x.dtype), bits.dtype)
    keys = bits | sign
    return keys if absolute else jnp.where((bits >= sign) & ~is_nan, ~bits, keys), is_nan


def from_keys(keys: Array, dtype: jnp.dtype) -> Array:
    sign = keys.dtype.type(1 << (8 * keys.dtype.itemsize - 1))
    return lax.bitcast_convert_type(jnp.where(keys >= sign, keys ^ sign, ~keys), dtype)


def sort_select(x: Array, ranks: Array, dtype: jnp.dtype, absolute: bool) -> tuple[Array, Array]:
    """Return the order statistics of one sample, and how many NaNs it has."""
    keys, is_nan = to_keys(x.astype(dtype), absolute)
    return from_keys(lax.sort(keys, is_stable=False)[ranks], dtype), is_nan.sum(dtype=ranks.dtype)


def radix_select(
    x: Array, ranks: Array, dtype: jnp.dtype, absolute: bool, shards: int
) -> tuple[Array, Array]:
    """The same, one digit of every answer for each pass.

    Each of ``shards`` equal stretches of ``x`` has its own histogram, so that a partitioner
    can count each where it lies and exchange only their sum.
    """
    width = 8 * dtype.itemsize
    key_type = jnp.dtype(f"uint{8 * dtype.itemsize}")
    room = min(MAX_TABLE, max(x.size // 4, 1))
    bits = min(16, max(4, (room // ranks.size).bit_length() - 1))
    # The first digit can be longer, since all the ranks then share one histogram.
    first = max(bits, room.bit_length() - 1)

    def count(bin_of: Callable[[Array], Array], rows: int, bits: int) -> tuple[Array, Array]:
        one = partial(_count, bin_of, rows << bits, dtype, absolute, ranks.dtype)
        counts, nans = jax.vmap(one)(x.reshape(shards, -1)) if shards > 1 else one(x)
        counts = counts.reshape(shards, rows, -1).sum(0, ranks.dtype)
        return counts, nans.sum(dtype=ranks.dtype)

    def first_digit(state: Digits) -> Digits:
        """The end bins take all that is outside the range. A rank there costs a second try."""
        low = state.prefixes[0]
        high = state.high
        shift = first_shift(low, high, first)
        counts, nans = count(partial(first_bin, low, shift, first), 1, first)
        digits, left = _find_digits(counts, jnp.zeros(ranks.size, jnp.int32), ranks)
        outside = ((digits == 0) | (digits >= (1 << first) - 1)).any()
        missed = outside & ((low > 0) | (~high > 0))
        prefixes = jnp.where(missed, 0, (low >> shift) + (digits - 1).astype(key_type))
        return Digits(prefixes, shift, left, nans, missed, ~key_type.type(0) | high)

    def next_digit(state: Digits) -> Digits:
        """Count the keys that share each rank's prefix, and lengthen that prefix by a digit."""
        table = _perfect_hash(state.prefixes)
        step = jnp.minimum(state.shift, bits)
        shift = state.shift - step

        def bin_of(keys: Array) -> Array:
            heads = keys >> state.shift
            slots = table.slots_of(heads)
            digit = (keys >> shift) - (heads << step)
            is_wanted = _gather(table.prefixes, slots) == heads
            return jnp.where(is_wanted, slots << bits | digit.astype(jnp.int32), ranks.size << bits)

        counts, _ = count(bin_of, ranks.size, bits)
        digits, left = _find_digits(counts, table.slots_of(state.prefixes), state.left)
        prefixes = state.prefixes << step | digits.astype(key_type)
        return state._replace(prefixes=prefixes, shift=shift, left=left)

    low, high = sampled_range(x.reshape(shards, -1), ranks, dtype, absolute)
    zero = jnp.zeros((), ranks.dtype)
    state = Digits(jnp.full(ranks.size, low), key_type.type(width), ranks, zero, True, high)
    state = jax.tree.map(lambda part: varying(part, varying_axes(x) | varying_axes(ranks)), state)
    state = lax.while_loop(lambda state: state.missed, first_digit, state)
    state = lax.while_loop(lambda state: state.shift > 0, next_digit, state)
    return from_keys(state.prefixes, dtype), state.nans


class Digits(NamedTuple):
    prefixes: Array  # Of each rank's key: all but its last ``shift`` bits.
    shift: Array
    left: Array  # Each rank among the keys with its prefix.
    nans: Array
    missed: Array  # If so, the first digit is still to be found, from prefixes[0] to ``high``.
    high: Array


def sampled_range(
    shards: Array, ranks: Array, dtype: jnp.dtype, absolute: bool
) -> tuple[Array, Array]:
    """Return two keys that very probably enclose the ranks. Each row is sampled where it lies."""
    keys = to_keys(shards[:, :: shards.shape[1] // SAMPLE + 1].astype(dtype), absolute)[0]
    size = keys.shape[1]
    levels = jnp.stack([ranks.min(), ranks.max()]).astype(jnp.float32) / shards.size
    margins = 5 * jnp.sqrt(size * levels * (1 - levels)) + 4
    places = (size * levels + margins * jnp.array([-1, 1], jnp.float32)).astype(jnp.int32)
    below = (keys[:, None, :] < keys[:, :, None]).sum(axis=-1, dtype=jnp.int32)
    lowest = keys.dtype.type(0)
    low = jnp.where(below <= places[0], keys, lowest).max(axis=-1).min()
    return low, jnp.where(below >= places[1], keys, ~lowest).min(axis=-1).max()


def first_shift(low: Array, high: Array, bits: int) -> Array:
    return jnp.maximum(8 * low.dtype.itemsize - lax.clz(high - low), bits - 1) - (bits - 1)


def first_bin(low: Array, shift: Array, bits: int, keys: Array) -> Array:
    """Spread a range over the bins, where the keys' top bits would pile it into a few."""
    heads = keys >> shift
    base = low >> shift
    inside = jnp.minimum(heads - base, (1 << bits) - 2) + 1
    return jnp.where(heads < base, 0, inside).astype(jnp.int32)


class Table(NamedTuple):
    """Finds a prefix's slot in one probe, which is several times faster than a search."""

    prefixes: Array
    multiplier: Array
    slots: Array

    def place_of(self, heads: Array) -> Array:
        unused = 8 * heads.dtype.itemsize - (self.slots.size.bit_length() - 1)
        return (heads * self.multiplier >> unused).astype(jnp.int32)

    def slots_of(self, heads: Array) -> Array:
        """Return a slot for each head: the right one if the head is among the prefixes."""
        return _gather(self.slots, self.place_of(heads))


def _perfect_hash(prefixes: Array) -> Table:
    """Try odd multipliers until no two prefixes collide. Most do, with this many places.

    A binary search or a trie is 1.3 to 3 times slower.
    """
    step = prefixes.dtype.type(0x9E3779B97F4A7C16 >> 64 - 8 * prefixes.dtype.itemsize & ~1)
    empty = jnp.zeros(1 << (4 * prefixes.size**2).bit_length(), jnp.int32)

    def filled(multiplier: Array) -> Table:
        places = Table(prefixes, multiplier, empty).place_of(prefixes)
        return Table(
            prefixes, multiplier, empty.at[places].max(jnp.arange(prefixes.size, dtype=jnp.int32))
        )

    return lax.while_loop(
        lambda table: (prefixes[table.slots_of(prefixes)] != prefixes).any(),
        lambda table: filled(table.multiplier + step),
        filled(varying(jnp.asarray(step + 1), varying_axes(prefixes))),
    )


def _gather(values: Array, indices: Array) -> Array:
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _count(
    bin_of: Callable[[Array], Array],
    bins: int,
    dtype: jnp.dtype,
    absolute: bool,
    counter: jnp.dtype,
    x: Array,
) -> tuple[Array, Array]:
    """Histogram the keys, without those whose bin is out of range, and count the NaNs."""
    steps = math.ceil(x.size / max(MIN_CHUNK, x.size // CHUNKS))
    chunk = math.ceil(x.size / steps)

    def add_chunk(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, nans = state
        # The last chunk overlaps the one before, in place of padding a copy.
        start = jnp.minimum(step * chunk, x.size - chunk)
        keys, is_nan = to_keys(lax.dynamic_slice(x, (start,), (chunk,)).astype(dtype), absolute)
        fresh = jnp.arange(chunk, dtype=counter) >= step * chunk - start
        places = jnp.where(fresh, bin_of(keys), bins)
        counts = counts.at[places].add(1, mode="drop", wrap_negative_indices=False)
        return counts, nans + (is_nan & fresh).sum(dtype=counter)

    zero = jnp.zeros((), counter)
    empty = tuple(varying(part, varying_axes(x)) for part in (jnp.zeros(bins, counter), zero))
    return lax.fori_loop(zero, zero + steps, add_chunk, empty)


def count_keys(x: Array, cuts: Array, dtype: jnp.dtype, absolute: bool, counter: Any) -> Array:
    """Return how many keys of one sample are below each of some keys."""
    ordered = lax.sort(cuts)

    def bin_of(keys: Array) -> Array:
        return jnp.searchsorted(ordered, keys, "right", method="scan_unrolled")

    below = _count(bin_of, cuts.size, dtype, absolute, counter, x)[0].cumsum(dtype=counter)
    return below[jnp.searchsorted(ordered, cuts)]


def _find_digits(counts: Array, slots: Array, ranks: Array) -> tuple[Array, Array]:
    """Return the bin of each rank in its slot's histogram, and its rank within that bin."""
    # First a group of bins and then a bin, since running totals of them all are slow.
    groups = counts.reshape(counts.shape[0], -1, 1 << counts.shape[1].bit_length() // 2)
    group, ranks = _find_bin(groups.sum(axis=-1, dtype=counts.dtype)[slots], ranks)
    within, ranks = _find_bin(groups[slots, group], ranks)
    return group * groups.shape[-1] + within, ranks


def _find_bin(counts: Array, ranks: Array) -> tuple[Array, Array]:
    passed = jnp.cumsum(counts, axis=-1, dtype=counts.dtype) <= ranks[:, None]
    before = jnp.where(passed, counts, 0).sum(axis=-1, dtype=counts.dtype)
    return passed.sum(axis=-1, dtype=jnp.int32), ranks - before

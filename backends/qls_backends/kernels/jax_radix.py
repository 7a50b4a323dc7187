"""Selection with static shapes: radix counting passes over order-preserving integer keys.

Integer keys also keep subnormals apart, which XLA's float comparisons do not.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..query import Array

MAX_TABLE = 1 << 21
MIN_CHUNK = 1 << 20  # Large enough to fill a GPU, or for XLA to thread on a CPU.
CHUNKS = 128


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
    room = min(MAX_TABLE, max(x.size // 4, 1))
    most = min(16, max(4, (room // ranks.size).bit_length() - 1))
    # The first digit can be longer, since all the ranks then share one histogram.
    first = max(most, room.bit_length() - 1)
    passes = math.ceil((width - first) / most)
    bits = math.ceil((width - first) / passes)
    first = width - passes * bits

    def count(table: Table | None, shift: Array, bits: int) -> tuple[Array, Array]:
        one = partial(_count, table, shift, bits, dtype, absolute, ranks.dtype)
        if shards == 1:
            return one(x)
        counts, nans = jax.vmap(one)(x.reshape(shards, -1))
        return counts.sum(0, ranks.dtype), nans.sum(0, ranks.dtype)

    def next_digit(state: tuple[Array, Array], shift: Array) -> tuple[tuple[Array, Array], None]:
        prefixes, left = state
        table = _perfect_hash(prefixes)
        digits, left = _find_digits(count(table, shift, bits)[0], table.slots_of(prefixes), left)
        return (prefixes << bits | digits.astype(prefixes.dtype), left), None

    counts, nans = count(None, width - first, first)
    digits, left = _find_digits(counts, jnp.zeros(ranks.size, jnp.int32), ranks)
    shifts = bits * jnp.arange(passes, dtype=f"uint{width}")[::-1]
    (keys, _), _ = lax.scan(next_digit, (digits.astype(shifts.dtype), left), shifts)
    return from_keys(keys, dtype), nans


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
    """Try odd multipliers until no two prefixes collide. Most do, with this many places."""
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
        filled(jnp.asarray(step + 1)),
    )


def _gather(values: Array, indices: Array) -> Array:
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _count(
    table: Table | None,
    shift: Array,
    bits: int,
    dtype: jnp.dtype,
    absolute: bool,
    counter: jnp.dtype,
    x: Array,
) -> tuple[Array, Array]:
    """Histogram one digit of the keys under each prefix. The first pass also counts the NaNs."""
    bins = (table.prefixes.size if table else 1) << bits
    steps = math.ceil(x.size / max(MIN_CHUNK, x.size // CHUNKS))
    chunk = math.ceil(x.size / steps)

    def add_chunk(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, nans = state
        # The last chunk overlaps the one before, in place of padding a copy.
        start = jnp.minimum(step * chunk, x.size - chunk)
        keys, is_nan = to_keys(lax.dynamic_slice(x, (start,), (chunk,)).astype(dtype), absolute)
        wanted = fresh = jnp.arange(chunk, dtype=counter) >= step * chunk - start
        index = (keys >> shift & (1 << bits) - 1).astype(jnp.int32)
        if table:
            heads = keys >> shift + bits
            slots = table.slots_of(heads)
            index, wanted = slots << bits | index, fresh & (_gather(table.prefixes, slots) == heads)
        counts = counts.at[jnp.where(wanted, index, bins)].add(
            1, mode="drop", wrap_negative_indices=False
        )
        return counts, nans if table else nans + (is_nan & fresh).sum(dtype=counter)

    zero = jnp.zeros((), counter)
    counts, nans = lax.fori_loop(zero, zero + steps, add_chunk, (jnp.zeros(bins, counter), zero))
    return counts.reshape(-1, 1 << bits), nans


def _find_digits(counts: Array, slots: Array, ranks: Array) -> tuple[Array, Array]:
    """Return the bin of each rank in its slot's histogram, and its rank within that bin."""
    # First a group of bins and then a bin, since running totals of them all are slow.
    groups = counts.reshape(counts.shape[0], -1, 1 << counts.shape[1].bit_length() // 2)
    group, ranks = _find_bin(groups.sum(axis=-1, dtype=counts.dtype)[slots], ranks)
    within, ranks = _find_bin(groups[slots, group], ranks)
    return group * groups.shape[-1] + within, ranks


def _find_bin(counts: Array, ranks: Array) -> tuple[Array, Array]:
    passed = jnp.cumsum(counts, axis=-1, dtype=counts.dtype) <= ranks[:, None]
    return passed.sum(axis=-1, dtype=jnp.int32), ranks - jnp.where(passed, counts, 0).sum(
        -1, counts.dtype
    )

"""Selection with static shapes: radix counting passes over order-preserving integer keys.

Integer keys also keep subnormals apart, which XLA's float comparisons do not.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from ..query import Array

MAX_TABLE = 1 << 21
MIN_CHUNK = 1 << 16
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
    order = jnp.argsort(ranks)
    left, width = ranks[order], 8 * dtype.itemsize
    prefixes = jnp.zeros(ranks.size, f"uint{width}")
    table = min(MAX_TABLE, max(x.size // 4, 1))
    most = min(16, max(4, (table // ranks.size).bit_length() - 1))
    known = 0
    while known < width:
        # Before the first digit, all the ranks share one histogram.
        bits = min(width - known, most if known else min(16, max(most, table.bit_length() - 1)))
        counts, nans = _count(x.reshape(shards, -1), prefixes, known, bits, dtype, absolute, left.dtype)
        running = jnp.cumsum(counts, axis=-1, dtype=counts.dtype)
        slots = _slots(prefixes, prefixes)
        digits = _first_above(running, slots, left)
        left = left - (running[slots, digits] - counts[slots, digits])
        prefixes = prefixes << bits | digits.astype(prefixes.dtype)
        known += bits
    return from_keys(prefixes[jnp.argsort(order)], dtype), nans


def _count(
    shards: Array, prefixes: Array, known: int, bits: int, dtype: jnp.dtype, absolute: bool, counter: jnp.dtype
) -> tuple[Array, Array]:
    """Histogram the next digit of the keys that start with each prefix."""
    width, length = 8 * dtype.itemsize, shards.shape[1]
    steps = math.ceil(length / max(MIN_CHUNK, length // CHUNKS))
    chunk, bins = math.ceil(length / steps), (prefixes.size if known else 1) << bits

    def count_shard(shard: Array) -> tuple[Array, Array]:
        def add_chunk(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            # The last chunk overlaps the one before, in place of padding a copy.
            start = jnp.minimum(step * chunk, length - chunk)
            keys, is_nan = to_keys(lax.dynamic_slice(shard, (start,), (chunk,)).astype(dtype), absolute)
            wanted = jnp.arange(chunk, dtype=counter) >= step * chunk - start
            nans = state[1] + (is_nan & wanted).sum(dtype=counter) if known + bits == width else state[1]
            index = (keys >> (width - known - bits) & ((1 << bits) - 1)).astype(jnp.int32)
            if known:
                heads = keys >> (width - known)
                slots = _slots(prefixes, heads)
                index, wanted = index + (slots << bits), wanted & (prefixes[slots] == heads)
            return state[0].at[jnp.where(wanted, index, bins)].add(1, mode="drop"), nans

        zero = jnp.zeros((), counter)
        return lax.fori_loop(zero, zero + steps, add_chunk, (jnp.zeros(bins, counter), zero))

    counts, nans = jax.vmap(count_shard)(shards)
    return counts.sum(axis=0, dtype=counter).reshape(-1, 1 << bits), nans.sum(dtype=counter)


def _slots(prefixes: Array, heads: Array) -> Array:
    """Return the first of the sorted prefixes that is not below each head, or else the last."""
    slots, span = jnp.zeros(heads.shape, jnp.int32), prefixes.size
    while span > 1:  # Unrolled, it fuses; jnp.searchsorted takes many temporary bytes.
        half = span // 2
        probe = prefixes.at[slots + (half - 1)].get(mode="promise_in_bounds", wrap_negative_indices=False)
        slots, span = jnp.where(probe < heads, slots + half, slots), span - half
    return slots


def _first_above(running: Array, rows: Array, ranks: Array) -> Array:
    """Return the first column at which each row's running count exceeds its rank."""

    def halve(step: Array, columns: Array) -> Array:
        half = jnp.int32(running.shape[1] // 2) >> step
        return jnp.where(running[rows, columns + half - 1] <= ranks, columns + half, columns)

    steps = jnp.int32(running.shape[1].bit_length() - 1)
    return lax.fori_loop(jnp.int32(0), steps, halve, jnp.zeros(ranks.shape, jnp.int32))

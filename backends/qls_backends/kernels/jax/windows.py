"""Runs of consecutive ranks with static shapes, and with no sort or gather of the whole sample.

Once the first and the last value of each run are known, only the keys strictly between them are
needed. Those fit in as many places as the runs have ranks. All the others are ties with an end.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...arrays.jax_sharding import varying, varying_axes
from ...runtime.types import Array
from .radix import count_keys, from_keys, to_keys

CHUNKS = 64
MIN_CHUNK = 1 << 13

Runs = tuple[tuple[int, int], ...]


def select_windows(x: Array, ends: Array, runs: Runs, absolute: bool, shards: int) -> Array:
    """Return one sample's values in some runs, whose ``ends`` alternate: a first, and a last.

    Each of ``shards`` equal stretches fills its own places in a buffer, and the buffers are added.
    """
    dtype = ends.dtype
    counter = jnp.dtype(jnp.int32 if x.size < 2**31 else jnp.int64)
    sizes = np.diff(runs)[:, 0]
    lows, highs = to_keys(ends, False)[0].reshape(-1, 2).T
    above_lows = jnp.minimum(lows, ~lows.dtype.type(1)) + 1
    cuts = lax.cummax(jnp.stack([above_lows, highs], axis=-1).ravel())
    stretches = x.reshape(shards, -1)

    count = partial(count_keys, cuts=cuts, dtype=dtype, absolute=absolute, counter=counter)
    below = jax.vmap(count)(stretches).reshape(shards, -1, 2)
    inside = (below[..., 1] - below[..., 0]).sum(axis=-1, dtype=counter)
    is_earlier = np.tri(shards, k=-1, dtype=bool)
    firsts = jnp.where(is_earlier.T, inside[:, None], 0).sum(axis=0, dtype=counter)
    keep = partial(_keep_inside, cuts, int(sizes.sum()), dtype, absolute)
    kept = jax.vmap(keep)(stretches, firsts).sum(axis=0, dtype=cuts.dtype)
    is_filled = jnp.arange(kept.size) < inside.sum()
    ordered = lax.sort(jnp.where(is_filled, kept, ~cuts.dtype.type(0)), is_stable=False)

    starts, stops = below.sum(axis=0, dtype=counter).T
    ends_in_buffer = jnp.cumsum(stops - starts)
    places = jnp.arange(kept.size, dtype=counter)
    run = jnp.searchsorted(jnp.asarray(sizes.cumsum(), counter), places, "right")
    ranks = places + jnp.asarray(np.array(runs)[:, 1] - sizes.cumsum(), counter)[run]
    between = ordered.take(ranks - (stops - ends_in_buffer)[run], mode="clip")
    keys = jnp.where(ranks < starts[run], lows[run], between)
    return from_keys(jnp.where(ranks >= stops[run], highs[run], keys), dtype)


def _keep_inside(
    cuts: Array, room: int, dtype: jnp.dtype, absolute: bool, x: Array, first: Array
) -> Array:
    """Return zeros, but for the keys in odd gaps of the cuts, which start at place ``first``."""
    chunk = min(x.size, max(MIN_CHUNK, math.ceil(x.size / CHUNKS)))

    def add_chunk(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, filled = state
        start = jnp.minimum(step * chunk, x.size - chunk)  # The last overlaps the one before.
        keys = to_keys(lax.dynamic_slice(x, (start,), (chunk,)).astype(dtype), absolute)[0]
        gaps = jnp.searchsorted(cuts, keys, "right", method="scan_unrolled")
        is_fresh = jnp.arange(chunk, dtype=first.dtype) >= step * chunk - start
        is_wanted = is_fresh & (gaps % 2 == 1)
        stops = filled + jnp.cumsum(is_wanted, dtype=first.dtype)
        return kept.at[jnp.where(is_wanted, stops - 1, room)].set(keys, mode="drop"), stops[-1]

    empty = varying(jnp.zeros(room, cuts.dtype), varying_axes(x))
    zero = jnp.zeros((), first.dtype)
    return lax.fori_loop(zero, zero + math.ceil(x.size / chunk), add_chunk, (empty, first))[0]

"""Replicates as one function under ``jax.vmap``."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..runtime.partial import Partial
from ..runtime.types import Array


@partial(jax.jit, static_argnums=(0, 1, 2))
def map_replicates(
    statistic: Partial, count: int, block: int, key: Array, gaps: Array, operands: Any
) -> Array:
    def one(key: Array) -> Array:
        return statistic(gamma_excess(key, gaps)[None], operands)[0]

    blocks = -(-count // block)
    replicates = lax.map(jax.vmap(one), jax.random.split(key, (blocks, -(-count // blocks))))
    return replicates.reshape(-1, *replicates.shape[2:])[:count]


def gamma_excess(key: Array, shapes: Array) -> Array:
    """Draw Gamma(shapes) - shapes, for shapes of 0 or at least 1, by Marsaglia and Tsang (2000).

    ``jax.random.gamma`` forms the variate itself, which loses its spread to rounding in
    float32 at large shapes. Here the variate is ``d (1 + w)^3``, and only ``w`` is handled.
    """
    d = jnp.fmax(shapes, 1) - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, normal_key, exponential_key = jax.random.split(state[0], 3)
        w = jax.random.normal(normal_key, d.shape, d.dtype) / jnp.sqrt(9 * d)
        series = -(w**4) * (3 / 4 - w * (3 / 5 - w * (1 / 2 - w * 3 / 7)))
        direct = 3 * jnp.log1p(w) - w * (3 - w * (1.5 - w))
        log_ratio = d * jnp.where(jnp.abs(w) < 0.05, series, direct)
        accepted = log_ratio > -jax.random.exponential(exponential_key, d.shape, d.dtype)
        return key, jnp.where(jnp.isnan(state[1]) & accepted, w, state[1])

    _, w = lax.while_loop(
        lambda state: jnp.isnan(state[1]).any(), attempt, (key, jnp.full_like(d, jnp.nan))
    )
    return jnp.where(shapes > 0, d * w * (3 + w * (3 + w)) - 1 / 3, 0)

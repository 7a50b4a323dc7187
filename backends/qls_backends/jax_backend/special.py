"""Functions of ``scipy.special`` for JAX, with the inverses that it lacks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import betainc, gammainc, gammaincc, gammaln, ndtr, ndtri

from ..query import Array


def _newton(score: Callable[[Array], tuple[Array, Array]], start: Array, target: Array, steps: int) -> Array:
    """Solve ``ndtri(F(y)) = target``, which is nearly linear in a well chosen ``y``.

    ``score`` returns ``ndtri(F(y))`` and the logarithm of ``F'(y)``.
    """

    def improve(_: Any, y: Array) -> Array:
        z, log_density = score(y)
        step = (z - target) * jnp.exp(-z * z / 2 - log_density) * (2 * jnp.pi) ** -0.5
        return y - jnp.where(jnp.isfinite(step), step, 0)

    return lax.fori_loop(0, steps, improve, start)


def _t_tail(df: Array, y: Array) -> Array:
    """Return ``P(T > t)`` at ``y = sqrt(df log(1 + t^2 / df))``."""
    exponent = -y * y / df
    central = (y < 1.5) & (exponent > -1)
    a, b = jnp.where(central, 0.5, df / 2), jnp.where(central, df / 2, 0.5)
    part = betainc(a, b, jnp.where(central, -jnp.expm1(exponent), jnp.exp(exponent)))
    return jnp.where(central, 1 - part, part) / 2


def _nearly_normal(df: Array) -> Array:
    """Where a series in 1 / df is more precise than JAX's incomplete beta function."""
    return df > (2000 if df.dtype == jnp.float64 else 40)


def _fisher_series(df: Array, z: Array) -> Array:
    """Abramowitz and Stegun, 26.7.5."""
    s = z * z
    terms = (
        (s + 1) / 4,
        ((5 * s + 16) * s + 3) / 96,
        (((3 * s + 19) * s + 17) * s - 15) / 384,
        ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160,
    )
    return z * (1 + (terms[0] + (terms[1] + (terms[2] + terms[3] / df) / df) / df) / df)


def stdtr(df: Array, t: Array) -> Array:
    y = jnp.sqrt(df * jnp.log1p(t * t / df))
    # Hill's normalising transformation (Algorithm 395, 1970), to its first correction.
    a = df - 0.5
    w = y * jnp.sqrt(a / df)
    by_series = ndtr(-w * (1 + (w * w + 3) / (48 * a * a)))
    tail = jnp.where(_nearly_normal(df), by_series, _t_tail(jnp.where(_nearly_normal(df), 1, df), y))
    return jnp.where(t < 0, tail, 1 - tail)


def stdtrit(df: Array, u: Array) -> Array:
    z = -ndtri(jnp.minimum(u, 1 - u))
    v = jnp.where(_nearly_normal(df), 1, df)
    log_peak = gammaln((v + 1) / 2) - gammaln(v / 2) - jnp.log(jnp.pi) / 2

    def score(y: Array) -> tuple[Array, Array]:
        s = y * y / v
        return -ndtri(_t_tail(v, y)), log_peak - y * y / 2 + jnp.log(s / -jnp.expm1(-s) / v) / 2

    y = _newton(score, z * jnp.sqrt((v + 0.25) / (v + 0.05)), z, 4)
    t = jnp.where(_nearly_normal(df), _fisher_series(df, z), jnp.sqrt(v * jnp.expm1(y * y / v)))
    return jnp.where(u < 0.5, -1, 1).astype(t.dtype) * jnp.where(jnp.isinf(z), z, t)


def gammaincinv(a: Array, u: Array) -> Array:
    z = ndtri(u)
    by_power = (jnp.log(u) + gammaln(a + 1)) / a  # Exact as x tends to zero.
    by_cube = jnp.log(a) + 3 * jnp.log(jnp.maximum(1 - 1 / (9 * a) + z / (3 * jnp.sqrt(a)), 0))

    def score(y: Array) -> tuple[Array, Array]:
        x = jnp.exp(y)
        found = jnp.where(u < 0.5, ndtri(gammainc(a, x)), -ndtri(gammaincc(a, x)))
        return found, a * y - x - gammaln(a)

    x = jnp.exp(_newton(score, jnp.maximum(by_power, by_cube), z, 5))
    return jnp.where(u == 1, jnp.inf, x)


FUNCTIONS = {
    function.__name__: jax.jit(function)
    for function in (gammainc, gammaincc, gammaincinv, gammaln, ndtr, ndtri, stdtr, stdtrit)
}

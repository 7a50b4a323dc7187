"""Functions of ``scipy.special`` for JAX, with the inverses that it lacks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammainc, gammaincc, gammaln, ndtr, ndtri

from ..runtime.types import Array


def _newton(
    score: Callable[[Array], tuple[Array, Array]], start: Array, target: Array, steps: int
) -> Array:
    """Solve ``ndtri(F(y)) = target``, which is nearly linear in a well chosen ``y``.

    ``score`` returns ``ndtri(F(y))`` and the logarithm of ``F'(y)``.
    """

    def improve(_: Any, y: Array) -> Array:
        z, log_density = score(y)
        step = (z - target) * jnp.exp(-z * z / 2 - log_density) * (2 * jnp.pi) ** -0.5
        return y - jnp.where(jnp.isfinite(step), step, 0)

    return lax.fori_loop(0, steps, improve, start)


def _t_weight(df: Array, y: Array) -> Array:
    """In ``y = sqrt(df log(1 + t^2 / df))``, t's density is this times the normal's."""
    s = jnp.maximum(y * y / df, 1e-20)
    return jnp.sqrt(s / -jnp.expm1(-s))


def _t_area(df: Array, y: Array) -> Array:
    """Integrate that density from ``y`` on, up to a constant factor.

    JAX's incomplete beta function is ten times slower, and imprecise at large df.
    """
    count = 48 if y.dtype == jnp.float64 else 24
    nodes, weights = (jnp.asarray(part, y.dtype) for part in np.polynomial.legendre.leggauss(count))
    half = (jnp.sqrt(y * y + 72) - y) / 2  # The normal density falls by e^-36 over twice this.

    def add_node(index: Array, total: Array) -> Array:
        at = y + half * (1 + nodes[index])
        return total + weights[index] * jnp.exp(-at * at / 2) * _t_weight(df, at)

    return jnp.where(
        jnp.isinf(y), 0, half * lax.fori_loop(0, count, add_node, jnp.zeros_like(y * df))
    )


def stdtr(df: Array, t: Array) -> Array:
    tail = _t_area(df, jnp.sqrt(df * jnp.log1p(t * t / df))) / (2 * _t_area(df, jnp.zeros_like(df)))
    return jnp.where(t < 0, tail, 1 - tail)


def stdtrit(df: Array, u: Array) -> Array:
    z = -ndtri(jnp.minimum(u, 1 - u))
    whole = 2 * _t_area(df, jnp.zeros_like(df))

    def score(y: Array) -> tuple[Array, Array]:
        return -ndtri(_t_area(df, y) / whole), jnp.log(_t_weight(df, y) / whole) - y * y / 2

    y = _newton(score, z + jnp.zeros_like(df), z, 4 if z.dtype == jnp.float64 else 3)
    return jnp.copysign(jnp.sqrt(df * jnp.expm1(y * y / df)), u - 0.5)


def _gamma_tail(a: Array, x: Array) -> tuple[Array, Array]:
    """Return a tail of the gamma law over ``x^a e^-x / gamma(a)``, and whether it is the upper one.

    The lower is a series, and the upper Legendre's continued fraction, by Lentz's method. JAX's
    two functions have four loops between them, and every use compiles them again.
    """
    is_upper = x > a + 1
    eps = jnp.finfo(x.dtype).eps

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k = state[0] + 1
        tail, term, ratio, is_open = state[1]
        numerator = k * (a - k)
        denominator = x + 2 * k + 1 - a
        term = jnp.where(is_upper, 1 / (denominator + numerator * term), term * x / (a + k))
        ratio = denominator + numerator / ratio
        change = jnp.where(is_upper, tail * (term * ratio - 1), term) * is_open
        return k, jnp.stack([tail + change, term, ratio, abs(change) > eps * tail])

    first = 1 / jnp.where(is_upper, x + 1 - a, a)
    state = jnp.zeros((), x.dtype), jnp.stack([first, first, first + jnp.inf, first > 0])
    final = lax.while_loop(lambda state: state[1][3].any(), advance, state)
    return final[1][0], is_upper


def gammaincinv(a: Array, u: Array) -> Array:
    """Invert the regularised gamma function, by Newton's steps on the log of x."""
    z = ndtri(u)
    log_gamma = gammaln(a)
    by_power = (jnp.log(u * a) + log_gamma) / a  # Exact as x tends to zero.
    by_cube = jnp.log(a) + 3 * jnp.log(jnp.maximum(1 - 1 / (9 * a) + z / (3 * jnp.sqrt(a)), 0))

    def score(y: Array) -> tuple[Array, Array]:
        x = jnp.exp(y)
        tail, is_upper = _gamma_tail(a, x)
        log_density = a * y - x - log_gamma
        return ndtri(tail * jnp.exp(log_density)) * jnp.where(is_upper, -1, 1), log_density

    x = jnp.exp(_newton(score, jnp.maximum(by_power, by_cube), z, 4))
    return jnp.where(u == 1, jnp.inf, x)


def differenced(function: Callable[..., Array]) -> Callable[..., Array]:
    """Give an elementwise function derivatives by central differences."""
    wrapped = jax.custom_jvp(lambda *arrays: function(*arrays))

    def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        """Take a central difference in each argument that varies."""
        value = wrapped(*primals)
        total = jnp.zeros_like(value)
        for index, (array, tangent) in enumerate(zip(primals, tangents, strict=True)):
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero):
                step = float(jnp.finfo(value.dtype).eps) ** (1 / 3) * jnp.where(
                    array == 0, 1, abs(array)
                )
                ends = jnp.stack(jnp.broadcast_arrays(array - step, array + step, value)[:2])
                with jax.numpy_rank_promotion("allow"):
                    low, high = wrapped(*primals[:index], ends, *primals[index + 1 :])
                total += (high - low) / (2 * step) * tangent
        return value, total

    wrapped.defjvp(derivative, symbolic_zeros=True)
    return wrapped


FUNCTIONS = {f.__name__: jax.jit(f) for f in (gammainc, gammaincc, gammaln, ndtr, ndtri)}
FUNCTIONS |= {f.__name__: jax.jit(differenced(f)) for f in (gammaincinv, stdtr, stdtrit)}

"""What people report, for any law. Each argument has a last axis of length one."""

import math

from qls_backends import Array, ArrayLibrary

from .law import LOWER, UPPER, Law


def tail(side: int, lib: ArrayLibrary, law: Law, x: Array) -> Array:
    return lib.xp.where(lib.xp.isnan(x), math.nan, law.tail_probability(lib, x, side))


def point(side: int, lib: ArrayLibrary, law: Law, q: Array) -> Array:
    return law.tail_quantile(lib, valid_level(lib, q), side)


def return_level(lib: ArrayLibrary, law: Law, period: Array, per_period: Array) -> Array:
    return point(UPPER, lib, law, 1 / (period * per_period))


def density(lib: ArrayLibrary, law: Law, x: Array) -> Array:
    return law.density(lib, x)


def mass(lib: ArrayLibrary, law: Law, x: Array) -> Array:
    """Return the step of the distribution function, from the tail in which it is precise."""
    xp = lib.xp
    before = x - (xp.abs(x) * 2 * float(xp.finfo(x.dtype).eps) + 1e-30)
    below = tail(LOWER, lib, law, x)
    above = law.tail_probability(lib, before, UPPER)
    step = xp.where(
        below < 0.5,
        below - law.tail_probability(lib, before, LOWER),
        above - law.tail_probability(lib, x, UPPER),
    )
    rounding = 1e3 * float(xp.finfo(x.dtype).eps) * xp.minimum(below, above)
    return xp.where(step <= rounding, 0 * below, step)


def valid_level(lib: ArrayLibrary, p: Array) -> Array:
    return lib.xp.where((p < 0) | (p > 1), math.nan, p)


def layer(lib: ArrayLibrary, law: Law, attachment: Array, width: Array) -> Array:
    return law.partial_expectation(
        lib, attachment, attachment + lib.xp.where(width < 0, math.nan, width), UPPER
    )


def limited_mean(lib: ArrayLibrary, law: Law, limit: Array) -> Array:
    """Where neither tail has a mean, the upper one counts."""
    xp = lib.xp
    middle = xp.minimum(law.tail_quantile(lib, lib.work([0.5]), LOWER), limit)
    above = law.partial_expectation(lib, middle, limit, UPPER)
    below = law.partial_expectation(lib, xp.full_like(middle, -math.inf), middle, LOWER)
    return xp.where(above == math.inf, math.inf, middle + above - below)


def shortfall(side: int, lib: ArrayLibrary, law: Law, p: Array) -> Array:
    """The mean beyond the quantile at ``p``, with as much of an atom there as is needed."""
    xp = lib.xp
    start = point(LOWER, lib, law, p)
    share = 1 - p if side == UPPER else p
    far = xp.full_like(start, side * math.inf)
    low, high = (start, far) if side == UPPER else (far, start)
    mean_beyond = xp.where(
        share == 0, start, start + side * law.partial_expectation(lib, low, high, side) / share
    )
    if lib.surely_none(share == 1):
        return mean_beyond
    return xp.where(share == 1, limited_mean(lib, law, xp.abs(far)), mean_beyond)

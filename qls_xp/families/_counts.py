"""Families of counts. Each is a continuous law, rounded: below ``k + 1/2`` lies ``P(X <= k)``.

So a count is a binned value, and is fitted as one. The first shape is the mean.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, Array, ArrayLibrary

from ._family import ArrayFamily
from ._shape import Shape
from ._shaped import POSITIVE

MEAN = Shape("mu", POSITIVE, (math.log(1e-9), math.log(1e9)), (-5.0, 14.0), "log")
SECANTS = 30


class CountFamily(ArrayFamily):
    """Its functions run on the host: they are searches, which single precision would defeat."""

    free_shapes: tuple[Shape, ...] = (MEAN,)
    linear = ()
    is_discrete = True

    def variance(self, *shapes: NDArray) -> NDArray:
        raise NotImplementedError

    def below(self, a: NDArray, *shapes: NDArray) -> NDArray:
        """Return ``P(X < a)``, continued smoothly to any ``a`` above zero."""
        raise NotImplementedError

    def above(self, a: NDArray, *shapes: NDArray) -> NDArray:
        raise NotImplementedError

    def mean_above(self, a: NDArray, *shapes: NDArray) -> NDArray:
        """Return the share of the mean that the counts above ``a`` make."""
        raise NotImplementedError

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.xp.where(
            z <= -0.5, 0.0, lib.on_host(self.below, lib.clip(z + 0.5, 1e-30, 1e15), *shapes)
        )

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.xp.where(
            z <= -0.5, 1.0, lib.on_host(self.above, lib.clip(z + 0.5, 1e-30, 1e15), *shapes)
        )

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return lib.on_host(partial(self._inverse, 1), u, *shapes)

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Array) -> Array:
        return lib.on_host(partial(self._inverse, -1), tail, *shapes)

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return self.density_at(lib, z, *shapes)

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.on_host(self._slope, z + 0.5, *shapes)

    @np.errstate(all="ignore")
    def _slope(self, a: NDArray, *shapes: NDArray) -> NDArray:
        step = 1e-4 * np.minimum(a, np.sqrt(1 + self.variance(*shapes)))
        return np.where(
            a > 0, (self.below(a + step, *shapes) - self.below(a - step, *shapes)) / (2 * step), 0
        )

    @np.errstate(all="ignore")
    def _inverse(self, sign: int, share: NDArray, *shapes: NDArray) -> NDArray:
        """Secants on the logit against log a, from Wilson and Hilferty's gamma quantile."""
        share, *given = np.broadcast_arrays(share, *shapes)
        flat = share.ravel()
        parts = [part.ravel() for part in given]

        def error(log_a: NDArray, rows: NDArray) -> NDArray:
            p = (self.below if sign > 0 else self.above)(
                np.exp(log_a), *(part[rows] for part in parts)
            )
            return sign * (_logit(p) - _logit(flat[rows]))

        mean = parts[0] + 0.5
        width = np.minimum(np.sqrt(self.variance(*parts) + 1 / 12) / mean, 1.5)
        z = sign * NUMPY.special("ndtri", flat).clip(-20, 20)
        log_count = np.log(mean) + 3 * np.log(np.maximum(1 - width**2 / 9 + z * width / 3, 0.3))
        rows = np.flatnonzero((flat > 0) & (flat < 1) & np.isfinite(log_count))
        before = error(log_count[rows], rows)
        move = np.copysign(0.05 * width[rows], before)
        for _ in range(SECANTS):
            log_count[rows] -= move
            now = error(log_count[rows], rows)
            longest = 4 * width[rows]
            slope = (before - now) / move
            move = np.where(slope > 0, now / slope, now.clip(-1, 1) * longest / 8).clip(
                -longest, longest
            )
            is_open = np.abs(move) > 1e-12 * longest
            rows = rows[is_open]
            move = move[is_open]
            before = now[is_open]
            if not rows.size:
                break
        at_end = np.where((flat == 0) == (sign > 0), 0 * log_count, np.inf)
        return (
            np.where((flat == 0) | (flat == 1), at_end, np.exp(log_count)).reshape(share.shape)
            - 0.5
        )


def _logit(p: NDArray) -> NDArray:
    return np.log(np.maximum(p, 1e-300)) - np.log1p(-np.minimum(p, 1 - 1e-16))


class Poisson(CountFamily):
    def variance(self, *shapes: NDArray) -> NDArray:
        return shapes[0]

    def below(self, a: NDArray, *shapes: NDArray) -> NDArray:
        return NUMPY.special("gammaincc", a, shapes[0])

    def above(self, a: NDArray, *shapes: NDArray) -> NDArray:
        return NUMPY.special("gammainc", a, shapes[0])

    mean_above = above

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.poisson(shapes[0])


class NBinom(CountFamily):
    """The variance is ``mu + mu^2 / size``. In 1 / size, Poisson's law is an ordinary end."""

    free_shapes = (MEAN, Shape("size", POSITIVE, (1e-6, 100.0), (0.02, 4.0), "reciprocal"))

    def variance(self, *shapes: NDArray) -> NDArray:
        return shapes[0] + shapes[0] ** 2 / shapes[1]

    def below(self, a: NDArray, *shapes: NDArray) -> NDArray:
        return NUMPY.special("betainc", shapes[1], a, shapes[1] / (shapes[0] + shapes[1]))

    def above(self, a: NDArray, *shapes: NDArray) -> NDArray:
        return NUMPY.special("betainc", a, shapes[1], shapes[0] / (shapes[0] + shapes[1]))

    def mean_above(self, a: NDArray, *shapes: NDArray) -> NDArray:
        return NUMPY.special("betainc", a, shapes[1] + 1, shapes[0] / (shapes[0] + shapes[1]))

    def familiar(self, loc: Array, scale: Array, *shapes: Array) -> dict[str, Any]:
        return {"p": shapes[1] / (shapes[0] + shapes[1])}

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.nbinom(shapes[1], shapes[1] / (shapes[0] + shapes[1]))


class Geometric(CountFamily):
    """The number of failures before a success, so from zero."""

    def variance(self, *shapes: NDArray) -> NDArray:
        return shapes[0] + shapes[0] ** 2

    def below(self, a: NDArray, *shapes: NDArray) -> NDArray:
        return -np.expm1(-a * np.log1p(1 / shapes[0]))

    def above(self, a: NDArray, *shapes: NDArray) -> NDArray:
        return np.exp(-a * np.log1p(1 / shapes[0]))

    def mean_above(self, a: NDArray, *shapes: NDArray) -> NDArray:
        return self.above(a, *shapes) * (1 + a / (1 + shapes[0]))

    @np.errstate(all="ignore")
    def _inverse(self, sign: int, share: NDArray, *shapes: NDArray) -> NDArray:
        return -(np.log1p(-share) if sign > 0 else np.log(share)) / np.log1p(1 / shapes[0]) - 0.5

    def familiar(self, loc: Array, scale: Array, *shapes: Array) -> dict[str, Any]:
        return {"p": 1 / (1 + shapes[0])}

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.geom(1 / (1 + shapes[0]), loc=-1)

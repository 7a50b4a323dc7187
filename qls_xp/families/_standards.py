"""Families that standards for floods and for reliability name."""

import math
from typing import Any

from qls_backends import Array, ArrayLibrary

from ._family import ArrayFamily
from ._location_scale import Logistic, Normal
from ._shape import Shape
from ._shaped import POSITIVE, REAL, BoxCoxFamily, Gamma

NEARLY_NORMAL = 0.1  # Below this skewness the gamma law's shape is so large that digits cancel.
# Cornish and Fisher's series for a gamma quantile: for each power of skew / 2, a polynomial in z.
SERIES = (
    ((-1, 0, 1), 3),
    ((0, -7, 0, 1), 36),
    ((16, 0, -7, 0, -3), 810),
    ((0, -433, 0, 256, 0, 9), 38880),
    ((1472, 0, -923, 0, -243, 0, 12), 204120),
)


class Pearson3(ArrayFamily):
    """A gamma law or its mirror image, with SciPy's parameters: mean, deviation and skew."""

    free_shapes = (Shape("skew", REAL, (-8.0, 8.0), (-4.0, 4.0)),)

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        xp = lib.xp
        is_near, sign, a = _as_gamma(lib, shapes[0])
        far = sign * (Gamma().quantile(lib, xp.where(sign > 0, u, 1 - u), a) - a) / xp.sqrt(a)
        z = Normal().quantile(lib, u)
        near = xp.where(
            xp.isinf(z), xp.where(z * shapes[0] < 0, -2 / shapes[0], z), _series(z, shapes[0])[0]
        )
        return xp.where(is_near, near, far)

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Array) -> Array:
        return -self.quantile(lib, tail, -shapes[0])

    @property
    def tail_depth(self) -> float:
        return Gamma().tail_depth

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        xp = lib.xp
        is_near, sign, a = _as_gamma(lib, shapes[0])
        g = a + sign * z * xp.sqrt(a)
        far = xp.where(sign > 0, Gamma().probability(lib, g, a), Gamma().survival(lib, g, a))
        return xp.where(is_near, Normal().probability(lib, _normal_score(lib, z, shapes[0])), far)

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return self.probability(lib, -z, -shapes[0])

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return self.density_at(lib, z, *shapes)

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        xp = lib.xp
        is_near, sign, a = _as_gamma(lib, shapes[0])
        far = Gamma().density_at(lib, a + sign * z * xp.sqrt(a), a) * xp.sqrt(a)
        score = _normal_score(lib, z, shapes[0])
        near = Normal().density_at(lib, score) / _series(lib.clip(score, -15.0, 15.0), shapes[0])[1]
        return xp.where(is_near, near, far)

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.pearson3(shapes[0], loc, scale)


def _as_gamma(lib: ArrayLibrary, skew: Array) -> tuple[Array, Array, Array]:
    is_near = lib.xp.abs(skew) < NEARLY_NORMAL
    skew = lib.xp.where(is_near, 1.0, skew)
    return is_near, lib.xp.sign(skew), 4 / skew**2


def _series(z: Array, skew: Array) -> tuple[Array, Array]:
    """Return the quantile at a normal score, and its slope."""
    value = z
    slope = 1.0
    for power, (terms, divisor) in enumerate(SERIES, 1):
        factor = (skew / 2) ** power / divisor
        value = value + factor * sum(term * z**at for at, term in enumerate(terms) if term)
        slope = slope + factor * sum(
            term * at * z ** (at - 1) for at, term in enumerate(terms) if term * at
        )
    return value, slope


def _normal_score(lib: ArrayLibrary, x: Array, skew: Array) -> Array:
    score = target = lib.clip(x, -11.0, 19.0) * lib.work(skew >= 0) + lib.clip(
        x, -19.0, 11.0
    ) * lib.work(skew < 0)
    for _ in range(5):
        value, slope = _series(score, lib.clip(skew, -NEARLY_NORMAL, NEARLY_NORMAL))
        score = score - (value - target) / slope
    return score + (x - target)


class GLO(BoxCoxFamily):
    """Hosking's generalised logistic. His k is minus xi."""

    _base = Logistic()

    def familiar(self, loc: Array, scale: Array, *shapes: Array) -> dict[str, Any]:
        return {"k": -shapes[0]}


class Weibull3(ArrayFamily):
    """Weibull's law with a threshold, which is ``loc``."""

    free_shapes = (Shape("c", POSITIVE, (math.log(0.1), math.log(1e3)), (-1.5, 3.5), "log"),)

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return lib.xp.abs(lib.xp.log1p(-u)) ** (1 / shapes[0])

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Array) -> Array:
        return lib.xp.abs(lib.xp.log(tail)) ** (1 / shapes[0])

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return -lib.xp.expm1(-(lib.clip(z, 0.0) ** shapes[0]))

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.xp.exp(-(lib.clip(z, 0.0) ** shapes[0]))

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return self.density_at(lib, z, *shapes)

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        left = self.survival(lib, z, *shapes)
        return lib.xp.where((z > 0) & (left > 0), shapes[0] * z ** (shapes[0] - 1) * left, 0.0)

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.weibull_min(shapes[0], loc, scale)

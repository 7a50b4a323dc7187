"""Named families with shape parameters."""

import math
from typing import Any

from qls_backends.arrays.base import Backend
from qls_backends.query import Array

from ._family import Family, Information
from ._location_scale import Exponential, Gumbel, Normal
from ._shape import Shape

REAL = (-math.inf, math.inf)
POSITIVE = (0.0, math.inf)
TAIL_INDEX = Shape("xi", REAL, (-5.0, 5.0), (-2.0, 3.0))


def _bent(ops: Backend, z: Array, rate: Array) -> Array:
    """Return ``(exp(rate z) - 1) / rate``, which tends smoothly to ``z``."""
    flat = ops.xp.abs(rate) < 1e-20
    return ops.xp.where(flat, z, ops.xp.expm1(rate * z) / ops.xp.where(flat, 1.0, rate))


def _straightened(ops: Backend, z: Array, rate: Array) -> Array:
    """Invert `_bent`. Outside its range the result is infinite."""
    xp = ops.xp
    flat = xp.abs(rate) < 1e-20
    return xp.where(flat, z, xp.log1p(xp.clip(rate * z, min=-1.0)) / xp.where(flat, 1.0, rate))


class _BentFamily(Family):
    """A base family whose tail is bent by the tail index ``xi``, positive for heavy tails."""

    _base: Family
    free_shapes = (TAIL_INDEX,)

    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        return _bent(ops, self._base.quantile(ops, u), shapes[0])

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        straight = self._base.quantile(ops, u)
        return self._base.density(ops, u, straight) * ops.xp.exp(-shapes[0] * straight)

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return self._base.probability(ops, _straightened(ops, z, shapes[0]))


class GEV(_BentFamily):
    _base = Gumbel()

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return stats.genextreme(-shapes[0], loc, scale)


class GenPareto(_BentFamily):
    _base = Exponential()

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return stats.genpareto(shapes[0], loc, scale)


class GH(Family):
    """Tukey's g-and-h."""

    free_shapes = (
        Shape("g", REAL, (-5.0, 5.0), (-2.0, 2.0)),
        Shape("h", POSITIVE, (0.0, 5.0), (0.0, 1.5)),
    )

    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        (g, h), normal = shapes, Normal().quantile(ops, u)
        return _bent(ops, normal, g) * ops.xp.exp(ops.xp.where(h == 0, 0.0, h * normal**2 / 2))

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        (g, h), normal = shapes, Normal().quantile(ops, u)
        slope = ops.xp.exp(g * normal + h * normal**2 / 2) + h * normal * z
        return Normal().density(ops, u, normal) / slope


class Gamma(Family):
    free_shapes = (Shape("a", POSITIVE, (math.log(0.05), math.log(1e4)), (-2.5, 6.0), "log"),)

    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        return ops.special("gammaincinv", shapes[0], u)

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        xp, a = ops.xp, shapes[0]
        ratio = z / a  # Stirling's form, in which no large terms cancel.
        exponent = a * (xp.log(ratio) - (ratio - 1)) - _stirling_error(ops, a)
        return xp.exp(exponent) * xp.sqrt(a / (2 * math.pi)) / z

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return ops.special("gammainc", shapes[0], ops.xp.clip(z, min=0.0))

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return stats.gamma(shapes[0], loc, scale)


class T(Family):
    """Student's t. In 1 / df, the normal limit is an ordinary end of the range."""

    free_shapes = (Shape("df", POSITIVE, (1e-6, 10.0), (0.01, 3.0), "reciprocal"),)

    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        xp = ops.xp  # At 0 and 1, SciPy's versions give NaN or the wrong sign.
        size = xp.where((u == 0) | (u == 1), math.inf, ops.special("stdtrit", shapes[0], u))
        return xp.copysign(size, u - 0.5)

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        xp, df = ops.xp, shapes[0]
        errors = _stirling_error(ops, (df + 1) / 2) - _stirling_error(ops, df / 2)
        peak = df / 2 * xp.log1p(1 / df) - 0.5 + errors
        return xp.exp(peak - (df + 1) / 2 * xp.log1p(z * z / df)) / math.sqrt(2 * math.pi)

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return ops.special("stdtr", shapes[0], z)

    def information(self, *shapes: float) -> Information:
        df = shapes[0]
        return ((df + 1) / (df + 3), 0), (0, 2 * df / (df + 3))

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return stats.t(shapes[0], loc, scale)


def _stirling_error(ops: Backend, a: Array) -> Array:
    """Return ``log(gamma(a))`` less Stirling's approximation of it."""
    direct = ops.special("gammaln", a) - (a - 0.5) * ops.xp.log(a) + a - math.log(2 * math.pi) / 2
    s = 1 / (a * a)
    series = (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / a
    return ops.xp.where(a < 15, direct, series)

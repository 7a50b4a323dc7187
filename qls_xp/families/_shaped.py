"""Named families with shape parameters."""

import math
from typing import Any

from qls_backends import Array, ArrayLibrary

from ._family import ArrayFamily, Information, Symmetric
from ._location_scale import Exponential, Gumbel, Normal
from ._shape import Shape

REAL = (-math.inf, math.inf)
POSITIVE = (0.0, math.inf)
SCORE_RANGE = 40.0  # Beyond it, a normal score's probability underflows.
HALVINGS = 30
TAIL_INDEX = Shape("xi", REAL, (-5.0, 5.0), (-2.0, 3.0))


def box_cox(lib: ArrayLibrary, z: Array, rate: Array) -> Array:
    """Return ``(exp(rate z) - 1) / rate``, which tends smoothly to ``z``."""
    flat = lib.xp.abs(rate) < 1e-20
    if lib.surely_none(flat):
        return lib.xp.expm1(rate * z) / rate
    return lib.xp.where(flat, z, lib.xp.expm1(rate * z) / lib.xp.where(flat, 1.0, rate))


def inverse_box_cox(lib: ArrayLibrary, z: Array, rate: Array) -> Array:
    """Invert `box_cox`. Outside its range the result is infinite."""
    xp = lib.xp
    flat = xp.abs(rate) < 1e-20
    return xp.where(flat, z, xp.log1p(lib.clip(rate * z, -1.0)) / xp.where(flat, 1.0, rate))


class BoxCoxFamily(ArrayFamily):
    """A base family whose tail is bent by the tail index ``xi``, positive for heavy tails."""

    _base: ArrayFamily
    free_shapes = (TAIL_INDEX,)

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return box_cox(lib, self._base.quantile(lib, u), shapes[0])

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        straight = self._base.quantile(lib, u)
        return self._base.density(lib, u, straight) * lib.xp.exp(-shapes[0] * straight)

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return self._base.probability(lib, inverse_box_cox(lib, z, shapes[0]))

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return self._base.survival(lib, inverse_box_cox(lib, z, shapes[0]))

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Array) -> Array:
        return box_cox(lib, self._base.upper_quantile(lib, tail), shapes[0])

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        density = self._base.density_at(lib, inverse_box_cox(lib, z, shapes[0]))
        return lib.xp.where(density > 0, density / (1 + shapes[0] * z), 0.0)


class GEV(BoxCoxFamily):
    _base = Gumbel()

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.genextreme(-shapes[0], loc, scale)


class GenPareto(BoxCoxFamily):
    _base = Exponential()
    is_memoryless = True

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.genpareto(shapes[0], loc, scale)


class GH(ArrayFamily):
    """Tukey's g-and-h."""

    free_shapes = (
        Shape("g", REAL, (-5.0, 5.0), (-2.0, 2.0)),
        Shape("h", POSITIVE, (0.0, 5.0), (0.0, 1.5)),
    )

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return self._from_normal(lib, Normal().quantile(lib, u), *shapes)

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Array) -> Array:
        return self._from_normal(lib, -Normal().quantile(lib, tail), *shapes)

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        """Bisect on the normal score, until a straight line is as good as the curve."""
        xp = lib.xp
        low = xp.zeros_like(z) - SCORE_RANGE
        for halving in range(HALVINGS):
            middle = low + SCORE_RANGE / 2**halving
            low = xp.where(self._from_normal(lib, middle, *shapes) <= z, middle, low)
        width = SCORE_RANGE / 2 ** (HALVINGS - 1)
        start, end = (self._from_normal(lib, low + step, *shapes) for step in (0.0, width))
        is_inside = (start < z) & (z < end)
        share = xp.where(is_inside, z - start, 0.0) / xp.where(is_inside, end - start, 1.0)
        probability = Normal().probability(lib, low + width * lib.without_gradient(share))
        return xp.where(xp.isnan(z), math.nan, probability)

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return self.probability(lib, -z, -shapes[0], shapes[1])

    def _from_normal(self, lib: ArrayLibrary, normal: Array, g: Array, h: Array) -> Array:
        return box_cox(lib, normal, g) * lib.xp.exp(lib.xp.where(h == 0, 0.0, h * normal**2 / 2))

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        g, h = shapes
        normal = Normal().quantile(lib, u)
        slope = lib.xp.exp(g * normal + h * normal**2 / 2) + h * normal * z
        return Normal().density(lib, u, normal) / slope


class Gamma(ArrayFamily):
    free_shapes = (Shape("a", POSITIVE, (math.log(0.05), math.log(1e4)), (-2.5, 6.0), "log"),)

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return lib.special("gammaincinv", shapes[0], u)

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        xp = lib.xp
        a = shapes[0]
        ratio = z / a  # Stirling's form, in which no large terms cancel.
        exponent = a * (xp.log(ratio) - (ratio - 1)) - _stirling_error(lib, a)
        return xp.exp(exponent) * xp.sqrt(a / (2 * math.pi)) / z

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.special("gammainc", shapes[0], lib.clip(z, 0.0))

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.special("gammaincc", shapes[0], lib.clip(z, 0.0))

    def familiar(self, loc: Array, scale: Array, *shapes: Array) -> dict[str, Any]:
        return {"rate": 1 / scale, "mean": loc + scale * shapes[0]}

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.xp.where((z > 0) & (z < math.inf), self.density(lib, z, z, *shapes), 0.0)

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.gamma(shapes[0], loc, scale)


class T(Symmetric):
    """Student's t. In 1 / df, the normal limit is an ordinary end of the range."""

    free_shapes = (Shape("df", POSITIVE, (1e-6, 10.0), (0.01, 3.0), "reciprocal"),)
    tail_depth = 35.0

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        xp = lib.xp  # At 0 and 1, SciPy's versions give NaN or the wrong sign.
        size = xp.where((u == 0) | (u == 1), math.inf, lib.special("stdtrit", shapes[0], u))
        return xp.copysign(size, u - 0.5)

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        xp = lib.xp
        df = shapes[0]
        errors = _stirling_error(lib, (df + 1) / 2) - _stirling_error(lib, df / 2)
        peak = df / 2 * xp.log1p(1 / df) - 0.5 + errors
        return xp.exp(peak - (df + 1) / 2 * xp.log1p(z * z / df)) / math.sqrt(2 * math.pi)

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.special("stdtr", shapes[0], z)

    def information(self, *shapes: float) -> Information:
        df = shapes[0]
        return ((df + 1) / (df + 3), 0), (0, 2 * df / (df + 3))

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.t(shapes[0], loc, scale)


def _stirling_error(lib: ArrayLibrary, a: Array) -> Array:
    """Return ``log(gamma(a))`` less Stirling's approximation of it."""
    direct = lib.special("gammaln", a) - (a - 0.5) * lib.xp.log(a) + a - math.log(2 * math.pi) / 2
    s = 1 / (a * a)
    series = (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / a
    return lib.xp.where(a < 15, direct, series)

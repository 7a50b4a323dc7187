"""Families with only a location and a scale."""

import math
from typing import Any

import numpy as np

from qls_backends import Array, ArrayLibrary

from ._family import ArrayFamily, Information, Symmetric

ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Normal(Symmetric):
    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return lib.special("ndtri", u)

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return lib.xp.exp(-z * z / 2) / ROOT_TWO_PI

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.special("ndtr", z)

    def familiar_exponentiated(self, factor: Array, scale: Array) -> dict[str, Any]:
        return {"median": factor, "sigma": scale}

    def information(self, *shapes: float) -> Information:
        return (1, 0), (0, 2)

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.norm(loc, scale)

    def scipy_exponentiated(self, stats: Any, factor: Array, scale: Array) -> Any:
        return stats.lognorm(scale, scale=factor)


class Logistic(Symmetric):
    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return lib.xp.log(u / (1 - u))

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return u * (1 - u)

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return 1 / (1 + lib.xp.exp(-z))

    def familiar_exponentiated(self, factor: Array, scale: Array) -> dict[str, Any]:
        return {"median": factor, "shape": 1 / scale}

    def information(self, *shapes: float) -> Information:
        return (1 / 3, 0), (0, (3 + math.pi**2) / 9)

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.logistic(loc, scale)

    def scipy_exponentiated(self, stats: Any, factor: Array, scale: Array) -> Any:
        return stats.fisk(1 / scale, scale=factor)


class Laplace(Symmetric):
    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return lib.xp.copysign(lib.xp.log(2 * lib.xp.minimum(u, 1 - u)), u - 0.5)

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return lib.xp.minimum(u, 1 - u)

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        tail = lib.xp.exp(-lib.xp.abs(z)) / 2
        return lib.xp.where(z < 0, tail, 1 - tail)

    def information(self, *shapes: float) -> Information:
        return (1, 0), (0, 1)

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.laplace(loc, scale)

    def scipy_exponentiated(self, stats: Any, factor: Array, scale: Array) -> Any:
        return stats.loglaplace(1 / scale, scale=factor)


class Cauchy(Symmetric):
    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        xp = lib.xp  # The cotangent of the tail keeps its precision far out.
        z = xp.copysign(1 / xp.tan(math.pi * xp.minimum(u, 1 - u)), u - 0.5)
        return xp.where(u == 0.5, 0.0, z)

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return 1 / (math.pi * (1 + z * z))

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.xp.atan2(lib.xp.ones_like(z), -z) / math.pi

    def information(self, *shapes: float) -> Information:
        return (1 / 2, 0), (0, 1 / 2)

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.cauchy(loc, scale)


class Gumbel(ArrayFamily):
    """Of maxima."""

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return -lib.xp.log(-lib.xp.log(u))

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return u * lib.xp.exp(-z)

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.xp.exp(-lib.xp.exp(-z))

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return -lib.xp.expm1(-lib.xp.exp(-z))

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Array) -> Array:
        return -lib.xp.log(-lib.xp.log1p(-tail))

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.xp.where(lib.xp.isinf(z), 0.0, lib.xp.exp(-z - lib.xp.exp(-z)))

    def familiar_exponentiated(self, factor: Array, scale: Array) -> dict[str, Any]:
        return {"shape alpha": 1 / scale, "scale": factor}

    def information(self, *shapes: float) -> Information:
        cross = np.euler_gamma - 1
        return (1, cross), (cross, math.pi**2 / 6 + cross**2)

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.gumbel_r(loc, scale)

    def scipy_exponentiated(self, stats: Any, factor: Array, scale: Array) -> Any:
        return stats.invweibull(1 / scale, scale=factor)


class GumbelMin(ArrayFamily):
    """Of minima: the logarithm of a Weibull variable."""

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return lib.xp.log(-lib.xp.log1p(-u))

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return (1 - u) * lib.xp.exp(z)

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return -lib.xp.expm1(-lib.xp.exp(z))

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.xp.exp(-lib.xp.exp(z))

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Array) -> Array:
        return lib.xp.log(-lib.xp.log(tail))

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return Gumbel().density_at(lib, -z)

    def familiar_exponentiated(self, factor: Array, scale: Array) -> dict[str, Any]:
        return {"shape k": 1 / scale, "scale lambda": factor}

    def information(self, *shapes: float) -> Information:
        (of_loc, cross), (_, of_scale) = Gumbel().information()
        return (of_loc, -cross), (-cross, of_scale)

    def scipy_exponentiated(self, stats: Any, factor: Array, scale: Array) -> Any:
        return stats.weibull_min(1 / scale, scale=factor)


class Exponential(ArrayFamily):
    is_memoryless = True

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return -lib.xp.log1p(-u)

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return 1 - u

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return -lib.xp.expm1(-lib.clip(z, 0.0))

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.xp.exp(-lib.clip(z, 0.0))

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Array) -> Array:
        return -lib.xp.log(tail)

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.xp.where(z < 0, 0.0, self.survival(lib, z))

    def familiar(self, loc: Array, scale: Array, *shapes: Array) -> dict[str, Any]:
        return {"rate": 1 / scale}

    def familiar_exponentiated(self, factor: Array, scale: Array) -> dict[str, Any]:
        return {"alpha": 1 / scale}

    def information(self, *shapes: float) -> Information:
        return (math.nan, math.nan), (math.nan, 1)

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.expon(loc, scale)

    def scipy_exponentiated(self, stats: Any, factor: Array, scale: Array) -> Any:
        return stats.pareto(1 / scale, scale=factor)


class Levy(ArrayFamily):
    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return 1 / lib.special("ndtri", u / 2) ** 2

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return lib.xp.exp(-1 / (2 * z)) / (ROOT_TWO_PI * z**1.5)

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.xp.where(z <= 0, 0.0, 2 * lib.special("ndtr", -1 / lib.xp.sqrt(z)))

    def information(self, *shapes: float) -> Information:
        return (math.nan, math.nan), (math.nan, 1 / 2)

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return stats.levy(loc, scale)

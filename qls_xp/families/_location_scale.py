"""Families with only a location and a scale."""

import math
from typing import Any

import numpy as np

from qls_backends.arrays.base import Backend
from qls_backends.query import Array

from ._family import Family, Information

ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Normal(Family):
    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        return ops.special("ndtri", u)

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        return ops.xp.exp(-z * z / 2) / ROOT_TWO_PI

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return ops.special("ndtr", z)

    def information(self, *shapes: float) -> Information:
        return (1, 0), (0, 2)

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return stats.norm(loc, scale)

    def scipy_exponentiated(self, stats: Any, factor: Any, scale: Any) -> Any:
        return stats.lognorm(scale, scale=factor)


class Logistic(Family):
    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        return ops.xp.log(u / (1 - u))

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        return u * (1 - u)

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return 1 / (1 + ops.xp.exp(-z))

    def information(self, *shapes: float) -> Information:
        return (1 / 3, 0), (0, (3 + math.pi**2) / 9)

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return stats.logistic(loc, scale)

    def scipy_exponentiated(self, stats: Any, factor: Any, scale: Any) -> Any:
        return stats.fisk(1 / scale, scale=factor)


class Laplace(Family):
    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        return ops.xp.copysign(ops.xp.log(2 * ops.xp.minimum(u, 1 - u)), u - 0.5)

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        return ops.xp.minimum(u, 1 - u)

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        tail = ops.xp.exp(-ops.xp.abs(z)) / 2
        return ops.xp.where(z < 0, tail, 1 - tail)

    def information(self, *shapes: float) -> Information:
        return (1, 0), (0, 1)

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return stats.laplace(loc, scale)

    def scipy_exponentiated(self, stats: Any, factor: Any, scale: Any) -> Any:
        return stats.loglaplace(1 / scale, scale=factor)


class Cauchy(Family):
    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        xp = ops.xp  # The cotangent of the tail keeps its precision far out.
        z = xp.copysign(1 / xp.tan(math.pi * xp.minimum(u, 1 - u)), u - 0.5)
        return xp.where(u == 0.5, 0.0, z)

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        return 1 / (math.pi * (1 + z * z))

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return ops.xp.atan2(ops.xp.ones_like(z), -z) / math.pi

    def information(self, *shapes: float) -> Information:
        return (1 / 2, 0), (0, 1 / 2)

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return stats.cauchy(loc, scale)


class Gumbel(Family):
    """Of maxima."""

    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        return -ops.xp.log(-ops.xp.log(u))

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        return u * ops.xp.exp(-z)

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return ops.xp.exp(-ops.xp.exp(-z))

    def information(self, *shapes: float) -> Information:
        cross = np.euler_gamma - 1
        return (1, cross), (cross, math.pi**2 / 6 + cross**2)

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return stats.gumbel_r(loc, scale)

    def scipy_exponentiated(self, stats: Any, factor: Any, scale: Any) -> Any:
        return stats.invweibull(1 / scale, scale=factor)


class GumbelMin(Family):
    """Of minima: the logarithm of a Weibull variable."""

    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        return ops.xp.log(-ops.xp.log1p(-u))

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        return (1 - u) * ops.xp.exp(z)

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return -ops.xp.expm1(-ops.xp.exp(z))

    def information(self, *shapes: float) -> Information:
        (of_loc, cross), (_, of_scale) = Gumbel().information()
        return (of_loc, -cross), (-cross, of_scale)

    def scipy_exponentiated(self, stats: Any, factor: Any, scale: Any) -> Any:
        return stats.weibull_min(1 / scale, scale=factor)


class Exponential(Family):
    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        return -ops.xp.log1p(-u)

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        return 1 - u

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return -ops.xp.expm1(-ops.xp.clip(z, min=0.0))

    def information(self, *shapes: float) -> Information:
        return (math.nan, math.nan), (math.nan, 1)

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return stats.expon(loc, scale)

    def scipy_exponentiated(self, stats: Any, factor: Any, scale: Any) -> Any:
        return stats.pareto(1 / scale, scale=factor)


class Levy(Family):
    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        return 1 / ops.special("ndtri", u / 2) ** 2

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        return ops.xp.exp(-1 / (2 * z)) / (ROOT_TWO_PI * z**1.5)

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return ops.xp.where(z <= 0, 0.0, 2 * ops.special("ndtr", -1 / ops.xp.sqrt(z)))

    def information(self, *shapes: float) -> Information:
        return (math.nan, math.nan), (math.nan, 1 / 2)

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return stats.levy(loc, scale)

"""Families for the logarithm, or the absolute value, of the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qls_backends import Array, ArrayLibrary

from ._family import ArrayFamily, Derived
from ._location_scale import Cauchy, Normal
from ._transform import ABSOLUTE_VALUE, LOGARITHM


@dataclass(frozen=True, repr=False)
class Log(Derived):
    base: ArrayFamily
    label: str

    transform = LOGARITHM

    def familiar(self, loc: Array, scale: Array, *shapes: Array) -> dict[str, Any]:
        return self.base.familiar_exponentiated(np.exp(loc), scale)

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return self.base.scipy_exponentiated(stats, np.exp(loc), scale)


@dataclass(frozen=True, repr=False)
class Folded(Derived):
    """Folding a symmetric family loses no information on its scale, which is all that it fits."""

    base: ArrayFamily
    label: str

    transform = ABSOLUTE_VALUE
    linear = ("scale",)

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return self.upper_quantile(lib, 1 - u, *shapes)

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Array) -> Array:
        return lib.xp.abs(self.base.quantile(lib, tail / 2, *shapes))

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return 2 * self.base.density(lib, (1 - u) / 2, -z, *shapes)

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.xp.where(z < 0, 0.0, 2 * self.base.density_at(lib, -z, *shapes))

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return 1 - self.survival(lib, z, *shapes)

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return 2 * self.base.probability(lib, -lib.clip(z, 0.0), *shapes)

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        halves: dict[ArrayFamily, Any] = {Normal(): stats.halfnorm, Cauchy(): stats.halfcauchy}
        return halves[self.base](loc, scale) if self.base in halves else None

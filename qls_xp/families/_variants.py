"""Families for the logarithm, or the absolute value, of the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qls_backends import Array, ArrayLibrary

from ._family import Derived, Law
from ._location_scale import Cauchy, Normal


@dataclass(frozen=True, repr=False)
class Log(Derived):
    base: Law
    label: str

    fitted_to = "log"

    def familiar(self, loc: Any, scale: Any, *shapes: Any) -> dict[str, Any]:
        return self.base.familiar_exponentiated(np.exp(loc), scale)

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return self.base.scipy_exponentiated(stats, np.exp(loc), scale)


@dataclass(frozen=True, repr=False)
class Folded(Derived):
    """Folding a symmetric family loses no information on its scale, which is all that it fits."""

    base: Law
    label: str

    fitted_to = "abs"

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Any) -> Array:
        return self.upper_quantile(lib, 1 - u, *shapes)

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Any) -> Array:
        return lib.xp.abs(self.base.quantile(lib, tail / 2, *shapes))

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Any) -> Array:
        return 2 * self.base.density(lib, (1 - u) / 2, -z, *shapes)

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Any) -> Array:
        return lib.xp.where(z < 0, 0.0, 2 * self.base.density_at(lib, -z, *shapes))

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Any) -> Array:
        return 1 - self.survival(lib, z, *shapes)

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Any) -> Array:
        return 2 * self.base.probability(lib, -lib.clip(z, 0.0), *shapes)

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        halves: dict[Law, Any] = {Normal(): stats.halfnorm, Cauchy(): stats.halfcauchy}
        return halves[self.base](loc, scale) if self.base in halves else None


def to_model_scale(lib: ArrayLibrary, family: Law, x: Array) -> Array:
    """Return what the family is fitted to. The log of a non-positive value is ``-inf``."""
    if family.fitted_to == "log":
        return lib.xp.log(lib.clip(x, 0.0))
    return lib.xp.abs(x) if family.fitted_to == "abs" else x


def to_data_scale(lib: ArrayLibrary, family: Law, y: Array) -> Array:
    return lib.xp.exp(y) if family.fitted_to == "log" else y

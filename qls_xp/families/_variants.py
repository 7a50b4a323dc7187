"""Families for the logarithm, or the absolute value, of the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qls_backends.arrays.base import Backend
from qls_backends.query import Array

from ._family import Family, Information
from ._location_scale import Cauchy, Normal
from ._shape import Shape


@dataclass(frozen=True, repr=False)
class _Variant(Family):
    base: Family
    label: str

    @property
    def name(self) -> str:
        return self.label

    @property
    def free_shapes(self) -> tuple[Shape, ...]:
        return self.base.free_shapes

    def information(self, *shapes: float) -> Information | None:
        # Folding a symmetric family loses nothing about its scale, which is all that it fits.
        return self.base.information(*shapes)


class Log(_Variant):
    fitted_to = "log"

    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        return self.base.quantile(ops, u, *shapes)

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        return self.base.density(ops, u, z, *shapes)

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return self.base.probability(ops, z, *shapes)

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return self.base.scipy_exponentiated(stats, np.exp(loc), scale)


class Folded(_Variant):
    fitted_to = "abs"

    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        return ops.xp.abs(self.base.quantile(ops, (1 - u) / 2, *shapes))

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        return 2 * self.base.density(ops, (1 - u) / 2, -z, *shapes)

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return 1 - 2 * self.base.probability(ops, -ops.xp.clip(z, min=0.0), *shapes)

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        half = {Normal(): stats.halfnorm, Cauchy(): stats.halfcauchy}.get(self.base)
        return half(loc, scale) if half else None


def to_model_scale(ops: Backend, family: Family, x: Array) -> Array:
    """Return what the family is fitted to. The log of a non-positive value is ``-inf``."""
    if family.fitted_to == "log":
        return ops.xp.log(ops.xp.clip(x, min=0.0))
    return ops.xp.abs(x) if family.fitted_to == "abs" else x


def to_data_scale(ops: Backend, family: Family, y: Array) -> Array:
    return ops.xp.exp(y) if family.fitted_to == "log" else y

"""Families for the logarithm, or the absolute value, of the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qls_backends.base import Backend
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
    def _shapes(self) -> tuple[Shape, ...]:
        return self.base._shapes

    def _information(self, *shapes: float) -> Information | None:
        # Folding a symmetric family loses nothing about its scale, which is all that it fits.
        return self.base._information(*shapes)


class Log(_Variant):
    _data = "log"

    def _quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        return self.base._quantile(ops, u, *shapes)

    def _density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        return self.base._density(ops, u, z, *shapes)

    def _cdf(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return self.base._cdf(ops, z, *shapes)

    def _to_scipy(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return self.base._exp_to_scipy(stats, np.exp(loc), scale)


class Folded(_Variant):
    _data = "abs"

    def _quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        return ops.xp.abs(self.base._quantile(ops, (1 - u) / 2, *shapes))

    def _density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        return 2 * self.base._density(ops, (1 - u) / 2, -z, *shapes)

    def _cdf(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return 1 - 2 * self.base._cdf(ops, -ops.xp.clip(z, min=0.0), *shapes)

    def _to_scipy(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        half = {Normal(): stats.halfnorm, Cauchy(): stats.halfcauchy}.get(self.base)
        return half(loc, scale) if half else None


def to_model_scale(ops: Backend, family: Family, x: Array) -> Array:
    """Return what the family is fitted to. The log of a non-positive value is ``-inf``."""
    if family._data == "log":
        return ops.xp.log(ops.xp.clip(x, min=0.0))
    return ops.xp.abs(x) if family._data == "abs" else x


def to_data_scale(ops: Backend, family: Family, y: Array) -> Array:
    return ops.xp.exp(y) if family._data == "log" else y

"""A shape parameter, and the coordinate in which it is searched."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qls_backends import Array, Namespace


@dataclass(frozen=True)
class Shape:
    """The search runs on a coordinate in which the quantiles change at a steady pace."""

    name: str
    domain: tuple[float, float]  # Where a fixed value may lie.
    bounds: tuple[float, float]  # Of the coordinate, in the search.
    starts: tuple[float, float]  # Of the coordinate, for the grid of starting values.
    link: str = "identity"  # Or "log", of the distance from the domain's start, or "reciprocal".

    @classmethod
    def on(cls, name: str, low: float, high: float) -> "Shape":
        """Return a shape of which only the domain is known."""
        if not low < high:
            raise ValueError(f"the range of shape {name!r} must be (low, high), got {(low, high)}")
        if math.isfinite(low) and high == math.inf:
            return cls(name, (low, high), (math.log(1e-3), math.log(1e4)), (-2.0, 4.0), "log")
        inset = 1e-6 * min(1, high - low)
        bounds = (max(low + inset, min(-1e3, high - 1e3)), min(high - inset, max(1e3, low + 1e3)))
        if math.isinf(low):
            top = min(3.0, bounds[1])
            return cls(name, (low, high), bounds, (top - 6, top))
        return cls(name, (low, high), bounds, bounds)

    def value(self, xp: Namespace, coordinate: Array) -> Array:
        if self.link == "log":
            return self.domain[0] + xp.exp(coordinate)
        return 1 / coordinate if self.link == "reciprocal" else coordinate

    def coordinate(self, xp: Namespace, value: Array) -> Array:
        if self.link == "log":
            return xp.log(value - self.domain[0])
        return 1 / value if self.link == "reciprocal" else value

    def slope(self, xp: Namespace, coordinate: Array) -> Array:
        """Return the derivative of the value in the coordinate."""
        if self.link == "log":
            return xp.exp(coordinate)
        return -1 / coordinate**2 if self.link == "reciprocal" else xp.ones_like(coordinate)

    def checked(self, value: Any) -> float:
        """Return a value of this shape as a float, or refuse it."""
        try:
            number = float(value)
        except (TypeError, ValueError):
            raise TypeError(
                f"shape {self.name!r} must be one plain number, got {value!r}"
            ) from None
        low, high = self.domain
        if not (low <= number <= high and np.isfinite(number)):
            raise ValueError(
                f"shape {self.name!r} must be finite and in {self.domain}, got {value}"
            )
        return number

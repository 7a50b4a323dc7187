"""What a family is: a standard quantile function, and whatever else is known in closed form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qls_backends.arrays.base import Backend
from qls_backends.query import Array

from ._shape import Shape

Information = tuple[tuple[float, float], tuple[float, float]]

LOGIT_RANGE = 40.0


@dataclass(frozen=True, repr=False)
class Family:
    """A family of distributions. Get one by name, or from a function of `qls_xp.families`.

    Only ``name`` is public. The methods describe the standard member, of location 0 and
    scale 1, and work in the library ``ops.xp``.
    """

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def __repr__(self) -> str:
        return f"<family {self.name}>"

    @property
    def free_shapes(self) -> tuple[Shape, ...]:
        return ()

    @property
    def fitted_to(self) -> str:
        """What the family is fitted to: "x", "log" of x, or "abs" of x."""
        return "x"

    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        raise NotImplementedError("every family defines its quantile function")

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        """Return the density at ``z = Q(u)``, which is ``1 / Q'(u)``."""
        xp = ops.xp
        eps = float(xp.finfo(u.dtype).eps)
        step = xp.clip(eps ** (1 / 3) * u * (1 - u), min=2 * eps * u)
        low, high = u - step, u + step
        return (high - low) / (self.quantile(ops, high, *shapes) - self.quantile(ops, low, *shapes))

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        """Invert the quantile function, by bisection on the logit."""
        xp = ops.xp
        logit = xp.zeros_like(z)
        for halving in range(1, 56):
            below = self.quantile(ops, 1 / (1 + xp.exp(-logit)), *shapes) <= z
            logit = logit + (2 * xp.astype(below, z.dtype) - 1) * (LOGIT_RANGE / 2**halving)
        u = xp.where(logit < 1 - LOGIT_RANGE, 0.0, 1 / (1 + xp.exp(-logit)))
        return xp.where(xp.isnan(z), math.nan, u)

    def information(self, *shapes: float) -> Information | None:
        """Return the Fisher information on loc and scale: NaN if irregular, None if unknown."""
        return None

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        """Return SciPy's own frozen distribution, or None if it has none."""
        return None

    def scipy_exponentiated(self, stats: Any, factor: Any, scale: Any) -> Any:
        """The same for the exponential of the variable; ``factor`` is ``exp(loc)``."""
        return None


@dataclass(frozen=True, repr=False)
class Fixed(Family):
    """A family with some or all of its shapes held at given values."""

    base: Family
    values: tuple[float | None, ...]
    label: str

    @property
    def name(self) -> str:
        return self.label

    @property
    def free_shapes(self) -> tuple[Shape, ...]:
        return tuple(
            s for s, value in zip(self.base.free_shapes, self.values, strict=True) if value is None
        )

    @property
    def fitted_to(self) -> str:
        return self.base.fitted_to

    def _all(self, free: tuple[Any, ...], ops: Backend | None = None) -> list[Any]:
        rest = iter(free)
        return [next(rest) if v is None else ops.work(v) if ops else v for v in self.values]

    def quantile(self, ops: Backend, u: Array, *shapes: Any) -> Array:
        return self.base.quantile(ops, u, *self._all(shapes, ops))

    def density(self, ops: Backend, u: Array, z: Array, *shapes: Any) -> Array:
        return self.base.density(ops, u, z, *self._all(shapes, ops))

    def probability(self, ops: Backend, z: Array, *shapes: Any) -> Array:
        return self.base.probability(ops, z, *self._all(shapes, ops))

    def information(self, *shapes: float) -> Information | None:
        return self.base.information(*self._all(shapes))

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return self.base.scipy_frozen(stats, loc, scale, *self._all(shapes))


def shape_values(family: Family, given: Mapping[str, Any] | None) -> tuple[float | None, ...]:
    """Return the value given for each of the family's shapes, in order."""
    if given is None:
        return (None,) * len(family.free_shapes)
    if not isinstance(given, Mapping):
        raise TypeError(f"shapes must be a dict from names to numbers, got {given!r}")
    names = [shape.name for shape in family.free_shapes]
    for name in given:
        if name not in names:
            has = f"its shapes are {', '.join(names)}" if names else "it has none"
            raise ValueError(f"shapes names {name!r}, which {family.name} lacks: {has}")
    return tuple(s.checked(given[s.name]) if s.name in given else None for s in family.free_shapes)

"""What a family is: a standard quantile function, and whatever else is known in closed form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qls_backends import Array, ArrayLibrary

from ._shape import Shape

Information = tuple[tuple[float, float], tuple[float, float]]

LOGIT_RANGE = 40.0
SHALLOW = 22.0  # The tail depth of a family that only subtracts the tail from 1.


@dataclass(frozen=True, repr=False)
class Family:
    """A family of distributions. Get one by name, or from a function of `qls_xp.families`.

    It has a ``name``.
    """

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def __repr__(self) -> str:
        return f"<family {self.name}>"


@dataclass(frozen=True, repr=False)
class Law(Family):
    """A family as the rest of the package sees it.

    The methods describe the standard member, of location 0 and scale 1.
    """

    @property
    def free_shapes(self) -> tuple[Shape, ...]:
        return ()

    @property
    def is_memoryless(self) -> bool:
        """Whether cutting off the low values leaves a member of the family."""
        return False

    @property
    def tail_depth(self) -> float:
        """How far `upper_quantile` stays precise, as minus the log of the tail's probability."""
        return 100.0

    @property
    def fitted_to(self) -> str:
        """What the family is fitted to: "x", "log" of x, or "abs" of x."""
        return "x"

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Any) -> Array:
        raise NotImplementedError("every family defines its quantile function")

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Any) -> Array:
        """Return the density at ``z = Q(u)``, which is ``1 / Q'(u)``."""
        xp = lib.xp
        eps = float(xp.finfo(u.dtype).eps)
        step = lib.clip(eps ** (1 / 3) * u * (1 - u), 2 * eps * u)
        low, high = u - step, u + step
        return (high - low) / (self.quantile(lib, high, *shapes) - self.quantile(lib, low, *shapes))

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Any) -> Array:
        """Invert the quantile function, by bisection on the logit."""
        xp = lib.xp
        logit = xp.zeros_like(z)
        for halving in range(1, 56):
            below = self.quantile(lib, 1 / (1 + xp.exp(-logit)), *shapes) <= z
            logit = logit + (2 * xp.astype(below, z.dtype) - 1) * (LOGIT_RANGE / 2**halving)
        u = xp.where(logit < 1 - LOGIT_RANGE, 0.0, 1 / (1 + xp.exp(-logit)))
        return xp.where(xp.isnan(z), math.nan, u)

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Any) -> Array:
        return 1 - self.probability(lib, z, *shapes)

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Any) -> Array:
        """Return ``Q(1 - tail)``."""
        return self.quantile(lib, 1 - tail, *shapes)

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Any) -> Array:
        """Return the density anywhere, even beyond the support."""
        u = self.probability(lib, z, *shapes)
        density = self.density(lib, u, z, *shapes)
        return lib.xp.where((u > 0) & (u < 1) & lib.xp.isfinite(density), density, 0.0)

    def familiar(self, loc: Any, scale: Any, *shapes: Any) -> dict[str, Any]:
        """Return the parameters that textbooks use, where they are not ours."""
        return {}

    def familiar_exponentiated(self, factor: Any, scale: Any) -> dict[str, Any]:
        """The same for the exponential of the variable; ``factor`` is ``exp(loc)``."""
        return {}

    def information(self, *shapes: float) -> Information | None:
        """Return the Fisher information on loc and scale: NaN if irregular, None if unknown."""
        return None

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        """Return SciPy's own frozen distribution, or None if it has none."""
        return None

    def scipy_exponentiated(self, stats: Any, factor: Any, scale: Any) -> Any:
        """The same for the exponential of the variable; ``factor`` is ``exp(loc)``."""
        return None


class Symmetric(Law):
    """Symmetric about zero."""

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Any) -> Array:
        return self.probability(lib, -z, *shapes)

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Any) -> Array:
        return -self.quantile(lib, tail, *shapes)

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Any) -> Array:
        lower = -lib.xp.abs(z)
        return self.density(lib, self.probability(lib, lower, *shapes), lower, *shapes)

    def familiar_exponentiated(self, factor: Any, scale: Any) -> dict[str, Any]:
        return {"median": factor}


class Derived(Law):
    """A family that is ``base`` under another name, except where a subclass says otherwise."""

    base: Law
    label: str

    @property
    def name(self) -> str:
        return self.label

    @property
    def free_shapes(self) -> tuple[Shape, ...]:
        return self.base.free_shapes

    @property
    def is_memoryless(self) -> bool:
        return self.base.is_memoryless

    @property
    def tail_depth(self) -> float:
        return self.base.tail_depth

    def _all(self, free: tuple[Any, ...], lib: ArrayLibrary | None = None) -> list[Any]:
        """Return the base's shapes."""
        return list(free)

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Any) -> Array:
        return self.base.quantile(lib, u, *self._all(shapes, lib))

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Any) -> Array:
        return self.base.upper_quantile(lib, tail, *self._all(shapes, lib))

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Any) -> Array:
        return self.base.density(lib, u, z, *self._all(shapes, lib))

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Any) -> Array:
        return self.base.density_at(lib, z, *self._all(shapes, lib))

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Any) -> Array:
        return self.base.probability(lib, z, *self._all(shapes, lib))

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Any) -> Array:
        return self.base.survival(lib, z, *self._all(shapes, lib))

    def information(self, *shapes: float) -> Information | None:
        return self.base.information(*self._all(shapes))


@dataclass(frozen=True, repr=False)
class Fixed(Derived):
    """A family with some or all of its shapes held at given values."""

    base: Law
    values: tuple[float | None, ...]
    label: str

    @property
    def free_shapes(self) -> tuple[Shape, ...]:
        return tuple(
            s for s, value in zip(self.base.free_shapes, self.values, strict=True) if value is None
        )

    @property
    def fitted_to(self) -> str:
        return self.base.fitted_to

    def _all(self, free: tuple[Any, ...], lib: ArrayLibrary | None = None) -> list[Any]:
        rest = iter(free)
        return [next(rest) if v is None else lib.work(v) if lib else v for v in self.values]

    def familiar(self, loc: Any, scale: Any, *shapes: Any) -> dict[str, Any]:
        return self.base.familiar(loc, scale, *self._all(shapes))

    def scipy_frozen(self, stats: Any, loc: Any, scale: Any, *shapes: Any) -> Any:
        return self.base.scipy_frozen(stats, loc, scale, *self._all(shapes))


def shape_values(family: Law, given: Mapping[str, Any] | None) -> tuple[float | None, ...]:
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

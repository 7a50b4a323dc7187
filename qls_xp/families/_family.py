"""What a family is: a standard quantile function, and whatever else is known in closed form."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from qls_backends import Array, ArrayLibrary

from .._common.saved import as_document
from ._shape import Shape
from ._transform import IDENTITY, Transform

Information = tuple[tuple[float, float], tuple[float, float]]

LOGIT_RANGE = 40.0
# The first is as far as subtracting the tail from 1 can go.
SHALLOW = 22.0
DEEP = 100.0
LINEAR = ("loc", "scale")


class Family:
    """A family of distributions. To make one, subclass this and define `quantile`.

    The methods describe the member of location 0 and scale 1. They get NumPy arrays that
    broadcast together, with a further argument for each shape. Optional ones are ``pdf(z)``,
    ``cdf(z)``, ``sf(z)``, and ``isf(q)``, which keeps the far upper tail precise.

    Attributes
    ----------
    name : str
        By default the class's, in lower case.
    parameters : tuple of str
        ``"loc"`` and ``"scale"``, as far as the family has them, and the names of its shapes.
    ranges : dict
        The range ``(low, high)`` of each shape that cannot be any real number.

    Examples
    --------
    >>> class Power(qls.families.Family):
    ...     parameters, ranges = ("a",), {"a": (0, np.inf)}
    ...     def quantile(self, u, a):
    ...         return u ** (1 / a)
    >>> x = np.random.default_rng(0).power(3, 10_000)
    >>> print(f"{qls.fit(x, Power()).shapes['a']:.1f}")
    3.0
    """

    parameters: tuple[str, ...] = LINEAR
    ranges: Mapping[str, tuple[float, float]] = MappingProxyType({})
    quantile: Callable[..., Array]

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def __repr__(self) -> str:
        return f"<family {self.name}>"


@dataclass(frozen=True, repr=False)
class ArrayFamily(Family):
    """A family as the rest of the package sees it: its methods work in any array library."""

    __reduce__ = as_document

    @property
    def linear(self) -> tuple[str, ...]:
        """Which of loc and scale it has."""
        return LINEAR

    @property
    def free_shapes(self) -> tuple[Shape, ...]:
        return ()

    @property
    def parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.linear, *(shape.name for shape in self.free_shapes))

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def is_memoryless(self) -> bool:
        """Whether cutting off the low values leaves a member of the family."""
        return False

    @property
    def tail_depth(self) -> float:
        """How far `upper_quantile` stays precise, as minus the log of the tail's probability."""
        return SHALLOW if type(self).upper_quantile is ArrayFamily.upper_quantile else DEEP

    @property
    def transform(self) -> Transform:
        return IDENTITY

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        raise NotImplementedError("every family defines its quantile function")

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        """Return the density at ``z = Q(u)``, which is ``1 / Q'(u)``."""
        xp = lib.xp
        eps = float(xp.finfo(u.dtype).eps)
        step = lib.clip(eps ** (1 / 3) * u * (1 - u), 2 * eps * u)
        low = u - step
        high = u + step
        return (high - low) / (self.quantile(lib, high, *shapes) - self.quantile(lib, low, *shapes))

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        """Invert the quantile function, by bisection on the logit."""
        xp = lib.xp
        logit = xp.zeros_like(z)
        for halving in range(1, 56):
            below = self.quantile(lib, 1 / (1 + xp.exp(-logit)), *shapes) <= z
            logit = logit + (2 * xp.astype(below, z.dtype) - 1) * (LOGIT_RANGE / 2**halving)
        u = xp.where(logit < 1 - LOGIT_RANGE, 0.0, 1 / (1 + xp.exp(-logit)))
        return xp.where(xp.isnan(z), math.nan, u)

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return 1 - self.probability(lib, z, *shapes)

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Array) -> Array:
        """Return ``Q(1 - tail)``."""
        return self.quantile(lib, 1 - tail, *shapes)

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        """Return the density anywhere, even beyond the support."""
        u = self.probability(lib, z, *shapes)
        density = self.density(lib, u, z, *shapes)
        return lib.xp.where((u > 0) & (u < 1) & lib.xp.isfinite(density), density, 0.0)

    def familiar(self, loc: Array, scale: Array, *shapes: Array) -> dict[str, Any]:
        """Return the parameters that textbooks use, where they are not ours."""
        return {}

    def familiar_exponentiated(self, factor: Array, scale: Array) -> dict[str, Any]:
        """The same for the exponential of the variable; ``factor`` is ``exp(loc)``."""
        return {}

    def information(self, *shapes: float) -> Information | None:
        """Return the Fisher information on loc and scale: NaN if irregular, None if unknown."""
        return None

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        """Return SciPy's own frozen distribution, or None if it has none."""
        return None

    def scipy_exponentiated(self, stats: Any, factor: Array, scale: Array) -> Any:
        """The same for the exponential of the variable; ``factor`` is ``exp(loc)``."""
        return None


class Symmetric(ArrayFamily):
    """Symmetric about zero."""

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return self.probability(lib, -z, *shapes)

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Array) -> Array:
        return -self.quantile(lib, tail, *shapes)

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        lower = -lib.xp.abs(z)
        return self.density(lib, self.probability(lib, lower, *shapes), lower, *shapes)

    def familiar_exponentiated(self, factor: Array, scale: Array) -> dict[str, Any]:
        return {"median": factor}


class Derived(ArrayFamily):
    """A family that is ``base`` under another name, except where a subclass says otherwise."""

    base: ArrayFamily
    label: str

    @property
    def name(self) -> str:
        return self.label

    @property
    def linear(self) -> tuple[str, ...]:
        return self.base.linear

    @property
    def free_shapes(self) -> tuple[Shape, ...]:
        return self.base.free_shapes

    @property
    def is_memoryless(self) -> bool:
        return self.base.is_memoryless

    @property
    def tail_depth(self) -> float:
        return self.base.tail_depth

    def base_shapes(self, free: tuple[Any, ...], lib: ArrayLibrary | None = None) -> list[Any]:
        """Return the base's shapes."""
        return list(free)

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return self.base.quantile(lib, u, *self.base_shapes(shapes, lib))

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Array) -> Array:
        return self.base.upper_quantile(lib, tail, *self.base_shapes(shapes, lib))

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return self.base.density(lib, u, z, *self.base_shapes(shapes, lib))

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return self.base.density_at(lib, z, *self.base_shapes(shapes, lib))

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return self.base.probability(lib, z, *self.base_shapes(shapes, lib))

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return self.base.survival(lib, z, *self.base_shapes(shapes, lib))

    def information(self, *shapes: float) -> Information | None:
        return self.base.information(*self.base_shapes(shapes))


@dataclass(frozen=True, repr=False)
class Fixed(Derived):
    """A family with some or all of its shapes held at given values."""

    base: ArrayFamily
    values: tuple[float | None, ...]
    label: str

    @property
    def free_shapes(self) -> tuple[Shape, ...]:
        return tuple(
            s for s, value in zip(self.base.free_shapes, self.values, strict=True) if value is None
        )

    @property
    def transform(self) -> Transform:
        return self.base.transform

    @property
    def is_discrete(self) -> bool:
        return self.base.is_discrete

    def base_shapes(self, free: tuple[Any, ...], lib: ArrayLibrary | None = None) -> list[Any]:
        rest = iter(free)
        return [next(rest) if v is None else lib.work(v) if lib else v for v in self.values]

    def familiar(self, loc: Array, scale: Array, *shapes: Array) -> dict[str, Any]:
        return self.base.familiar(loc, scale, *self.base_shapes(shapes))

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return self.base.scipy_frozen(stats, loc, scale, *self.base_shapes(shapes))


def shape_values(family: ArrayFamily, given: Mapping[str, Any] | None) -> tuple[float | None, ...]:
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

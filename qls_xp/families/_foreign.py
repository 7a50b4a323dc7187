"""Families made of NumPy functions: a user's own, and SciPy's. They run on the host."""

import copy
import dataclasses
import math
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qls_backends import Array, ArrayLibrary

from ._family import DEEP, LINEAR, SHALLOW, ArrayFamily, Family, Fixed
from ._shape import Shape

Function = Callable[..., Any]


PROBES = np.array([1e-3, 0.1, 0.37, 0.5, 0.8, 0.99, 0.9999])
FUNCTIONS = ("ppf", "pdf", "cdf", "sf", "isf")


@dataclass(frozen=True, repr=False, eq=False)
class Foreign(ArrayFamily):
    label: str
    ppf: Function
    pdf: Function | None
    cdf: Function | None
    shapes: tuple[Shape, ...] = ()
    freeze: Function | None = None  # From the shapes, loc and scale to a SciPy distribution.
    sf: Function | None = None
    isf: Function | None = None
    linear: tuple[str, ...] = LINEAR
    state: str = ""  # What a user's functions compute, which is what caches know them by.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Foreign) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[Any, ...]:
        return self.label, self.shapes, self.linear, self.state or self.ppf

    def frozen(self) -> "Foreign":
        """Return a user's family as it is now, safe from later changes to what it refers to."""
        functions = {name: _detached(getattr(self, name)) for name in FUNCTIONS}
        codes = [id(getattr(function, "__code__", function)) for function in functions.values()]
        shapes = [shape.value(np, np.full(1, sum(shape.starts) / 2 + 0.1)) for shape in self.shapes]
        with np.errstate(all="ignore"):
            z = np.asarray(self.ppf(PROBES, *shapes), np.float64)
            values = [z, *(function(z, *shapes) for function in (self.pdf, self.cdf) if function)]
        outputs = [np.asarray(part, np.float64).tobytes().hex() for part in values]
        owner = getattr(self.ppf, "__self__", None)
        attributes = vars(owner) if isinstance(owner, Family) else None
        return dataclasses.replace(self, **functions, state=repr((codes, outputs, attributes)))

    @property
    def tail_depth(self) -> float:
        return DEEP if self.isf else SHALLOW

    @property
    def name(self) -> str:
        return self.label

    @property
    def free_shapes(self) -> tuple[Shape, ...]:
        return self.shapes

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return lib.on_host(self.ppf, u, *shapes)

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Array) -> Array:
        function, level = (self.isf, tail) if self.isf else (self.ppf, 1 - tail)
        return lib.on_host(function, level, *shapes)

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return (
            lib.on_host(self.pdf, z, *shapes) if self.pdf else super().density(lib, u, z, *shapes)
        )

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return (
            lib.on_host(self.cdf, z, *shapes) if self.cdf else super().probability(lib, z, *shapes)
        )

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return lib.on_host(self.sf, z, *shapes) if self.sf else super().survival(lib, z, *shapes)

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        if self.freeze:  # A user's own density need not know where the support ends.
            return self.density(lib, z, z, *shapes)
        return super().density_at(lib, z, *shapes)

    def scipy_frozen(self, stats: Any, loc: Array, scale: Array, *shapes: Array) -> Any:
        return self.freeze(*shapes, loc=loc, scale=scale) if self.freeze else None


def from_subclass(family: Family) -> Foreign:
    """Wrap a copy of a user's family, so that changing theirs later changes no result."""
    if not callable(getattr(family, "quantile", None)):
        raise TypeError(f"family {family.name} must define a method quantile(self, u)")
    names = [name for name in family.parameters if name not in LINEAR]
    if unknown := set(family.ranges) - set(names):
        raise ValueError(f"family {family.name} has a range for {unknown.pop()!r}, not a shape")
    shapes = tuple(Shape.on(s, *family.ranges.get(s, (-math.inf, math.inf))) for s in names)
    family = copy.deepcopy(family)
    pdf, cdf, sf, isf = (getattr(family, name, None) for name in ("pdf", "cdf", "sf", "isf"))
    linear = tuple(name for name in LINEAR if name in family.parameters)
    return Foreign(family.name, family.quantile, pdf, cdf, shapes, None, sf, isf, linear).frozen()


def _detached(function: Any) -> Any:
    """Return a closure with copies of the variables that it has from an outer function."""
    if not isinstance(function, types.FunctionType) or not function.__closure__:
        return function
    contents = (cell.cell_contents for cell in function.__closure__)
    cells = tuple(
        types.CellType(copy.copy(one) if isinstance(one, np.ndarray | list | dict) else one)
        for one in contents
    )
    detached = types.FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, cells
    )
    detached.__kwdefaults__ = function.__kwdefaults__
    return detached


def scipy_named(name: str) -> ArrayFamily | None:
    from scipy import stats

    distribution = getattr(stats, name, None)
    return _unfrozen(stats, distribution) if isinstance(distribution, stats.rv_continuous) else None


def from_scipy(distribution: Any) -> ArrayFamily | None:
    """Return the family of a continuous SciPy distribution, and None for anything else."""
    stats = sys.modules.get("scipy.stats")
    if stats is None:
        return None
    if isinstance(distribution, stats.rv_continuous):
        return _unfrozen(stats, distribution)
    if isinstance(getattr(distribution, "dist", None), stats.rv_continuous):
        return _frozen(stats, distribution)
    kinds = {kind.__name__ for kind in type(distribution).__mro__}
    if kinds & {"ContinuousDistribution", "Mixture"}:  # The classes of SciPy 1.15 and later.
        return Foreign(
            str(distribution),
            distribution.icdf,
            distribution.pdf,
            distribution.cdf,
            sf=distribution.ccdf,
            isf=distribution.iccdf,
        )
    return None


def _unfrozen(stats: Any, distribution: Any) -> Foreign:
    """Wrap a SciPy distribution whose shapes are free."""
    shared = getattr(stats, distribution.name, None)
    if type(shared) is type(distribution):  # Freezing copies it; equal families must compare equal.
        distribution = shared
    names = (distribution.shapes or "").replace(",", " ").split()
    domains = dict.fromkeys(names, (-math.inf, math.inf))
    if names and hasattr(distribution, "_shape_info"):  # SciPy has no public way to ask.
        domains = {info.name: _rounded(info.domain) for info in distribution._shape_info()}
    shapes = tuple(Shape.on(name, *domain) for name, domain in domains.items())
    functions = distribution.ppf, distribution.pdf, distribution.cdf
    return Foreign(
        distribution.name,
        *functions,
        shapes,
        distribution.freeze,
        distribution.sf,
        distribution.isf,
    )


def _rounded(domain: Any) -> tuple[float, float]:
    """SciPy gives an open end as the next float inward."""
    return round(float(domain[0]), 12), round(float(domain[1]), 12)


def _frozen(stats: Any, distribution: Any) -> ArrayFamily:
    """Keep the shapes. The frozen loc and scale give way to the fitted ones."""
    family = _unfrozen(stats, distribution.dist)
    if not family.shapes:
        return family
    names = [shape.name for shape in family.shapes]
    given = dict(zip(names, distribution.args, strict=False)) | distribution.kwds
    try:
        values = tuple(float(given[name]) for name in names)
    except TypeError:
        raise TypeError(f"family must have one number for each shape, got {given}") from None
    return Fixed(family, values, f"{family.name}({', '.join(f'{value:g}' for value in values)})")

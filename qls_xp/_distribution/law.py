"""A law is a distribution as formulas see it: four functions, in the working precision.

Its parameters have a last axis of length one, against which the arguments broadcast.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import field

import numpy as np
from numpy.typing import NDArray

from qls_backends import STATIC, Array, ArrayLibrary, Record

from ..families._family import SHALLOW, ArrayFamily
from ..families._shaped import box_cox, inverse_box_cox
from ..families._transform import Transform

LOWER = -1
UPPER = 1

Ends = tuple[Array, Array]


class Law(Record):
    def tail_probability(self, lib: ArrayLibrary, x: Array, side: int) -> Array:
        """Return the probability above ``x``; or on the lower side, at or below it."""
        raise NotImplementedError

    def tail_quantile(self, lib: ArrayLibrary, q: Array, side: int) -> Array:
        """Invert `tail_probability`."""
        raise NotImplementedError

    def density(self, lib: ArrayLibrary, x: Array) -> Array:
        raise NotImplementedError

    def partial_expectation(self, lib: ArrayLibrary, start: Array, end: Array, side: int) -> Array:
        """Integrate `tail_probability` from ``start`` up to ``end``, which gives every mean."""
        raise NotImplementedError

    def variate(self, lib: ArrayLibrary, u: Array) -> Array:
        """Turn uniform draws into draws of this law."""
        return self.tail_quantile(lib, u, UPPER)

    def base_level(self, lib: ArrayLibrary, p: Array) -> tuple[Array, Array]:
        """Return the level in the innermost law, and what share of that this one keeps."""
        return p, None

    def interval(
        self, lib: ArrayLibrary, p: Array, of_base: Callable[[Array], Ends], deviations: Array
    ) -> Ends:
        """Return an interval for a quantile, from that of the innermost law at a level."""
        return of_base(p)

    def less_deep(self) -> "Law | None":
        """Return the law with more of its tail extrapolated, if that could change an area."""
        return None


class Member(Law):
    """A family at its parameters."""

    loc: Array
    scale: Array
    shapes: tuple[Array, ...]
    family: ArrayFamily = field(metadata=STATIC)
    transform: Transform = field(metadata=STATIC)
    depth_used: float = field(default=1.0, metadata=STATIC)

    def tail_probability(self, lib: ArrayLibrary, x: Array, side: int) -> Array:
        function = self.family.survival if side == UPPER else self.family.probability
        return function(lib, self._standardised(lib, x), *self.shapes)

    def tail_quantile(self, lib: ArrayLibrary, q: Array, side: int) -> Array:
        function = self.family.upper_quantile if side == UPPER else self.family.quantile
        return self.transform.inverse(lib, self.loc + self.scale * function(lib, q, *self.shapes))

    def density(self, lib: ArrayLibrary, x: Array) -> Array:
        z = self._standardised(lib, x)
        density = self.family.density_at(lib, z, *self.shapes) / self.scale
        return lib.xp.where(lib.xp.isnan(z), math.nan, self.transform.density(lib, x, density))

    def partial_expectation(self, lib: ArrayLibrary, start: Array, end: Array, side: int) -> Array:
        """Each half is integrated outward from the median, where its own tail is precise."""
        near, far = (start, end) if side == UPPER else (end, start)
        middle = lib.clip(self.tail_quantile(lib, lib.work([0.5]), LOWER), start, end)
        inner = side * (middle - near)
        if not lib.surely_none(inner > 0):
            inner = inner - self._outward(lib, middle, near, -side)
        return inner + self._outward(lib, middle, far, side)

    def less_deep(self) -> "Member | None":
        return self._replace(depth_used=0.8) if self.family.tail_depth <= SHALLOW else None

    def _standardised(self, lib: ArrayLibrary, x: Array) -> Array:
        return (self.transform.forward(lib, x) - self.loc) / self.scale

    def _outward(self, lib: ArrayLibrary, start: Array, end: Array, side: int) -> Array:
        """Integrate the quantile function over the log of the tail's probability.

        Beyond the last node the tail is taken as a power law, which also shows if there is no mean.
        """
        xp = lib.xp
        length = side * (end - start)
        is_single = xp.finfo(lib.work_dtype).bits < 64
        depth = self.family.tail_depth * self.depth_used * (0.45 if is_single else 1)
        first = self.tail_probability(lib, start, side)
        last = xp.where(
            xp.isinf(end),
            0.0,
            self.tail_probability(lib, xp.where(xp.isinf(end), start, end), side),
        )
        reach = xp.minimum(lib.clip(depth + xp.log(first), 3.0), xp.log(first / last))
        nodes, weights = map(lib.work, _quadrature())
        depths = reach * xp.concat([nodes, lib.work(np.array([0.6, 0.8, 1]))])
        x = lib.clip(
            side * (self.tail_quantile(lib, first * xp.exp(-depths), side) - start), 0.0, length
        )
        body = lib.dot(x[..., :-3] * xp.exp(-depths[..., :-3]), reach * weights)
        earlier = x[..., -2:-1] - x[..., -3:-2]
        later = x[..., -1:] - x[..., -2:-1]
        step = 0.2 * reach
        x = x[..., -1:]
        index = xp.where((earlier > 0) & (later > earlier), xp.log(later / earlier) / step, 1e-6)
        slope = later * index / -xp.expm1(-index * step)
        rest = xp.where(later > 0, pareto_partial_expectation(lib, length - x, slope, index), 0.0)
        has_none = (index > (0.995 if is_single else 1 - 1e-5)) | (x == math.inf)
        total = xp.where(has_none & xp.isinf(end), math.inf, body + xp.exp(-reach) * (x + rest))
        return xp.where(
            (first == 0) | (length == 0), 0.0, xp.where(reach <= 0, length, total) * first
        )


def pareto_partial_expectation(
    lib: ArrayLibrary, length: Array, scale: Array, shape: Array
) -> Array:
    """Integrate a generalised Pareto survival function from its threshold."""
    depth = inverse_box_cox(lib, length / scale, shape)
    return lib.xp.where(length > 0, scale * box_cox(lib, depth, shape - 1), 0.0)


@functools.cache
def _quadrature() -> tuple[NDArray, NDArray]:
    """Gauss-Legendre panels on (0, 1), which crowd towards 0, where the integrand is largest."""
    edges = np.concatenate([[0], np.geomspace(1e-3, 1, 20)])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()

"""The law of a family of counts."""

import math
from collections.abc import Callable
from typing import Any

from qls_backends import Array, ArrayLibrary

from ..families._family import ArrayFamily, Fixed
from .law import LOWER, UPPER, Ends, Member


def member_of(family: ArrayFamily, loc: Array, scale: Array, shapes: tuple[Array, ...]) -> Member:
    """Return a family's law on the data's scale."""
    return (Counted if family.is_discrete else Member)(loc, scale, shapes, family, family.transform)


class Counted(Member):
    """Its density is the probability of each count."""

    def tail_probability(self, lib: ArrayLibrary, x: Array, side: int) -> Array:
        return super().tail_probability(lib, lib.xp.floor(x) + 0.5, side)

    def tail_quantile(self, lib: ArrayLibrary, q: Array, side: int) -> Array:
        return _rounded(lib, super().tail_quantile(lib, q, side))

    def density(self, lib: ArrayLibrary, x: Array) -> Array:
        xp = lib.xp
        lower, upper = (
            self.tail_probability(lib, x, side) - self.tail_probability(lib, x - 1, side)
            for side in (LOWER, UPPER)
        )
        return xp.where(xp.floor(x) < x, 0.0, xp.where(x > self._shapes(lib)[1][0], -upper, lower))

    def partial_expectation(self, lib: ArrayLibrary, start: Array, end: Array, side: int) -> Array:
        first = lib.clip(start, 0.0)
        last = lib.clip(end, 0.0)
        above = self._excess(lib, first) - self._excess(lib, last)
        return (
            above + lib.clip(lib.clip(end, None, 0.0) - start, 0.0)
            if side == UPPER
            else last - first - above
        )

    def interval(
        self, lib: ArrayLibrary, p: Array, of_base: Callable[[Array], Ends], deviations: Array
    ) -> Ends:
        low, high = of_base(p)
        return _rounded(lib, low), _rounded(lib, high)

    def less_deep(self) -> None:
        return None

    def _excess(self, lib: ArrayLibrary, x: Array) -> Array:
        """Return ``E[max(X - x, 0)]``."""
        xp = lib.xp
        family, shapes = self._shapes(lib)
        share = xp.where(
            x < 1, 1.0, lib.on_host(family.mean_above, lib.clip(xp.floor(x), 1.0, 1e15), *shapes)
        )
        return xp.where(
            x == math.inf, 0.0, shapes[0] * share - x * self.tail_probability(lib, x, UPPER)
        )

    def _shapes(self, lib: ArrayLibrary) -> tuple[Any, list[Array]]:
        if isinstance(self.family, Fixed):
            return self.family.base, self.family.base_shapes(self.shapes, lib)
        return self.family, list(self.shapes)


def _rounded(lib: ArrayLibrary, x: Array) -> Array:
    slack = float(lib.xp.finfo(x.dtype).eps) ** 0.6
    return lib.xp.abs(lib.clip(lib.xp.ceil(x - 0.5 - slack), 0.0))

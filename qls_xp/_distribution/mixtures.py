"""Laws that are made from several: their average, and a choice of one for each sample or draw."""

import math
from collections.abc import Callable

from qls_backends import Array, ArrayLibrary

from .law import LOWER, UPPER, Law

STEPS = 60


class Mixture(Law):
    """The weights add up to one. A law without weight may be NaN."""

    laws: tuple[Law, ...]
    weights: tuple[Array, ...]

    def tail_probability(self, lib: ArrayLibrary, x: Array, side: int) -> Array:
        return self._average(lib, lambda law: law.tail_probability(lib, x, side))

    def density(self, lib: ArrayLibrary, x: Array) -> Array:
        return self._average(lib, lambda law: law.density(lib, x))

    def partial_expectation(self, lib: ArrayLibrary, start: Array, end: Array, side: int) -> Array:
        return self._average(lib, lambda law: law.partial_expectation(lib, start, end, side))

    def tail_quantile(self, lib: ArrayLibrary, q: Array, side: int) -> Array:
        """Bisect between the laws' own points, on a scale that is logarithmic far out."""
        xp = lib.xp
        pairs = list(zip(self.laws, self.weights, strict=True))
        points = [(law.tail_quantile(lib, q, side), weight > 0) for law, weight in pairs]
        low = xp.min(xp.stack([xp.where(used, x, math.inf) for x, used in points]), axis=0)
        high = xp.max(xp.stack([xp.where(used, x, -math.inf) for x, used in points]), axis=0)
        if len(pairs) == 1:
            return points[0][0]
        origin = self._average(lib, lambda law: law.tail_quantile(lib, lib.work([0.5]), LOWER))
        unit = (
            xp.minimum(xp.abs(low - origin), xp.abs(high - origin)) + 1e-12 * xp.abs(origin) + 1e-30
        )
        below, above = (
            lib.clip(xp.asinh((end - origin) / unit), -600.0, 600.0) for end in (low, high)
        )
        for _ in range(STEPS):
            middle = (below + above) / 2
            is_past = (
                side * (self.tail_probability(lib, origin + unit * xp.sinh(middle), side) - q) <= 0
            )
            below = xp.where(is_past, below, middle)
            above = xp.where(is_past, middle, above)
        quantile = lib.clip(origin + unit * xp.sinh(above), low, high)
        at_end = xp.where((q == 0) == (side == LOWER), low, high)
        return xp.where((q == 0) | (q == 1) | (low == high), at_end, quantile)

    def variate(self, lib: ArrayLibrary, u: Array) -> Array:
        """The draw chooses a law, and what is left of it the value."""
        variates = u * math.nan
        start = 0.0
        for law, weight in zip(self.laws, self.weights, strict=True):
            drawn = law.variate(lib, lib.clip((u - start) / weight, 0.0, 1.0))
            variates = lib.xp.where((u >= start) & (weight > 0), drawn, variates)
            start = start + weight
        return variates

    def _average(self, lib: ArrayLibrary, of: Callable[[Law], Array]) -> Array:
        pairs = zip(self.laws, self.weights, strict=True)
        return sum(lib.xp.where(weight == 0, 0.0, weight * of(law)) for law, weight in pairs)


class Choice(Mixture):
    """Each weight is zero or one."""

    def tail_quantile(self, lib: ArrayLibrary, q: Array, side: int) -> Array:
        return self._average(lib, lambda law: law.tail_quantile(lib, q, side))


class Continued(Law):
    """One law up to ``start``, and beyond it another's tail, scaled to the probability left."""

    body: Law
    tail: Law
    start: Array  # Infinite if the body holds throughout.

    def tail_probability(self, lib: ArrayLibrary, x: Array, side: int) -> Array:
        above = self.factor(lib) * self.tail.tail_probability(lib, x, UPPER)
        inside = self.body.tail_probability(lib, x, side)
        return lib.xp.where(x > self.start, above if side == UPPER else 1 - above, inside)

    def tail_quantile(self, lib: ArrayLibrary, q: Array, side: int) -> Array:
        above = q if side == UPPER else 1 - q
        is_beyond = above < self.share_beyond(lib) * (1 - 1e-12)
        level = lib.xp.where(is_beyond, above / self.factor(lib), 0.5)
        beyond = lib.xp.maximum(self.tail.tail_quantile(lib, level, UPPER), self.start)
        return lib.xp.where(is_beyond, beyond, self.body.tail_quantile(lib, q, side))

    def density(self, lib: ArrayLibrary, x: Array) -> Array:
        beyond = self.factor(lib) * self.tail.density(lib, x)
        return lib.xp.where(x > self.start, beyond, self.body.density(lib, x))

    def partial_expectation(self, lib: ArrayLibrary, start: Array, end: Array, side: int) -> Array:
        join = lib.clip(self.start, start, end)
        above = self.factor(lib) * self.tail.partial_expectation(lib, join, end, UPPER)
        beyond = lib.xp.where(join < end, above if side == UPPER else end - join - above, 0.0)
        return self.body.partial_expectation(lib, start, join, side) + beyond

    def share_beyond(self, lib: ArrayLibrary) -> Array:
        return self._beyond_start(lib, self.body)

    def factor(self, lib: ArrayLibrary) -> Array:
        """Return what the tail's probabilities are multiplied by."""
        return self.share_beyond(lib) / lib.clip(self._beyond_start(lib, self.tail), 1e-30)

    def _beyond_start(self, lib: ArrayLibrary, law: Law) -> Array:
        xp = lib.xp
        share = law.tail_probability(lib, xp.where(xp.isinf(self.start), 0.0, self.start), UPPER)
        return xp.where(xp.isinf(self.start), lib.work(self.start < 0), share)

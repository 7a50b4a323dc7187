"""Laws that are made from another: truncated, with a hole, with a point mass, or capped.

An observation describes itself by wrappers that have no law yet, and `wrapped` gives them one.
"""

from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Self

from qls_backends import Array, ArrayLibrary, map_arrays, to_device

from .._common.saved import saved_as
from .law import LOWER, UPPER, Ends, Law


class Wrapper(Law):
    law: Law = field(default=None, kw_only=True)  # type: ignore[assignment]

    def less_deep(self) -> Law | None:
        return (inner := self.law.less_deep()) and self._replace(law=inner)

    def drawn(self, lib: ArrayLibrary, normal: Array) -> Self:
        """Return draws of it on a last axis but one, from a normal draw for each."""
        return map_arrays(lambda array: array[..., None], self)


def prepared(lib: ArrayLibrary, wrappers: Sequence[Wrapper], normals: Array) -> list[Wrapper]:
    """Return them in a library's working precision; with ``normals``, as draws."""
    on_device = map_arrays(lambda array: to_device(array, lib), list(wrappers))
    return (
        on_device if normals is None else [part.drawn(lib, normals[..., -1:]) for part in on_device]
    )


def wrapped(law: Law, wrappers: Sequence[Wrapper]) -> Law:
    for wrapper in wrappers:
        law = wrapper._replace(law=law)
    return law


class Limited(Wrapper):
    low: Array
    high: Array

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """Return it on another scale."""
        return self._replace(low=function(self.low), high=function(self.high))

    def _tail_at(self, lib: ArrayLibrary, limit: Array, side: int) -> Array:
        """An infinite limit is kept from the family, whose gradient there would be NaN."""
        xp = lib.xp
        at_infinity = lib.xp.astype(side * limit < 0, limit.dtype)
        if lib.surely_none(is_finite := xp.isfinite(limit)):
            return at_infinity
        at_limit = self.law.tail_probability(lib, xp.where(is_finite, limit, 0.0), side)
        return xp.where(is_finite, at_limit, at_infinity)

    def _outer(self, side: int) -> Array:
        return self.high if side == UPPER else self.low

    def _length_where_certain(
        self, lib: ArrayLibrary, start: Array, end: Array, side: int
    ) -> Array:
        """Return the length over which the tail is one, short of the limits."""
        inner = lib.clip(self._outer(-side), start, end)
        return inner - start if side == UPPER else end - inner


class Restricted(Limited):
    """Some values are never seen, so the levels of the others depend on the parameters."""

    def for_memoryless(self, lib: ArrayLibrary) -> Self:
        """Such data say nothing of the location but that it is no higher, so it is fitted there."""
        raise NotImplementedError

    def whole_share(self, lib: ArrayLibrary, share: Array) -> Array:
        """Return what a point mass's share would be if all the other values were seen."""
        raise NotImplementedError

    def at_shares(self, function: Callable[[Array], Array]) -> Self:
        """Return it for a sample whose shares have all been changed."""
        return self

    def on_its_edge(self, lib: ArrayLibrary, y: Array, p: Array) -> tuple[Array, Array]:
        """Where several values have a bin edge's share, return the one that `base_level` means."""
        return y, p

    def _between(self, lib: ArrayLibrary) -> tuple[Array, Array]:
        """Return the probability below the limits, and between them."""
        below = self._tail_at(lib, self.low, LOWER)
        return below, self._tail_at(lib, self.high, LOWER) - below

    def _within(self, lib: ArrayLibrary, u: Array, seen: Array) -> tuple[Array, Array]:
        u, inner = self.law.base_level(lib, u)
        return u, seen if inner is None else seen * inner


@saved_as("truncated")
class Truncated(Restricted):
    """The law of the values between the limits."""

    def tail_probability(self, lib: ArrayLibrary, x: Array, side: int) -> Array:
        beyond = self._tail_at(lib, self._outer(side), side)
        return lib.clip(
            (self.law.tail_probability(lib, x, side) - beyond) / self._between(lib)[1], 0.0, 1.0
        )

    def tail_quantile(self, lib: ArrayLibrary, q: Array, side: int) -> Array:
        q = self._tail_at(lib, self._outer(side), side) + q * self._between(lib)[1]
        return lib.clip(
            self.law.tail_quantile(lib, lib.clip(q, 0.0, 1.0), side), self.low, self.high
        )

    def density(self, lib: ArrayLibrary, x: Array) -> Array:
        density = self.law.density(lib, x) / self._between(lib)[1]
        return lib.xp.where((x < self.low) | (x > self.high), 0.0, density)

    def partial_expectation(self, lib: ArrayLibrary, start: Array, end: Array, side: int) -> Array:
        first, last = (lib.clip(x, self.low, self.high) for x in (start, end))
        beyond = self._tail_at(lib, self._outer(side), side)
        truncation = lib.xp.where(beyond > 0, beyond * (last - first), 0.0)
        inside = (
            self.law.partial_expectation(lib, first, last, side) - truncation
        ) / self._between(lib)[1]
        return inside + self._length_where_certain(lib, start, end, side)

    def base_level(self, lib: ArrayLibrary, p: Array) -> tuple[Array, Array]:
        below, seen = self._between(lib)
        return self._within(lib, below + p * seen, seen)

    def for_memoryless(self, lib: ArrayLibrary) -> "Truncated":
        return self._replace(low=lib.xp.full_like(self.low, -float("inf")))

    def whole_share(self, lib: ArrayLibrary, share: Array) -> Array:
        kept = share * self._between(lib)[1]
        return kept / (1 - share + kept)


@saved_as("holed")
class Holed(Restricted):
    """The law of the values outside the limits. A share ``under`` of the sample is below them."""

    under: Array

    def tail_probability(self, lib: ArrayLibrary, x: Array, side: int) -> Array:
        return self._rest(lib, lambda law: law.tail_probability(lib, x, side))

    def tail_quantile(self, lib: ArrayLibrary, q: Array, side: int) -> Array:
        hole = self._between(lib)[1]
        beyond = self._tail_at(lib, self._outer(side), side)
        q = q * (1 - hole)
        return self.law.tail_quantile(lib, q + lib.xp.where(q > beyond, hole, 0.0), side)

    def density(self, lib: ArrayLibrary, x: Array) -> Array:
        return self._rest(lib, lambda law: law.density(lib, x))

    def partial_expectation(self, lib: ArrayLibrary, start: Array, end: Array, side: int) -> Array:
        return self._rest(lib, lambda law: law.partial_expectation(lib, start, end, side))

    def base_level(self, lib: ArrayLibrary, p: Array) -> tuple[Array, Array]:
        hole = self._between(lib)[1]
        return self._within(lib, p * (1 - hole) + lib.xp.where(p > self.under, hole, 0.0), 1 - hole)

    def for_memoryless(self, lib: ArrayLibrary) -> "Holed":
        return self._replace(low=lib.xp.where(self.under > 0, self.low, self.high))

    def whole_share(self, lib: ArrayLibrary, share: Array) -> Array:
        """Some of the other values were rounded to the mass too."""
        return lib.clip(1 - (1 - share) / (1 - self._between(lib)[1]), 0.0)

    def at_shares(self, function: Callable[[Array], Array]) -> "Holed":
        return self._replace(under=function(self.under))

    def on_its_edge(self, lib: ArrayLibrary, y: Array, p: Array) -> tuple[Array, Array]:
        is_beside = lib.xp.abs(p - self.under) <= 16 * float(lib.xp.finfo(p.dtype).eps) * p
        return lib.xp.where(is_beside, self.low, y), lib.xp.where(is_beside, self.under, p)

    def _rest(self, lib: ArrayLibrary, linear: Callable[[Law], Array]) -> Array:
        hole = self._between(lib)[1]
        inside = Truncated(self.low, self.high, law=self.law)
        return (linear(self.law) - lib.xp.where(hole > 0, hole * linear(inside), 0.0)) / (1 - hole)


@saved_as("capped")
class Capped(Limited):
    """Values beyond a limit are recorded as the limit."""

    def tail_probability(self, lib: ArrayLibrary, x: Array, side: int) -> Array:
        xp = lib.xp
        inside = self.law.tail_probability(lib, x, side)
        at_low, at_high = (1.0, 0.0) if side == UPPER else (0.0, 1.0)
        return xp.where(x < self.low, at_low, xp.where(x >= self.high, at_high, inside))

    def tail_quantile(self, lib: ArrayLibrary, q: Array, side: int) -> Array:
        return lib.clip(self.law.tail_quantile(lib, q, side), self.low, self.high)

    def density(self, lib: ArrayLibrary, x: Array) -> Array:
        return lib.xp.where((x < self.low) | (x > self.high), 0.0, self.law.density(lib, x))

    def partial_expectation(self, lib: ArrayLibrary, start: Array, end: Array, side: int) -> Array:
        first, last = (lib.clip(x, self.low, self.high) for x in (start, end))
        return self.law.partial_expectation(lib, first, last, side) + self._length_where_certain(
            lib, start, end, side
        )

    def interval(
        self, lib: ArrayLibrary, p: Array, of_base: Callable[[Array], Ends], deviations: Array
    ) -> Ends:
        low, high = self.law.interval(lib, p, of_base, deviations)
        return lib.clip(low, self.low, self.high), lib.clip(high, self.low, self.high)


@saved_as("point mass")
class WithMass(Wrapper):
    """One value has a probability of its own, which is known to a standard error."""

    value: Array
    share: Array
    error: Array

    def tail_probability(self, lib: ArrayLibrary, x: Array, side: int) -> Array:
        is_beyond = x < self.value if side == UPPER else x >= self.value
        return self._mixed(self.law.tail_probability(lib, x, side), lib.work(is_beyond))

    def tail_quantile(self, lib: ArrayLibrary, q: Array, side: int) -> Array:
        level, is_at_mass = self._level(lib, q, side)
        return lib.xp.where(is_at_mass, self.value, self.law.tail_quantile(lib, level, side))

    def density(self, lib: ArrayLibrary, x: Array) -> Array:
        return self._mixed(self.law.density(lib, x), 0.0)

    def partial_expectation(self, lib: ArrayLibrary, start: Array, end: Array, side: int) -> Array:
        of_mass = side * (lib.clip(self.value, start, end) - (start if side == UPPER else end))
        return self._mixed(self.law.partial_expectation(lib, start, end, side), of_mass)

    def interval(
        self, lib: ArrayLibrary, p: Array, of_base: Callable[[Array], Ends], deviations: Array
    ) -> Ends:
        """The share's error moves the level, and adds to the inner law's in quadrature."""
        xp = lib.xp
        centre = self.tail_quantile(lib, p, LOWER)
        level, is_at_mass = self._level(lib, p, LOWER)
        ends = self.law.interval(lib, level, of_base, deviations)
        down, up = (xp.where(is_at_mass, 0.0, end - centre) for end in ends)
        shares = (
            lib.clip(self.share + t * self.error, 0.0, 1.0) for t in (-deviations, deviations)
        )
        others = [self._replace(share=share).tail_quantile(lib, p, LOWER) for share in shares]
        least = xp.minimum(*others)
        most = xp.maximum(*others)
        low = centre - xp.hypot(down, least - centre)
        high = centre + xp.hypot(up, most - centre)
        is_above = (centre >= self.value) & (least >= self.value)  # An end cannot pass the mass.
        return xp.where(is_above, xp.maximum(low, self.value), low), high

    def drawn(self, lib: ArrayLibrary, normal: Array) -> Self:
        law = super().drawn(lib, normal)
        return law._replace(share=lib.clip(law.share + law.error * normal, 0.0, 1.0))

    def _mixed(self, of_law: Array, of_mass: Array) -> Array:
        return (1 - self.share) * of_law + self.share * of_mass

    def _level(self, lib: ArrayLibrary, q: Array, side: int) -> tuple[Array, Array]:
        """Return the inner law's tail, and whether ``q`` falls on the mass."""
        passed = q - (1 - self.share) * self.law.tail_probability(lib, self.value, side)
        level = (q - lib.clip(passed, 0.0, self.share)) / (1 - self.share)
        return lib.clip(level, 0.0, 1.0), (passed >= 0) & (passed <= self.share) & (self.share > 0)

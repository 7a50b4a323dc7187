"""Kaplan and Meier's estimate for one sample, and its noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qls_backends import Array, ArrayLibrary

from ..._diagnostics.diagnostic import Diagnostics
from .ecdf import Blocked, Measured
from .meters import brownian, short_blocks

PARTS = 256  # With sampling weights, the units' influences are summed in so many parts.
AT_ONCE = 1 << 22


class Survival(NamedTuple):
    """The units in the order of their times."""

    order: Array
    times: Array
    entries: Array
    weights: Array
    events: Array  # The weights of those that were not censored.
    at_risk: Array
    surviving: Array  # The estimate, before each unit and after the last.


def survival(
    lib: ArrayLibrary, times: Array, is_exact: Array, entries: Array, w: Array
) -> Survival:
    """Order the units by time, and work out who is at risk at each, and the share surviving."""
    xp = lib.xp
    # Among equal times the exact values come first, as the censored ones are still at risk.
    order = xp.argsort(lib.work(~is_exact), stable=True)
    order = xp.take(order, xp.argsort(xp.take(times, order), stable=True))
    times, is_exact, entries, w = (xp.take(part, order) for part in (times, is_exact, entries, w))
    by_entry = xp.argsort(entries)
    entered = xp.searchsorted(xp.take(entries, by_entry), times, side="right")
    waiting = xp.take(_from_the_end(lib, xp.take(w, by_entry)), entered)
    at_risk = xp.maximum(_from_the_end(lib, w)[:-1] - waiting, w)
    at_risk = xp.where(at_risk > 0, at_risk, 1.0)
    events = xp.where(is_exact, w, 0.0)
    logs = xp.log1p(-lib.clip(events / at_risk, None, 1 - 1e-7))
    surviving = xp.exp(xp.cumulative_sum(logs, include_initial=True))
    return Survival(order, times, entries, w, events, at_risk, surviving)


def _from_the_end(lib: ArrayLibrary, w: Array) -> Array:
    return lib.xp.flip(lib.xp.cumulative_sum(lib.xp.flip(w), include_initial=True))


class ByRisk(NamedTuple):
    """A meter. ``sign`` is -1 if the times are the values' negatives."""

    lib: ArrayLibrary
    samples: Sequence[Survival]
    batch: tuple[int, ...]
    sign: int
    blocks: int | None
    repeats: Sequence[Array] | None  # With sampling weights: how many units each row stands for.

    @property
    def kind(self) -> type[Measured]:
        return Blocked if self.blocks else Measured

    def terms(self, cuts: Array, strict: Array, p: Array = None) -> Array:
        """Return `CovarianceMeter.terms`: Greenwood's, or with blocks or weights the influences."""
        lib = self.lib
        xp = self.lib.xp
        width = cuts.shape[-1]
        cuts = xp.reshape(xp.broadcast_to(self.sign * cuts, (*self.batch, width)), (-1, width))
        is_strict = lib.asarray(np.broadcast_to(strict, width) == (self.sign > 0))
        per_sample = []
        for index, units in enumerate(self.samples):
            sides = (
                xp.searchsorted(units.times, cuts[index, :], side=s) for s in ("left", "right")
            )
            places = xp.where(is_strict, *sides)
            is_plain = self.blocks is None and self.repeats is None
            hazard = self._greenwood(units, places) if is_plain else self._influence(index, places)
            left = xp.take(units.surviving, places[:-1])
            if p is not None:  # The estimate itself steps past the level, and even to zero.
                left = (1 + self.sign) / 2 - self.sign * xp.reshape(p, (-1, width - 1))[index, :]
            per_sample.append(hazard * xp.concat([left, xp.zeros_like(left[:1])]))
        return xp.reshape(xp.stack(per_sample), (*self.batch, -1, width))

    def diagnose(self, terms: Array, n: Array) -> Diagnostics:
        return short_blocks(self.blocks, n, self.batch) if self.blocks else ()

    def _greenwood(self, units: Survival, places: Array) -> Array:
        lib = self.lib
        xp = self.lib.xp
        steps = units.events / (units.at_risk * lib.clip(units.at_risk - units.events, 1.0))
        return brownian(lib, xp.take(xp.cumulative_sum(steps, include_initial=True), places))

    def _influence(self, index: int, places: Array) -> Array:
        """Sum each unit's effect on the cumulative hazard, by block or by arbitrary part."""
        lib = self.lib
        xp = self.lib.xp
        units = self.samples[index]
        size = units.times.shape[0]
        count = self.blocks or PARTS
        exposure = xp.cumulative_sum(units.events / units.at_risk**2, include_initial=True)
        on_entry = xp.take(exposure, xp.searchsorted(units.times, units.entries))
        if self.blocks or self.repeats is None:
            members = xp.argsort(units.order)
            scale = lib.work(math.sqrt(count / (count - 1)))
        else:
            members = lib.asarray(np.random.default_rng(0).permutation(size))
            scale = 1 / xp.sqrt(lib.clip(xp.take(self.repeats[index], units.order), 1.0))
        bounds = lib.asarray(np.arange(count + 1) * size // count)
        by_part = []
        for start in range(0, places.shape[0], step := max(1, AT_ONCE // size)):
            some = places[start : min(start + step, places.shape[0]), None]
            until = xp.take(exposure, some[:, 0])[:, None]
            spent = xp.minimum(exposure[1:], until) - xp.minimum(on_entry, until)
            is_before = lib.asarray(np.arange(size), some.dtype) < some
            effects = xp.where(is_before, units.events / units.at_risk, 0.0) - units.weights * spent
            effects = xp.take(effects * scale, members, axis=-1)
            sums = xp.take(
                xp.cumulative_sum(effects, axis=-1, include_initial=True), bounds, axis=-1
            )
            by_part.append(sums[:, 1:] - sums[:, :-1])
        return xp.matrix_transpose(xp.concat(by_part))

"""A law through given quantiles.

Between two of them, and beyond the last, it is generalised Pareto.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from qls_backends import Array, ArrayLibrary, map_arrays

from ..families._shaped import box_cox, inverse_box_cox
from .law import UPPER, Law

Columns = TypeVar("Columns")


def looked_up(
    lib: ArrayLibrary, table: Columns, knots: Array, value: Array, strictly: bool = False
) -> Columns:
    """Return a table's entries at the last knot below each value, in each row."""
    xp = lib.xp
    width = knots.shape[-1]
    flat = lib.xp.reshape(knots, (-1,))
    starts = np.arange(0, flat.shape[0], width).reshape(*knots.shape[:-1], 1)
    place, value = xp.broadcast_arrays(lib.asarray(starts), value)
    shape = place.shape
    place = xp.reshape(place, (-1,))
    value = xp.reshape(value, (-1,))
    while width > 1:
        half = width // 2
        width = width - width // 2
        knot = xp.take(flat, place + half)
        place = xp.where(knot < value if strictly else knot <= value, place + half, place)
    return map_arrays(lambda a: xp.reshape(xp.take(xp.reshape(a, (-1,)), place), shape), table)


class GPDSide(NamedTuple):
    """From the median outward. A piece starts at a ``depth``, minus the log of the tail's share."""

    depth: Array
    x: Array
    scale: Array
    shape: Array

    @classmethod
    def through(
        cls, lib: ArrayLibrary, depth: Array, x: Array, shape: Array, last: Array
    ) -> "GPDSide":
        """``last`` is the scale of the piece that has no end."""
        xp = lib.xp
        depth, x, shape = xp.broadcast_arrays(depth, x, shape)
        run = box_cox(lib, depth[..., 1:] - depth[..., :-1], shape[..., :-1])
        scale = (x[..., 1:] - x[..., :-1]) / xp.where(run > 0, run, 1.0)
        return cls(depth, x, xp.concat([scale, last + xp.zeros_like(x[..., :1])], axis=-1), shape)

    def tail_quantile(self, lib: ArrayLibrary, q: Array) -> Array:
        depth = -lib.xp.log(q)
        own = looked_up(lib, self, self.depth, depth + 8 * float(lib.xp.finfo(q.dtype).eps))
        rise = own.scale * box_cox(lib, lib.clip(depth - own.depth, 0.0), own.shape)
        return own.x + lib.xp.where((own.scale == 0) & ~lib.xp.isnan(q), 0.0, rise)

    def beyond(self, lib: ArrayLibrary, x: Array, inclusive: bool) -> tuple[Array, Array]:
        """Return the probability beyond ``x``, and the density."""
        xp = lib.xp
        own = looked_up(lib, self, self.x, x, inclusive)
        scale = xp.where(own.scale == 0, 1.0, own.scale)
        further = inverse_box_cox(lib, lib.clip(x - own.x, 0.0) / scale, own.shape)
        further = xp.where((own.scale == 0) & (x >= own.x), math.inf, further)
        share = xp.exp(-own.depth - further)
        return share, xp.where(share == 0, 0.0, share * xp.exp(-own.shape * further) / scale)

    def partial_expectation(self, lib: ArrayLibrary, start: Array, end: Array) -> Array:
        """Integrate the probability beyond x, as far as x is in this half."""
        xp = lib.xp
        stops = xp.concat([self.x[..., 1:], xp.full_like(self.x[..., :1], math.inf)], axis=-1)
        scale = xp.where(self.scale == 0, 1.0, self.scale)
        first, last = (
            inverse_box_cox(lib, (lib.clip(x, self.x, stops) - self.x) / scale, self.shape)
            for x in (start, end)
        )
        areas = (
            self.scale
            * xp.exp((self.shape - 1) * first - self.depth)
            * box_cox(lib, last - first, self.shape - 1)
        )
        return xp.sum(
            xp.where((self.scale == 0) | (first >= last), 0.0, areas), axis=-1, keepdims=True
        )


class PiecewiseGPD(Law):
    """The lower half is that of ``-x``. The two start from one point."""

    lower: GPDSide
    upper: GPDSide

    def tail_probability(self, lib: ArrayLibrary, x: Array, side: int) -> Array:
        above = self.upper.beyond(lib, x, False)[0]
        below = self.lower.beyond(lib, -x, True)[0]
        sides = (above, 1 - below) if side == UPPER else (1 - above, below)
        return lib.xp.where(x >= self.upper.x[..., :1], *sides)

    def tail_quantile(self, lib: ArrayLibrary, q: Array, side: int) -> Array:
        own, other = (self.upper, self.lower) if side == UPPER else (self.lower, self.upper)
        is_own = q <= lib.xp.exp(-own.depth[..., :1])
        near = lib.xp.where(is_own, q, 0.25)
        far = lib.xp.where(is_own, 0.25, 1 - q)
        return side * lib.xp.where(
            is_own, own.tail_quantile(lib, near), -other.tail_quantile(lib, far)
        )

    def density(self, lib: ArrayLibrary, x: Array) -> Array:
        above = self.upper.beyond(lib, x, False)[1]
        below = self.lower.beyond(lib, -x, True)[1]
        return lib.xp.where(x >= self.upper.x[..., :1], above, below)

    def partial_expectation(self, lib: ArrayLibrary, start: Array, end: Array, side: int) -> Array:
        middle = lib.clip(self.upper.x[..., :1], start, end)
        above = self.upper.partial_expectation(lib, start, end)
        below = self.lower.partial_expectation(lib, -end, -start)
        return above + (middle - start) - below if side == UPPER else below + (end - middle) - above

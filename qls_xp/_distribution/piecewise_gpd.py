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
EMPTY_RUN = 1e-18  # The depth of a piece that holds no probability, such as one between two atoms.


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
    flat, value = map(lib.without_gradient, (flat, value))
    widths = [width]
    while widths[-1] > 1:
        widths.append(widths[-1] - widths[-1] // 2)
    halves = lib.asarray(np.array(widths) // 2)

    def bisected(step: Array, place: Array) -> Array:
        further = place + halves[step]
        knot = xp.take(flat, further)
        return xp.where(knot < value if strictly else knot <= value, further, place)

    place = lib.repeated(bisected, place, len(widths) - 1)
    return map_arrays(lambda a: xp.reshape(xp.take(xp.reshape(a, (-1,)), place), shape), table)


def interpolated(lib: ArrayLibrary, knots: Array, values: Array, at: Array) -> Array:
    """Interpolate linearly along the last axis. The other axes broadcast."""
    xp = lib.xp
    places = xp.broadcast_to(lib.asarray(np.arange(knots.shape[-1] - 1)), knots[..., 1:].shape)
    table = places, knots[..., :-1], knots[..., 1:]
    place, start, end = looked_up(lib, table, knots[..., :-1], at)
    along = lib.clip((at - start) / xp.where(end > start, end - start, 1.0), 0.0, 1.0)
    rows = np.broadcast_shapes(values.shape[:-1], place.shape[:-1])
    place, values = (xp.broadcast_to(part, (*rows, part.shape[-1])) for part in (place, values))
    before, after = (xp.take_along_axis(values, place + step, axis=-1) for step in (0, 1))
    return before + along * (after - before)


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
        scale = (x[..., 1:] - x[..., :-1]) / lib.clip(run, EMPTY_RUN)
        scale = lib.clip(scale, None, float(xp.finfo(x.dtype).max))
        return cls(depth, x, xp.concat([scale, last + xp.zeros_like(x[..., :1])], axis=-1), shape)

    def tail_quantile(self, lib: ArrayLibrary, q: Array, slack: Array = 0.0) -> Array:
        """Return the value with a share ``q`` beyond it.

        At a jump it is the outer value; or with ``slack``, the inner one if q is so near its share.
        """
        xp = lib.xp
        depth = -xp.log(q)
        rounding = 8 * float(xp.finfo(q.dtype).eps) * (1 + lib.clip(depth, None, 50.0))
        sought = xp.where(slack + 0 * q > 0, -xp.log(q + slack) - rounding, depth + rounding)
        piece = looked_up(lib, self, self.depth, sought)
        rise = piece.scale * box_cox(lib, lib.clip(depth - piece.depth, 0.0), piece.shape)
        return piece.x + xp.where((piece.scale == 0) & ~xp.isnan(q), 0.0, rise)

    def beyond(self, lib: ArrayLibrary, x: Array, inclusive: bool) -> tuple[Array, Array]:
        """Return the probability beyond ``x``, and the density."""
        xp = lib.xp
        piece = looked_up(lib, self, self.x, x, inclusive)
        scale = xp.where(piece.scale == 0, 1.0, piece.scale)
        excess = inverse_box_cox(lib, lib.clip(x - piece.x, 0.0) / scale, piece.shape)
        excess = xp.where((piece.scale == 0) & (x >= piece.x), math.inf, excess)
        share = xp.exp(-piece.depth - excess)
        return share, xp.where(share == 0, 0.0, share * xp.exp(-piece.shape * excess) / scale)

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
        """At a jump it gives the lower value, so that ``ppf(cdf(x))`` is x at an atom."""
        xp = lib.xp
        eps = float(xp.finfo(q.dtype).eps)
        below, above = (1 - q, q) if side == UPPER else (q, 1 - q)
        is_lower = below <= xp.exp(-self.lower.depth[..., :1]) * (1 + 8 * eps)
        slack = eps * (above if side == UPPER else lib.work(above > 0))  # What 1 - q has lost.
        lower = self.lower.tail_quantile(lib, xp.where(is_lower, below, 0.25))
        upper = self.upper.tail_quantile(lib, xp.where(is_lower, 0.25, above), slack)
        return xp.where(is_lower, -lower, upper)

    def density(self, lib: ArrayLibrary, x: Array) -> Array:
        above = self.upper.beyond(lib, x, False)[1]
        below = self.lower.beyond(lib, -x, True)[1]
        return lib.xp.where(x >= self.upper.x[..., :1], above, below)

    def partial_expectation(self, lib: ArrayLibrary, start: Array, end: Array, side: int) -> Array:
        middle = lib.clip(self.upper.x[..., :1], start, end)
        above = self.upper.partial_expectation(lib, start, end)
        below = self.lower.partial_expectation(lib, -end, -start)
        return above + (middle - start) - below if side == UPPER else below + (end - middle) - above

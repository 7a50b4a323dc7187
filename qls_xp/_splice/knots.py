"""Knots: the points through which a splice's quantile function passes.

A counted cell gives two knots, at its edges. Any other rung gives one. Inside the threshold that
is the sample's own quantile. Beyond it, with m values expected further out, the sample has the
weight ``m / (m + 5)`` and the tail has the rest: a tail alone is biased in large samples, and the
sample is noisy near its end. That weight is called the *trust*.
"""

import math
from typing import NamedTuple

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary

from .._common.saved import saved_as
from .._data.sampling_design import rises
from .._distribution.piecewise_gpd import GPDSide, looked_up
from .cells import HALF_STEP, Cells, are_closed
from .ladder import SIGNS, Ladder, count, soft_count
from .tails import Tails

HALF_TRUSTED = 5.0  # The m at which the sample and the tail weigh the same.
REACHED = 3.0  # The law passes each of the sample's values within so much more depth.
BAND = 1.5  # A knot stays within so many standard errors of the sample's own quantile,
BANDED_FROM = 5.0  # where at least so many values lie beyond it.
END_DEPTH = 36.0  # Stands for the infinite depth at which a closed side ends.


@saved_as("knots")
class Knots(NamedTuple):
    """The first five fields are (..., 2, knots), and the others (..., 2, 1)."""

    depth: Array
    x: Array
    trust: Array
    sample_depth: Array  # With `sample_x`, the sample's own quantile function.
    sample_x: Array
    is_closed: Array  # Whether the law ends at its last knot.
    is_whole: Array


class _Points(NamedTuple):
    """Knots before the tails have moved them. One that is ``pinned`` stays where it is."""

    depth: Array
    sample_depth: Array
    x: Array
    pinned: Array


def knots_of(
    lib: ArrayLibrary,
    ladder: Ladder,
    tails: Tails,
    rungs: Ladder,
    cells: Cells | None,
    bins: Cells | None,
    n: Array,
    is_whole: Array,
) -> Knots:
    """Join the rungs of a refined ladder, their cells and any histogram's bins to the tails."""
    xp = lib.xp
    n = n[..., None, None]
    is_closed = xp.zeros_like(tails.is_log)
    points = _Points(rungs.asked, rungs.depth, rungs.y, xp.zeros_like(rungs.y, dtype=xp.bool))
    if cells:
        is_closed = are_closed(lib, cells, n)
        points = _with_cells(lib, rungs, cells, xp.where(is_closed, math.exp(-END_DEPTH), 0.5 / n))
    if bins:
        points = _with_bins(lib, points, bins)
    is_whole = xp.broadcast_to(is_whole, is_closed.shape)
    knots = Knots(
        points.depth, points.x, points.x, points.sample_depth, points.x, is_closed, is_whole
    )
    trust, x = _blended(lib, ladder, tails, knots, points.pinned)
    return knots._replace(x=with_one_median(lib, xp.sort(x, axis=-1)), trust=trust)


def _with_cells(lib: ArrayLibrary, rungs: Ladder, cells: Cells, least_share: Array) -> _Points:
    """Give each rung an inner and an outer point, which differ at the first rung in a cell.

    ``least_share`` is what is left beyond the last cell. Rungs that lie deeper still are free.
    """
    xp = lib.xp
    median_depth = rungs.asked[..., :1]
    outer_share = xp.where(
        cells.outer_share > 0, cells.outer_share, xp.minimum(least_share, cells.inner_share / 2)
    )
    outer_depth = xp.maximum(-xp.log(outer_share), median_depth)
    is_pinned = cells.is_counted & ((cells.outer_share > 0) | (rungs.asked <= outer_depth))
    outer = _Points(
        xp.where(is_pinned, outer_depth, rungs.asked),
        xp.where(cells.is_counted, outer_depth, rungs.depth),
        cells.outer,
        is_pinned,
    )
    inner_depth = xp.maximum(-xp.log(cells.inner_share), median_depth)
    inner = _Points(
        inner_depth, inner_depth, _within_side(lib, cells, median_depth), cells.is_counted
    )
    is_first = cells.is_counted & rises(xp, cells.inner)

    def interleaved(of_inner: Array, of_outer: Array) -> Array:
        pairs = xp.stack([xp.where(is_first, of_inner, of_outer), of_outer], axis=-1)
        return xp.reshape(pairs, (*of_outer.shape[:-1], 2 * of_outer.shape[-1]))

    points = _Points(*map(interleaved, inner, outer))
    return points._replace(
        depth=lib.running_maximum(points.depth),
        sample_depth=lib.running_maximum(points.sample_depth),
    )


def _within_side(lib: ArrayLibrary, cells: Cells, median_depth: Array) -> Array:
    """Return the cells' inner edges; or for the cell that holds the median, the median."""
    share = cells.inner_share - cells.outer_share
    across = (cells.inner_share - lib.xp.exp(-median_depth)) / lib.xp.where(share > 0, share, 1.0)
    return cells.inner + (cells.outer - cells.inner) * lib.clip(across, 0.0, 1.0)


def _with_bins(lib: ArrayLibrary, points: _Points, bins: Cells) -> _Points:
    """Add the edges of the bins that lie between the rungs, so that none is passed over."""
    xp = lib.xp
    x = xp.concat([bins.inner, bins.outer], axis=-1)
    depth = -xp.log(xp.concat([bins.inner_share, bins.outer_share], axis=-1))
    is_between = xp.concat([bins.is_counted] * 2, axis=-1) & xp.isfinite(depth)
    is_between = is_between & (depth > points.depth[..., :1]) & (x < points.x[..., -1:])
    edges = _Points(depth, depth, x, is_between)
    points = _Points(
        *(
            xp.concat([old, xp.where(is_between, new, old[..., :1])], axis=-1)
            for old, new in zip(points, edges, strict=True)
        )
    )
    for key in ("x", "depth"):  # By depth, and at one depth by value.
        order = xp.argsort(getattr(points, key), axis=-1, stable=True)
        points = _Points(*(xp.take_along_axis(part, order, axis=-1) for part in points))
    return points._replace(sample_depth=lib.running_maximum(points.sample_depth))


def _blended(
    lib: ArrayLibrary, ladder: Ladder, tails: Tails, knots: Knots, pinned: Array
) -> tuple[Array, Array]:
    """Return each knot's trust, and its value between the sample's and the tail's."""
    xp = lib.xp
    is_body = knots.depth <= ladder.at(lib, tails.rung).asked
    is_kept = pinned | is_body
    # Most of a large sample's knots are inside every threshold, and need no work.
    skipped = 0
    if lib is NUMPY:
        skipped = int(is_body.all(axis=tuple(range(is_body.ndim - 1)))[:-1].sum())
    depth = knots.depth[..., skipped:]
    sample = sample_curve(lib, tails, knots)
    standing = standing_at(lib, ladder, tails, depth)
    of_sample = on_either_side(lib, sample, depth)
    x = standing.trust * of_sample + (1 - standing.trust) * tails.quantile(lib, depth)
    x = within_sample(lib, sample, standing, depth, x)
    reached = xp.minimum(sample.tail_quantile(lib, xp.exp(REACHED - depth)), sample.x[..., -1:])
    inside = knots.x[..., :skipped]
    x = xp.concat([inside, xp.maximum(x, reached)], axis=-1)
    x = xp.where(is_kept, knots.x, between_fixed(lib, x, knots.x, is_kept, pinned))
    trust = xp.concat([xp.ones_like(inside), standing.trust], axis=-1)
    return xp.where(is_kept, 1.0, trust), bounded(lib, knots, x)


class Standing(NamedTuple):
    """What the sample knows at some depths."""

    beyond: Array  # How many values are expected further out, plus a half.
    error: Array  # The standard error of the depth of the sample's quantile.
    is_body: Array  # Whether the depth is inside the threshold.
    trust: Array


def standing_at(lib: ArrayLibrary, ladder: Ladder, tails: Tails, depth: Array) -> Standing:
    """The depth of an order statistic with m values beyond has the variance (1 - share) / m."""
    xp = lib.xp
    near = looked_up(lib, ladder, ladder.asked, depth)
    beyond = soft_count(near.beyond) * xp.exp(near.depth - depth)
    variance = -xp.expm1(-depth) / soft_count(lib.clip(beyond - 0.5, 0.0))
    is_body = depth <= ladder.at(lib, tails.rung).asked
    # No tail explains the values beyond a gap, so there the sample is followed.
    trust = xp.where(is_body | tails.has_gap, 1.0, beyond / (beyond + HALF_TRUSTED))
    return Standing(
        beyond, xp.sqrt(variance * design_effect(lib, ladder, tails, near)), is_body, trust
    )


def within_sample(
    lib: ArrayLibrary, sample: GPDSide, standing: Standing, depth: Array, x: Array
) -> Array:
    """Keep values within the sample's own error, where it has enough values beyond them."""
    ends = lib.xp.stack([depth + t * standing.error for t in (-BAND, BAND)])
    low, high = lib.xp.unstack(on_either_side(lib, sample, ends))
    return lib.xp.where(standing.beyond >= BANDED_FROM, lib.clip(x, low, high), x)


def between_fixed(
    lib: ArrayLibrary, x: Array, fixed: Array, is_floor: Array, is_ceiling: Array
) -> Array:
    """Keep each value from passing the fixed ones that are marked, before it and after it."""
    xp = lib.xp
    floor = lib.running_maximum(xp.where(is_floor, fixed, -math.inf))
    backward = xp.flip(xp.where(is_ceiling, -fixed, -math.inf), axis=-1)
    return xp.minimum(xp.maximum(x, floor), -xp.flip(lib.running_maximum(backward), axis=-1))


def design_effect(lib: ArrayLibrary, ladder: Ladder, tails: Tails, near: Ladder) -> Array:
    """Beyond the threshold too few blocks have a value, so the threshold's effect is kept."""
    start = ladder.at(lib, tails.rung)
    return lib.xp.where(near.asked > start.asked, start.effect, near.effect)


def sample_curve(lib: ArrayLibrary, tails: Tails, knots: Knots) -> GPDSide:
    """Return the sample's own quantile function, on both sides."""
    return curve_through(lib, tails, knots._replace(depth=knots.sample_depth, x=knots.sample_x))


def curve_through(lib: ArrayLibrary, tails: Tails, knots: Knots, tilt: Array = None) -> GPDSide:
    """Join knots by pieces that bend as the tail does, and end with the tail itself.

    A count's cell, and the last one of a closed side, are uniform. ``tilt`` moves probability
    within every piece, towards its inner end if it is positive.
    """
    xp = lib.xp
    depth = knots.depth
    x = knots.x
    scale, shape = tails.local(lib, depth)
    # On the log scale, the bend is taken over to x.
    log_scale = lib.clip(scale, None, 10.0)
    shape = xp.where(tails.is_log, lib.clip(shape, None, 0.0) - log_scale, shape)
    last = xp.where(tails.is_log, -x * log_scale, scale)[..., -1:]
    last = xp.where(knots.is_closed | (_ends_at_zero(lib, knots) & ~tails.is_log), 0.0, last)
    run = depth[..., 1:] - depth[..., :-1]
    is_count = knots.is_whole & (x[..., 1:] - x[..., :-1] < 1)
    is_uniform = is_count | (knots.is_closed & (depth[..., 1:] > END_DEPTH - 8))
    between = xp.where(is_uniform, -1.0, shape[..., :-1])
    if tilt is not None:
        between = between + tilt / lib.clip(run, 1e-4)
    return GPDSide.through(lib, depth, x, xp.concat([between, shape[..., -1:]], axis=-1), last)


def on_either_side(lib: ArrayLibrary, curve: GPDSide, depth: Array) -> Array:
    """Return each side's quantile, also at a depth that lies across the median."""
    xp = lib.xp
    q = xp.exp(-lib.clip(depth, 1e-6))
    is_across = ~(depth >= curve.depth[..., :1])
    on_its_side = curve.tail_quantile(lib, q)
    if lib.surely_none(is_across):
        return on_its_side
    across = -xp.flip(curve.tail_quantile(lib, xp.flip(1 - q, axis=-2)), axis=-2)
    return xp.where(is_across, across, on_its_side)


def with_one_median(lib: ArrayLibrary, x: Array) -> Array:
    """Make both sides start from the same value."""
    median = (x[..., 1:, :1] / 2 - x[..., :1, :1] / 2) * lib.work(SIGNS)
    return lib.xp.concat([median, lib.xp.maximum(x[..., 1:], median)], axis=-1)


def bounded(lib: ArrayLibrary, knots: Knots, x: Array) -> Array:
    """Keep mirrored values within a closed side, and not below zero if no value is."""
    xp = lib.xp
    x = xp.where(knots.is_closed, xp.minimum(x, knots.sample_x[..., -1:]), x)
    floor = lib.work(knots.is_whole) * HALF_STEP
    return xp.where(_ends_at_zero(lib, knots), xp.minimum(x, floor), x)


def _ends_at_zero(lib: ArrayLibrary, knots: Knots) -> Array:
    return (knots.sample_x[..., -1:] <= lib.work(knots.is_whole) / 2) & lib.asarray(SIGNS < 0)


def without_repeats(lib: ArrayLibrary, knots: Knots) -> Knots:
    """Drop the knots that repeat the one before, as far as the longest side allows."""
    xp = lib.xp
    if lib.is_traced(knots.x) or not math.prod(knots.x.shape):
        return knots
    is_new = rises(xp, knots.depth) | rises(xp, knots.x) | rises(xp, knots.sample_x)
    counts = count(lib, is_new)
    order = xp.argsort(lib.work(~is_new), axis=-1, stable=True)
    places = xp.minimum(lib.asarray(np.arange(max(2, int(xp.max(counts))))), counts - 1)
    order = xp.take_along_axis(order, places, axis=-1)
    kept = [xp.take_along_axis(part, order, axis=-1) for part in knots[:5]]
    return Knots._make([*kept, knots.is_closed, knots.is_whole])

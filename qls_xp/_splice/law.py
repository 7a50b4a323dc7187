"""A splice's law, its random draws, and the intervals of its quantiles."""

import math
from typing import NamedTuple

import numpy as np

from qls_backends import Array, ArrayLibrary, map_arrays

from .._distribution.law import LOWER, Ends
from .._distribution.piecewise_gpd import GPDSide, PiecewiseGPD, interpolated, looked_up
from ..families._shaped import box_cox
from .knots import (
    Knots,
    bounded,
    curve_through,
    design_effect,
    on_either_side,
    sample_curve,
    standing_at,
    with_one_median,
)
from .ladder import RUNGS, SHARES, SIGNS, Ladder, soft_count
from .tails import PLAUSIBLE_SHAPE, Tails, box_cox_slope

# Where a pooled splice keeps its errors.
POOLED_DEPTHS = -np.log(np.array([*SHARES[1:9:2], *SHARES[8:32:2], *SHARES[32::8]], float))
TILT = 2.0  # The deviation of the log of a bin's density, from one edge to the other.


class Parts(NamedTuple):
    """All that formulas need of a splice, in the working precision."""

    ladder: Ladder
    tails: Tails
    knots: Knots
    # Each bin's low and high edge, and the share of it that is in doubt, in order, as (..., bins).
    bins: tuple[Array, Array, Array] | None
    # If pooled: the standard error of the log of the distance from the median, at `POOLED_DEPTHS`,
    # or zero for a side that stands alone.
    pooled_errors: Array = None


def law_of(lib: ArrayLibrary, parts: Parts) -> PiecewiseGPD:
    return _as_law(curve_through(lib, parts.tails, parts.knots))


def drawn_law(lib: ArrayLibrary, parts: Parts, normals: Array) -> PiecewiseGPD:
    """Return laws that the sample could have come from: one for each row of ``normals``.

    The same errors in the rises of depth move the knots' depths, as far as the sample is trusted,
    and the tails, as far as it is not.
    """
    xp = lib.xp
    response = parts.tails.response[..., None, :, :, :]
    ladder, tails, knots = map_arrays(lambda array: array[..., None, :, :], parts[:3])
    errors = xp.reshape(normals[..., 1 : 2 * RUNGS + 5], (*normals.shape[:-1], 2, RUNGS + 2))
    # The two sides share the median's error.
    errors = xp.concat([errors[..., :1, :1] * lib.work(SIGNS), errors[..., 1:]], axis=-1)
    drawn = tails.moved(lib, lib.dot(response, errors[..., None, :])[..., 0])
    moves = xp.cumulative_sum(errors[..., :RUNGS] * xp.sqrt(ladder.steps(lib)[1]), axis=-1)
    moves = moves * xp.sqrt(design_effect(lib, ladder, tails, ladder))
    depth = knots.depth - knots.trust * interpolated(lib, ladder.asked, moves, knots.depth)
    tail_move = drawn.quantile(lib, knots.depth) - tails.quantile(lib, knots.depth)
    if parts.pooled_errors is not None:
        pooled_errors = parts.pooled_errors[..., None, :, :]
        # It goes with the error in the sample's outermost depth.
        scores = moves[..., -1:] / xp.sqrt(xp.sum(ladder.steps(lib)[1], axis=-1, keepdims=True))
        pooled = _pooled_move(lib, pooled_errors, knots.x - knots.x[..., :1], knots.depth, scores)
        tail_move = xp.where(pooled_errors[..., :1] > 0, pooled, tail_move)
    x = knots.x + (1 - knots.trust) * tail_move
    is_trusted = knots.trust == 1
    x = xp.where(
        is_trusted, x, xp.maximum(x, lib.running_maximum(xp.where(is_trusted, knots.x, -math.inf)))
    )
    x = with_one_median(lib, xp.sort(bounded(lib, knots, x), axis=-1))
    knots = knots._replace(depth=_adding_to_one(lib, depth), x=x)
    tilt = None
    if parts.bins is not None:
        values = xp.reshape(parts.knots.x * lib.work(SIGNS), (*parts.knots.x.shape[:-2], -1))
        doubt = xp.reshape(looked_up(lib, parts.bins[2], parts.bins[0], values), knots.trust.shape)
        tilt = TILT * normals[..., None, -2:-1] * lib.work(SIGNS) * doubt[..., :-1]
    return _as_law(curve_through(lib, drawn, knots, tilt))


def quantile_ends(lib: ArrayLibrary, parts: Parts, deviations: Array, p: Array) -> Ends:
    """Return a quantile's interval. That of the order statistics gives way to the tail's.

    An end that falls in a bin moves out to its edge, since nothing is known within it.
    """
    xp = lib.xp
    ladder, tails, knots, bins, pooled_errors = parts
    sample = sample_curve(lib, tails, knots)
    law = law_of(lib, parts)
    estimate = law.tail_quantile(lib, p, LOWER)
    mirrored = estimate[..., None] * lib.work(SIGNS)
    wanted = -xp.log(lib.clip(xp.stack([p, 1 - p], axis=-2), 1e-30))
    depth = lib.clip(wanted, ladder.asked[..., :1], ladder.asked[..., -1:])  # Short of any cap.
    standing = standing_at(lib, ladder, tails, depth)
    trust = xp.where(knots.is_closed, 1.0, standing.trust)
    # The inner and the outer end go together, on a new first axis.
    t = deviations * lib.work(np.reshape([-1, 1], (2, *[1] * depth.ndim)))
    far = _furthest(lib, tails, wanted, t)
    tail_move_here = far.quantile(lib, depth) - tails.quantile(lib, depth)
    tail_move = far.quantile(lib, wanted) - tails.quantile(lib, wanted)
    if pooled_errors is not None:
        pooled = _pooled_move(lib, pooled_errors, mirrored - knots.x[..., :1], wanted, t)
        is_pooled = pooled_errors[..., :1] > 0
        tail_move = xp.where(is_pooled, pooled, tail_move)
        tail_move_here = xp.where(is_pooled & (wanted == depth), pooled, tail_move_here)
    reached = depth + t * standing.error
    depths = xp.concat([xp.broadcast_to(depth, reached[:1, ...].shape), reached])
    at_depths = on_either_side(lib, sample, depths)
    centre = at_depths[0, ...]
    of_sample = at_depths[1:, ...]
    ends = mirrored + trust * (of_sample - centre) + (tail_move - trust * tail_move_here)
    # The true quantile may be an atom itself, so an end must not fall just short of one.
    is_atom = (looked_up(lib, sample.scale, sample.depth, reached) == 0) & (wanted == depth)
    ends = xp.where(is_atom & (t * (of_sample - ends) > 0), of_sample, ends)
    ends = xp.unstack(bounded(lib, knots, ends))
    inner = xp.minimum(ends[0], mirrored)
    outer = xp.maximum(ends[1], mirrored)
    is_lower = p <= xp.exp(-ladder.asked[..., 0, :1])
    low = xp.where(is_lower, -outer[..., 0, :], inner[..., 1, :])
    high = xp.where(is_lower, -inner[..., 0, :], outer[..., 1, :])
    if bins is not None:
        # The law keeps to the bins, so one value more could move it over any that are empty.
        one_value = xp.exp(-ladder.depth[..., 1, :1]) / soft_count(ladder.beyond[..., 1, :1])
        inside = lib.clip(p, one_value / 2, 1 - one_value / 2)
        below, above = (
            law.tail_quantile(lib, lib.clip(inside + step, one_value / 2, 1 - one_value / 2), LOWER)
            for step in (-one_value, one_value)
        )
        low = xp.where(inside == p, xp.minimum(low, below), low)
        high = xp.where(inside == p, xp.maximum(high, above), high)
        low, high = _to_edges(lib, bins, low, high)
    return xp.where(xp.isinf(estimate), estimate, low), xp.where(xp.isinf(estimate), estimate, high)


def _as_law(curve: GPDSide) -> PiecewiseGPD:
    return PiecewiseGPD(*(GPDSide(*(part[..., side, :] for part in curve)) for side in (0, 1)))


def _pooled_move(
    lib: ArrayLibrary, errors: Array, distance: Array, depth: Array, deviations: Array
) -> Array:
    """Return how far a pooled quantile, at a distance from the median, moves in so many errors."""
    depths = lib.xp.broadcast_to(lib.work(POOLED_DEPTHS), errors.shape)
    return distance * lib.xp.expm1(deviations * interpolated(lib, depths, errors, depth))


def _adding_to_one(lib: ArrayLibrary, depth: Array) -> Array:
    """Put drawn depths in order, and make the two sides' shares at the median add up to one."""
    xp = lib.xp
    shares = xp.exp(-lib.clip(depth[..., :1], 1e-3))
    first = -xp.log(shares / xp.sum(shares, axis=-2, keepdims=True))
    rest = depth[..., 1:]
    rest = xp.where(rest == depth[..., :1], first, xp.maximum(rest, first))
    return xp.concat([first, xp.sort(rest, axis=-1)], axis=-1)


def _furthest(lib: ArrayLibrary, tails: Tails, depth: Array, deviations: Array) -> Tails:
    """Return the tail that moves a quantile most, among those so many standard errors away.

    The outer one is not tapered, since the data do not rule its shape out.
    """
    xp = lib.xp
    excess = lib.clip(depth - tails.start, 0.0)
    covariance = lib.product(tails.response, xp.matrix_transpose(tails.response))

    def bettered(_: int, moves: Array) -> Array:
        shape = tails.shape + moves[..., 2:]
        slopes = box_cox(lib, excess, shape), box_cox_slope(lib, excess, shape)
        gradient = xp.concat([xp.ones_like(slopes[0]), *slopes], axis=-1)
        gradient = gradient / xp.max(gradient, axis=-1, keepdims=True)
        along = lib.dot(covariance, gradient[..., None, :])[..., 0]
        return deviations * along / xp.sqrt(lib.dot(along, gradient))

    no_moves = xp.zeros_like(deviations * excess * lib.work(np.ones(3)))
    far = tails.moved(lib, lib.repeated(bettered, no_moves, 3))
    return far._replace(
        taper=xp.where(deviations > 0, 0.0, lib.clip(far.shape - PLAUSIBLE_SHAPE, 0.0, tails.taper))
    )


def _to_edges(lib: ArrayLibrary, bins: tuple[Array, Array, Array], low: Array, high: Array) -> Ends:
    start, end, doubt = looked_up(lib, bins, bins[0], low)
    low = lib.xp.where((start <= low) & (low < end), start + (1 - doubt) * (low - start), low)
    start, end, doubt = looked_up(lib, bins, bins[0], high, strictly=True)
    return low, lib.xp.where((start < high) & (high <= end), end - (1 - doubt) * (end - high), high)

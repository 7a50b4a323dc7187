"""Pooling: the splices of a batch borrow from each other, as in the index-flood method.

On each side, a group's quantile is ``median + spread exp(curve(depth))``. The spread is the mean
distance from the median of the quantiles out to 5%. The *growth curve* is that of all the groups'
standardised values together. Each group's curve is drawn to it, and its spread to the others', by
their credibility.
"""

import math
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, Array, library_of, map_arrays, to_device

from .._data.reader import Reader
from .._data.summary import Layout
from .._distribution.distribution import Pooling
from .._distribution.piecewise_gpd import GPDSide, interpolated
from .._fit.credibility import (
    FEWEST_GROUPS,
    check_not_traced,
    common_and_between,
    credibility_of,
    growth_with_level,
    pull,
    too_few_groups,
    unlike_groups,
    unlike_the_rest,
)
from .._present.batch import anchor_of, sample_names, shape_of, with_diagnostics
from .building import splice_of
from .gaps import Gaps
from .knots import (
    Knots,
    Standing,
    between_fixed,
    bounded,
    curve_through,
    sample_curve,
    standing_at,
    with_one_median,
    within_sample,
)
from .ladder import RUNGS, soft_count
from .law import POOLED_DEPTHS, Parts
from .outline import read_outline
from .result import Splice, parts_of, stored_parts
from .tails import Tails

# Credibility is given at the 99% point.
QUOTED = int(np.argmin(np.abs(POOLED_DEPTHS - math.log(100))))
SPREAD_SHARES = np.linspace(0.45, 0.05, 9)
SPREAD_NOISE = 2.0  # The variance of the log of a spread, times n.
SHAPE_ERROR = 0.1  # How fast the log of a far quantile loses precision beyond the sample.
# The growth curve is made from so many groups, each counting for at most so many values.
GROWTH_GROUPS = 1000
GROWTH_VALUES = 256


def pooled_splice(splice: Splice) -> Splice:
    """Return a batch of splices after they have borrowed from each other."""
    check_not_traced(splice)
    batch = shape_of(splice)
    groups = math.prod(batch)
    parts = map_arrays(
        lambda part: part.reshape(groups, *part.shape[len(batch) :]), parts_of(splice, NUMPY)
    )
    n = np.broadcast_to(to_device(splice.n, NUMPY), batch).ravel()
    with np.errstate(all="ignore"):
        curve = curve_through(NUMPY, parts.tails, parts.knots)
        medians = parts.knots.x[..., :1]
        spreads = np.mean(
            curve.tail_quantile(NUMPY, SPREAD_SHARES) - medians, axis=-1, keepdims=True
        )
        curves = np.log((curve.tail_quantile(NUMPY, np.exp(-POOLED_DEPTHS)) - medians) / spreads)
        # A side that ends at a pile has no tail, and one that is nearly all a pile has no spread.
        is_used = np.isfinite(curves[..., QUOTED:]).all(axis=-1) & ~parts.knots.is_closed[..., 0]
        if (usable := is_used.sum(axis=0)).max() < FEWEST_GROUPS:
            return with_diagnostics(splice, too_few_groups(usable.max()))
        # At the median, and in a pile that holds it, the curve is minus infinity.
        nearest = np.min(curves, axis=-1, keepdims=True, initial=np.inf, where=np.isfinite(curves))
        curves = np.fmax(curves, nearest - 3)
        standing = standing_at(NUMPY, parts.ladder, parts.tails, POOLED_DEPTHS)
        moves, errors = np.zeros((2, *curves.shape))
        shares = np.ones_like(curves)
        is_unlike = np.zeros(groups, bool)
        sample = sample_curve(NUMPY, parts.tails, parts.knots)
        for side in np.flatnonzero(usable >= FEWEST_GROUPS):
            of_side = map_arrays(
                itemgetter((slice(None), side)), (sample, standing, curves, spreads, is_used)
            )
            moves[:, side], errors[:, side], shares[:, side], unlike = _borrow(
                *of_side, medians[:, 1, 0], n
            )
            is_unlike |= unlike & (side == 1 or usable[1] < FEWEST_GROUPS)
        knots = _moved(parts, sample, moves)
        tails = _with_far_shape(parts, moves)
    credibility = shares[:, int(usable[1] >= FEWEST_GROUPS), QUOTED]
    lib = library_of(anchor_of(splice))

    def as_stored(part: NDArray) -> Array:
        return to_device(part.reshape(*batch, *part.shape[1:]), lib)

    stored = stored_parts(splice)
    pooled = splice._replace(
        _knots=stored.knots._replace(x=as_stored(knots.x)),
        _tails=stored.tails._replace(taper=as_stored(tails.taper)),
        _pooling=Pooling(as_stored(errors), as_stored(credibility), splice),
    )
    return with_diagnostics(pooled, unlike_groups(is_unlike.reshape(batch), sample_names(splice)))


def _borrow(
    sample: GPDSide,
    standing: Standing,
    curves: NDArray,
    spreads: NDArray,
    is_used: NDArray,
    medians: NDArray,
    n: NDArray,
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Pool one side. At each depth, return the move of the log distance from the median, its
    standard error and the curve's credibility; and last, which groups are unlike the rest.
    """
    typical = np.median(curves[is_used], axis=0)
    slope = np.gradient(typical, POOLED_DEPTHS).clip(0.05, None)
    unobserved = np.log(1 / standing.beyond).clip(0, None)
    noise = (np.minimum(slope, 1) * standing.error) ** 2 + (SHAPE_ERROR * unobserved) ** 2
    is_unlike = unlike_the_rest(curves[:, QUOTED], noise[:, QUOTED], is_used)
    is_alike = is_used & ~is_unlike
    growth = _growth_curve(sample, spreads, n, is_alike)
    growth = np.where(np.isfinite(growth), growth, typical)
    between = common_and_between(curves, noise, is_alike)[1]
    shares = credibility_of(between, noise)

    log_spreads = np.log(spreads[:, 0])
    power = growth_with_level(log_spreads, medians, is_alike)
    relative = log_spreads - (power * np.log(medians) if power else 0)
    spread_noise = SPREAD_NOISE / n
    is_far = unlike_the_rest(relative, spread_noise, is_alike)
    common, spread_between = common_and_between(relative, spread_noise, is_alike & ~is_far)
    spread_shares = np.where(is_far, 1.0, credibility_of(spread_between, spread_noise))

    moves = (
        pull(curves - growth, shares, noise)
        + pull(relative - common, spread_shares, spread_noise)[:, None]
    )
    growth_variance = 1 / np.sum(1 / (noise + between)[is_alike], axis=0)
    variance = (
        (spread_shares * spread_noise)[:, None]
        + shares * noise
        + (1 - shares) ** 2 * growth_variance
    )
    is_pooled = is_alike[:, None]
    errors = np.where(is_pooled, np.sqrt(variance), 0.0)
    return (
        np.where(is_pooled, moves, 0.0),
        errors,
        np.where(is_pooled, shares, 1.0),
        is_unlike | is_far,
    )


def _growth_curve(sample: GPDSide, spreads: NDArray, n: NDArray, is_used: NDArray) -> NDArray:
    """Splice the groups' standardised values on one side, and return the log quantiles.

    The values are read off each group's own quantile function, so the data are not read again.
    """
    chosen = np.flatnonzero(is_used)
    chosen = chosen[:: -(-chosen.size // GROWTH_GROUPS)]
    sample = GPDSide(*(part[chosen] for part in sample))
    sizes = np.minimum(n[chosen, None], GROWTH_VALUES)
    shares = soft_count(np.arange(sizes.max() // 2)) / soft_count(sizes)
    values = (sample.tail_quantile(NUMPY, shares.clip(0, 0.5)) - sample.x[:, :1]) / spreads[chosen]
    values = values[shares < 0.5]
    reader = Reader(np.concatenate([-values, values]), Layout())
    outline = read_outline(reader)
    no_gap = np.full((2, 1), RUNGS - 1)
    return np.log(
        splice_of(outline, Gaps(no_gap, no_gap * math.inf, 0.0 * no_gap)).isf(
            np.exp(-POOLED_DEPTHS)
        )
    )


def _moved(parts: Parts, sample: GPDSide, moves: NDArray) -> Knots:
    """Move the knots, as far as that does not contradict a group's own sample."""
    knots = parts.knots
    median = knots.x[..., :1]
    x = median + (knots.x - median) * np.exp(
        interpolated(NUMPY, np.broadcast_to(POOLED_DEPTHS, moves.shape), moves, knots.depth)
    )
    standing = standing_at(NUMPY, parts.ladder, parts.tails, knots.depth)
    is_pinned = (knots.trust == 1) & (knots.depth == knots.sample_depth)
    x = np.where(is_pinned, knots.x, within_sample(NUMPY, sample, standing, knots.depth, x))
    x = between_fixed(NUMPY, x, knots.x, is_pinned, is_pinned)
    x = with_one_median(NUMPY, np.maximum.accumulate(bounded(NUMPY, knots, x), axis=-1))
    return knots._replace(x=np.where(moves.any(axis=-1, keepdims=True), x, knots.x))


def _with_far_shape(parts: Parts, moves: NDArray) -> Tails:
    """Beyond the knots the shape follows the pooled curve too, which decides if there is a mean."""
    change = (moves[..., -1:] - moves[..., -2:-1]) / (POOLED_DEPTHS[-1] - POOLED_DEPTHS[-2])
    return parts.tails._replace(taper=parts.tails.taper - np.minimum(change, 0))

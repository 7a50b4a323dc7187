"""One law from a sample's own quantiles and its fitted tails, and how uncertain it is.

Beyond a threshold, the sample's own quantile has the weight ``m / (m + 5)``, where m values are
expected further out: a tail alone is biased in large samples, and the sample noisy near its end.
"""

import math

import numpy as np

from qls_backends import Array, ArrayLibrary, map_arrays

from .._distribution.law import LOWER, Ends
from .._distribution.piecewise_gpd import GPDSide, PiecewiseGPD, looked_up
from ..families._shaped import box_cox
from .ladder import RUNGS, SIGNS, Ladder, soft_count
from .tails import Tails, box_cox_slope

TRUST = 5.0
REACHED = 3.0  # The law passes each of the sample's values within so much more depth.


def spliced(lib: ArrayLibrary, ladder: Ladder, tails: Tails, normals: Array = None) -> PiecewiseGPD:
    """Return the law; or with rows of ``normals``, a draw of it for each."""
    xp = lib.xp
    drawn = tails
    moves = 0.0
    if normals is not None:
        response = tails.response[..., None, :, :, :]
        ladder, tails = map_arrays(lambda a: a[..., None, :, :], (ladder, tails))
        rises = xp.reshape(normals[:, 1 : 2 * RUNGS + 5], (-1, 2, RUNGS + 2))
        rises = xp.concat(
            [rises[:, :1, :1] * lib.work(SIGNS), rises[..., 1:]], axis=-1
        )  # One median.
        drawn = tails.moved(lib, lib.dot(response, rises[:, :, None, :])[..., 0])
        moves = xp.cumulative_sum(rises[..., :RUNGS] * xp.sqrt(ladder.steps(lib)[1]), axis=-1)
        moves = moves * xp.sqrt(_effect(lib, ladder, tails, ladder))
    own = _through(lib, ladder, tails, ladder.depth, ladder.y)
    start = ladder.at(lib, tails.rung)
    depth = ladder.asked
    is_body = depth <= start.asked
    sample = _on_sides(lib, own, depth + moves)
    body = ladder.y if normals is None else ladder.y + sample - _on_sides(lib, own, depth)
    trust = _trust(lib, tails, ladder, depth)
    tail = trust * sample + (1 - trust) * drawn.value(lib, depth - start.depth)
    floor = xp.maximum(
        xp.max(xp.where(is_body, body, -math.inf), axis=-1, keepdims=True),
        _reached(lib, own, depth),
    )
    x = xp.sort(_bounded(lib, ladder, xp.where(is_body, body, xp.maximum(tail, floor))), axis=-1)
    middle = (x[..., 1:, :1] / 2 - x[..., :1, :1] / 2) * lib.work(SIGNS)
    halves = _through(
        lib, ladder, drawn, depth, xp.concat([middle, xp.maximum(x[..., 1:], middle)], axis=-1)
    )
    return PiecewiseGPD(*(GPDSide(*(part[..., side, :] for part in halves)) for side in (0, 1)))


def quantile_ends(
    lib: ArrayLibrary, ladder: Ladder, tails: Tails, deviations: Array, p: Array
) -> Ends:
    """The order statistics' interval gives way to the tail's, as the estimate does."""
    xp = lib.xp
    own = _through(lib, ladder, tails, ladder.depth, ladder.y)
    start = ladder.at(lib, tails.rung)
    centre = spliced(lib, ladder, tails).tail_quantile(lib, p, LOWER)
    wanted = -xp.log(lib.clip(xp.stack([p, 1 - p], axis=-2), 1e-30))
    depth = lib.clip(wanted, ladder.asked[..., :1], ladder.asked[..., -1:])  # Short of any cap.
    near = looked_up(lib, ladder, ladder.asked, depth)
    beyond = soft_count(near.beyond) * xp.exp(near.depth - depth)
    variance = (
        -xp.expm1(-depth)
        / soft_count(lib.clip(beyond - 0.5, 0.0))
        * _effect(lib, ladder, tails, near)
    )
    trust = xp.where(depth <= start.asked, 1.0, _trust(lib, tails, near, depth))
    ends = []
    for t in (-deviations, deviations):
        far = _furthest(lib, tails, lib.clip(wanted - start.depth, 0.0), t)
        at_depth, further = (
            far.value(lib, d - start.depth) - tails.value(lib, d - start.depth)
            for d in (depth, wanted)
        )
        sample = _on_sides(lib, own, depth + t * xp.sqrt(variance)) - _on_sides(lib, own, depth)
        move = xp.abs(trust * (sample - at_depth) + further)
        ends.append(_bounded(lib, ladder, centre[..., None] * lib.work(SIGNS) + xp.sign(t) * move))
    is_lower = p <= xp.exp(-ladder.asked[..., 0, :1])
    inner, outer = ends
    low = xp.where(is_lower, -outer[..., 0, :], inner[..., 1, :])
    high = xp.where(is_lower, -inner[..., 0, :], outer[..., 1, :])
    return xp.where(xp.isinf(centre), centre, low), xp.where(xp.isinf(centre), centre, high)


def _furthest(lib: ArrayLibrary, tails: Tails, further: Array, deviations: Array) -> Tails:
    """Return the tail that moves a quantile most, among those so many standard errors away."""
    xp = lib.xp
    found = tails
    covariance = lib.product(tails.response, xp.matrix_transpose(tails.response))
    for _ in range(3):
        slopes = box_cox(lib, further, found.shape), box_cox_slope(lib, further, found.shape)
        gradient = xp.concat([xp.ones_like(slopes[0]), *slopes], axis=-1)
        gradient = gradient / xp.max(gradient, axis=-1, keepdims=True)
        along = lib.dot(covariance, gradient[..., None, :])[..., 0]
        found = tails.moved(lib, deviations * along / xp.sqrt(lib.dot(along, gradient)))
    return found


def _through(lib: ArrayLibrary, ladder: Ladder, tails: Tails, depth: Array, x: Array) -> GPDSide:
    """The pieces bend as the tail does. On the log scale, that bend is taken over to x."""
    xp = lib.xp
    further = lib.clip(depth - ladder.at(lib, tails.rung).depth, 0.0)
    slope = lib.clip(
        tails.scale * xp.exp(tails.shape * further), None, float(xp.finfo(x.dtype).max) ** 0.9
    )
    shape = xp.where(
        tails.is_log, lib.clip(tails.shape, None, 0.0) - lib.clip(slope, None, 10.0), tails.shape
    )
    last = xp.where(
        tails.is_log, -x[..., -1:] * lib.clip(slope[..., -1:], None, 10.0), slope[..., -1:]
    )
    return GPDSide.through(
        lib, depth, x, shape, xp.where(_ends_at_zero(lib, ladder) & ~tails.is_log, 0.0, last)
    )


def _on_sides(lib: ArrayLibrary, halves: GPDSide, depth: Array) -> Array:
    """Return each side's quantile, also at a depth that lies across the median."""
    xp = lib.xp
    q = lib.xp.exp(-lib.clip(depth, 1e-6))
    across = -xp.flip(halves.tail_quantile(lib, xp.flip(1 - q, axis=-2)), axis=-2)
    return xp.where(depth >= halves.depth[..., :1], halves.tail_quantile(lib, q), across)


def _trust(lib: ArrayLibrary, tails: Tails, near: Ladder, depth: Array) -> Array:
    """No tail explains the values beyond a gap, so there the sample is followed."""
    beyond = soft_count(near.beyond) * lib.xp.exp(near.depth - depth)
    return lib.xp.where(tails.has_gap, 1.0, beyond / (beyond + TRUST))


def _effect(lib: ArrayLibrary, ladder: Ladder, tails: Tails, near: Ladder) -> Array:
    """Beyond the threshold too few blocks have a value, so the threshold's effect is kept."""
    start = ladder.at(lib, tails.rung)
    return lib.xp.where(near.asked > start.asked, start.effect, near.effect)


def _reached(lib: ArrayLibrary, own: GPDSide, depth: Array) -> Array:
    return lib.xp.minimum(own.tail_quantile(lib, lib.xp.exp(REACHED - depth)), own.x[..., -1:])


def _ends_at_zero(lib: ArrayLibrary, ladder: Ladder) -> Array:
    return (ladder.y[..., -1:] <= 0) & lib.asarray(np.less(SIGNS, 0))


def _bounded(lib: ArrayLibrary, ladder: Ladder, x: Array) -> Array:
    """A sample without a negative value gets a law without one."""
    return lib.xp.where(_ends_at_zero(lib, ladder), lib.clip(x, None, 0.0), x)

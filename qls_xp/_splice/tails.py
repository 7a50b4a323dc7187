"""A generalised Pareto tail for each side of a ladder, by gQLS.

With d the *excess* of a rung's depth over that of the threshold u,

    Y = u + scale (exp(shape d) - 1) / shape = u + scale box_cox(d, shape).

The depths rise independently, so a residual is whitened by ``exp(-shape d)`` and differencing. The
whitened residuals give the paper's W, which chooses the threshold.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, bind, map_arrays

from .._common.saved import saved_as
from .._qls.gauss_newton import Problem, descend
from .._qls.least_squares import projected_out, pseudo_inverse
from ..families._shaped import box_cox
from .ladder import RUNGS, SIGNS, Ladder, count

# The normal prior of the shape.
PRIOR_SHAPE = 0.1
PRIOR_SPREAD = 0.4
DRIFT = 0.1  # A real tail's shape changes by about this much as one goes out.
SHAPES = (-2.0, 3.0)
FEWEST = 3  # Rungs beyond a threshold.
FEWEST_VALUES = 12  # Beyond a threshold that W or a gap has moved outward.
REJECTED = 3.72  # The normal score of W whose p-value is 1e-4.
CANDIDATES = 8  # Thresholds, each with half as many values beyond it as the last.
# Past the last value, a shape above this holds only as far as it is so many errors above it.
PLAUSIBLE_SHAPE = 0.6
PROOF = 1.65


@saved_as("tails")
class Tails(NamedTuple):
    """Each field is (..., 2, 1). A side that ``is_log`` is fitted to ``-log x``."""

    threshold: Array
    scale: Array
    shape: Array
    rung: Array  # The threshold's.
    is_log: Array
    has_gap: Array  # Whether some values lie beyond a gap, and beyond the fitted rungs.
    # (..., 2, 3, rungs + 2): how (threshold / scale, log scale, shape) respond to a standard
    # error in each rise of depth, in the prior and in the drift.
    response: Array
    start: Array  # The threshold's depth.
    reach: Array  # The excess of the last rung.
    taper: Array  # How much smaller the shape is beyond that.

    def moved(self, lib: ArrayLibrary, moves: Array) -> "Tails":
        """Return the tails after a move of (threshold / scale, log scale, shape)."""
        return self._replace(
            threshold=self.threshold + self.scale * moves[..., 0:1],
            scale=self.scale * lib.xp.exp(moves[..., 1:2]),
            shape=self.shape + moves[..., 2:3],
        )

    def quantile(self, lib: ArrayLibrary, depth: Array) -> Array:
        """Return the mirrored value at a depth; or at the threshold, if that is deeper."""
        xp = lib.xp
        seen, unseen = self._excesses(lib, depth)
        rise = box_cox(lib, seen, self.shape)
        rise = rise + xp.exp(self.shape * seen) * box_cox(lib, unseen, self.shape - self.taper)
        y = lib.clip(self.threshold + self.scale * rise, None, largest_value(lib))
        return xp.where(self.is_log, -xp.exp(-xp.where(self.is_log, y, 0.0)), y)

    def local(self, lib: ArrayLibrary, depth: Array) -> tuple[Array, Array]:
        """Return the scale and the shape of the tail that is left beyond a depth."""
        seen, unseen = self._excesses(lib, depth)
        scale = self.scale * lib.xp.exp(self.shape * seen + (self.shape - self.taper) * unseen)
        is_unseen = depth - self.start >= self.reach - 0.01
        return lib.clip(scale, None, largest_value(lib)), self.shape - self.taper * lib.work(
            is_unseen
        )

    def _excesses(self, lib: ArrayLibrary, depth: Array) -> tuple[Array, Array]:
        """Split the excess into the part up to the last rung, and the rest."""
        excess = lib.clip(depth - self.start, 0.0)
        seen = lib.xp.minimum(excess, self.reach)
        return seen, excess - seen


def largest_value(lib: ArrayLibrary) -> float:
    """Return the bound on a tail's values, which leaves room to add a few."""
    return float(lib.xp.finfo(lib.work_dtype).max) / 16


@np.errstate(all="ignore")
def fit_tails(lib: ArrayLibrary, ladder: Ladder, n: Array, gap: Array) -> Tails:
    """Fit both tails. ``gap`` is the last rung before a gap, which no fit spans.

    The threshold leaves about 3 sqrt(n) values beyond it. While W rejects the tail, that number is
    halved. If W rejects them all, the best is taken.
    """
    first = lib.call(bind(_first_threshold, lib), ladder, n, gap)
    if lib.is_traced(ladder.y):
        return lib.call(bind(_chosen_by_w, lib), ladder, first, gap)
    tails, score = lib.call(bind(fit_beyond, lib), ladder, first, gap)
    is_rejected = lib.xp.any(score > REJECTED, axis=(-2, -1))
    if not lib.xp.any(is_rejected):
        return tails
    if lib is not NUMPY or not is_rejected.ndim:
        return lib.call(bind(_chosen_by_w, lib), ladder, first, gap)
    # In a large batch few samples are rejected, and only those are fitted again.
    rejected = map_arrays(lambda part: part[is_rejected], (ladder, first, gap))
    tails = Tails(*map(np.array, tails))
    for part, refitted in zip(tails, _chosen_by_w(lib, *rejected), strict=True):
        part[is_rejected] = refitted
    return tails


def _chosen_by_w(lib: ArrayLibrary, ladder: Ladder, first: Array, gap: Array) -> Tails:
    """Fit all the candidate thresholds at once, on a new first axis, and take one."""
    xp = lib.xp
    order = lib.asarray(np.arange(CANDIDATES).reshape(-1, *[1] * first.ndim), first.dtype)
    last = count(lib, (ladder.beyond > 0.85 * FEWEST_VALUES) & _has_room(lib, ladder, gap)) - 1
    rungs = xp.minimum(first + 2 * order, xp.maximum(last, first))
    each = Ladder(*(xp.broadcast_to(part, (CANDIDATES, *part.shape)) for part in ladder))
    tails, scores = fit_beyond(lib, each, rungs, gap + 0 * order)
    best = xp.argmin(
        xp.where(scores > REJECTED, scores, lib.work(order - CANDIDATES)), axis=0, keepdims=True
    )

    def chosen(part: Array) -> Array:
        index = best if part.ndim == best.ndim else best[..., None]
        return xp.take_along_axis(part, xp.broadcast_to(index, (1, *part.shape[1:])), axis=0)[
            0, ...
        ]

    return Tails(*map(chosen, tails))


def fit_beyond(lib: ArrayLibrary, ladder: Ladder, rung: Array, gap: Array) -> tuple[Tails, Array]:
    """Fit the tails beyond a given rung. Also return W, as a standard normal score."""
    xp = lib.xp
    rises, variances = ladder.steps(lib)
    is_log = (ladder.y[..., -1:] < 0) & lib.asarray(SIGNS < 0)
    ladder = ladder._replace(
        y=xp.where(is_log, -xp.log(xp.where(is_log, -ladder.y, 1.0)), ladder.y)
    )
    places = lib.asarray(np.arange(RUNGS))
    start = ladder.at(lib, rung)
    has_gap = (gap >= rung) & (gap < RUNGS - 1)
    is_used = (places > rung) & ((places <= gap) | ~has_gap) & (rises > 0)
    weights = xp.where(is_used, 1 / xp.sqrt(xp.where(is_used, variances, 1.0)), 0.0)
    weights = xp.concat([1 / xp.sqrt(start.variance(lib)), weights[..., 1:]], axis=-1)
    excess = lib.clip(ladder.depth - start.depth, 0.0)

    # The search runs on heights over the threshold, in units of the largest that is used.
    height = lib.clip(ladder.y - start.y, 0.0)
    unit = lib.without_gradient(xp.max(xp.where(is_used, height, 0.0), axis=-1, keepdims=True))
    height = lib.clip(height / xp.where(unit == 0, 1.0, unit), None, 2.0)
    rows = [xp.reshape(part, (-1, RUNGS)) for part in (height, excess, weights)]
    problem = Problem(partial(_linearise, lib), [SHAPES])
    tolerance = float(xp.finfo(height.dtype).eps) ** 0.4
    shape = descend(lib, problem, xp.full_like(rows[0][:, :1], PRIOR_SHAPE), rows, tolerance, 40)[0]
    shape = xp.reshape(shape, unit.shape) + 0 * start.y

    target, columns = _whitened(lib, shape, height, excess, weights)
    shift, scale = (lib.dot(row, target) for row in pseudo_inverse(lib, columns[:2]))
    residuals = (target - shift * columns[0] - scale * columns[1]) / lib.clip(scale, 1e-12)
    w = lib.dot(residuals, residuals) / start.effect

    # The threshold's own error is made of the rises inside it.
    inside = xp.where(places <= rung, variances, 0.0)
    inside = xp.sqrt(inside / xp.sum(inside, axis=-1, keepdims=True))
    response = _response(lib, columns, inside, start.effect)
    error = xp.sqrt(lib.dot(response[..., 2, :], response[..., 2, :]))
    tails = Tails(
        threshold=start.y + unit * shift,
        scale=unit * lib.clip(scale, 0.0),
        shape=shape,
        rung=rung,
        is_log=is_log,
        has_gap=has_gap,
        response=response,
        start=start.depth,
        reach=excess[..., -1:],
        taper=lib.clip(shape - PLAUSIBLE_SHAPE, 0.0, PROOF * error),
    )
    return tails, _normal_score(lib, lib.without_gradient(w), lib.work(count(lib, is_used)) - 2)


def _first_threshold(lib: ArrayLibrary, ladder: Ladder, n: Array, gap: Array) -> Array:
    """About 3 sqrt(n) values lie beyond it; more if that leaves too few below a cap, or in bins.

    Values beyond a gap get the tail to themselves if they are enough for one.
    """
    xp = lib.xp
    wanted = xp.maximum(3 * xp.sqrt(n[..., None, None]), 5 * ladder.beyond[..., -1:])
    after_gap = lib.clip(gap + 1, None, RUNGS - 1)
    are_enough = (gap < RUNGS - 1) & (ladder.at(lib, after_gap).beyond > 0.6 * FEWEST_VALUES)
    has_room = _has_room(lib, ladder, gap)
    rung = lib.clip(count(lib, (ladder.beyond > 0.85 * wanted) & has_room) - 1, 0)
    return xp.where(are_enough, xp.maximum(rung, after_gap), rung)


def _has_room(lib: ArrayLibrary, ladder: Ladder, gap: Array) -> Array:
    """Return whether enough different rungs lie between each rung and the end, or a small gap."""
    xp = lib.xp
    after_gap = ladder.at(lib, lib.clip(gap + 1, None, RUNGS - 1))
    end = xp.where(after_gap.beyond > 0.6 * FEWEST_VALUES, RUNGS - 1, gap)
    distinct = xp.cumulative_sum(lib.work(ladder.steps(lib)[0] > 0), axis=-1)
    return xp.take_along_axis(distinct, end, axis=-1) - distinct >= FEWEST


def _normal_score(lib: ArrayLibrary, w: Array, freedom: Array) -> Array:
    """Return Wilson and Hilferty's score of a chi-square, or zero without any freedom."""
    variance = 2 / (9 * lib.clip(freedom, 1.0))
    score = ((w / lib.clip(freedom, 1.0)) ** (1 / 3) - 1 + variance) / lib.xp.sqrt(variance)
    return lib.xp.where((freedom > 0) & ~lib.xp.isnan(score), score, 0.0)


def box_cox_slope(lib: ArrayLibrary, excess: Array, shape: Array) -> Array:
    """Return the derivative of `box_cox` in the shape."""
    step = float(lib.xp.finfo(lib.work_dtype).eps) ** (1 / 3)
    return (box_cox(lib, excess, shape + step) - box_cox(lib, excess, shape - step)) / (2 * step)


def _whitened(
    lib: ArrayLibrary, shape: Array, y: Array, excess: Array, weights: Array
) -> tuple[Array, list[Array]]:
    """Return the whitened quantiles, and the columns of the threshold, the scale and the shape."""
    xp = lib.xp
    damping = xp.exp(-shape * excess)

    def whitened(values: Array) -> Array:
        u = damping * values
        return weights * (u - xp.concat([xp.zeros_like(u[..., :1]), u[..., :-1]], axis=-1))

    columns = xp.ones_like(y), box_cox(lib, excess, shape), box_cox_slope(lib, excess, shape)
    return whitened(y), [*map(whitened, columns)]


def _linearise(lib: ArrayLibrary, shape: Array, *rows: Array) -> tuple[Array, list[Array]]:
    """The threshold and the scale are projected out, and the prior is one more observation."""
    xp = lib.xp
    target, (*linear, slope) = _whitened(lib, shape, *rows)
    inverse = pseudo_inverse(lib, linear)
    scale = lib.clip(lib.dot(inverse[1], target), 1e-12)
    residual = (
        projected_out(lib, target, linear, inverse) / scale,
        (PRIOR_SHAPE - shape) / PRIOR_SPREAD,
    )
    column = projected_out(lib, slope, linear, inverse), xp.full_like(shape, 1 / PRIOR_SPREAD)
    return xp.concat(residual, axis=-1), [xp.concat(column, axis=-1)]


def _response(lib: ArrayLibrary, columns: list[Array], inside: Array, effect: Array) -> Array:
    """Return `Tails.response`: the rows of the estimator's matrix, and then the drift."""
    xp = lib.xp
    ones = xp.ones_like(effect)
    priors = (0 * ones, 0 * ones, ones / PRIOR_SPREAD)
    rows = pseudo_inverse(
        lib, [xp.concat(pair, axis=-1) for pair in zip(columns, priors, strict=True)]
    )
    responses = []
    for row, drift in zip(rows, (0, 0, DRIFT), strict=True):
        to_rises = xp.where(inside > 0, row[..., :1] * inside, row[..., :-1]) * xp.sqrt(effect)
        responses.append(xp.concat([to_rises, row[..., -1:], drift * ones], axis=-1))
    return xp.stack(responses, axis=-2)

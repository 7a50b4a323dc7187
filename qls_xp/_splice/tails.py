"""A generalised Pareto tail for each side of a ladder, by gQLS.

With d a rung's depth beyond the threshold's, ``Y = u + scale (exp(shape d) - 1) / shape``. The
depths rise independently, so a residual is whitened by ``exp(-shape d)`` and differencing.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from qls_backends import Array, ArrayLibrary

from .._common.saved import saved_as
from .._qls.gauss_newton import Problem, descend
from .._qls.least_squares import projected_out, pseudo_inverse
from ..families._shaped import box_cox
from .ladder import RUNGS, SIGNS, Ladder, count

PRIOR_SHAPE = 0.1
PRIOR_SPREAD = 0.4
DRIFT = 0.1  # A real tail's shape changes by about this much as one goes out.
SHAPES = (-2.0, 3.0)
FEWEST = 3  # Rungs beyond a threshold.


@saved_as("tails")
class Tails(NamedTuple):
    """Each has the axis of the two sides. A side that ``is_log`` is fitted to ``-log x``."""

    threshold: Array
    scale: Array
    shape: Array
    rung: Array  # The threshold's.
    is_log: Array
    has_gap: Array
    # How (threshold / scale, log scale, shape) move with each rise, the prior and the drift.
    response: Array

    def moved(self, lib: ArrayLibrary, moves: Array) -> "Tails":
        return self._replace(
            threshold=self.threshold + self.scale * moves[..., 0:1],
            scale=self.scale * lib.xp.exp(moves[..., 1:2]),
            shape=self.shape + moves[..., 2:3],
        )

    def value(self, lib: ArrayLibrary, further: Array) -> Array:
        """Return the quantile at a depth so much further than the threshold's."""
        y = self.threshold + self.scale * box_cox(lib, lib.clip(further, 0.0), self.shape)
        largest = float(lib.xp.finfo(y.dtype).max) ** 0.9
        return lib.xp.where(
            self.is_log, -lib.xp.exp(-lib.xp.where(self.is_log, y, 0.0)), lib.clip(y, None, largest)
        )


def fit_tails(lib: ArrayLibrary, ladder: Ladder, n: Array, gap: Array, rung: Array = None) -> Tails:
    """``gap`` is the last rung before a gap.

    The fit never spans one. ``rung`` sets the threshold.
    """
    xp = lib.xp
    n = n[..., None, None]
    rises, variances = ladder.steps(lib)
    is_log = (ladder.y[..., -1:] < 0) & lib.asarray(SIGNS < 0)
    ladder = ladder._replace(
        y=xp.where(is_log, -xp.log(xp.where(is_log, -ladder.y, 1.0)), ladder.y)
    )
    rung = _threshold(lib, ladder, n, rises) if rung is None else rung
    places = lib.asarray(np.arange(RUNGS))
    rung = xp.where((gap >= rung) & (gap < rung + FEWEST) & (gap < RUNGS - 1), gap + 1, rung)
    start = ladder.at(lib, rung)
    is_used = (places > rung) & ((places <= gap) | (gap < rung))
    is_used = is_used & (rises > 0)
    weights = xp.where(is_used, 1 / xp.sqrt(xp.where(is_used, variances, 1.0)), 0.0)
    weights = xp.concat([1 / xp.sqrt(start.variance(lib)), weights[..., 1:]], axis=-1)
    y = lib.clip(ladder.y - start.y, 0.0)
    unit = lib.without_gradient(xp.max(xp.where(is_used, y, 0.0), axis=-1, keepdims=True))
    further = lib.clip(ladder.depth - start.depth, 0.0)
    parts = lib.clip(y / xp.where(unit == 0, 1.0, unit), None, 2.0), further, weights
    rows = [xp.reshape(part, (-1, RUNGS)) for part in parts]
    problem = Problem(partial(_linearise, lib), [SHAPES])
    tolerance = float(xp.finfo(y.dtype).eps) ** 0.4
    shape = descend(lib, problem, xp.full_like(rows[0][:, :1], PRIOR_SHAPE), rows, tolerance, 40)[0]
    shape = xp.reshape(shape, unit.shape) + 0 * start.y
    target, columns = _regression(lib, shape, *parts)
    shift, scale = (unit * lib.dot(row, target) for row in pseudo_inverse(lib, columns[:2]))
    # The threshold's own error is made of the rises inside it.
    inside = xp.where(places <= rung, variances, 0.0)
    inside = xp.sqrt(inside / xp.sum(inside, axis=-1, keepdims=True))
    response = _response(lib, columns, inside, start.effect)
    return Tails(
        start.y + shift, lib.clip(scale, 0.0), shape, rung, is_log, gap < RUNGS - 1, response
    )


def _threshold(lib: ArrayLibrary, ladder: Ladder, n: Array, rises: Array) -> Array:
    """About 3 sqrt(n) values lie beyond it; more if that leaves too few below a cap, or in bins."""
    xp = lib.xp
    wanted = xp.maximum(3 * xp.sqrt(n), 5 * ladder.beyond[..., -1:])
    distinct = xp.cumulative_sum(lib.work(rises > 0), axis=-1)
    has_room = distinct[..., -1:] - distinct >= FEWEST
    return lib.clip(count(lib, (ladder.beyond > 0.85 * wanted) & has_room) - 1, 0)


def box_cox_slope(lib: ArrayLibrary, further: Array, shape: Array) -> Array:
    """Return the derivative of `box_cox` in the shape."""
    step = float(lib.xp.finfo(lib.work_dtype).eps) ** (1 / 3)
    return (box_cox(lib, further, shape + step) - box_cox(lib, further, shape - step)) / (2 * step)


def _regression(
    lib: ArrayLibrary, shape: Array, y: Array, further: Array, weights: Array
) -> tuple[Array, list[Array]]:
    """Return the whitened quantiles, and a column for each parameter."""
    xp = lib.xp
    damping = lib.xp.exp(-shape * further)

    def whitened(values: Array) -> Array:
        u = damping * values
        return weights * (u - xp.concat([xp.zeros_like(u[..., :1]), u[..., :-1]], axis=-1))

    columns = xp.ones_like(y), box_cox(lib, further, shape), box_cox_slope(lib, further, shape)
    return whitened(y), [*map(whitened, columns)]


def _linearise(lib: ArrayLibrary, shape: Array, *rows: Array) -> tuple[Array, list[Array]]:
    """The threshold and the scale are projected out, and the prior is one more observation."""
    xp = lib.xp
    target, (*linear, bend) = _regression(lib, shape, *rows)
    inverse = pseudo_inverse(lib, linear)
    scale = lib.clip(lib.dot(inverse[1], target), 1e-12)
    residual = (
        projected_out(lib, target, linear, inverse) / scale,
        (PRIOR_SHAPE - shape) / PRIOR_SPREAD,
    )
    column = projected_out(lib, bend, linear, inverse), xp.full_like(shape, 1 / PRIOR_SPREAD)
    return xp.concat(residual, axis=-1), [xp.concat(column, axis=-1)]


def _response(lib: ArrayLibrary, columns: list[Array], inside: Array, effect: Array) -> Array:
    xp = lib.xp
    ones = lib.xp.ones_like(effect)
    priors = (0 * ones, 0 * ones, ones / PRIOR_SPREAD)
    rows = pseudo_inverse(
        lib, [xp.concat(pair, axis=-1) for pair in zip(columns, priors, strict=True)]
    )
    found = []
    for row, drift in zip(rows, (0, 0, DRIFT), strict=True):
        data = xp.where(inside > 0, row[..., :1] * inside, row[..., :-1]) * xp.sqrt(effect)
        found.append(xp.concat([data, row[..., -1:], drift * ones], axis=-1))
    return xp.stack(found, axis=-2)

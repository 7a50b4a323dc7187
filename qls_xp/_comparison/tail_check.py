"""How far out a family agrees with the sample.

It was fitted to the body, so this is a fair test.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, map_arrays, to_device

from .._common.saved import saved_as
from .._distribution.law import LOWER, UPPER
from .._fit.design import observed_law, whole_levels
from .._fit.result import Fit, model_of, working_fit
from .._fit.uncertainty import model_quantile, quantile_error
from .._splice.ladder import SIGNS, Ladder, soft_count

FIRST = 8  # The rung with a tenth of the sample beyond it.
# A rung contradicts a family if it is so many standard errors off, and by such a share of its
# distance from the median. Where enough values lie beyond, a gross error needs less proof;
# and from 20 of them, the fit's own uncertainty does not excuse it.
RULES = ((3.2, 0.1, 0, True), (2.5, 0.25, 8, True), (2.5, 0.25, 20, False))
# Of the fitted quantiles' range.
BOUND_ERRORS = 4.0
BOUND_SHARE = 0.1


@saved_as("tail check")
class TailCheck(NamedTuple):
    """Each has a last axis for the lower and the upper side."""

    holds: NDArray
    share: NDArray  # Of the sample that lies beyond the last point of agreement.
    ratio: (
        NDArray  # Where they first differ: the family's distance from the median over the sample's.
    )
    bound: NDArray  # The family's, if the data lie beyond it; and else NaN.


@np.errstate(all="ignore")
def check_tails(fit: Fit, ladder: Ladder, suspects: NDArray) -> TailCheck:
    """``ladder`` is on the host. The fit's outliers are left out, and the values beyond a gap."""
    model = model_of(fit)
    fitted = working_fit(fit, NUMPY)
    transform = model_of(fit).family.transform
    middle = ladder.y[..., :1]
    rises = ladder.steps(NUMPY)[0]
    rungs = np.flatnonzero((rises > 0).reshape(-1, rises.shape[-1]).any(axis=0))
    ladder = Ladder(*(part[..., np.union1d(FIRST, rungs[rungs > FIRST])] for part in ladder))
    aside = np.stack([to_device(side, NUMPY) for side in fit.n_outliers], axis=-1)[..., None]
    n = fitted.sampling.n[..., None, None]
    whole = np.exp(-ladder.depth)
    size = n + aside.sum(axis=-2, keepdims=True)
    share = (whole * size - aside) / n
    is_seen = whole * size - np.maximum(aside, suspects) > 0.25
    k = np.maximum((soft_count(ladder.beyond) * share / whole + 0.5) / ladder.effect, 1)
    share = np.where(is_seen, share, 0.1)
    at = map_arrays(lambda array: array[..., None, :], fitted.estimate)
    sampling = fitted.sampling._replace(
        truncation=map_arrays(lambda a: a[..., None, :], fitted.sampling.truncation)
    )
    law = observed_law(NUMPY, model, sampling, at)
    y = SIGNS * transform.forward(NUMPY, SIGNS * ladder.y)

    def point(q: NDArray) -> NDArray:
        lower = law.tail_quantile(NUMPY, q[..., :1, :], LOWER)
        return np.concatenate([-lower, law.tail_quantile(NUMPY, q[..., 1:, :], UPPER)], axis=-2)

    def error_at(level: NDArray) -> NDArray:
        levels = np.moveaxis(level, (-2, -1), (0, 1))[..., None]
        return np.moveaxis(quantile_error(NUMPY, fitted, levels)[0][..., 0], (0, 1), (-2, -1))

    expected = point(share)
    level = np.where(SIGNS < 0, share, 1 - share)
    error = error_at(whole_levels(NUMPY, model, level, sampling, at)[0])
    ratio = (SIGNS * transform.inverse(NUMPY, SIGNS * expected) - middle) / (ladder.y - middle)
    is_off = np.zeros_like(is_seen)
    for deviations, visible, fewest, is_excused in RULES:
        likely = _gamma_quantile(k, np.where(y > expected, -deviations, deviations)) / (k - 0.44)
        margin = np.hypot(
            point(np.minimum(share * likely, 0.99)) - expected, deviations * error * is_excused
        )
        is_off |= (
            (np.abs(y - expected) > margin)
            & (k >= fewest)
            & (np.abs(np.log(ratio)) > math.log1p(visible))
        )
    ends = np.broadcast_to((SIGNS + 1) / 2, aside.shape)
    bound = SIGNS * model_quantile(NUMPY, model, at, ends)
    span = np.ptp(transform.forward(NUMPY, to_device(fit.quantiles, NUMPY)), axis=-1)
    slack = np.fmin(
        BOUND_ERRORS * error_at(ends) * (1 + 10 / np.sqrt(n)), BOUND_SHARE * span[..., None, None]
    )
    is_outside = is_seen & ((y > bound + slack) | transform.excludes(SIGNS * ladder.y))
    is_off = (is_off & is_seen) | is_outside
    agrees = is_seen & ~np.logical_or.accumulate(is_off, axis=-1)
    last = np.where(agrees, np.maximum((np.exp(-ladder.asked) * size - aside) / n, 1 / n), 0.5).min(
        axis=-1
    )
    first = np.take_along_axis(ratio, is_off.argmax(axis=-1, keepdims=True), axis=-1)[..., 0]
    bound = np.where(
        is_outside.any(axis=-1), transform.inverse(NUMPY, SIGNS * bound)[..., 0], np.nan
    )
    return TailCheck(~is_off.any(axis=-1), last, first, bound)


def _gamma_quantile(k: NDArray, deviations: NDArray) -> NDArray:
    """Wilson and Hilferty's; or far down a small shape's lower tail, the series' first term."""
    usual = k * (1 - 1 / (9 * k) + deviations / (3 * np.sqrt(k))) ** 3
    chance = np.exp(-(deviations**2) / 2) / (2.7 * np.abs(deviations))
    return np.maximum(usual, k / math.e * (chance * np.sqrt(2 * math.pi * k)) ** (1 / k))

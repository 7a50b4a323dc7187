"""The families averaged: their weights, and an interval that allows for the choice among them."""

import math
from collections.abc import Sequence

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary

TEMPER = 1.4  # The score takes each family at its estimate, which overstates the evidence.
FAR_SHARE = 1e-4
WILD = 10.0
DEVIATIONS = np.linspace(0.05, 3.95, 40)
_CHANCES = np.concatenate([NUMPY.special("ndtr", z) for z in (-DEVIATIONS[::-1], DEVIATIONS)])


def pooling_weights(lib: ArrayLibrary, scores: Array, parameters: Array, n: Array) -> Array:
    """Akaike's penalty in place of the score's, which would shut out a true family with a shape."""
    scores = scores + parameters * lib.clip(lib.xp.log(n) / 2 - 1, 0.0)
    return lib.xp.exp((scores - lib.xp.max(scores, axis=0)) / TEMPER)


def pooled(
    lib: ArrayLibrary, ends: Sequence[Array], weights: Sequence[Array], tail: float
) -> Array:
    """Return percentiles of the mixture of each family's uncertainty, on a first axis.

    ``ends`` have each family's low and high ends first, and `DEVIATIONS` last.
    """
    xp = lib.xp
    points = []
    masses = []
    cells = lib.work(np.diff(np.concatenate([[0], (_CHANCES[1:] + _CHANCES[:-1]) / 2, [1]])))
    for family_ends, weight in zip(ends, weights, strict=True):
        x = xp.concat([xp.flip(family_ends[0, ...], axis=-1), family_ends[1, ...]], axis=-1)
        is_used = (weight > 0) & ~xp.isnan(x)
        points.append(xp.where(is_used, x, math.inf))
        masses.append(xp.where(is_used, weight * cells, 0.0))
    order = xp.argsort(xp.concat(points, axis=-1), axis=-1)
    x, mass = (
        xp.take_along_axis(xp.concat(parts, axis=-1), order, axis=-1) for parts in (points, masses)
    )
    total = xp.sum(mass, axis=-1, keepdims=True)
    shares = (xp.cumulative_sum(mass, axis=-1) - mass / 2) / total
    percentile_ends = []
    for wanted in (tail, 1 - tail):
        above = lib.clip(
            xp.count_nonzero(shares < wanted, axis=-1, keepdims=True), 1, x.shape[-1] - 1
        )
        x0, x1, s0, s1 = (
            xp.take_along_axis(a, above - back, axis=-1) for a in (x, shares) for back in (1, 0)
        )
        between = x0 + (x1 - x0) * lib.clip((wanted - s0) / (s1 - s0), 0.0, 1.0)
        percentile_ends.append(
            xp.where(total > 0, xp.where(xp.isfinite(x1 - x0), between, x0), math.nan)
        )
    return xp.stack(percentile_ends)


def wild_families(lib: ArrayLibrary, reaches: Array, weights: Array) -> Array:
    """Return which families are left out of an average, with the families on the first axis.

    ``reaches`` are the distances from each family's median to its two far points, on a last axis.
    A few values cannot rule out a family such as the log-Cauchy, and with any weight at all it
    would decide the far quantiles and the mean. So a family is wild if it reaches `WILD` times as
    far as the lightest families that have a quarter of the weight between them.
    """
    xp = lib.xp
    reaches = xp.where(xp.isnan(reaches), math.inf, reaches)
    lighter = xp.sum(
        xp.where(reaches[:, None, ...] <= reaches, weights[:, None, ..., None], 0.0), axis=0
    )
    usual = xp.min(xp.where(lighter >= 0.25, reaches, math.inf), axis=0)
    return xp.any(reaches > WILD * xp.max(usual, axis=-1, keepdims=True), axis=-1)

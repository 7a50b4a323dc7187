"""Setting gross outliers aside.

Outliers beyond the levels cannot carry the fit away, but they shift the ranks. So count the
values that the fit could not have produced, and refit the same order statistics at their levels
among the rest; twice. One pass counts at a ladder of cuts, for both rounds and for every family.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, arrays_in, bind, map_arrays

from .._data.sampling_design import SamplingDesign, repeating
from .._qls.model import Model
from .design import Estimate, shapes_at, whole_levels
from .solve import Known, solve

EXPECTED = 0.05  # The number of values beyond a cut, if the fit is true.
# Each cut's distance from the outermost quantile, as a multiple of the first fit's cut's.
RUNGS = 0.9 ** np.arange(-2, 22)
FIRST_RUNG = 2
FEW = 4  # So many can pass a small sample's cut by chance.


class Outliers(NamedTuple):
    """Counts, with a last axis of length one."""

    low: Array
    high: Array
    overflowing: Array  # Whether there are more than lie outside the levels.


class Start(NamedTuple):
    model: Model
    y: Array
    sampling: SamplingDesign  # With its levels filled in, and on the model's scale.
    known: Known
    estimate: Estimate


# From low and high cuts, to how many values lie beyond each; and whether some may be NaN.
Beyond = Callable[[Array, Array, bool], tuple[Array, Array]]


def set_aside(
    lib: ArrayLibrary, beyond: Beyond, extremes: Array, starts: Sequence[Start]
) -> list[tuple[Estimate, Outliers]]:
    ladders = [lib.call(bind(_ladders, lib, s.model), s.y, s.sampling, s.estimate) for s in starts]
    with np.errstate(over="ignore"):
        cuts = [
            [start.model.family.transform.inverse(lib, side) for side in ladder]
            for start, ladder in zip(starts, ladders, strict=True)
        ]
    low, high = (lib.xp.concat(side, axis=-1) for side in zip(*cuts, strict=True))
    firsts = low[..., FIRST_RUNG :: RUNGS.size], high[..., FIRST_RUNG :: RUNGS.size]

    def refits(counts: Sequence[Array]) -> list[tuple[Estimate, Outliers]]:
        found = []
        for index, (start, ladder) in enumerate(zip(starts, ladders, strict=True)):
            own = [side[..., index * RUNGS.size : (index + 1) * RUNGS.size] for side in counts]
            found.append(lib.call(bind(_refit, lib, start.model), *start[1:], ladder, own))
        return found

    if extremes is not None and not lib.xp.any(
        (extremes[..., :1] < firsts[0]) | (extremes[..., 1:] > firsts[1])
    ):
        return refits([lib.xp.zeros_like(low)] * 2)  # Which spares the pass.
    counts = beyond(low, high, True)
    if lib is not NUMPY or not np.isnan(counts).any():
        return refits(counts)
    # The inner rungs are not known, but they are seldom needed.
    if not np.isnan(counts)[..., FIRST_RUNG :: RUNGS.size].any():
        found = refits(counts)
        if not np.isnan([outliers[:2] for _, outliers in found]).any():
            return found
    return refits(beyond(low, high, False))


def without(
    lib: ArrayLibrary, y: Array, sampling: SamplingDesign, outliers: Outliers
) -> tuple[Array, SamplingDesign]:
    """Return the same order statistics as those of the sample without its outliers."""
    n = sampling.n[..., None]
    low = outliers.low / n
    high = outliers.high / n
    kept = 1 - low - high
    rest = sampling._replace(
        n=(n - outliers.low - outliers.high)[..., 0],
        p=(sampling.p - low) / kept,
        covariance=map_arrays(lambda spread: spread / kept[..., None], sampling.covariance),
        truncation=tuple(
            part.at_shares(lambda p: (p - low) / kept) for part in sampling.truncation
        ),
    )
    # A test's outermost levels may lie among the outliers.
    room_below, room_above = _room(lib, n, sampling.p)
    return repeating(lib, y, rest, (outliers.low <= room_below) & (outliers.high <= room_above))


def _room(lib: ArrayLibrary, n: Array, p: Array) -> tuple[Array, Array]:
    """Return how many values can go from below and from above each level, and leave it inside."""
    below, above = (lib.clip(lib.xp.floor(n * share - 0.499), 0.0) for share in (p, 1 - p))
    return below, above


def cuts_at(
    lib: ArrayLibrary, model: Model, sampling: SamplingDesign, estimate: Estimate
) -> tuple[Array, Array]:
    """At a bounded end the cut is one scale further out, since the bound is an estimate too."""
    xp = lib.xp
    family = model.family
    shapes = shapes_at(lib, family, estimate.coordinates)
    tail = EXPECTED / sampling.n[..., None]
    if sampling.truncation:
        tail = tail * whole_levels(lib, model, tail, sampling, estimate)[1]
    low = family.quantile(lib, tail, *shapes)
    high = family.upper_quantile(lib, tail, *shapes)
    zeros = xp.zeros_like(tail)
    floor = family.quantile(lib, zeros, *shapes)
    ceiling = family.upper_quantile(lib, zeros, *shapes)
    low = xp.where(floor > -1e15, low - 1, low)
    high = xp.where(ceiling < 1e15, high + 1, high)
    return estimate.loc + estimate.scale * low, estimate.loc + estimate.scale * high


def _ladders(
    lib: ArrayLibrary, model: Model, y: Array, sampling: SamplingDesign, estimate: Estimate
) -> tuple[Array, Array]:
    """Return the low and the high cuts on the model's scale, outermost first."""
    xp = lib.xp
    rungs = lib.work(RUNGS)
    y = model.family.transform.forward(lib, lib.work(y))
    low, high = cuts_at(lib, model, sampling, estimate)
    lows = y[..., :1] - lib.clip(y[..., :1] - low, 0.0) * rungs
    highs = y[..., -1:] + lib.clip(high - y[..., -1:], 0.0) * rungs
    lows = xp.where(xp.isnan(lows), -math.inf, lows)
    highs = xp.where(xp.isnan(highs), math.inf, highs)
    return lib.without_gradient(lows), lib.without_gradient(highs)


def _refit(
    lib: ArrayLibrary,
    model: Model,
    y: Array,
    sampling: SamplingDesign,
    known: Known,
    first: Estimate,
    ladders: tuple[Array, Array],
    counts: Sequence[Array],
) -> tuple[Estimate, Outliers]:
    xp = lib.xp
    refit = partial(refit_without, lib, model, y, sampling, known, first)
    second, _ = refit([count[..., FIRST_RUNG : FIRST_RUNG + 1] for count in counts])
    low, high = cuts_at(lib, model, sampling, second)
    # The next rung outward. Counts grow inward, so it has the largest of those that are outside.
    outside = ladders[0] <= low, ladders[1] >= high
    found = [
        xp.max(xp.where(is_outside, count, count[..., :1]), axis=-1, keepdims=True)
        for is_outside, count in zip(outside, counts, strict=True)
    ]
    return refit(found)


def refit_without(
    lib: ArrayLibrary,
    model: Model,
    y: Array,
    sampling: SamplingDesign,
    known: Known,
    first: Estimate,
    counts: Sequence[Array],
) -> tuple[Estimate, Outliers]:
    """Set so many low and high values aside, or as many as lie outside the levels."""
    xp = lib.xp
    n = sampling.n[..., None]
    room = _room(lib, n, sampling.p[..., :1])[0], _room(lib, n, sampling.p[..., -1:])[1]
    low, high = (xp.where(xp.isnan(first.scale), 0.0, count) for count in counts)
    too_many = (low > lib.clip(room[0], FEW)) | (high > lib.clip(room[1], FEW))
    outliers = Outliers(xp.minimum(low, room[0]), xp.minimum(high, room[1]), too_many)
    some = outliers.low + outliers.high > 0
    if lib.surely_none(some):
        return first, outliers
    status = xp.where(first.status > 1, first.status, 0)
    new = solve(lib, model, without(lib, y, sampling, outliers)[1], y, known, status, first)
    pairs = zip(arrays_in(new[:3]), arrays_in(first[:3]), strict=True)
    loc, scale, *coordinates = (xp.where(some, *pair) for pair in pairs)
    status = xp.where(some[..., 0], new.status, first.status)
    return Estimate(loc, scale, coordinates, status), outliers

"""Setting gross outliers aside.

Outliers beyond the levels cannot carry the fit away, but they shift the ranks. So count the
values that the fit could not have produced, and refit the same order statistics at their levels
among the rest; twice. One pass counts at a ladder of cuts, for both rounds and for every family.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, arrays_in, bind, map_arrays

from .._data.sampling_design import SamplingDesign, repeating
from .._qls.model import Estimate, Model, shapes_at
from .design import whole_levels
from .solve import FREE, Outliers, WorkingFit, solve

EXPECTED = 0.05  # The number of values beyond a cut, if the fit is true.
# Each cut's distance from the outermost quantile, as a multiple of the first fit's cut's.
RUNGS = 0.9 ** np.arange(-2, 22)
FIRST_RUNG = 2
FEW = 4  # So many can pass a small sample's cut by chance.


# From low and high cuts, to how many values lie beyond each; and whether some may be NaN.
Beyond = Callable[[Array, Array, bool], tuple[Array, Array]]


def set_aside(
    lib: ArrayLibrary,
    beyond: Beyond,
    extremes: Array,
    fits: Sequence[WorkingFit],
    quantiles: Sequence[Array],
) -> list[tuple[Estimate, Outliers]]:
    """Refit each of the fits without its outliers, all from one pass over the data.

    Each fit's ``sampling`` has its levels filled in, and ``quantiles`` are at those levels. The fit
    of a stack of families has a first axis that its quantiles lack.
    """
    xp = lib.xp
    pairs = list(zip(fits, quantiles, strict=True))
    ladders = [lib.call(bind(_ladders, lib), fit, y) for fit, y in pairs]
    sizes = [
        ladder[0].shape[0] * (ladder[0].ndim > y.ndim)
        for ladder, y in zip(ladders, quantiles, strict=True)
    ]

    def cuts_on(side: int) -> Array:
        """Return every family's cuts on the data's scale, one family after another."""
        parts: list[Array] = []
        for fit, ladder, size in zip(fits, ladders, sizes, strict=True):
            cuts = fit.model.family.transform.inverse(lib, ladder[side])
            parts += xp.unstack(cuts) if size else [cuts]
        return xp.concat(parts, axis=-1)

    def by_fit(counts: Array) -> Iterator[Array]:
        """Undo `cuts_on`, for the counts beyond those cuts."""
        by_family = xp.moveaxis(
            xp.reshape(counts, (*counts.shape[:-1], families, RUNGS.size)), -2, 0
        )
        start = 0
        for size in sizes:
            yield by_family[start : start + size, ...] if size else by_family[start, ...]
            start += size or 1

    def refits(counts: Sequence[Array]) -> list[tuple[Estimate, Outliers]]:
        each = zip(fits, quantiles, ladders, zip(*map(by_fit, counts), strict=True), strict=True)
        return [lib.call(bind(_refit, lib), *operands) for operands in each]

    with np.errstate(over="ignore"):
        low = cuts_on(0)
        high = cuts_on(1)
    families = low.shape[-1] // RUNGS.size
    firsts = (..., slice(FIRST_RUNG, None, RUNGS.size))
    if extremes is not None:
        is_beyond = (extremes[..., :1] < low[firsts]) | (extremes[..., 1:] > high[firsts])
        if not lib.xp.any(is_beyond):
            return refits([lib.xp.zeros_like(low)] * 2)  # Which spares the pass.
    counts = beyond(low, high, True)
    if lib is not NUMPY or not np.isnan(counts).any():
        return refits(counts)
    # The inner rungs are not known, but they are seldom needed.
    if not np.isnan(counts)[firsts].any():
        results = refits(counts)
        if not any(np.isnan(outliers[:2]).any() for _, outliers in results):
            return results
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


def _ladders(lib: ArrayLibrary, fit: WorkingFit, y: Array) -> tuple[Array, Array]:
    """Return the low and the high cuts on the model's scale, outermost first."""
    xp = lib.xp
    rungs = lib.work(RUNGS)
    y = fit.model.family.transform.forward(lib, lib.work(y))
    low, high = cuts_at(lib, fit.model, fit.sampling, fit.estimate)
    lows = y[..., :1] - lib.clip(y[..., :1] - low, 0.0) * rungs
    highs = y[..., -1:] + lib.clip(high - y[..., -1:], 0.0) * rungs
    lows = xp.where(xp.isnan(lows), -math.inf, lows)
    highs = xp.where(xp.isnan(highs), math.inf, highs)
    return lib.without_gradient(lows), lib.without_gradient(highs)


def _refit(
    lib: ArrayLibrary,
    fit: WorkingFit,
    y: Array,
    ladders: tuple[Array, Array],
    counts: Sequence[Array],
) -> tuple[Estimate, Outliers]:
    """Set aside the values beyond the first fit's cuts, and then those beyond the second's."""
    xp = lib.xp
    refit = partial(refit_without, lib, fit, y)
    at_first_cuts = [count[..., FIRST_RUNG : FIRST_RUNG + 1] for count in counts]
    second, outliers = refit(at_first_cuts, roughly=True)  # It only places the next cuts.
    if second is fit.estimate:
        return second, outliers
    low, high = cuts_at(lib, fit.model, fit.sampling, second)
    # The next rung outward. Counts grow inward, so it has the largest of those that are outside.
    outside = ladders[0] <= low, ladders[1] >= high
    outside_counts = [
        xp.max(xp.where(is_outside, count, count[..., :1]), axis=-1, keepdims=True)
        for is_outside, count in zip(outside, counts, strict=True)
    ]
    is_lost = xp.isnan(second.scale)
    pairs = zip(second.coordinates, fit.estimate.coordinates, strict=True)
    nearer = [xp.where(is_lost, old, new) for new, old in pairs]
    return refit(outside_counts, fit.estimate._replace(coordinates=nearer))


def refit_without(
    lib: ArrayLibrary,
    fit: WorkingFit,
    y: Array,
    counts: Sequence[Array],
    start: Estimate | None = None,
    roughly: bool = False,
) -> tuple[Estimate, Outliers]:
    """Set so many low and high values aside, or as many as lie outside the levels."""
    xp = lib.xp
    sampling = fit.sampling
    first = fit.estimate
    n = sampling.n[..., None]
    room = _room(lib, n, sampling.p[..., :1])[0], _room(lib, n, sampling.p[..., -1:])[1]
    low, high = (xp.where(xp.isnan(first.scale), 0.0, count) for count in counts)
    too_many = (low > lib.clip(room[0], FEW)) | (high > lib.clip(room[1], FEW))
    outliers = Outliers(xp.minimum(low, room[0]), xp.minimum(high, room[1]), too_many)
    some = outliers.low + outliers.high > 0
    if lib.surely_none(some):
        return first, outliers
    status = xp.where(first.status > 1, first.status, 0)
    rest = without(lib, y, sampling, outliers)[1]
    new = solve(lib, fit.model, rest, y, fit.known or FREE, status, start or first, roughly)
    pairs = zip(arrays_in(new[:3]), arrays_in(first[:3]), strict=True)
    loc, scale, *coordinates = (xp.where(some, *pair) for pair in pairs)
    status = xp.where(some[..., 0], new.status, first.status)
    return Estimate(loc, scale, coordinates, status), outliers

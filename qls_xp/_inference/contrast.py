"""`contrast`: how far one sample's quantiles lie from another's.

Each side's own intervals are combined by the method of variance estimates recovery (MOVER): an end
of the difference's interval is the root of the squares of the two margins that point that way.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from qls_backends import (
    HOST_BATCH,
    Array,
    ArrayLibrary,
    Axis,
    Data,
    Dims,
    Keys,
    Labels,
    bind,
    first_device_library,
    in_unit,
    library_of,
    map_arrays,
    matched,
    on_host_if_free,
    on_its_device,
    to_device,
    unit_of,
)

from .._common.checks import NanPolicy, probability
from .._common.interval import tail_of
from .._data.covariance.ecdf import INDEPENDENT
from .._data.sketch.result import Sketch
from .._diagnostics.diagnostic import distinct
from .._distribution.distribution import Distribution
from .._present.batch import anchor_of, labels_in, shape_of
from .._qls.estimator import cell_shares
from .._splice.building import SplicePolicy
from .._splice.splice import splice
from .contrast_result import Contrast, Figures

LEAST_TIED_P = 1e-6
SIMULATED = 20_000  # Draws for the band's critical value.


class Shift(NamedTuple):
    """How b differs from a, at one level of confidence. Each array is (levels, ...)."""

    a: Array
    b: Array
    difference: Array
    difference_ends: tuple[Array, Array]
    ratio: Array
    ratio_ends: tuple[Array, Array]
    pvalue: Array
    is_tied: Array  # There is a change, and ties have left it no margin.


@on_its_device
def contrast(
    a: Data,
    b: Data,
    p: Data = 0.99,
    *,
    confidence_level: float = 0.95,
    axis: Axis = 0,
    dim: Dims = None,
    by: Keys = None,
    nan_policy: NanPolicy = "propagate",
    outlier_policy: SplicePolicy = "keep",
) -> Contrast:
    """Compare the quantiles of ``b`` with those of ``a``, by their difference and their ratio.

    The two sides must be independent of each other.

    Parameters
    ----------
    a, b : anything that `splice` takes, or a fitted distribution
        Data are spliced. Batches are matched by label, and a lone sample meets each of a batch.
    p : float or sequence of floats
        With several levels, the result also has a band and a p-value that hold for all at once.
    confidence_level : float
    axis, dim, by, nan_policy, outlier_policy
        As in `splice`, for each side that is data.

    Returns
    -------
    Contrast

    References
    ----------
    G. Y. Zou and A. Donner, "Construction of Confidence Limits about Effect Measures: A General
    Approach", Statistics in Medicine, 2008.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> before, after = rng.lognormal(3, [[0.5], [0.6]], (2, 20_000))
    >>> change = qls.contrast(before, after, 0.99)
    >>> print(f"{change.ratio:.1f} times, p < 0.001: {change.pvalue < 0.001}")
    1.3 times, p < 0.001: True
    """
    probability("confidence_level", confidence_level)
    if library_of(p).is_traced(p) or np.ndim(p) > 1 or not np.size(p):
        raise ValueError("p must be a level or a list of levels, known outside any trace")
    levels = tuple(probability("p", level) for level in np.ravel(library_of(p).to_host(p)).tolist())
    if unit_of(a) and unit_of(b) and unit_of(a) != unit_of(b):
        a, b = in_unit(a, unit_of(a), "a"), in_unit(b, unit_of(a), "b")

    def as_distribution(side: Data) -> Distribution:
        if isinstance(side, Distribution):
            return side
        has_its_samples = isinstance(side, Sketch)
        where: dict[str, Any] = {} if has_its_samples else {"axis": axis, "dim": dim, "by": by}
        return splice(side, nan_policy=nan_policy, outlier_policy=outlier_policy, **where)

    first, second, labels = _paired(as_distribution(a), as_distribution(b))
    result = contrast_of(first, second, levels, confidence_level)
    return result._replace(_is_one_level=not np.ndim(p), _labels=labels)


def contrast_of(
    a: Distribution, b: Distribution, levels: tuple[float, ...], confidence_level: float
) -> Contrast:
    """Compare two distributions whose samples are in the same order."""
    batch = np.broadcast_shapes(shape_of(a), shape_of(b))
    home = first_device_library(anchor_of(a), anchor_of(b))
    # On a device the intervals would take thousands of launches, each with little to do.
    sides = on_host_if_free((a, b)) if math.prod(batch) <= HOST_BATCH else (a, b)
    lib = first_device_library(*(anchor_of(side) for side in sides))
    with lib.scope():
        figures = _figures(lib, sides, levels, confidence_level, len(batch))
    dtype = home.dtype_like(anchor_of(a))
    with home.scope():
        columns, overall = map_arrays(lambda a: home.output(to_device(a, home), dtype), figures)
    diagnostics = distinct(
        one for side in (a, b) if shape_of(side) == batch for one in side.diagnostics
    )
    return Contrast(columns, overall, a, b, levels, confidence_level, _diagnostics=diagnostics)


def _figures(
    lib: ArrayLibrary,
    sides: tuple[Distribution, Distribution],
    levels: tuple[float, ...],
    confidence_level: float,
    batch_axes: int,
) -> tuple[Figures, Array]:
    """Return the figures at each level, and the p-value of a change at any of them."""
    xp = lib.xp
    p = np.reshape(levels, (-1, *[1] * batch_axes))
    estimates = [to_device(side.ppf(p), lib) for side in sides]

    @functools.cache
    def at_level(level: float) -> Shift:
        ends = [to_device(end, lib) for side in sides for end in side.ppf_interval(p, level)]
        formula = bind(_combined, lib, INDEPENDENT.deviations(tail_of(level)))
        return lib.call(formula, *estimates, *ends)

    def with_ties_bounded(level: float) -> Shift:
        """Ties can leave an interval no width, and then a far wider one bounds the p-value."""
        shift = at_level(level)
        if lib.surely_none(shift.is_tied):
            return shift
        wider = at_level(1 - LEAST_TIED_P)
        bound = lib.clip(xp.where(wider.is_tied, 0.0, wider.pvalue), LEAST_TIED_P, (1 - level) / 2)
        return shift._replace(pvalue=xp.where(shift.is_tied, bound, shift.pvalue))

    tests = effective_tests(levels)
    each = with_ties_bounded(confidence_level)
    joint = with_ties_bounded(confidence_level ** (1 / tests))
    overall = xp.min(joint.pvalue, axis=0)
    if tests > 1:
        overall = -xp.expm1(tests * xp.log1p(-lib.clip(overall, None, 1 - 1e-7)))
    columns = (
        *(each.a, each.b, each.difference, *each.difference_ends),
        *(each.ratio, *each.ratio_ends, each.pvalue),
        *(*joint.difference_ends, *joint.ratio_ends),
    )
    return Figures(*(xp.moveaxis(column, 0, -1) for column in columns)), overall


@functools.lru_cache(maxsize=64)
def effective_tests(levels: tuple[float, ...]) -> float:
    """Return how many independent tests would reject as often as those at these levels do.

    The errors of sample quantiles are correlated as a Brownian bridge is at their levels.
    """
    p = np.unique(levels)
    if p.size == 1:
        return 1.0
    gaps = cell_shares(np, p)
    walk = np.cumsum(
        np.random.default_rng(0).standard_normal((SIMULATED, gaps.size)) * np.sqrt(gaps), axis=1
    )
    bridge = (walk[:, :-1] - p * walk[:, -1:]) / np.sqrt(p * (1 - p))
    critical = np.quantile(np.abs(bridge).max(axis=1), 0.95)
    return max(1.0, math.log(0.95) / math.log(math.erf(critical / math.sqrt(2))))


def _combined(
    lib: ArrayLibrary,
    deviations: float,
    a: Array,
    b: Array,
    a_low: Array,
    a_high: Array,
    b_low: Array,
    b_high: Array,
) -> Shift:
    """Compare two estimates, from intervals that reach so many standard errors.

    The ratio's ends are the R at which the interval of ``b - R a`` touches zero, as Fieller's are.
    So the two intervals and the p-value always agree on whether there is a change.
    """
    xp = lib.xp
    a, b, a_low, a_high, b_low, b_high = xp.broadcast_arrays(a, b, a_low, a_high, b_low, b_high)
    difference = b - a
    down = xp.hypot(b - b_low, a_high - a)
    up = xp.hypot(b_high - b, a - a_low)
    # An end that ties put at zero is no change.
    margin = xp.where(difference > 0, down, up) * (1 + 1e-6)
    score = xp.where(difference == 0, 0.0, deviations * xp.abs(difference) / margin)
    pvalue = lib.clip(2 * lib.special("ndtr", -score), float(xp.finfo(score.dtype).smallest_normal))
    is_tied = (margin == 0) & (difference != 0)

    # Margins as shares of each estimate, towards zero and away from it.
    a_in, a_out = (
        xp.abs(xp.where(a > 0, *ends) / a - 1) for ends in ((a_low, a_high), (a_high, a_low))
    )
    b_in, b_out = (
        xp.abs(xp.where(b > 0, *ends) / b - 1) for ends in ((b_low, b_high), (b_high, b_low))
    )

    def shrinkage(inward: Array, outward: Array) -> Array:
        inward = lib.clip(inward, None, 1.0)
        return (1 - inward**2) / (1 + xp.sqrt(inward**2 + outward**2 * (1 - inward**2)))

    ratio = xp.where(xp.sign(a) * xp.sign(b) > 0, b / a, math.nan)
    ratio_ends = ratio * shrinkage(b_in, a_out), ratio / shrinkage(a_in, b_out)
    difference_ends = difference - down, difference + up
    return Shift(a, b, difference, difference_ends, ratio, ratio_ends, pvalue, is_tied)


def _paired(a: Distribution, b: Distribution) -> tuple[Distribution, Distribution, Labels | None]:
    """Put the samples of ``b`` in the order of those of ``a``, and return their labels."""
    ours = labels_in(a)
    theirs = labels_in(b)
    units = [labels.unit for labels in (ours, theirs) if labels and labels.unit]
    if len(set(units)) > 1:
        raise ValueError(f"a is in {units[0]}, and b in {units[1]}; convert one of them")
    if not (shape_of(a) and shape_of(b)):
        return a, b, theirs if shape_of(b) else ours
    labels, _, places = matched(ours, shape_of(a), theirs, shape_of(b), "a and b")
    if places is None or np.array_equal(places.ravel(), np.arange(places.size)):
        return a, b, labels
    if places.ndim > 1:
        raise ValueError("a and b have their labels in different orders; align the data first")
    return a, b[places], labels

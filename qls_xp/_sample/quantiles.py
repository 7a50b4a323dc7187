"""Exact sample quantiles."""

import math
from typing import Any

import numpy as np

from qls_backends import NUMPY, Array, Axis, moved, on_its_device

from .._common.checks import one_of
from .._common.status import causes, report
from .bins import Bins
from .levels import as_levels
from .reading import Layout, Reading, Wanted
from .recorded import read
from .sample import Sample, as_sample


@on_its_device
def quantiles(
    x: Any,
    levels: Any,
    *,
    axis: Axis = 0,
    dim: Any = None,
    by: Any = None,
    nan_policy: str = "propagate",
    strategy: str = "auto",
) -> Array:
    """Return the order statistics of rank ``ceil(n p)``, exactly, for each level ``p``.

    Parameters
    ----------
    x : array, array-like, Dask collection, `Sample` or the result of `scan`
        A histogram's quantiles are interpolated within its bins.
    levels : `levels` or a sequence of increasing floats in (0, 1)
    axis, dim, by
        Where the samples lie, as in `fit`. Groups come in the sorted order of their keys.
    nan_policy : {"propagate", "omit", "raise"}
    strategy : {"auto", "sort", "select"}
        The library's own sort, our selection, or whichever is faster.

    Returns
    -------
    array
        The other axes of ``x`` and then the levels, in the library of ``x`` and on its device.

    Examples
    --------
    >>> qls.quantiles(np.arange(1, 101), [0.07, 0.5])
    array([ 7., 50.])
    """
    one_of("strategy", strategy, ("auto", "sort", "select"))
    levels, layout = as_levels(levels), Layout(axis, dim, by, nan_policy, strategy)
    wanted, sample = Wanted(levels, levels), as_sample(x)
    if sample and sample._edges is not None:
        reading = _interpolated(sample, wanted, layout)
    else:  # The other options change no quantile.
        reading = read(
            sample._without("rounded", "point_mass", "blocks") if sample else x, wanted, layout
        )
    report([*causes(reading.lib, reading.status), *reading.notes, *_precision_notes(reading)])
    return reading.at_home(reading.y)


def _interpolated(histogram: Sample, wanted: Wanted, layout: Layout) -> Reading:
    reading = read(Sample(histogram._bin_starts(layout.axis), histogram.counts), wanted, layout)
    lib, xp, k = reading.lib, reading.lib.xp, len(wanted.levels)
    low, high = Bins(None, histogram._edges).around(lib, lib.work(reading.y))
    counts = moved(reading.source.count(xp.concat([low, high], axis=-1), np.True_), lib)  # type: ignore[union-attr]
    within = moved(reading.n, lib)[..., None] * lib.work(np.array(wanted.levels)) - counts[..., :k]
    with np.errstate(invalid="ignore"):
        y = low + (high - low) * within / (counts[..., k:] - counts[..., :k])
    reading.y = xp.where(xp.isnan(reading.y), math.nan, xp.where(xp.isinf(low), low, y))
    return reading


def _precision_notes(reading: Reading) -> list[str]:
    lib, source = reading.lib, reading.source
    if source is None or not source.holds_integers or lib.is_traced(reading.y):
        return []
    bits = 24 if source.dtype == lib.xp.float32 else 53
    if not (np.abs(moved(reading.y, NUMPY)) >= 2.0**bits).any():
        return []
    return [
        f"the quantiles are floats, which round integers beyond 2^{bits}, so they may not be in "
        "the data; subtract an offset from x first"
    ]

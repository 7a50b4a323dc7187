"""Exact sample quantiles."""

import math

import numpy as np

from qls_backends import NUMPY, Array, Axis, Data, Dims, Keys, on_its_device, to_device

from .._common.checks import NanPolicy, Strategy, one_of
from .._diagnostics.diagnostic import Diagnostics, diagnose, emit_warnings
from .._diagnostics.status import causes
from .._qls.levels import LevelsLike, as_levels
from ..warnings import PrecisionWarning
from .reader import Reader
from .recording.binned import Bins
from .sample import (
    PLAIN,
    Sample,
    as_sample,
    bins_of,
    tabulation_of,
    values_to_read,
    without_options,
)
from .sketch.cells import coarse_cells
from .summary import Layout, QuantileRequest, Summary


@on_its_device
def quantiles(
    x: Data,
    levels: LevelsLike,
    *,
    axis: Axis = 0,
    dim: Dims = None,
    by: Keys = None,
    nan_policy: NanPolicy = "propagate",
    strategy: Strategy = "auto",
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
    levels = as_levels(levels)
    layout = Layout(axis, dim, by, nan_policy, strategy)
    request = QuantileRequest(levels, levels)
    sample = as_sample(x)
    table = tabulation_of(sample)
    bins = table.cells or (None if table.edges is None else bins_of(sample))
    if table.edges is not None:
        x = Sample(values_to_read(sample, layout, False), sample.counts, sample.weights)
    elif sample is not PLAIN:  # These options change no quantile.
        x = without_options(sample, "rounded", "point_mass", "blocks", "_cells")
    reader = Reader(x, layout)
    summary = (reader.unmetered() if bins else reader).summary(request)
    y = _interpolated(reader, summary, bins) if bins else summary.y
    if table.cells and not summary.lib.is_traced(y):
        emit_warnings(coarse_cells(table.cells))
    rounding = _rounded_integers(summary) if reader.observed.source.holds_integers else ()
    emit_warnings(causes(summary.lib, summary.status) + summary.diagnostics + rounding)
    return summary.to_input_device(y)


def _interpolated(reader: Reader, summary: Summary, bins: Bins) -> Array:
    lib = summary.lib
    xp = summary.lib.xp
    low, high = bins.around(lib, lib.work(summary.y))
    below, upto, total = (
        to_device(n, lib) for n in reader.observed.counts([low, high], [True, False])
    )
    with np.errstate(invalid="ignore"):
        y = low + (high - low) * (total * lib.work(summary.levels) - below) / (upto - below)
    return xp.where(xp.isnan(summary.y), math.nan, xp.where(xp.isinf(low) | (low == high), low, y))


def _rounded_integers(summary: Summary) -> Diagnostics:
    bits = 24 if summary.y.dtype == summary.lib.xp.float32 else 53
    return diagnose(
        PrecisionWarning,
        not summary.lib.is_traced(summary.y)
        and np.any(abs(to_device(summary.y, NUMPY)) >= 2.0**bits),
        f"the quantiles are floats, which round integers beyond 2^{bits}, so they may not be in "
        "the data; subtract an offset from x first",
    )

"""Fitting a sample, or quantiles that came from elsewhere."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from qls_backends import Axis, Data, Dims, Keys, Sizes, as_array, library_of, on_its_device

from .._common.checks import NanPolicy, OutlierPolicy
from .._data.reader import reader_for
from .._data.sampling_design import SamplingDesign
from .._data.summary import NAN_POLICIES, Layout, QuantileRequest, Summary
from .._diagnostics.diagnostic import emit_warnings
from .._diagnostics.status import INFINITE, OK, any_if_concrete
from .._qls.levels import LevelsLike, as_levels
from .._qls.model import Method, make_model
from ..families._lookup import FamilyLike
from .from_summary import as_result, fit_summary, omits_outliers
from .planned import SHORT, planned_fit
from .pooling import pooled_fit
from .prior import PriorLike, model_with_prior
from .result import Fit
from .weak_shapes import weak_shapes


@on_its_device
def fit(
    x: Data,
    family: FamilyLike = "normal",
    *,
    levels: LevelsLike = None,
    method: Method = "gqls",
    loc: Data = None,
    scale: Data = None,
    shapes: Mapping[str, float] | None = None,
    axis: Axis = 0,
    dim: Dims = None,
    by: Keys = None,
    nan_policy: NanPolicy = "propagate",
    outlier_policy: OutlierPolicy = "keep",
    prior: PriorLike = None,
    pool: bool = False,
) -> Fit:
    """Fit a distribution by regressing the sample's quantiles on the model's.

    With ``Y = loc + scale Q(p) + e`` and ``cov(e) = scale^2 S / n``, gQLS minimises
    ``e' S^-1 e`` and oQLS minimises ``e' e``.

    Parameters
    ----------
    x : array, array-like, Dask collection, `Sample` or the result of `scan`
    family : a name, an object from `families` or a continuous SciPy distribution
    levels : `levels` or a sequence of floats; by default 25 from 0.05 to 0.95
    method : {"gqls", "oqls"}
    loc, scale : float or array, optional
        Fixes that parameter. An array gives a value for each sample of a batch.
    shapes : dict, optional
        Fixes the shape parameters that it names.
    axis : int, tuple of ints or None
        The axis along which each sample lies. None takes the whole array.
    dim : str or list of str, optional
        The same by name, for xarray.
    by : keys, the name of a column, or a list of either, optional
        Gives a sample for each key, in the sorted order of ``groups``. Rows without a key are
        dropped.
    nan_policy : {"propagate", "omit", "raise"}
    outlier_policy : {"keep", "omit"}
        Outliers beyond the levels still shift the ranks. "omit" counts the values that the fit
        could not have produced, in one more pass, and undoes that shift.
    prior : dict, optional
        A mean and a deviation for each shape that it names, which steady a small sample. For
        30 to 100 annual maxima, ``{"xi": (0.0, 0.2)}`` makes a GEV as precise as L-moments do.
    pool : bool
        Let the groups of a batch share their shapes and their relative scale, by as much as the
        data support.

    Returns
    -------
    Fit
        In the library of ``x`` and on its device. A sample that cannot be fitted gives NaN
        and a `QLSWarning`.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(10, 2, 100_000)
    >>> x[:100] = 1e9
    >>> result = qls.fit(x)
    >>> print(f"{result.loc:.1f} {result.scale:.1f}")
    10.0 2.0
    """
    model = make_model(family, levels, method, loc, scale, shapes)
    is_usual = type(x) is np.ndarray and type(axis) is int and dim is by is prior is None
    is_usual = is_usual and nan_policy in NAN_POLICIES and outlier_policy == "keep" and not pool
    is_usual = is_usual and (x.ndim == 1 or x.size <= SHORT)
    if is_usual and (planned := planned_fit(x, cast(int, axis), model, loc, scale)) is not None:
        return planned
    model = model if prior is None else model_with_prior(model, prior)
    omit = omits_outliers(outlier_policy)
    given = None if levels is None else model.levels
    reader = reader_for(x, Layout(axis, dim, by, nan_policy), [model.family])
    summary = reader.summary(
        QuantileRequest(model.levels, given, "fit", extremes=omit, counts_next=omit)
    )
    counter = reader if omit else None
    del reader  # Its source may hold a copy of the data, in groups.
    working = fit_summary(summary, model, loc, scale, counter)
    if model.family.free_shapes and not pool and (weak := weak_shapes(summary, working)):
        summary = summary._replace(diagnostics=summary.diagnostics + weak)
    result = as_result(summary, working)
    if pool:
        result = pooled_fit(summary, working, result)
    if diagnostics := result.diagnostics:
        emit_warnings(diagnostics)
    return summary.to_input_device(result)


@on_its_device
def fit_quantiles(
    y: Data,
    family: FamilyLike = "normal",
    *,
    levels: LevelsLike,
    n: Sizes,
    method: Method = "gqls",
    loc: Data = None,
    scale: Data = None,
    shapes: Mapping[str, float] | None = None,
) -> Fit:
    """Fit from sample quantiles that a database or a report gave.

    Parameters
    ----------
    y : array
        The quantiles at ``levels``, on the last axis.
    n : int or array
        The size of the sample, or of each.
    family, levels, method, loc, scale, shapes
        As in `fit`.

    Returns
    -------
    Fit

    References
    ----------
    M. Adjieteh and V. Brazauskas, "Quantile Least Squares: A Flexible Approach for Robust
    Estimation and Validation of Location-Scale Families", Statistics and Computing, 2025.

    Examples
    --------
    >>> result = qls.fit_quantiles([8, 10, 12], "cauchy", levels=[0.25, 0.5, 0.75], n=500)
    >>> print(f"{result.loc:.3f} {result.scale:.3f}")
    10.000 2.000
    """
    model = make_model(family, as_levels(levels), method, loc, scale, shapes)
    lib, y = as_array(y)
    if getattr(y, "shape", ())[-1:] != (len(model.levels),):
        raise ValueError(
            f"y must have the {len(model.levels)} levels on its last axis, "
            f"got shape {getattr(y, 'shape', None)}"
        )
    xp = lib.xp
    dtype = lib.result_dtype(y.dtype)
    y = xp.astype(y, dtype)
    if any_if_concrete(lib, y[..., 1:] < y[..., :-1]):
        raise ValueError(
            "y must not decrease along its last axis: give the quantiles in the levels' order"
        )
    status = xp.where(xp.all(xp.isfinite(y), axis=-1), lib.asarray(OK), lib.asarray(INFINITE))
    sizes = _sizes(n, y.shape[:-1])
    summary = Summary(lib, lib, model.levels, y, sizes, status, SamplingDesign(sizes))
    result = as_result(summary, fit_summary(summary, model, loc, scale))
    emit_warnings(result.diagnostics)
    return result


def _sizes(n: Sizes, batch: tuple[int, ...]) -> Any:
    if library_of(n).is_traced(n):
        return n
    sizes = library_of(n).to_host(n)
    whole = sizes.dtype.kind in "fiu" and np.all(
        (sizes >= 1) & (sizes < 2**63) & (np.floor(sizes) == sizes)
    )
    if not whole or sizes.shape not in ((), tuple(batch)):
        raise ValueError(f"n must be a positive whole number, or one for each sample, got {n!r}")
    return sizes.astype(np.int64) if sizes.ndim else int(sizes)

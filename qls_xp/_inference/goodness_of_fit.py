"""Tests of a fit, in sample and out of sample."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

from qls_backends import (
    Array,
    ArrayLibrary,
    Axis,
    Data,
    Dims,
    DType,
    Keys,
    Seed,
    bind,
    on_its_device,
    to_device,
)

from .._common.checks import NanPolicy, OutlierPolicy, Test, one_of
from .._data.reader import reader_for
from .._data.sampling_design import SamplingDesign, rises
from .._data.summary import Layout, QuantileRequest, Summary
from .._diagnostics.diagnostic import diagnose, emit_warnings
from .._diagnostics.status import known
from .._distribution.law import LOWER
from .._fit.design import curve_at, observed_law
from .._fit.from_summary import as_fitted, as_result, fit_summary, omits_outliers
from .._fit.prior import PriorLike, model_with_prior
from .._fit.result import Fit, moved_levels
from .._fit.solve import WorkingFit
from .._qls.levels import Levels, LevelsLike, union
from .._qls.model import Estimate, Model, make_model
from .._qls.statistics import Null, chi_square_pvalue, simulated_pvalue
from ..families._lookup import FamilyLike
from ..warnings import ImpossibleWarning, UntestableWarning
from .goodness_result import GoodnessOfFit
from .null import levels_to_test, simulate_nulls, statistic
from .replicates import resample_count
from .support import beyond_support


@on_its_device
def goodness_of_fit(
    x: Data,
    family: FamilyLike = "normal",
    *,
    levels: LevelsLike = None,
    test: Test = "out",
    out_levels: LevelsLike = None,
    null: Literal["simulated", "chi2"] = "simulated",
    n_resamples: int = 9999,
    rng: Seed = None,
    loc: Data = None,
    scale: Data = None,
    shapes: Mapping[str, float] | None = None,
    axis: Axis = 0,
    dim: Dims = None,
    by: Keys = None,
    nan_policy: NanPolicy = "propagate",
    outlier_policy: OutlierPolicy = "keep",
    prior: PriorLike = None,
) -> GoodnessOfFit:
    """Test whether ``x`` is from ``family``, by ``W = n r' S^-1 r / scale^2`` of the gQLS fit.

    Parameters
    ----------
    test : {"out", "in"}
        Take the residuals ``r`` at ``out_levels``, or at the levels of the fit.
    out_levels : `levels` or a sequence of floats; by default 0.01, 0.03, ..., 0.99
    null : {"simulated", "chi2"}
        The chi-square law is for ``test="in"``, and rejects too often in small samples.
    n_resamples : int
    rng : None, int, NumPy or CuPy Generator, or JAX key
        The replicates are drawn on its device, or else on that of ``x``.
    x, family, levels, loc, scale, shapes, axis, dim
        As in `fit`.
    by, nan_policy, outlier_policy, prior
        As in `fit`.

    Returns
    -------
    GoodnessOfFit
        With the statistic, its p-value and the fit.

    References
    ----------
    M. Adjieteh and V. Brazauskas, "Quantile Least Squares: A Flexible Approach for Robust
    Estimation and Validation of Location-Scale Families", Statistics and Computing, 2025.

    Examples
    --------
    >>> x = np.random.default_rng(0).laplace(size=5000)
    >>> print(qls.goodness_of_fit(x, "normal", rng=0).pvalue)
    0.0001
    """
    model = model_with_prior(make_model(family, levels, "gqls", loc, scale, shapes), prior)
    tested = levels_to_test(model, test, out_levels)
    count = resample_count(n_resamples)
    one_of("null", null, ("simulated", "chi2"))
    if null == "chi2" and test == "out":
        raise ValueError('null="chi2" holds only for test="in"; use null="simulated"')
    omit = omits_outliers(outlier_policy)
    request = request_for_test(model, tested, levels, out_levels)
    reader = reader_for(x, Layout(axis, dim, by, nan_policy), [model.family])
    summary = reader.summary(request._replace(counts_next=omit))
    if null == "chi2" and not summary.sampling.covariance.is_exact:
        raise ValueError(
            'null="chi2" holds only for independent values of equal weight; use null="simulated"'
        )
    working = fit_summary(summary, model, loc, scale, reader if omit else None)
    fit = as_result(summary, working)
    lib = summary.lib
    replicates = None
    if null == "simulated":
        lib, (replicates,) = nulls_for(summary, [working], (tested,), count, rng)
    result = gof_test(lib, summary, working, fit, test, tested, replicates)
    diagnostics = fit.diagnostics + result.diagnostics + beyond_support(summary, fit)
    emit_warnings(diagnostics)
    return summary.to_input_device(result._replace(_diagnostics=diagnostics))


def request_for_test(
    model: Model, tested: Levels, levels: LevelsLike, out_levels: LevelsLike
) -> QuantileRequest:
    """One selection has the fit's quantiles, the test's, the extremes and probes for ties."""
    given = [
        chosen
        for chosen, asked in ((model.levels, levels), (tested, out_levels))
        if asked is not None
    ]
    return QuantileRequest(
        union(model.levels, tested), union(*given) if given else None, "test", True
    )


def nulls_for(
    summary: Summary, fits: Sequence[WorkingFit], tested: tuple[Levels, ...], count: int, rng: Seed
) -> tuple[ArrayLibrary, list[Null]]:
    """Return each fit's null on each set of levels. Several must share a sampling design."""
    lib = summary.lib
    estimate = fits[0].estimate
    models = tuple(fit.model for fit in fits)
    y, sampling = as_fitted(summary, models[0], union(models[0].levels, *tested), fits[0].outliers)
    covariance = sampling.covariance.under_null(
        lambda: lib.call(bind(_misfit, lib, models[0]), y, sampling.on(lib), estimate)
    )
    sampling = sampling._replace(covariance=covariance)
    return simulate_nulls(
        lib, summary.simulator, models, tested, sampling, estimate, summary.batch, count, rng
    )


def _misfit(
    lib: ArrayLibrary, model: Model, y: Array, sampling: SamplingDesign, estimate: Estimate
) -> Array:
    y = model.family.transform.forward(lib, lib.work(y))
    return sampling.p - observed_law(lib, model, sampling, estimate).tail_probability(lib, y, LOWER)


def gof_test(
    lib: ArrayLibrary,
    summary: Summary,
    working: WorkingFit,
    fit: Fit,
    test: Test,
    tested: Levels,
    null: Null | None,
) -> GoodnessOfFit:
    """Return W or W_out with its p-value. ``lib`` holds ``null``, which is None for chi-square."""
    data_lib = summary.lib
    y, sampling = as_fitted(summary, working.model, tested, working.outliers)
    figures = data_lib.call(
        bind(observed_statistic, data_lib, working.model, tested),
        y,
        sampling.on(data_lib),
        working.estimate,
    )
    diagnostics = diagnose(
        ImpossibleWarning,
        known(data_lib, figures[0] == math.inf),
        f"a validation quantile is impossible for {fit.family}, so the statistic is infinite",
    ) + diagnose(
        UntestableWarning,
        known(data_lib, (figures[2] <= 0) & fit.converged),
        "the fit passes through every occupied bin, so nothing is left to test it",
    )
    dtype = lib.dtype_like(y)
    w, pvalue, misfit = lib.call(
        bind(_verdict, lib, dtype), *(to_device(part, lib) for part in figures), null
    )
    null = null and null._replace(replicates=lib.output(null.replicates, dtype))
    quantiles, recorded = summary.at(tested)
    levels = moved_levels(tested, recorded.p)
    return GoodnessOfFit(
        w, pvalue, misfit, null, fit, quantiles, levels, test, _diagnostics=diagnostics
    )


def observed_statistic(
    lib: ArrayLibrary,
    model: Model,
    tested: Levels,
    y: Array,
    sampling: SamplingDesign,
    estimate: Estimate,
) -> tuple[Array, Array, Array]:
    """Return W, the misfit and the degrees of freedom."""
    xp = lib.xp
    curve = curve_at(lib, model, tested, sampling, estimate)
    z = (model.family.transform.forward(lib, lib.work(y)) - estimate.loc) / estimate.scale
    w = xp.where(
        xp.any(xp.isinf(z), axis=-1), math.inf, statistic(lib, sampling, curve, z - curve.z)
    )
    used = (
        float(len(tested))
        if sampling.p is None
        else xp.sum(lib.work(rises(xp, sampling.p)), axis=-1)
    )
    freedom = lib.work(used - len(model.parameters))
    if sampling.quantile_kind.are_values:
        freedom = lib.clip(freedom, 1e-9)
    w = xp.where(freedom > 0, w, math.nan)
    expected = freedom * sampling.covariance.cell_effect(lib, curve.p, sampling.n[..., None])
    return w, xp.sqrt(lib.clip(w - expected, 0.0) / sampling.n), freedom


def _verdict(
    lib: ArrayLibrary, dtype: DType, w: Array, misfit: Array, freedom: Array, null: Null | None
) -> tuple[Array, Array, Array]:
    pvalue = simulated_pvalue(lib, w, null) if null else chi_square_pvalue(lib, w, freedom)
    return lib.output(w, dtype), lib.output(pvalue, dtype), lib.output(misfit, dtype)

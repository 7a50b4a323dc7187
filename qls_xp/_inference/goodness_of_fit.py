"""Tests of a fit, in sample and out of sample."""

import math
from collections.abc import Mapping, Sequence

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

from .._common.checks import one_of
from .._data.counts import reader_for
from .._data.sampling_design import SamplingDesign, rises
from .._data.summary import Layout, QuantileRequest, Summary
from .._diagnostics.diagnostic import diagnose, emit_warnings
from .._diagnostics.status import known
from .._distribution.law import LOWER
from .._fit.design import Estimate, curve_at, seen_law
from .._fit.outcome import Outcome, fit_summary, omits_outliers
from .._fit.result import moved_levels
from .._qls.levels import Levels, LevelsLike, union
from .._qls.model import Model, make_model
from ..families._lookup import FamilyLike
from ..warnings import ImpossibleWarning, UntestableWarning
from .goodness_result import GoodnessOfFit
from .null import Null, levels_to_test, simulate_nulls, simulated_pvalue, statistic
from .replicates import resample_count
from .support import beyond_support


@on_its_device
def goodness_of_fit(
    x: Data,
    family: FamilyLike = "normal",
    *,
    levels: LevelsLike = None,
    test: str = "out",
    out_levels: LevelsLike = None,
    null: str = "simulated",
    n_resamples: int = 9999,
    rng: Seed = None,
    loc: Data = None,
    scale: Data = None,
    shapes: Mapping[str, float] | None = None,
    axis: Axis = 0,
    dim: Dims = None,
    by: Keys = None,
    nan_policy: str = "propagate",
    outlier_policy: str = "keep",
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

    The other parameters are those of `fit`.

    Examples
    --------
    >>> x = np.random.default_rng(0).laplace(size=5000)
    >>> print(qls.goodness_of_fit(x, "normal", rng=0).pvalue)
    0.0001
    """
    model = make_model(family, levels, "gqls", loc, scale, shapes)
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
    outcome = fit_summary(summary, model, loc, scale, reader if omit else None)
    lib = summary.lib
    replicates = None
    if null == "simulated":
        lib, (replicates,) = nulls_for(summary, [outcome], (tested,), count, rng)
    result = gof_test(lib, summary, outcome, test, tested, replicates)
    diagnostics = (
        outcome.fit.diagnostics + result._diagnostics + beyond_support(summary, outcome.fit)
    )
    emit_warnings(diagnostics)
    return summary.to_input_device(result._replace(_diagnostics=diagnostics))


def request_for_test(
    model: Model, tested: Levels, levels: LevelsLike, out_levels: LevelsLike
) -> QuantileRequest:
    """One selection has the fit's quantiles, the test's, the extremes and probes for ties."""
    given = [
        own for own, asked in ((model.levels, levels), (tested, out_levels)) if asked is not None
    ]
    return QuantileRequest(
        union(model.levels, tested), union(*given) if given else None, "test", True
    )


def nulls_for(
    summary: Summary, outcomes: Sequence[Outcome], tested: tuple[Levels, ...], count: int, rng: Seed
) -> tuple[ArrayLibrary, list[Null]]:
    """Return each outcome's null on each set of levels. Several must have the same frame."""
    lib = summary.lib
    estimate = outcomes[0].estimate
    models = tuple(outcome.fit._model for outcome in outcomes)
    y, sampling = outcomes[0].seen(summary, union(models[0].levels, *tested))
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
    return sampling.p - seen_law(lib, model, sampling, estimate).tail_probability(lib, y, LOWER)


def gof_test(
    lib: ArrayLibrary,
    summary: Summary,
    outcome: Outcome,
    test: str,
    tested: Levels,
    null: Null | None,
) -> GoodnessOfFit:
    """``lib`` holds ``null``, which is None for chi-square."""
    own = summary.lib
    fit = outcome.fit
    y, sampling = outcome.seen(summary, tested)
    figures = own.call(
        bind(_observed, own, fit._model, tested), y, sampling.on(own), outcome.estimate
    )
    diagnostics = diagnose(
        ImpossibleWarning,
        known(own, figures[0] == math.inf),
        f"a validation quantile is impossible for {fit.family}, so the statistic is infinite",
    ) + diagnose(
        UntestableWarning,
        known(own, (figures[2] <= 0) & fit.converged),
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


def _observed(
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
    pvalue = (
        simulated_pvalue(lib, w, null) if null else lib.special("gammaincc", freedom / 2, w / 2)
    )
    return lib.output(w, dtype), lib.output(pvalue, dtype), lib.output(misfit, dtype)

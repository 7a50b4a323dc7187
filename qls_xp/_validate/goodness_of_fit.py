"""Tests of a fit, in sample and out of sample."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from qls_backends import Array, ArrayLibrary, Axis, bind, dtype_like, moved, on_its_device

from .._common.checks import one_of
from .._common.status import concretely, report
from .._estimate.design import Estimate, curve_at, seen_probability
from .._estimate.fitting import Outcome, fit_reading, omits_outliers
from .._estimate.model import Model, make_model
from .._estimate.result import moved_levels
from .._sample.frame import Frame, design_effect, rises
from .._sample.levels import Levels, union
from .._sample.reading import Layout, Reading, Wanted
from .._sample.recorded import read
from ..families._variants import to_model_scale
from .assumptions import assumption_notes
from .goodness_result import GoodnessOfFit
from .null import Null, levels_to_test, simulate_nulls, simulated_pvalue, statistic
from .replicates import resample_count


@on_its_device
def goodness_of_fit(
    x: Any,
    family: Any = "normal",
    *,
    levels: Any = None,
    test: str = "out",
    out_levels: Any = None,
    null: str = "simulated",
    n_resamples: int = 9999,
    rng: Any = None,
    loc: Any = None,
    scale: Any = None,
    shapes: Mapping[str, float] | None = None,
    axis: Axis = 0,
    dim: Any = None,
    by: Any = None,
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
    tested, count = levels_to_test(model, test, out_levels), resample_count(n_resamples)
    one_of("null", null, ("simulated", "chi2"))
    if null == "chi2" and test == "out":
        raise ValueError('null="chi2" holds only for test="in"; use null="simulated"')
    omit = omits_outliers(outlier_policy)
    wanted = wanted_for_test(model, tested, levels, out_levels)
    reading = read(x, wanted, Layout(axis, dim, by, nan_policy))
    if null == "chi2" and reading.recording.has_spread:
        raise ValueError(
            'null="chi2" holds only for independent values of equal weight; use null="simulated"'
        )
    outcome = fit_reading(reading, model, loc, scale, omit)
    lib, nulls = reading.lib, [None]
    if null == "simulated":
        lib, nulls = nulls_for(reading, [outcome], (tested,), count, rng)  # type: ignore[assignment]
    result, notes = judge(lib, reading, outcome, test, tested, nulls[0])
    report([*outcome.notes, *reading.notes, *notes, *assumption_notes(reading, outcome)])
    return reading.at_home(result)


def wanted_for_test(model: Model, tested: Levels, levels: Any, out_levels: Any) -> Wanted:
    """One selection has the fit's quantiles, the test's, the extremes and probes for ties."""
    given = [
        own for own, asked in ((model.levels, levels), (tested, out_levels)) if asked is not None
    ]
    folded = model.family.fitted_to == "abs"
    return Wanted(
        union(model.levels, tested), union(*given) if given else None, folded, "test", True
    )


def nulls_for(
    reading: Reading, outcomes: Sequence[Outcome], tested: tuple[Levels, ...], count: int, rng: Any
) -> tuple[ArrayLibrary, list[Null]]:
    """Return each outcome's null on each set of levels. Several must have the same frame."""
    lib, first = reading.lib, outcomes[0]
    models = tuple(outcome.fit._model for outcome in outcomes)
    y, frame = first.seen(reading, reading.levels)
    if blocks := reading.recording.blocks:
        # The blocks' shares are taken from the fitted ones, so that they obey the null.
        spread = lib.call(
            bind(_from_the_fit, lib, models[0], blocks), y, frame.on(lib), first.estimate
        )
        frame = frame._replace(spread=spread)
    batch = tuple(reading.status.shape)
    return simulate_nulls(
        lib, reading.home, models, tested, frame, first.estimate, batch, count, rng
    )


def _from_the_fit(
    lib: ArrayLibrary, model: Model, blocks: int, y: Array, frame: Frame, estimate: Estimate
) -> Array:
    y = to_model_scale(lib, model.family, lib.work(y))
    misfit = frame.p - seen_probability(lib, model, frame, estimate, y)[0]
    return frame.spread * math.sqrt((blocks - 1) / blocks) + misfit[..., None, :] / blocks


def judge(
    lib: ArrayLibrary,
    reading: Reading,
    outcome: Outcome,
    test: str,
    tested: Levels,
    null: Null | None,
) -> tuple[GoodnessOfFit, list[str]]:
    """Return the result and its warnings. ``lib`` holds ``null``, which is None for chi-square."""
    own, fit, notes = reading.lib, outcome.fit, []
    y, frame = outcome.seen(reading, tested)
    frame = frame.on(own)
    figures = own.call(bind(_observed, own, fit._model, tested), y, frame, outcome.estimate)
    if concretely(own, figures[0] == math.inf):
        notes.append(
            f"a validation quantile is impossible for {fit.family}, so the statistic is infinite"
        )
    if concretely(own, (figures[2] <= 0) & fit.converged):
        notes.append("the fit passes through every occupied bin, so nothing is left to test it")
    dtype = dtype_like(y, lib)
    w, pvalue, misfit = lib.call(
        bind(_verdict, lib, dtype), *(moved(part, lib) for part in figures), null
    )
    null = null and null._replace(replicates=lib.output(null.replicates, dtype))
    quantiles, recorded = reading.at(tested)
    levels = moved_levels(tested, recorded.p)
    return GoodnessOfFit(w, pvalue, misfit, null, fit, quantiles, levels, test), notes


def _observed(
    lib: ArrayLibrary, model: Model, tested: Levels, y: Array, frame: Frame, estimate: Estimate
) -> tuple[Array, Array, Array]:
    """Return W, the misfit and the degrees of freedom."""
    xp, curve = lib.xp, curve_at(lib, model, tested, frame, estimate)
    z = (to_model_scale(lib, model.family, lib.work(y)) - estimate.loc) / estimate.scale
    w = statistic(lib, model, curve, z - curve.z, frame.n)
    w = xp.where(xp.any(xp.isinf(z), axis=-1), math.inf, w)
    used = float(len(tested)) if frame.p is None else xp.sum(lib.work(rises(xp, frame.p)), axis=-1)
    freedom = lib.work(used - len(model.parameters))
    if model.recording.binned:
        w = xp.where(freedom > 0, w, math.nan)
    else:
        freedom = lib.clip(freedom, 1e-9)
    return w, xp.sqrt(lib.clip(w - freedom * design_effect(lib, frame), 0.0) / frame.n), freedom


def _verdict(
    lib: ArrayLibrary, dtype: Any, w: Array, misfit: Array, freedom: Array, null: Null | None
) -> tuple[Array, Array, Array]:
    pvalue = (
        simulated_pvalue(lib, w, null) if null else lib.special("gammaincc", freedom / 2, w / 2)
    )
    return lib.output(w, dtype), lib.output(pvalue, dtype), lib.output(misfit, dtype)

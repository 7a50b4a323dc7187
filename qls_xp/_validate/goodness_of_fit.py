"""Tests of a fit, in sample and out of sample."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qls_backends.arrays.base import Backend
from qls_backends.arrays.dispatch import dtype_like, moved, on_its_device
from qls_backends.query import Array, Axis
from qls_backends.runtime.bound import bind
from qls_backends.runtime.records import STATIC, Record

from .._common.checks import one_of
from .._common.status import concretely, report
from .._common.text import show
from .._estimate.design import curve_at
from .._estimate.fit import Fitted, fit_observed, observe_for
from .._estimate.model import Model, make_model
from .._estimate.result import Fit
from .._estimate.solve import Estimate
from .._sample.levels import Levels, ranks
from .._sample.quantiles import Observed
from .._sample.ties import probe_ranks, tie_notes
from ..families._variants import to_model_scale
from .null import levels_to_test, simulate_null, simulated_pvalue, statistic
from .replicates import resample_count


@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit(Record):
    """The result of `goodness_of_fit`.

    ``misfit`` is ``sqrt(max(W - df, 0) / n)``. Unlike W it settles as n grows: it is about
    the relative error of the probability that the model puts between neighbouring levels.
    ``null_distribution`` has the replicates last, and is None for the chi-square null.
    ``quantiles`` are the sample's at the ``levels`` that were tested.
    """

    statistic: Array
    pvalue: Array
    misfit: Array
    null_distribution: Array
    fit: Fit
    quantiles: Array
    levels: Levels = field(metadata=STATIC)
    test: str = field(metadata=STATIC)

    def __repr__(self) -> str:
        name = {"in": "in-sample W", "out": "out-of-sample W"}[self.test]
        return (
            f"{self.fit!r}\n{name} = {show(self.statistic, 4)}, p = {show(self.pvalue, 3)}, "
            f"misfit = {show(self.misfit, 3)}"
        )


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
    nan_policy: str = "propagate",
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
    seen = observe_for_test(x, model, tested, axis, nan_policy)
    fitted = fit_observed(model, seen, loc, scale)
    ops, replicates = seen.ops, None
    if null == "simulated":
        coordinates = fitted.estimate.coordinates
        ops, nulls = simulate_null(ops, (model,), (tested,), seen.n, coordinates, count, rng)
        replicates = nulls[..., 0, :]
    result, notes = judge(ops, fitted, seen, test, tested, replicates)
    report([*fitted.notes, *notes])
    return result


def observe_for_test(x: Any, model: Model, tested: Levels, axis: Axis, nan_policy: str) -> Observed:
    """One selection: the fit's quantiles, the test's, and a probe for ties beside each of those."""
    return observe_for(model, x, bind(_ranks, model.levels, tested), axis, nan_policy)


def _ranks(fitted: Levels, tested: Levels, n: int) -> NDArray[np.int64]:
    return np.concatenate([ranks(fitted, n), ranks(tested, n), probe_ranks(tested, n)])


def judge(
    ops: Backend, fitted: Fitted, seen: Observed, test: str, tested: Levels, null: Array | None
) -> tuple[GoodnessOfFit, Sequence[str]]:
    """Return the result and its warnings. ``ops`` holds ``null``, which is None for chi-square."""
    fit, model = fitted.fit, fitted.fit._model
    k = len(model.levels)
    middle = (k + seen.values.shape[-1]) // 2
    beside = seen.values[..., k:middle]
    notes = tie_notes(seen.ops, beside, seen.values[..., middle:], fit.converged)
    y, n = beside if test == "out" else fit.quantiles, seen.ops.work(seen.n)
    w = seen.ops.call(bind(_observed, seen.ops, model, tested), y, fitted.estimate, n)
    if concretely(seen.ops, w == math.inf):
        notes.append(
            f"a validation quantile is impossible for {fit.family}, so the statistic is infinite"
        )
    dtype = dtype_like(y, ops)
    freedom = max(0, len(tested) - len(model.parameters))
    w, pvalue, misfit = ops.call(
        bind(_verdict, ops, freedom, dtype), moved(w, ops), moved(n, ops), null
    )
    replicates = None if null is None else ops.output(null, dtype)
    return GoodnessOfFit(w, pvalue, misfit, replicates, fit, y, tested, test), notes


def _observed(
    ops: Backend, model: Model, tested: Levels, y: Array, estimate: Estimate, n: Array
) -> Array:
    xp = ops.xp
    curve = curve_at(ops, model.family, tested, estimate.coordinates)
    z = (to_model_scale(ops, model.family, ops.work(y)) - estimate.loc) / estimate.scale
    return xp.where(xp.any(xp.isinf(z), axis=-1), math.inf, statistic(ops, curve, z - curve.z, n))


def _verdict(
    ops: Backend, freedom: int, dtype: Any, w: Array, n: Array, null: Array | None
) -> tuple[Array, Array, Array]:
    if null is None:
        pvalue = ops.special("gammaincc", ops.work(freedom / 2), w / 2)
    else:
        pvalue = simulated_pvalue(ops, w, null)
    misfit = ops.xp.sqrt(ops.xp.clip(w - freedom, min=0.0) / n)
    return ops.output(w, dtype), ops.output(pvalue, dtype), ops.output(misfit, dtype)

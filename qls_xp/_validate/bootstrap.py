"""Bootstraps whose replicates cost O(k)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qls_backends.arrays.base import Backend
from qls_backends.arrays.dispatch import dtype_like, on_its_device
from qls_backends.query import Array, Axis
from qls_backends.runtime.bound import bind

from .._common.checks import one_of, probability
from .._common.interval import ConfidenceInterval
from .._common.status import OK, concretely, report
from .._estimate.fit import fit_observed, observe_for
from .._estimate.inference import free_values
from .._estimate.model import Model, make_model
from .._estimate.solve import Estimate, Known, solve
from .._sample.levels import ranks
from .._sample.windows import window_ranks, windows
from .bootstrap_result import Bootstrap, summarise
from .replicates import quantile_deviations, refit, resample_count, simulate


@on_its_device
def bootstrap(
    x: Any,
    family: Any = "normal",
    *,
    kind: str = "nonparametric",
    n_resamples: int = 9999,
    confidence_level: float = 0.95,
    rng: Any = None,
    levels: Any = None,
    method: str = "gqls",
    loc: Any = None,
    scale: Any = None,
    shapes: Mapping[str, float] | None = None,
    axis: Axis = 0,
    nan_policy: str = "propagate",
) -> Bootstrap:
    """Bootstrap a fit, with percentile intervals. The data are selected from once.

    Parameters
    ----------
    kind : {"nonparametric", "parametric"}
        Resample the data, or draw from the fitted distribution.
    n_resamples : int
    confidence_level : float
    rng : None, int, NumPy or CuPy Generator, or JAX key
        The replicates are drawn on its device, or else on that of ``x``.

    The other parameters are those of `fit`.

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(10, 2, 5000)
    >>> boot = qls.bootstrap(x, "gumbel", rng=0)
    >>> boot.bootstrap_distribution.shape
    (2, 9999)
    >>> print("{:.1f} to {:.1f}".format(*boot.ppf_interval(0.99)))
    19.0 to 19.5
    """
    one_of("kind", kind, ("nonparametric", "parametric"))
    model, count = (
        make_model(family, levels, method, loc, scale, shapes),
        resample_count(n_resamples),
    )
    level = probability("confidence_level", confidence_level)
    if not model.parameters:
        raise ValueError("every parameter is fixed, so there is nothing to bootstrap; free one")
    resampling = kind == "nonparametric"
    wanted = bind(window_ranks if resampling else ranks, model.levels)
    seen = observe_for(model, x, wanted, axis, nan_policy)
    fit, estimate, notes = fit_observed(model, seen, loc, scale)
    operands = [estimate.loc, estimate.scale, *estimate.coordinates] + [seen.values] * resampling
    replicate = bind(_resampled if resampling else _drawn, model)
    ops, found = simulate(seen.ops, replicate, (model.levels,), seen.n, operands, count, rng)
    dtype = dtype_like(fit.loc, ops)
    low, high, error, partly_failed = ops.call(bind(summarise, ops, level, dtype), found)
    if concretely(ops, partly_failed):
        notes.append(
            "some replicates could not be fitted; they are NaN, and the summaries leave them out"
        )
    report(notes)
    return Bootstrap(ConfidenceInterval(low, high), error, ops.output(found, dtype), fit, level)


def _drawn(
    model: Model, ops: Backend, n: int, deviations: list[Array], operands: list[Array]
) -> Array:
    loc, scale, *coordinates = operands
    errors = quantile_deviations(ops, model.family, model.levels, coordinates, deviations[0])
    shift, stretch, found = refit(ops, model, coordinates, errors)
    return free_values(
        ops, model, Estimate(loc + scale * shift, scale + scale * stretch, found, None)
    )


def _resampled(
    model: Model, ops: Backend, n: int, deviations: list[Array], operands: list[Array]
) -> Array:
    """A resample's quantiles are the data's order statistics of rank ``ceil(n U)``."""
    xp = ops.xp
    loc, scale, *coordinates, ordered = operands
    centres, (low, high, _, offsets) = ranks(model.levels, n), windows(model.levels, n)
    remainder = ops.work(n * np.array(model.levels) - (centres + 1))
    moves = xp.ceil(float(n) * deviations[0] + remainder)
    moves = xp.clip(moves, ops.work(low - centres), ops.work(high - centres))
    places = ops.asarray(centres + offsets)
    y = xp.take_along_axis(ordered[None, ...], places + xp.astype(moves, places.dtype), axis=-1)
    estimate = solve(ops, model, y, Known(loc, scale), ops.asarray(OK), coordinates)
    return xp.where(xp.isnan(scale), scale, free_values(ops, model, estimate))

"""Bootstraps whose replicates cost O(k)."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qls_backends import (
    Array,
    ArrayLibrary,
    Axis,
    Data,
    Dims,
    Keys,
    Meter,
    Seed,
    bind,
    library_of,
    map_arrays,
    on_its_device,
    simulator_for,
    to_device,
)

from .._common.checks import one_of, probability
from .._common.interval import ConfidenceInterval
from .._data.counts import reader_for
from .._data.summary import Layout, QuantileRequest, Summary
from .._data.windows import windows
from .._diagnostics.diagnostic import diagnose, emit_warnings
from .._diagnostics.status import OK, known
from .._fit.design import Estimate, curve_at, standard
from .._fit.outcome import Outcome, fit_summary, omits_outliers
from .._fit.solve import Known, solve
from .._fit.uncertainty import Fitted, free_values
from .._qls.levels import LevelsLike, leads, ranks
from .._qls.model import Model, make_model
from ..families._lookup import FamilyLike
from ..warnings import FailedReplicatesWarning
from .bootstrap_result import Bootstrap
from .intervals import sample_blocks, summarise
from .replicates import (
    draws_for,
    quantile_errors,
    refit,
    resample_count,
    rows_of,
    simulate,
    standardised,
)
from .support import beyond_support


@on_its_device
def bootstrap(
    x: Data,
    family: FamilyLike = "normal",
    *,
    kind: str = "nonparametric",
    n_resamples: int = 9999,
    confidence_level: float = 0.95,
    rng: Seed = None,
    levels: LevelsLike = None,
    method: str = "gqls",
    loc: Data = None,
    scale: Data = None,
    shapes: Mapping[str, float] | None = None,
    axis: Axis = 0,
    dim: Dims = None,
    by: Keys = None,
    nan_policy: str = "propagate",
    outlier_policy: str = "keep",
) -> Bootstrap:
    """Bootstrap a fit. The data are selected from once.

    Parameters
    ----------
    kind : {"nonparametric", "parametric"}
        Resample the data, with percentile intervals; or draw from the fitted distribution,
        with studentised ones, which with shapes or truncation also span the percentile ones.
        A `Sample` with more than ``counts`` takes the second way.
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
    model = make_model(family, levels, method, loc, scale, shapes)
    count = resample_count(n_resamples)
    level = probability("confidence_level", confidence_level)
    omit = omits_outliers(outlier_policy)
    given = None if levels is None else model.levels
    if not model.parameters:
        raise ValueError("every parameter is fixed, so there is nothing to bootstrap; free one")
    reader = reader_for(x, Layout(axis, dim, by, nan_policy), [model.family])
    summary = reader.summary(
        QuantileRequest(model.levels, given, "fit", True, kind == "nonparametric", counts_next=omit)
    )
    batch = summary.batch
    _check_room(math.prod(batch), len(model.parameters), count)
    outcome = fit_summary(summary, model, loc, scale, reader if omit else None)
    summaries: list[tuple[Array, ...]] = []
    blocks = _blocks(summary, outcome, count, level, rng, summaries)
    first = next(blocks)
    lib = library_of(first)
    drawn = lib.stack_blocks(itertools.chain([first], blocks), math.prod(batch)) if batch else first
    parts = (
        lib.xp.concat(list(part)) if batch else part[0] for part in zip(*summaries, strict=True)
    )
    low, high, error, partly_failed = (
        lib.xp.reshape(part, (*batch, part.shape[-1])) for part in parts
    )
    diagnostics = outcome.fit.diagnostics + beyond_support(summary, outcome.fit)
    diagnostics += diagnose(
        FailedReplicatesWarning,
        known(lib, lib.xp.any(partly_failed, axis=-1)),
        "some replicates could not be fitted; they are NaN, and the summaries leave them out",
    )
    emit_warnings(diagnostics)
    replicates = lib.xp.reshape(drawn, (*batch, *drawn.shape[-2:]))
    figures = ConfidenceInterval(low, high), error, replicates, outcome.fit, level
    return summary.to_input_device(
        Bootstrap(*figures, summary.windows is None, _diagnostics=diagnostics)
    )


def _check_room(samples: int, parameters: int, count: int) -> None:
    if not hasattr(os, "sysconf"):
        return
    needed = 8 * samples * parameters * count
    if needed > 0.8 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"):
        raise ValueError(
            f"{count:,} replicates of {samples:,} samples need {needed / 1e9:,.0f} GB, which is "
            "more than there is; lower n_resamples, or use the fit's own confidence_interval"
        )


def _blocks(
    summary: Summary, outcome: Outcome, count: int, level: float, rng: Seed, summaries: list[Any]
) -> Iterator[Array]:
    """Yield the replicates of a few samples at a time, and add their summaries to a list."""
    lib = summary.lib
    model = outcome.fit._model
    batch = summary.batch
    simulator = simulator_for(rng, summary.simulator, count * math.prod(batch))
    sampling = outcome.seen(summary, model.levels)[1]
    draws = draws_for(sampling, model.levels)
    fitted = Fitted(outcome.estimate._replace(status=None), sampling.on(lib))
    if summary.windows is None:
        replicate = bind(_drawn, model)
        places = None
    else:
        replicate = bind(_resampled, model)
        places = _places(summary)
    blocks = sample_blocks(math.prod(batch), count * len(model.parameters)) if batch else [None]
    with Meter("resampling", len(blocks)) as meter:
        for block in blocks:
            own_draws, own_fit, *others = rows_of(
                (draws, fitted, places, summary.windows), batch, block
            )
            size = () if block is None else (block.stop - block.start,)
            with simulator.scope():
                found = simulate(
                    simulator, replicate, own_draws, (own_fit, *others), size, count, rng
                )
            holder = simulator if simulator.is_traced(found) else lib
            found = to_device(found, holder)
            dtype = holder.dtype_like(outcome.fit.loc)
            own_fit = map_arrays(lambda array, holder=holder: to_device(array, holder), own_fit)  # type: ignore[misc]
            formula = bind(summarise, holder, model, level, dtype, summary.windows is None)
            summaries.append(holder.call(formula, found, own_fit))
            meter.advance()
            yield holder.output(found, dtype)


def _places(summary: Summary) -> list[np.ndarray]:
    """Return each rank's place among those selected, its reach down and up, and its lead."""
    levels = summary.levels
    n = summary.n
    centres = ranks(levels, n)
    low, high, _, offsets = windows(levels, n)
    return [centres + offsets, low - centres, high - centres, leads(levels, n)]


def _drawn(model: Model, lib: ArrayLibrary, deviations: Array, operands: Any) -> Array:
    (loc, scale, coordinates, _), sampling, _ = operands[0]
    sampling = standardised(sampling, operands[0].estimate)
    true = standard(coordinates)
    curve = curve_at(lib, model, model.levels, sampling, true)
    errors = quantile_errors(lib, curve, true, deviations)(model, curve.z)
    shift, stretch, found, _ = refit(lib, model, sampling, curve, true, errors)
    return free_values(lib, model, Estimate(loc + scale * shift, scale + scale * stretch, found))


def _resampled(model: Model, lib: ArrayLibrary, deviations: Array, operands: Any) -> Array:
    """A resample's quantiles are the data's order statistics of rank ``ceil(n U)``."""
    xp = lib.xp
    (estimate, sampling, _), (places, down, up, lead), ordered = operands
    moves = lib.clip(xp.ceil(sampling.n[..., None] * deviations - lead), down, up)
    index_type = lib.index_dtype
    y = xp.take_along_axis(ordered[None, ...], xp.astype(places + moves, index_type), axis=-1)
    known = Known(estimate.loc, estimate.scale)
    found = solve(lib, model, sampling, y, known, lib.asarray(OK), estimate, roughly=True)
    return xp.where(xp.isnan(estimate.scale), estimate.scale, free_values(lib, model, found))

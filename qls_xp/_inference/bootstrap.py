"""Bootstraps whose replicates cost O(k)."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping
from typing import Any, Literal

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

from .._common.checks import NanPolicy, OutlierPolicy, one_of, probability
from .._common.interval import ConfidenceInterval
from .._data.reader import reader_for
from .._data.summary import Layout, QuantileRequest, Summary
from .._diagnostics.diagnostic import diagnose, emit_warnings
from .._diagnostics.status import known
from .._fit.design import curve_at
from .._fit.from_summary import as_result, fit_summary, omits_outliers
from .._fit.prior import PriorLike, model_with_prior
from .._fit.solve import WorkingFit
from .._fit.uncertainty import free_values
from .._qls.levels import LevelsLike
from .._qls.model import Estimate, Method, make_model, standard
from ..families._lookup import FamilyLike
from ..warnings import FailedReplicatesWarning
from .bootstrap_result import Bootstrap
from .intervals import sample_blocks, staggered, summarise, with_priors
from .replicates import (
    draws_for,
    quantile_errors,
    refit,
    resample_count,
    rows_of,
    simulate,
    standardised,
)
from .resampling import resample_ranks, resampled
from .support import beyond_support


@on_its_device
def bootstrap(
    x: Data,
    family: FamilyLike = "normal",
    *,
    kind: Literal["nonparametric", "parametric"] = "nonparametric",
    n_resamples: int = 9999,
    confidence_level: float = 0.95,
    rng: Seed = None,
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
    x, family, levels, method, loc, scale, shapes, axis
        As in `fit`.
    dim, by, nan_policy, outlier_policy, prior
        As in `fit`.

    Returns
    -------
    Bootstrap
        With the intervals, the standard errors and the replicates.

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
    model = model_with_prior(make_model(family, levels, method, loc, scale, shapes), prior)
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
    working = fit_summary(summary, model, loc, scale, reader if omit else None)
    fit = as_result(summary, working)
    summaries: list[tuple[Array, ...]] = []
    blocks = _blocks(summary, working, count, level, rng, summaries)
    first = next(blocks)
    lib = library_of(first)
    drawn = lib.stack_blocks(itertools.chain([first], blocks), math.prod(batch)) if batch else first
    parts = (
        lib.xp.concat(list(part)) if batch else part[0] for part in zip(*summaries, strict=True)
    )
    low, high, error, partly_failed = (
        lib.xp.reshape(part, (*batch, part.shape[-1])) for part in parts
    )
    diagnostics = fit.diagnostics + beyond_support(summary, fit)
    diagnostics += diagnose(
        FailedReplicatesWarning,
        known(lib, lib.xp.any(partly_failed, axis=-1)),
        "some replicates could not be fitted; they are NaN, and the summaries leave them out",
    )
    emit_warnings(diagnostics)
    replicates = lib.xp.reshape(drawn, (*batch, *drawn.shape[-2:]))
    figures = ConfidenceInterval(low, high), error, replicates, fit, level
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
    summary: Summary, working: WorkingFit, count: int, level: float, rng: Seed, summaries: list[Any]
) -> Iterator[Array]:
    """Yield the replicates of a few samples at a time, and add their summaries to a list."""
    lib = summary.lib
    model = working.model
    batch = summary.batch
    simulator = simulator_for(rng, summary.simulator, count * math.prod(batch))
    sampling = working.sampling
    draws = draws_for(sampling, model.levels)
    fitted = WorkingFit(model, working.estimate._replace(status=None), sampling.on(lib))
    moves = None if summary.windows is None else resample_ranks(model.levels, summary.n, draws)
    blocks = sample_blocks(math.prod(batch), count * len(model.parameters)) if batch else [None]
    with Meter("resampling", len(blocks)) as meter:
        for block in blocks:
            block_draws, block_fit, block_moves, ordered = rows_of(
                (draws, fitted, moves, summary.windows), batch, block
            )
            size = () if block is None else (block.stop - block.start,)
            with simulator.scope():
                if block_moves:
                    gaps = block_draws.gaps
                    replicates = resampled(
                        simulator, lib, block_fit, ordered, gaps, block_moves, count, rng
                    )
                else:
                    replicates = simulate(
                        simulator, bind(_drawn), block_draws, block_fit, size, count, rng
                    )
            holder = simulator if simulator.is_traced(replicates) else lib
            replicates = to_device(replicates, holder)
            dtype = holder.dtype_like(summary.y)
            block_fit = map_arrays(lambda array, holder=holder: to_device(array, holder), block_fit)  # type: ignore[misc]
            if model.prior:
                replicates = holder.call(
                    bind(with_priors, holder, summary.windows is None), replicates, block_fit
                )
            if block:
                with holder.scope():
                    replicates = staggered(holder, replicates, block)
            formula = bind(summarise, holder, level, dtype, summary.windows is None)
            summaries.append(holder.call(formula, replicates, block_fit))
            meter.advance()
            yield holder.output(replicates, dtype)


def _drawn(lib: ArrayLibrary, deviations: Array, fit: WorkingFit) -> Array:
    """Return the parameters that are fitted to draws from the fitted law."""
    model = fit.model
    loc, scale, coordinates, _ = fit.estimate
    sampling = standardised(fit.sampling, fit.estimate)
    true = standard(coordinates)
    curve = curve_at(lib, model, model.levels, sampling, true)
    errors = quantile_errors(lib, curve, true, deviations)(model, curve.z)
    shift, stretch, refitted_coordinates, _ = refit(lib, model, sampling, curve, true, errors)
    return free_values(
        lib, model, Estimate(loc + scale * shift, scale + scale * stretch, refitted_coordinates)
    )

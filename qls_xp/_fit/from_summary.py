"""From a summary of the data to a `Fit`, and to what its user must be told."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qls_backends import (
    NUMPY,
    Array,
    ArrayLibrary,
    Cure,
    Data,
    DType,
    as_array,
    bind,
    for_batch,
    in_unit,
    library_of,
    to_device,
    worded,
)

from .._common.checks import OutlierPolicy, one_of
from .._data.reader import Reader
from .._data.sampling_design import SamplingDesign
from .._data.summary import Summary
from .._diagnostics.diagnostic import Diagnostics, diagnose
from .._diagnostics.status import any_if_concrete, known
from .._distribution.wrappers import WithMass
from .._present.batch import size_of
from .._qls.levels import Levels, largest_k, ranks, smallest_gap
from .._qls.model import Estimate, Model, Prior, shapes_at
from ..families._transform import LOGARITHM
from ..warnings import LogLocationWarning, ManyOutliersWarning, SharedRanksWarning
from .design import observed_law
from .outliers import set_aside, without
from .result import Fit
from .solve import FREE, Known, Outliers, WorkingFit, for_model, solve
from .uncertainty import shrink_to_prior


def omits_outliers(outlier_policy: OutlierPolicy) -> bool:
    one_of("outlier_policy", outlier_policy, ("keep", "omit"))
    return outlier_policy == "omit"


def fit_summary(
    summary: Summary, model: Model, loc: Data = None, scale: Data = None, omit: Reader | None = None
) -> WorkingFit:
    """Fit a model to a sample that was read. With a reader to count them, outliers go aside."""
    lib = summary.lib
    fixed = FREE
    if loc is not None or scale is not None:
        fixed = Known(_known(summary, model, "loc", loc), _known(summary, model, "scale", scale))
    y, sampling = as_fitted(summary, model, model.levels, None)
    estimate = lib.call(
        bind(solve, lib, model), sampling._replace(n=None), y, fixed, summary.status
    )
    fit = WorkingFit(model, estimate, sampling, known=fixed)
    if omit:
        (refit,) = outliers_aside(omit, summary, [fit])
        fit = refitted(summary, fit, *refit)
    return with_prior(lib, fit, model.prior) if model.prior else fit


def with_prior(lib: ArrayLibrary, fit: WorkingFit, prior: Prior) -> WorkingFit:
    """Return the fit of the same model with a prior."""
    fit = fit._replace(model=replace(fit.model, prior=prior))
    on_device = WorkingFit(fit.model, fit.estimate, fit.sampling.on(lib))
    return fit._replace(estimate=lib.call(bind(shrink_to_prior, lib), on_device))


def on_whole_sample(summary: Summary, fit: WorkingFit) -> tuple[WorkingFit, Array]:
    """Return a fit with the levels of all the values, outliers too, and the quantiles at them."""
    lib = summary.lib
    y, sampling = as_fitted(summary, fit.model, fit.model.levels, None)
    return fit._replace(sampling=sampling.with_levels(lib, fit.model.levels).on(lib)), y


def refitted(
    summary: Summary, fit: WorkingFit, estimate: Estimate, outliers: Outliers
) -> WorkingFit:
    """Return a fit with the estimate that it has when some outliers are set aside."""
    sampling = as_fitted(summary, fit.model, fit.model.levels, outliers)[1]
    return fit._replace(estimate=estimate, sampling=sampling, outliers=outliers)


def outliers_aside(
    reader: Reader, summary: Summary, fits: Sequence[WorkingFit]
) -> list[tuple[Estimate, Outliers]]:
    """Refit each of the fits, all from one pass over the data."""
    starts, quantiles = zip(*(on_whole_sample(summary, fit) for fit in fits), strict=True)
    beyond = partial(reader.beyond, summary)
    return set_aside(summary.lib, beyond, summary.extremes, starts, quantiles)


def as_fitted(
    summary: Summary, model: Model, levels: Levels, outliers: Outliers | None
) -> tuple[Array, SamplingDesign]:
    """Return the quantiles at some levels, and their sampling design, for the estimator."""
    lib = summary.lib
    y, sampling = summary.at(levels)
    if not sampling.truncation and outliers is None:
        return y, sampling
    with np.errstate(all="ignore"):
        sampling = for_model(lib, model, sampling)
        if outliers is None:
            return y, sampling
        return lib.call(bind(without, lib), y, sampling.with_levels(lib, levels).on(lib), outliers)


def as_result(summary: Summary, fit: WorkingFit) -> Fit:
    """Return a fit in the data's precision, with their labels and its diagnostics."""
    lib = summary.lib
    xp = lib.xp
    model = fit.model
    batch = summary.batch
    mass = summary.mass
    y, recorded = summary.at(model.levels)
    loc, scale, *shapes = lib.call(bind(_parameters, lib, model, y.dtype), fit.estimate)
    diagnostics = summary.diagnostics
    sampling = shares = counts = None
    if not model.free_loc and model.family.transform is LOGARITHM and "loc" in model.family.linear:
        diagnostics += _log_location(summary, model, fit.known or FREE)
    diagnostics += shared_ranks(model.levels, recorded)
    if fit.outliers or mass or not recorded.is_plain:
        sampling = fit.sampling.on(lib).for_each(lib, batch)
        sampling = sampling._replace(n=xp.broadcast_to(sampling.n, batch))
        shares = recorded.on(lib).for_each(lib, batch).p
    if fit.outliers:
        low, high = (
            lib.output(xp.round(side[..., 0]), lib.index_dtype) for side in fit.outliers[:2]
        )
        counts = low, high
        diagnostics += diagnose(
            ManyOutliersWarning,
            known(lib, fit.outliers.overflowing[..., 0]),
            "more values look like outliers than lie outside the levels, so the fit is still "
            "biased; narrow the levels, or take a family with heavier tails",
        )
    if mass and sampling and sampling.truncation:
        mass = lib.call(bind(_whole_mass, lib, model), mass, sampling, fit.estimate)
    return Fit(
        loc=loc,
        scale=scale,
        n=size_of(lib, summary.n, batch),
        quantiles=y,
        _shapes=tuple(shapes),
        _status=fit.estimate.status,
        _model=model,
        _sampling=sampling,
        _shares=shares,
        _outliers=counts,
        _mass=mass,
        _recording=summary.recorded,
        _labels=summary.labels,
        _diagnostics=diagnostics,
    )


def _whole_mass(
    lib: ArrayLibrary, model: Model, mass: WithMass, sampling: SamplingDesign, estimate: Estimate
) -> WithMass:
    """Return the mass as it would be if every other value were seen."""
    share = mass.share
    for depth, part in reversed(list(enumerate(sampling.truncation))):
        inner = observed_law(
            lib, model, sampling._replace(truncation=sampling.truncation[:depth]), estimate
        )
        share = part._replace(law=inner).whole_share(lib, share)
    return mass._replace(share=share)


def _parameters(lib: ArrayLibrary, model: Model, dtype: DType, estimate: Estimate) -> list[Array]:
    values = (estimate.loc, estimate.scale, *shapes_at(lib, model.family, estimate.coordinates))
    return [lib.output(value[..., 0], dtype) for value in values]


def _known(summary: Summary, model: Model, name: str, value: Data) -> Array:
    """Return a fixed parameter as one value for each sample, in the data's unit."""
    if value is None:
        return getattr(FREE, name)
    lib = summary.lib
    batch = summary.batch
    labels = summary.labels
    unit = None if model.family.transform is LOGARITHM else labels and labels.unit
    value = in_unit(value, unit, name, name == "scale")
    value = for_batch(labels, [value], name)[0][0] if labels else value
    try:
        if isinstance(value, str):
            raise TypeError
        array = lib.xp.broadcast_to(to_device(as_array(value)[1], lib), batch)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"{name} must be a number, or an array for the batch of shape {tuple(batch)}, "
            f"got {value!r}"
        ) from None
    floor, wanted = (0, "finite and positive") if name == "scale" else (-math.inf, "finite")
    if any_if_concrete(lib, ~((array > floor) & (array < math.inf))):
        raise ValueError(f"{name} must be {wanted}, got {value!r}")
    return array[..., None]


def shared_ranks(levels: Levels, sampling: SamplingDesign) -> Diagnostics:
    """Warn of a sample so small that levels share a rank, and name a k that fits."""
    n = sampling.n
    if not (sampling.quantile_kind.are_values and sampling.covariance.is_exact):
        return ()
    if library_of(n).is_traced(n) or (type(n) is int and n * smallest_gap(levels) > 1):
        return ()
    sizes = to_device(n, NUMPY, np.int64)
    small = np.unique(sizes[(sizes > 1) & (sizes * smallest_gap(levels) < 1)])
    repeating = small[(np.diff(ranks(levels, small)) == 0).any(axis=-1)].tolist()
    if not repeating:
        return ()
    k = largest_k(levels, repeating[0])
    a, b = f"{levels[0]:g}", f"{levels[-1]:g}"
    cure = worded(f"use qls.levels(a={a}, b={b}, k={k})", f"use -a {a} -b {b} -k {k}")
    message = f"n = {repeating[0]} is so small that some levels share a rank; "
    return diagnose(
        SharedRanksWarning,
        np.isin(sizes, repeating),
        message + (cure if k > 1 else "widen the levels"),
    )


def _log_location(summary: Summary, model: Model, fixed: Known) -> Diagnostics:
    """In SciPy, ``loc=0`` means no shift. Here it would fix the location of log x."""
    lib = summary.lib
    model = dataclasses.replace(model, free_loc=True)
    if len(model.parameters) > len(model.levels) or not any_if_concrete(lib, fixed.loc == 0):
        return ()
    y, sampling = as_fitted(summary, model, model.levels, None)
    free = lib.call(bind(solve, lib, model), sampling._replace(n=None), y, fixed, summary.status)
    if lib.is_traced(free.loc):
        return ()
    loc, scale, given = (
        to_device(part[..., 0], NUMPY) for part in (free.loc, free.scale, fixed.loc)
    )
    is_far = np.abs(loc) > scale * (0.1 + 8 / np.sqrt(np.maximum(to_device(sampling.n, NUMPY), 1)))
    return diagnose(
        LogLocationWarning,
        is_far & (given == 0),
        f"{Cure('loc', 0)} fixes the location of log x, which the data contradict; "
        f"{model.family.name} has "
        "no shift to fix, so leave loc out",
    )

"""From a summary of the data to a `Fit`, and to what its user must be told."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from qls_backends import (
    NUMPY,
    Array,
    ArrayLibrary,
    Data,
    DType,
    Sizes,
    as_array,
    bind,
    for_batch,
    in_unit,
    library_of,
    to_device,
)

from .._common.checks import one_of
from .._data.reader import Reader
from .._data.sampling_design import SamplingDesign
from .._data.summary import Summary
from .._diagnostics.diagnostic import Diagnostics, diagnose
from .._diagnostics.status import any_if_concrete, known
from .._distribution.wrappers import WithMass
from .._present.batch import size_of
from .._qls.levels import Levels, largest_k, ranks, smallest_gap
from .._qls.model import Model
from ..families._transform import LOGARITHM
from ..warnings import LogLocationWarning, ManyOutliersWarning, SharedRanksWarning
from .design import Estimate, seen_law, shapes_at
from .outliers import Outliers, Start, set_aside, without
from .result import Fit
from .solve import Known, for_model, solve
from .uncertainty import with_prior

FREE = Known(0.0, 1.0)


class Outcome(NamedTuple):
    fit: Fit
    estimate: Estimate  # The fit before rounding to its dtype.
    known: Known
    outliers: Outliers | None

    def seen(self, summary: Summary, levels: Levels) -> tuple[Array, SamplingDesign]:
        """Return the quantiles at some levels, and their frame, as the estimator sees them."""
        return _as_seen(summary, self.fit._model, levels, self.outliers)

    def start(self, summary: Summary) -> Start:
        """Return what a refit without outliers needs."""
        lib = summary.lib
        model = self.fit._model
        y, sampling = _as_seen(summary, model, model.levels, None)
        return Start(
            model, y, sampling.with_levels(lib, model.levels).on(lib), self.known, self.estimate
        )


def omits_outliers(outlier_policy: str) -> bool:
    one_of("outlier_policy", outlier_policy, ("keep", "omit"))
    return outlier_policy == "omit"


def fit_summary(
    summary: Summary, model: Model, loc: Data = None, scale: Data = None, omit: Reader | None = None
) -> Outcome:
    """With a reader to count them, outliers are set aside."""
    lib = summary.lib
    fixed = FREE
    if loc is not None or scale is not None:
        fixed = Known(_known(summary, model, "loc", loc), _known(summary, model, "scale", scale))
    y, sampling = _as_seen(summary, model, model.levels, None)
    estimate = lib.call(
        bind(solve, lib, model), sampling._replace(n=None), y, fixed, summary.status
    )
    if loc is not None and model.family.transform is LOGARITHM:
        more = _log_location(summary, model, fixed, y, sampling)
        summary = summary._replace(diagnostics=summary.diagnostics + more)
    outcome = outcome_of(summary, model, fixed, estimate, None)
    return without_outliers(omit, summary, [outcome])[0] if omit else outcome


def without_outliers(
    reader: Reader, summary: Summary, outcomes: Sequence[Outcome]
) -> list[Outcome]:
    """Refit each outcome, all from one pass over the data."""
    starts = [outcome.start(summary) for outcome in outcomes]
    refits = set_aside(summary.lib, partial(reader.beyond, summary), summary.extremes, starts)
    pairs = zip(starts, refits, strict=True)
    return [outcome_of(summary, start.model, start.known, *refit) for start, refit in pairs]


def steadied(
    summary: Summary,
    outcome: Outcome,
    prior: Mapping[str, tuple[float, float]],
    up_to: float = np.inf,
) -> Outcome:
    """The standard errors stay those without a prior, which are a little larger."""
    lib = summary.lib
    model = outcome.fit._model
    names = outcome.fit._model.family.free_shapes
    for name, (_, deviation) in prior.items():
        one_of("a name in prior", name, [shape.name for shape in names])
        if not deviation > 0:
            raise ValueError(f"prior needs a deviation above zero for {name}, got {deviation}")
    terms = tuple(
        (name, float(mean), float(deviation)) for name, (mean, deviation) in prior.items()
    )
    fitted = outcome.fit._fitted(lib)._replace(estimate=outcome.estimate)
    estimate = lib.call(bind(with_prior, lib, model, terms, up_to), fitted)
    return outcome_of(summary, model, outcome.known, estimate, outcome.outliers)


def _as_seen(
    summary: Summary, model: Model, levels: Levels, outliers: Outliers | None
) -> tuple[Array, SamplingDesign]:
    lib = summary.lib
    y, sampling = summary.at(levels)
    if not sampling.truncation and outliers is None:
        return y, sampling
    with np.errstate(all="ignore"):
        sampling = for_model(lib, model, sampling)
        if outliers is None:
            return y, sampling
        return lib.call(bind(without, lib), y, sampling.with_levels(lib, levels).on(lib), outliers)


def outcome_of(
    summary: Summary, model: Model, fixed: Known, estimate: Estimate, outliers: Outliers | None
) -> Outcome:
    lib = summary.lib
    xp = summary.lib.xp
    batch = summary.status.shape
    mass = summary.mass
    y, recorded = summary.at(model.levels)
    loc, scale, *shapes = lib.call(bind(_parameters, lib, model, y.dtype), estimate)
    diagnostics = summary.diagnostics
    sampling = None
    shares = None
    counts = None
    if recorded.quantile_kind.are_values and recorded.covariance.is_exact:
        diagnostics += _shared_ranks(model.levels, recorded.n)
    if outliers or mass or not recorded.is_plain:
        sampling = _as_seen(summary, model, model.levels, outliers)[1].on(lib).for_each(lib, batch)
        sampling = sampling._replace(n=xp.broadcast_to(sampling.n, batch))
        shares = recorded.on(lib).for_each(lib, batch).p
    if outliers:
        low, high = (lib.output(xp.round(side[..., 0]), lib.index_dtype) for side in outliers[:2])
        counts = low, high
        diagnostics += diagnose(
            ManyOutliersWarning,
            known(lib, outliers.overflowing[..., 0]),
            "more values look like outliers than lie outside the levels, so the fit is still "
            "biased; narrow the levels, or take a family with heavier tails",
        )
    if mass and sampling and sampling.truncation:
        mass = lib.call(bind(_whole_mass, lib, model), mass, sampling, estimate)
    parts = loc, scale, size_of(lib, summary.n, batch), y, tuple(shapes), estimate.status, model
    fit = Fit(
        *parts,
        sampling,
        shares,
        counts,
        mass,
        summary.recorded,
        _labels=summary.labels,
        _diagnostics=diagnostics,
    )
    return Outcome(fit, estimate, fixed, outliers)


def _whole_mass(
    lib: ArrayLibrary, model: Model, mass: WithMass, sampling: SamplingDesign, estimate: Estimate
) -> WithMass:
    """Return the mass as it would be if every other value were seen."""
    share = mass.share
    for depth, part in reversed(list(enumerate(sampling.truncation))):
        inner = seen_law(
            lib, model, sampling._replace(truncation=sampling.truncation[:depth]), estimate
        )
        share = part._replace(law=inner).whole_share(lib, share)
    return mass._replace(share=share)


def _parameters(lib: ArrayLibrary, model: Model, dtype: DType, estimate: Estimate) -> list[Array]:
    values = (estimate.loc, estimate.scale, *shapes_at(lib, model.family, estimate.coordinates))
    return [lib.output(value[..., 0], dtype) for value in values]


def _known(summary: Summary, model: Model, name: str, value: Data) -> Array:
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


def _shared_ranks(levels: Levels, n: Sizes) -> Diagnostics:
    if library_of(n).is_traced(n) or (type(n) is int and n * smallest_gap(levels) > 1):
        return ()
    sizes = to_device(n, NUMPY, np.int64)
    small = np.unique(sizes[(sizes > 1) & (sizes * smallest_gap(levels) < 1)])
    repeating = small[(np.diff(ranks(levels, small)) == 0).any(axis=-1)].tolist()
    if not repeating:
        return ()
    k = largest_k(levels, repeating[0])
    cure = f"use qls.levels(a={levels[0]:g}, b={levels[-1]:g}, k={k})"
    message = f"n = {repeating[0]} is so small that some levels share a rank; "
    return diagnose(
        SharedRanksWarning,
        np.isin(sizes, repeating),
        message + (cure if k > 1 else "widen the levels"),
    )


def _log_location(
    summary: Summary, model: Model, fixed: Known, y: Array, sampling: SamplingDesign
) -> Diagnostics:
    """In SciPy, ``loc=0`` means no shift. Here it would fix the location of log x."""
    lib = summary.lib
    model = dataclasses.replace(model, free_loc=True)
    if len(model.parameters) > len(model.levels) or not any_if_concrete(lib, fixed.loc == 0):
        return ()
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
        f"loc=0 fixes the location of log x, which the data contradict; {model.family.name} has "
        "no shift to fix, so leave loc out",
    )

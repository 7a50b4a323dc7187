"""From bootstrap replicates to intervals, a few samples at a time."""

import numpy as np

from qls_backends import Array, ArrayLibrary, DType, Namespace

from .._common.interval import percentiles
from .._distribution.law import LOWER, Ends
from .._distribution.measures import point, valid_level
from .._fit.prior import in_coordinates
from .._fit.solve import WorkingFit
from .._fit.uncertainty import (
    coordinate_error,
    free_coordinates,
    free_values,
    growing_error,
    interval,
    model_quantile,
    quantile_error,
    shrink_to_prior,
    with_margins,
)
from .._qls.model import Estimate, coordinates_at
from ..families._shaped import box_cox, inverse_box_cox

BLOCK = 1 << 20  # Replicates that are held at once, besides the result.


def sample_blocks(samples: int, each: int) -> list[slice]:
    step = max(1, BLOCK // max(1, each))
    return [slice(at, min(at + step, samples)) for at in range(0, max(1, samples), step)]


def summarise(
    lib: ArrayLibrary,
    level: float,
    dtype: DType,
    studentised: bool,
    replicates: Array,
    fit: WorkingFit,
) -> tuple[Array, ...]:
    """Return the interval's ends, the standard error, and where some replicates are NaN."""
    model = fit.model
    xp = lib.xp
    tails = ((1 - level) / 2, (1 + level) / 2)
    low, high, middle = percentiles(lib, replicates, *tails, 0.5)
    if studentised:
        drawn = _as_fits(lib, replicates, fit, 0)
        excess = free_coordinates(lib, model, drawn.estimate) - free_coordinates(
            lib, model, fit.estimate
        )
        pivots = xp.moveaxis(excess / coordinate_error(lib, drawn), 0, -1)
        below, above = percentiles(lib, pivots, *tails)
        ends = interval(lib, fit, -above, -below)
        if not _is_pivotal(fit):
            ends = _spanning(xp, ends, xp.stack([low, high]))
        low = ends[0, ...]
        high = ends[1, ...]
    failed = xp.isnan(replicates)
    size = xp.astype(xp.count_nonzero(~failed, axis=-1), replicates.dtype)
    centred = xp.where(failed, 0.0, replicates - middle[..., None])
    unit = xp.max(xp.abs(centred), axis=-1)  # So that squares cannot overflow.
    centred = centred / xp.where(unit == 0, 1.0, unit)[..., None]
    error = unit * xp.sqrt(
        (xp.sum(centred**2, axis=-1) - xp.sum(centred, axis=-1) ** 2 / size) / (size - 1)
    )
    partly_failed = (size > 0) & (size < replicates.shape[-1])
    return *(lib.output(summary, dtype) for summary in (low, high, error)), partly_failed


def quantile_interval(
    lib: ArrayLibrary,
    level: float,
    studentised: bool,
    deviations: float,
    replicates: Array,
    fit: WorkingFit,
    p: Array,
) -> Array:
    """Return the ends on a new first axis."""
    model = fit.model
    xp = lib.xp
    tails = ((1 - level) / 2, (1 + level) / 2)
    drawn = _as_fits(lib, replicates, fit, max(0, p.ndim + 2 - replicates.ndim))

    def ends_of(values: Array) -> list[Array]:
        return percentiles(lib, xp.moveaxis(values, 0, -1), *tails)

    def of_base(at: Array) -> Ends:
        """Studentise the quantile of the family itself, before truncation, caps or a point mass."""
        excess = model_quantile(lib, model, drawn.estimate, at) - model_quantile(
            lib, model, fit.estimate, at
        )
        errors, rates = _error_and_rate(lib, drawn, at)
        pivots = inverse_box_cox(lib, xp.where(excess == 0, 0.0, -excess / errors), rates)
        error, rate = _error_and_rate(lib, fit, at)
        low, high = (
            error * box_cox(lib, end, rate) for end in ends_of(lib.clip(pivots, -1e6, 1e6))
        )
        return with_margins(lib, fit, at, (low, high))

    p = p[..., None]
    ends = []
    if studentised:
        law = fit.law(lib)
        ends.append(xp.stack(law.interval(lib, valid_level(lib, p), of_base, lib.work(deviations))))
    if not studentised or not _is_pivotal(fit):
        ends.append(xp.stack(ends_of(point(LOWER, lib, drawn.law(lib), p))))
    return _spanning(xp, ends[0], ends[-1])[..., 0]


def _is_pivotal(fit: WorkingFit) -> bool:
    """Whether a studentised error has the same law whatever the parameters are."""
    model = fit.model
    return not model.family.free_shapes and not fit.sampling.truncation


def _spanning(xp: Namespace, studentised: Array, plain: Array) -> Array:
    """The first collapses near a shape's bound and the second ignores bias, so span both."""
    low = xp.minimum(studentised, plain)
    high = xp.maximum(studentised, plain)
    return xp.stack([low[0, ...], high[1, ...]])


def _error_and_rate(lib: ArrayLibrary, fit: WorkingFit, at: Array) -> tuple[Array, Array]:
    """Without shapes the studentised quantile is a pivot as it is."""
    model = fit.model
    if model.family.free_shapes:
        return growing_error(lib, fit, at)
    error = quantile_error(lib, fit, at)[0]
    return error, lib.xp.zeros_like(error)


def _as_fits(lib: ArrayLibrary, replicates: Array, fit: WorkingFit, spare_axes: int) -> WorkingFit:
    """Return the replicates as a batch of fits, on a first axis."""
    model = fit.model
    values = lib.xp.moveaxis(replicates, -1, 0)[(slice(None), *[None] * spare_axes, ...)]
    drawn = {name: values[..., index] for index, name in enumerate(model.parameters)}
    zeros = lib.xp.zeros_like(values[..., :1])
    loc, scale = (
        drawn.pop(name)[..., None] if name in drawn else getattr(fit.estimate, name) + zeros
        for name in ("loc", "scale")
    )
    return fit._replace(
        estimate=Estimate(loc, scale, coordinates_at(lib, model.family, list(drawn.values())))
    )


def with_priors(
    lib: ArrayLibrary, is_parametric: bool, replicates: Array, fit: WorkingFit
) -> Array:
    """Shrink each replicate as the fit was. A prior is an observation, so it is drawn too."""
    model = fit.model
    scores = np.random.default_rng(0).standard_normal((len(model.prior), replicates.shape[-1]))
    scores = lib.work(scores.reshape(*scores.shape, *[1] * (replicates.ndim - 1)))
    fitted = free_coordinates(lib, model, fit.estimate)
    means = [
        (fitted[..., index : index + 1] if is_parametric else mean) + deviation * scores[place, ...]
        for place, (index, mean, deviation) in enumerate(in_coordinates(model))
    ]
    estimate = shrink_to_prior(lib, _as_fits(lib, replicates, fit, 0), means)
    return lib.xp.moveaxis(free_values(lib, model, estimate), 0, -1)


def staggered(lib: ArrayLibrary, replicates: Array, samples: slice) -> Array:
    """Start each sample's replicates at a draw of its own, so that no two samples share one.

    The samples of a batch are resampled from the same draws, which are independent of each other.
    """
    count = replicates.shape[-1]
    places = (np.arange(samples.start, samples.stop)[:, None, None] + np.arange(count)) % count
    places = lib.xp.broadcast_to(lib.asarray(places), replicates.shape)
    return lib.xp.take_along_axis(replicates, places, axis=-1)

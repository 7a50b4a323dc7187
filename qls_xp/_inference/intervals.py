"""From bootstrap replicates to intervals, a few samples at a time."""

from qls_backends import Array, ArrayLibrary, DType, Namespace

from .._common.interval import percentiles
from .._distribution.law import LOWER, Ends
from .._distribution.measures import point, valid_level
from .._fit.design import Estimate, coordinates_at
from .._fit.uncertainty import (
    Fitted,
    coordinate_error,
    free_coordinates,
    growing_error,
    interval,
    model_quantile,
    quantile_error,
    with_margins,
)
from .._qls.model import Model
from ..families._shaped import box_cox, inverse_box_cox

BLOCK = 1 << 20  # Replicates that are held at once, besides the result.


def sample_blocks(samples: int, each: int) -> list[slice]:
    step = max(1, BLOCK // max(1, each))
    return [slice(at, min(at + step, samples)) for at in range(0, max(1, samples), step)]


def summarise(
    lib: ArrayLibrary,
    model: Model,
    level: float,
    dtype: DType,
    studentised: bool,
    replicates: Array,
    fit: Fitted,
) -> tuple[Array, ...]:
    """Return the interval's ends, the standard error, and where some replicates are NaN."""
    xp = lib.xp
    tails = ((1 - level) / 2, (1 + level) / 2)
    low, high, middle = percentiles(lib, replicates, *tails, 0.5)
    if studentised:
        drawn = _as_fits(lib, model, replicates, fit, 0)
        excess = free_coordinates(lib, model, drawn.estimate) - free_coordinates(
            lib, model, fit.estimate
        )
        pivots = xp.moveaxis(excess / coordinate_error(lib, model, drawn), 0, -1)
        below, above = percentiles(lib, pivots, *tails)
        ends = interval(lib, model, fit, -above, -below)
        if not _is_pivotal(model, fit):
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
    model: Model,
    level: float,
    studentised: bool,
    deviations: float,
    replicates: Array,
    fit: Fitted,
    p: Array,
) -> Array:
    """Return the ends on a new first axis."""
    xp = lib.xp
    tails = ((1 - level) / 2, (1 + level) / 2)
    drawn = _as_fits(lib, model, replicates, fit, max(0, p.ndim + 2 - replicates.ndim))

    def ends_of(values: Array) -> list[Array]:
        return percentiles(lib, xp.moveaxis(values, 0, -1), *tails)

    def of_base(at: Array) -> Ends:
        excess = model_quantile(lib, model, drawn.estimate, at) - model_quantile(
            lib, model, fit.estimate, at
        )
        errors, rates = _error_and_rate(lib, model, drawn, at)
        pivots = inverse_box_cox(lib, xp.where(excess == 0, 0.0, -excess / errors), rates)
        error, rate = _error_and_rate(lib, model, fit, at)
        low, high = (
            error * box_cox(lib, end, rate) for end in ends_of(lib.clip(pivots, -1e6, 1e6))
        )
        return with_margins(lib, model, fit, at, (low, high))

    p = p[..., None]
    found = []
    if studentised:
        law = fit.law(lib, model)
        found.append(
            xp.stack(law.interval(lib, valid_level(lib, p), of_base, lib.work(deviations)))
        )
    if not studentised or not _is_pivotal(model, fit):
        found.append(xp.stack(ends_of(point(LOWER, lib, drawn.law(lib, model), p))))
    return _spanning(xp, found[0], found[-1])[..., 0]


def _is_pivotal(model: Model, fit: Fitted) -> bool:
    """Whether a studentised error has the same law whatever the parameters are."""
    return not model.family.free_shapes and not fit.sampling.truncation


def _spanning(xp: Namespace, studentised: Array, plain: Array) -> Array:
    """The first collapses near a shape's bound and the second ignores bias, so span both."""
    low = xp.minimum(studentised, plain)
    high = xp.maximum(studentised, plain)
    return xp.stack([low[0, ...], high[1, ...]])


def _error_and_rate(lib: ArrayLibrary, model: Model, fit: Fitted, at: Array) -> tuple[Array, Array]:
    """Without shapes the studentised quantile is a pivot as it is."""
    if model.family.free_shapes:
        return growing_error(lib, model, fit, at)
    error = quantile_error(lib, model, fit, at)[0]
    return error, lib.xp.zeros_like(error)


def _as_fits(
    lib: ArrayLibrary, model: Model, replicates: Array, fit: Fitted, spare_axes: int
) -> Fitted:
    """Return the replicates as a batch of fits, on a first axis."""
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

"""From bootstrap replicates to intervals, a few samples at a time."""

import math
from typing import Any

from qls_backends import Array, ArrayLibrary, library_of, map_arrays

from .._estimate.design import Estimate, coordinates_at
from .._estimate.distribution import Fitted, continuous_level, model_quantile, ppf
from .._estimate.inference import (
    coordinate_error,
    ends_of_quantile,
    free_coordinates,
    growing_error,
    interval,
    quantile_error,
)
from .._estimate.model import Model
from ..families._shaped import bent, straightened

BLOCK = 1 << 20  # Replicates that are held at once, besides the result.


def sample_blocks(samples: int, each: int) -> list[Any]:
    step = max(1, BLOCK // max(1, each))
    return [slice(at, min(at + step, samples)) for at in range(0, max(1, samples), step)]


def rows_of(tree: Any, batch: tuple[int, ...], rows: slice | None, own_axes: int = 1) -> Any:
    """Take some samples, in C order, from the arrays that have the batch's axes."""

    def take(array: Array) -> Array:
        if rows is None or array.ndim == own_axes:
            return array
        shape = (math.prod(batch), *array.shape[len(batch) :])
        return library_of(array).xp.reshape(array, shape)[rows, ...]

    return map_arrays(take, tree)


def fitted_rows(fit: Fitted, batch: tuple[int, ...], rows: slice | None) -> Fitted:
    estimate, frame = rows_of((fit.estimate, fit.frame._replace(n=None, spread=None)), batch, rows)
    n, mass = rows_of((fit.frame.n, fit.mass), batch, rows, 0)
    return Fitted(
        estimate, frame._replace(n=n, spread=rows_of(fit.frame.spread, batch, rows, 2)), mass
    )


def percentiles(lib: ArrayLibrary, replicates: Array, *shares: float) -> list[Array]:
    """Interpolated, as in SciPy, among the replicates that are not NaN."""
    xp, failed = lib.xp, lib.xp.isnan(replicates)
    valid = xp.count_nonzero(~failed, axis=-1, keepdims=True)
    ordered, found = xp.sort(xp.where(failed, math.inf, replicates), axis=-1), []
    for share in shares:
        position = share * lib.clip(xp.astype(valid, replicates.dtype) - 1, 0.0)
        below, above = (
            xp.take_along_axis(ordered, xp.astype(index, valid.dtype), axis=-1)
            for index in (xp.floor(position), xp.ceil(position))
        )
        between = xp.where(
            above == below, below, below + (position - xp.floor(position)) * (above - below)
        )
        found.append(xp.where(valid > 0, between, math.nan)[..., 0])
    return found


def summarise(
    lib: ArrayLibrary,
    model: Model,
    level: float,
    dtype: Any,
    studentised: bool,
    replicates: Array,
    fit: Fitted,
) -> tuple[Array, ...]:
    """Return the interval's ends, the standard error, and where some replicates are NaN."""
    xp, tails = lib.xp, ((1 - level) / 2, (1 + level) / 2)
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
        low, high = ends[0, ...], ends[1, ...]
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
    xp, tails = lib.xp, ((1 - level) / 2, (1 + level) / 2)
    drawn = _as_fits(lib, model, replicates, fit, max(0, p.ndim + 2 - replicates.ndim))

    def plain() -> Array:
        return xp.stack(percentiles(lib, xp.moveaxis(ppf(lib, model, drawn, p), 0, -1), *tails))

    if not studentised:
        return plain()
    at = continuous_level(lib, model, fit, p)[0]
    excess = model_quantile(lib, model, drawn.estimate, at) - model_quantile(
        lib, model, fit.estimate, at
    )
    errors, rates = _error_and_rate(lib, model, drawn, at)
    pivots = straightened(lib, xp.where(excess == 0, 0.0, -excess / errors), rates)
    ends = percentiles(lib, xp.moveaxis(lib.clip(pivots, -1e6, 1e6), 0, -1), *tails)
    error, rate = _error_and_rate(lib, model, fit, at)
    margins = [error * bent(lib, end, rate) for end in ends]
    found = ends_of_quantile(lib, model, fit, p, margins, deviations)
    return found if _is_pivotal(model, fit) else _spanning(xp, found, plain())


def _is_pivotal(model: Model, fit: Fitted) -> bool:
    """Whether a studentised error has the same law whatever the parameters are."""
    return not model.family.free_shapes and fit.frame.low is None


def _spanning(xp: Any, studentised: Array, plain: Array) -> Array:
    """The first collapses near a shape's bound and the second ignores bias, so span both."""
    low, high = xp.minimum(studentised, plain), xp.maximum(studentised, plain)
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

"""The uncertainty of an estimate. Each function takes arrays in the working precision."""

import math

import numpy as np

from qls_backends import Array, ArrayLibrary

from ..families._shaped import bent
from ..families._variants import to_data_scale, to_model_scale
from .design import (
    Estimate,
    curve_at,
    design_at,
    error_terms,
    influence_steps,
    shapes_at,
    slopes,
    unit_covariance,
)
from .distribution import Fitted, continuous_level, model_quantile, ppf
from .model import Model


def free_values(lib: ArrayLibrary, model: Model, estimate: Estimate) -> Array:
    """Return the free parameters on the last axis."""
    shapes = shapes_at(lib, model.family, estimate.coordinates)
    return _joined(lib, model, estimate.loc, estimate.scale, *shapes)


def free_coordinates(lib: ArrayLibrary, model: Model, estimate: Estimate) -> Array:
    """The same, with the shapes in their search coordinates."""
    return _joined(lib, model, estimate.loc, estimate.scale, *estimate.coordinates)


def covariance(lib: ArrayLibrary, model: Model, fit: Fitted) -> Array:
    factors = _factors(lib, model, fit.estimate)
    unit = unit_covariance(lib, design_at(lib, model, fit.frame, fit.estimate), fit.frame)
    return factors[..., :, None] * factors[..., None, :] * unit


def standard_error(lib: ArrayLibrary, model: Model, fit: Fitted) -> Array:
    """Not the root of the covariance, which overflows at a scale of 1e300."""
    return lib.xp.abs(_factors(lib, model, fit.estimate)) * _unit_error(lib, model, fit)


def coordinate_error(lib: ArrayLibrary, model: Model, fit: Fitted) -> Array:
    """Return the standard errors of `free_coordinates`."""
    scale, ones = fit.estimate.scale, map(lib.xp.ones_like, fit.estimate.coordinates)
    return _joined(lib, model, scale, scale, *ones) * _unit_error(lib, model, fit)


def interval(lib: ArrayLibrary, model: Model, fit: Fitted, low: Array, high: Array) -> Array:
    """Return the ends that are so many standard errors away, on a new first axis.

    A shape moves in its search coordinate, and stays within its range.
    """
    xp, centre = lib.xp, free_coordinates(lib, model, fit.estimate)
    error = coordinate_error(lib, model, fit)
    ends = xp.stack([centre + low * error, centre + high * error])
    linear = model.free_loc + model.free_scale
    parts = [ends[..., :linear]]
    for index, shape in enumerate(model.family.free_shapes, linear):
        values = shape.value(xp, lib.clip(ends[..., index : index + 1], *shape.bounds))
        parts.append(xp.flip(values, axis=0) if shape.link == "reciprocal" else values)
    return xp.concat(parts, axis=-1)


def quantile_error(
    lib: ArrayLibrary, model: Model, fit: Fitted, level: Array
) -> tuple[Array, Array]:
    """Return the standard error of `model_quantile`, and how the parameters move along with it."""
    xp, estimate = lib.xp, fit.estimate
    if not model.parameters:
        return xp.zeros_like(level[..., None] + estimate.loc), None

    def quantile(at: Estimate) -> Array:
        return model_quantile(lib, model, at._replace(loc=0.0, scale=1.0), level)

    z = quantile(estimate)
    linear = [
        part for part, free in ((xp.ones_like(z), model.free_loc), (z, model.free_scale)) if free
    ]
    gradient = xp.concat(linear + slopes(lib, model, estimate, quantile, linear=False), axis=-1)
    unit = unit_covariance(lib, design_at(lib, model, fit.frame, estimate), fit.frame)
    along = lib.dot(unit, gradient[..., None, :])[..., 0]
    error = xp.sqrt(lib.dot(along, gradient))
    return error * estimate.scale, along / xp.where(error > 0, error, 1.0)


def growing_error(
    lib: ArrayLibrary, model: Model, fit: Fitted, level: Array
) -> tuple[Array, Array]:
    """Return a quantile's standard error, and by what share it grows from one error to the next.

    With that rate of growth, ``error * bent(t, rate)`` lies t standard errors away.
    """
    xp, (error, along) = lib.xp, quantile_error(lib, model, fit, level)
    if along is None:
        return error, error
    nearby = (_moved(lib, model, fit.estimate, step * along) for step in (-0.5, 0.5))
    below, above = (
        quantile_error(lib, model, fit._replace(estimate=at), level)[0] for at in nearby
    )
    is_known = (below > 0) & (above > 0)
    return error, xp.log(xp.where(is_known, above, 1.0) / xp.where(is_known, below, 1.0))


def ppf_interval(
    lib: ArrayLibrary, model: Model, fit: Fitted, p: Array, deviations: Array
) -> Array:
    error, rate = growing_error(lib, model, fit, continuous_level(lib, model, fit, p)[0])
    margins = []
    for t in (-deviations, deviations):
        # Small samples pull far quantiles inward, so the long side takes the error at its end.
        steps = lib.xp.where(rate * t > 0, t * lib.xp.exp(rate * t), bent(lib, t, rate))
        margins.append(error * steps)
    return ends_of_quantile(lib, model, fit, p, margins, deviations)


def ends_of_quantile(
    lib: ArrayLibrary, model: Model, fit: Fitted, p: Array, margins: list[Array], deviations: Array
) -> Array:
    """Add margins on the model's scale, and a point mass's own error. The ends are stacked."""
    xp, level = lib.xp, continuous_level(lib, model, fit, p)[0]
    centre = model_quantile(lib, model, fit.estimate, level)
    ends = [
        to_data_scale(lib, model.family, xp.where(xp.isinf(centre), centre, centre + margin))[
            ..., 0
        ]
        for margin in margins
    ]
    if fit.mass is None:
        return xp.stack(ends)
    (value, share), found = fit.mass, ppf(lib, model, fit, p)
    error = deviations * (1 - share) * xp.sqrt(share / fit.frame.n)
    others = [
        ppf(lib, model, fit._replace(mass=(value, lib.clip(share + move, 0.0, 1.0))), p)
        for move in (-error, error)
    ]
    moves = xp.minimum(*others) - found, xp.maximum(*others) - found
    own = [xp.where(found == value, 0.0, end - found) for end in ends]
    low, high = found - xp.hypot(own[0], moves[0]), found + xp.hypot(own[1], moves[1])
    # An end cannot pass the mass.
    return xp.stack(
        [
            xp.where((found >= value) & (found + moves[0] >= value), xp.maximum(low, value), low),
            high,
        ]
    )


def residuals(lib: ArrayLibrary, model: Model, fit: Fitted, quantiles: Array) -> Array:
    z = curve_at(lib, model, model.levels, fit.frame, fit.estimate).z
    return to_model_scale(lib, model.family, quantiles) - fit.estimate.loc - fit.estimate.scale * z


def standardized_residuals(lib: ArrayLibrary, model: Model, fit: Fitted, quantiles: Array) -> Array:
    """The residuals are ``(I - X A) e``, so their variance is ``S - 2 X A S + X A S A' X'``."""
    xp, frame = lib.xp, fit.frame
    design = design_at(lib, model, frame, fit.estimate)
    curve, root_n = design.curve, xp.sqrt(frame.n)[..., None]
    if frame.spread is None:
        total = curve.p * (1 - curve.p) / (root_n * curve.density) ** 2
    else:
        total = xp.sum(frame.spread**2, axis=-2) / curve.density**2
    variance = total
    if design.columns:
        x, terms = (
            xp.stack(xp.broadcast_arrays(*design.columns), axis=-1),
            error_terms(lib, design, frame),
        )
        if frame.spread is None:
            masses = terms * (curve.root_gaps / root_n)[..., None]
            shared = xp.cumulative_sum(masses, axis=-2)[..., :-1, :]
        else:
            shared = xp.sum(frame.spread[..., None] * terms[..., None, :], axis=-3)
        x_c = xp.sum(x[..., None] * unit_covariance(lib, design, frame)[..., None, :, :], axis=-2)
        variance = total + lib.dot(x, x_c + 2 * shared / curve.density[..., None])[..., 0]
    # A level that the fit must pass through has a residual of zero.
    variance = xp.where(
        variance > 64 * float(xp.finfo(total.dtype).eps) * total, variance, math.inf
    )
    return residuals(lib, model, fit, quantiles) / fit.estimate.scale / xp.sqrt(variance)


def influence(lib: ArrayLibrary, model: Model, fit: Fitted, x: Array) -> Array:
    """A step function: one search and one look-up, with no temporary of n by k."""
    xp, estimate = lib.xp, fit.estimate
    design = design_at(lib, model, fit.frame, estimate)
    corners = estimate.loc + estimate.scale * design.curve.z
    steps = influence_steps(lib, design) * _factors(lib, model, estimate)[..., None, :]
    y, batch, k = to_model_scale(lib, model.family, x), corners.shape[:-1], len(model.levels)
    if batch:
        index = lib.asarray(np.arange(math.prod(batch)).reshape(batch) * (k + 1))
        for level in range(k):
            index = index + xp.astype(y > corners[..., level], index.dtype)
    else:
        index = xp.reshape(xp.searchsorted(corners, xp.reshape(y, (-1,))), y.shape)
    steps = xp.reshape(steps, (math.prod(batch) * (k + 1), len(model.parameters)))
    steps = xp.concat([steps, xp.full_like(steps[:1, :], math.nan)])
    index = xp.where(xp.isnan(y), steps.shape[0] - 1, index)
    return xp.reshape(
        xp.take(steps, xp.reshape(index, (-1,)), axis=0), (*index.shape, steps.shape[1])
    )


def _moved(lib: ArrayLibrary, model: Model, estimate: Estimate, move: Array) -> Estimate:
    """Move the free coordinates, with loc and scale in units of the scale."""
    parts = iter(move[..., index : index + 1] for index in range(move.shape[-1]))
    zeros = lib.xp.zeros_like(move[..., :1])
    loc = estimate.loc + estimate.scale * (next(parts) if model.free_loc else zeros)
    scale = estimate.scale * lib.xp.exp(next(parts) if model.free_scale else zeros)
    pairs = zip(model.family.free_shapes, estimate.coordinates, strict=True)
    return Estimate(loc, scale, [lib.clip(t + next(parts), *shape.bounds) for shape, t in pairs])


def _factors(lib: ArrayLibrary, model: Model, estimate: Estimate) -> Array:
    """Return what turns each regression coefficient at unit scale into its parameter."""
    pairs = zip(model.family.free_shapes, estimate.coordinates, strict=True)
    return _joined(
        lib, model, estimate.scale, estimate.scale, *(shape.slope(lib.xp, t) for shape, t in pairs)
    )


def _joined(lib: ArrayLibrary, model: Model, loc: Array, scale: Array, *shapes: Array) -> Array:
    free = [part for part, is_free in ((loc, model.free_loc), (scale, model.free_scale)) if is_free]
    return (
        lib.xp.concat(lib.xp.broadcast_arrays(*free, *shapes), axis=-1)
        if free or shapes
        else loc[..., :0]
    )


def _unit_error(lib: ArrayLibrary, model: Model, fit: Fitted) -> Array:
    terms = error_terms(lib, design_at(lib, model, fit.frame, fit.estimate), fit.frame)
    return lib.xp.sqrt(lib.xp.sum(terms**2, axis=-2))

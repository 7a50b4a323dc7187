"""The uncertainty of an estimate. Each function takes arrays in the working precision."""

import math
from collections.abc import Sequence

import numpy as np

from qls_backends import Array, ArrayLibrary, map_arrays

from .._distribution.law import Ends, Member
from .._distribution.measures import valid_level
from .._qls.influence import influence_steps
from .._qls.least_squares import square_root
from .._qls.model import Estimate, Model, shapes_at, standard
from .._qls.shapes import shape_columns
from ..families._shaped import box_cox
from .design import curve_at, design_at, error_terms, member, slopes, unit_covariance
from .prior import in_coordinates, observe, only
from .solve import WorkingFit


def model_quantile(lib: ArrayLibrary, model: Model, at: Estimate, level: Array) -> Array:
    z = model.family.quantile(lib, level, *shapes_at(lib, model.family, at.coordinates))
    return at.loc + at.scale * z


def drawn_member(lib: ArrayLibrary, fit: WorkingFit, normals: Array) -> Member:
    """Return members that could have given the estimate, on a last axis but one.

    Each is the truth for which that draw would be the estimate's error, in units of its scale.
    """
    model = fit.model
    xp = lib.xp
    size = len(model.parameters)
    design = design_at(lib, model, fit.sampling, fit.estimate)
    moves = xp.zeros_like(normals[..., :1])
    if size:
        root = square_root(lib, posterior_covariance(lib, fit))
        moves = lib.product(normals[..., 1 : size + 1], xp.matrix_transpose(root))
    at = map_arrays(lambda array: array[..., None], fit.estimate)
    drawn = moved_estimate(lib, model, at, moves)
    if model.free_loc and model.free_scale:
        # Two inner quantiles are nearly normal, where loc and scale may bend sharply with a shape.
        inset = len(model.levels) // 6
        u = xp.take(design.curve.u, lib.asarray([inset, len(model.levels) - 1 - inset]), axis=-1)[
            ..., None, :
        ]
        z, new = (
            model_quantile(lib, model, standard(estimate.coordinates), u)
            for estimate in (at, drawn)
        )
        columns = xp.ones_like(z), z, *shape_columns(lib, model, u, at.coordinates)
        errors: Array = sum(
            column * moves[..., index : index + 1] for index, column in enumerate(columns)
        )
        (centre, width), (new_centre, new_width), (shift, stretch) = (
            ((pair[..., :1] + pair[..., 1:]) / 2, pair[..., 1:] - pair[..., :1])
            for pair in (z, new, errors)
        )
        grown = at.scale * xp.exp(stretch / width)
        scale = grown * width / new_width
        drawn = drawn._replace(
            loc=at.loc + at.scale * centre + grown * shift - scale * new_centre, scale=scale
        )
    return member(lib, model, drawn)


def shrink_to_prior(lib: ArrayLibrary, fit: WorkingFit, means: Sequence[Array] = ()) -> Estimate:
    """Draw each shape that has a prior towards its mean. The other parameters follow.

    ``means`` replace the priors' own, in the search coordinates, as a replicate needs.
    """
    model = fit.model
    estimate = fit.estimate
    terms = error_terms(lib, design_at(lib, model, fit.sampling, estimate), fit.sampling)
    for place, (index, mean, deviation) in enumerate(in_coordinates(model)):
        gain, terms = observe(lib, terms, only(lib, model, index), deviation)
        coordinate = free_coordinates(lib, model, estimate)[..., index : index + 1]
        estimate = moved_estimate(
            lib, model, estimate, gain * ((means[place] if means else mean) - coordinate)
        )
    return estimate._replace(status=fit.estimate.status)


def posterior_terms(lib: ArrayLibrary, fit: WorkingFit) -> Array:
    """Return `error_terms`, as any prior and any pooling narrow them."""
    terms = error_terms(lib, design_at(lib, fit.model, fit.sampling, fit.estimate), fit.sampling)
    for index, _, deviation in in_coordinates(fit.model):
        terms = observe(lib, terms, only(lib, fit.model, index), deviation)[1]
    for gradient, deviation in fit.borrowed:
        terms = observe(lib, terms, gradient, deviation)[1]
    return terms


def posterior_covariance(lib: ArrayLibrary, fit: WorkingFit) -> Array:
    """Return the covariance of the free coordinates at unit scale, as (..., m, m)."""
    terms = posterior_terms(lib, fit)
    return lib.xp.sum(terms[..., :, None] * terms[..., None, :], axis=-3)


def free_values(lib: ArrayLibrary, model: Model, estimate: Estimate) -> Array:
    """Return the free parameters on the last axis."""
    shapes = shapes_at(lib, model.family, estimate.coordinates)
    return _joined(lib, model, estimate.loc, estimate.scale, *shapes)


def free_coordinates(lib: ArrayLibrary, model: Model, estimate: Estimate) -> Array:
    """The same, with the shapes in their search coordinates."""
    return _joined(lib, model, estimate.loc, estimate.scale, *estimate.coordinates)


def covariance(lib: ArrayLibrary, fit: WorkingFit) -> Array:
    model = fit.model
    factors = _factors(lib, model, fit.estimate)
    unit = posterior_covariance(lib, fit)
    return factors[..., :, None] * factors[..., None, :] * unit


def standard_error(lib: ArrayLibrary, fit: WorkingFit) -> Array:
    """Not the root of the covariance, which overflows at a scale of 1e300."""
    model = fit.model
    return lib.xp.abs(_factors(lib, model, fit.estimate)) * _unit_error(lib, fit)


def coordinate_error(lib: ArrayLibrary, fit: WorkingFit) -> Array:
    """Return the standard errors of `free_coordinates`."""
    model = fit.model
    scale = fit.estimate.scale
    ones = map(lib.xp.ones_like, fit.estimate.coordinates)
    return _joined(lib, model, scale, scale, *ones) * _unit_error(lib, fit)


def interval(lib: ArrayLibrary, fit: WorkingFit, low: Array, high: Array) -> Array:
    """Return the ends that are so many standard errors away, on a new first axis.

    A shape moves in its search coordinate, and stays within its range.
    """
    model = fit.model
    xp = lib.xp
    centre = free_coordinates(lib, model, fit.estimate)
    error = coordinate_error(lib, fit)
    ends = xp.stack([centre + low * error, centre + high * error])
    linear = model.free_loc + model.free_scale
    parts = [ends[..., :linear]]
    for index, shape in enumerate(model.family.free_shapes, linear):
        values = shape.value(xp, lib.clip(ends[..., index : index + 1], *shape.bounds))
        parts.append(xp.flip(values, axis=0) if shape.link == "reciprocal" else values)
    return xp.concat(parts, axis=-1)


def quantile_error(lib: ArrayLibrary, fit: WorkingFit, level: Array) -> tuple[Array, Array]:
    """Return the standard error of `model_quantile`, and how the parameters move along with it."""
    model = fit.model
    xp = lib.xp
    estimate = fit.estimate
    if not model.parameters:
        return xp.zeros_like(level + estimate.loc), None

    def quantile(at: Estimate) -> Array:
        return model_quantile(lib, model, at._replace(loc=0.0, scale=1.0), level)

    z = quantile(estimate)
    linear = [
        part for part, free in ((xp.ones_like(z), model.free_loc), (z, model.free_scale)) if free
    ]
    gradient = xp.concat(linear + slopes(lib, model, estimate, quantile, linear=False), axis=-1)
    unit = posterior_covariance(lib, fit)
    along = lib.dot(unit, gradient[..., None, :])[..., 0]
    error = xp.sqrt(lib.dot(along, gradient))
    return error * estimate.scale, along / xp.where(error > 0, error, 1.0)


def growing_error(lib: ArrayLibrary, fit: WorkingFit, level: Array) -> tuple[Array, Array]:
    """Return a quantile's standard error, and by what share it grows from one error to the next.

    With that rate of growth, ``error * bent(t, rate)`` lies t standard errors away.
    """
    model = fit.model
    xp = lib.xp
    error, along = quantile_error(lib, fit, level)
    if along is None:
        return error, error
    nearby = (moved_estimate(lib, model, fit.estimate, step * along) for step in (-0.5, 0.5))
    below, above = (quantile_error(lib, fit._replace(estimate=at), level)[0] for at in nearby)
    is_known = (below > 0) & (above > 0)
    return error, xp.log(xp.where(is_known, above, 1.0) / xp.where(is_known, below, 1.0))


def ppf_interval(lib: ArrayLibrary, fit: WorkingFit, p: Array, deviations: Array) -> Array:
    """Return the two ends of each quantile's interval, on a first axis."""

    def of_base(level: Array) -> Ends:
        error, rate = growing_error(lib, fit, level)
        # Small samples pull far quantiles inward, so the long side takes the error at its end.
        low, high = (
            error * lib.xp.where(rate * t > 0, t * lib.xp.exp(rate * t), box_cox(lib, t, rate))
            for t in (-deviations, deviations)
        )
        return with_margins(lib, fit, level, (low, high))

    return lib.xp.stack(fit.law(lib).interval(lib, valid_level(lib, p), of_base, deviations))


def with_margins(lib: ArrayLibrary, fit: WorkingFit, level: Array, margins: Ends) -> Ends:
    """Add margins to a quantile on the model's scale, and return the ends on the data's."""
    model = fit.model
    xp = lib.xp
    centre = model_quantile(lib, model, fit.estimate, level)
    low, high = (xp.where(xp.isinf(centre), centre, centre + margin) for margin in margins)
    return model.family.transform.inverse(lib, low), model.family.transform.inverse(lib, high)


def residuals(lib: ArrayLibrary, fit: WorkingFit, quantiles: Array) -> Array:
    model = fit.model
    z = curve_at(lib, model, model.levels, fit.sampling, fit.estimate).z
    return (
        model.family.transform.forward(lib, quantiles) - fit.estimate.loc - fit.estimate.scale * z
    )


def standardized_residuals(lib: ArrayLibrary, fit: WorkingFit, quantiles: Array) -> Array:
    """The residuals are ``(I - X A) e``, so their variance is ``S - 2 X A S + X A S A' X'``."""
    model = fit.model
    xp = lib.xp
    sampling = fit.sampling
    design = design_at(lib, model, sampling, fit.estimate)
    curve = design.curve
    n = sampling.n[..., None]
    variance = total = sampling.covariance.variance(lib, curve.p, n) / curve.density**2
    if design.columns:
        x = xp.stack(xp.broadcast_arrays(*design.columns), axis=-1)
        shared = sampling.covariance.with_shares(
            lib, error_terms(lib, design, sampling), curve.root_gaps, n
        )
        x_c = xp.sum(
            x[..., None] * unit_covariance(lib, design, sampling)[..., None, :, :], axis=-2
        )
        variance = total + lib.dot(x, x_c + 2 * shared / curve.density[..., None])[..., 0]
    # A level that the fit must pass through has a residual of zero.
    variance = xp.where(
        variance > 64 * float(xp.finfo(total.dtype).eps) * total, variance, math.inf
    )
    return residuals(lib, fit, quantiles) / fit.estimate.scale / xp.sqrt(variance)


def influence(lib: ArrayLibrary, fit: WorkingFit, x: Array) -> Array:
    """A step function: one search and one look-up, with no temporary of n by k."""
    model = fit.model
    xp = lib.xp
    estimate = fit.estimate
    design = design_at(lib, model, fit.sampling, estimate)
    corners = estimate.loc + estimate.scale * design.curve.z
    steps = influence_steps(lib, design) * _factors(lib, model, estimate)[..., None, :]
    y = model.family.transform.forward(lib, lib.xp.abs(x) if model.family.transform.absolute else x)
    batch = corners.shape[:-1]
    k = len(model.levels)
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


def moved_estimate(lib: ArrayLibrary, model: Model, estimate: Estimate, move: Array) -> Estimate:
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


def _unit_error(lib: ArrayLibrary, fit: WorkingFit) -> Array:
    return lib.xp.sqrt(lib.xp.sum(posterior_terms(lib, fit) ** 2, axis=-2))

"""What follows from an estimate. Each takes arrays in the working precision."""

import math

import numpy as np

from qls_backends.arrays.base import Backend
from qls_backends.query import Array

from ..families._variants import to_data_scale, to_model_scale
from .design import curve_at, design_at, influence_steps, shapes_at, unit_covariance
from .model import Model
from .solve import Estimate


def free_values(ops: Backend, model: Model, estimate: Estimate) -> Array:
    """Return the free parameters on the last axis."""
    shapes = shapes_at(ops, model.family, estimate.coordinates)
    return _joined(ops, model, estimate, estimate.loc, estimate.scale, *shapes)


def covariance(ops: Backend, model: Model, estimate: Estimate, n: Array) -> Array:
    factors = _factors(ops, model, estimate) / ops.xp.sqrt(n[..., None])
    unit = unit_covariance(ops, design_at(ops, model, estimate.coordinates))
    return factors[..., :, None] * factors[..., None, :] * unit


def standard_error(ops: Backend, model: Model, estimate: Estimate, n: Array) -> Array:
    """Not the root of the covariance, which overflows at a scale of 1e300."""
    return ops.xp.abs(_factors(ops, model, estimate)) * _unit_error(ops, model, estimate, n)


def interval(ops: Backend, model: Model, estimate: Estimate, n: Array, deviations: Array) -> Array:
    """Return the low and high ends on a new first axis.

    A shape's interval is symmetric in its search coordinate, and stays within its range.
    """
    xp = ops.xp
    margins = xp.stack([-deviations, deviations])[(slice(None),) + (None,) * estimate.loc.ndim]
    margins = margins * _unit_error(ops, model, estimate, n)
    linear = model.free_loc + model.free_scale
    ends = [
        free_values(ops, model, estimate)[..., :linear] + estimate.scale * margins[..., :linear]
    ]
    for index, (shape, t) in enumerate(
        zip(model.family.free_shapes, estimate.coordinates, strict=True), linear
    ):
        moved = xp.clip(t + margins[..., index : index + 1], *shape.bounds)
        ends.append(xp.sort(shape.value(xp, moved), axis=0))
    return xp.concat(ends, axis=-1)


def residuals(ops: Backend, model: Model, estimate: Estimate, quantiles: Array) -> Array:
    z = curve_at(ops, model.family, model.levels, estimate.coordinates).z
    return to_model_scale(ops, model.family, quantiles) - estimate.loc - estimate.scale * z


def standardized_residuals(
    ops: Backend, model: Model, estimate: Estimate, quantiles: Array, n: Array
) -> Array:
    """The residuals are ``(I - X A) e``, so their variance is ``S - 2 X A S + X A S A' X'``."""
    xp = ops.xp
    design = design_at(ops, model, estimate.coordinates)
    curve = design.curve
    variance = total = curve.p * (1 - curve.p) / curve.density**2
    if design.columns:
        x = xp.stack(design.columns, axis=-1)
        masses = influence_steps(ops, design) * curve.root_gaps[:, None] ** 2
        s_a = -xp.cumulative_sum(masses, axis=-2)[..., :-1, :] / curve.density[..., None]
        x_c = xp.sum(x[..., None] * unit_covariance(ops, design)[..., None, :, :], axis=-2)
        variance = total + xp.vecdot(x, x_c - 2 * s_a)
    # A level that the fit must pass through has a residual of zero.
    variance = xp.where(
        variance > 64 * float(xp.finfo(total.dtype).eps) * total, variance, math.inf
    )
    scaled = residuals(ops, model, estimate, quantiles) / estimate.scale
    return scaled * xp.sqrt(n[..., None] / variance)


def influence(ops: Backend, model: Model, estimate: Estimate, x: Array) -> Array:
    """A step function: one search and one look-up, with no temporary of n by k."""
    xp = ops.xp
    design = design_at(ops, model, estimate.coordinates)
    corners = estimate.loc + estimate.scale * design.curve.z
    steps = influence_steps(ops, design) * _factors(ops, model, estimate)[..., None, :]
    y, batch, k = to_model_scale(ops, model.family, x), corners.shape[:-1], len(model.levels)
    if batch:
        index = ops.asarray(np.arange(math.prod(batch)).reshape(batch) * (k + 1))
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


def cdf(ops: Backend, model: Model, estimate: Estimate, x: Array) -> Array:
    family = model.family
    y = to_model_scale(ops, family, x) if family.fitted_to == "log" else x
    z = (y[..., None] - estimate.loc) / estimate.scale
    return family.probability(ops, z, *shapes_at(ops, family, estimate.coordinates))[..., 0]


def ppf(ops: Backend, model: Model, estimate: Estimate, p: Array) -> Array:
    p = ops.xp.where((p < 0) | (p > 1), math.nan, p)[..., None]
    z = model.family.quantile(ops, p, *shapes_at(ops, model.family, estimate.coordinates))
    return to_data_scale(ops, model.family, estimate.loc + estimate.scale * z)[..., 0]


def _factors(ops: Backend, model: Model, estimate: Estimate) -> Array:
    """Return what turns each regression coefficient at unit scale into its parameter."""
    pairs = zip(model.family.free_shapes, estimate.coordinates, strict=True)
    slopes = (shape.slope(ops.xp, t) for shape, t in pairs)
    return _joined(ops, model, estimate, estimate.scale, estimate.scale, *slopes)


def _joined(
    ops: Backend, model: Model, estimate: Estimate, loc: Array, scale: Array, *shapes: Array
) -> Array:
    free = [loc] * model.free_loc + [scale] * model.free_scale + [*shapes]
    return ops.xp.concat(free, axis=-1) if free else estimate.loc[..., :0]


def _unit_error(ops: Backend, model: Model, estimate: Estimate, n: Array) -> Array:
    unit = unit_covariance(ops, design_at(ops, model, estimate.coordinates))
    return ops.xp.sqrt(ops.xp.linalg.diagonal(unit) / n[..., None])

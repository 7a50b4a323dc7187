"""The regression of sample quantiles on a model's, at given shapes.

The quantiles' covariance ``S_ij = p_i (1 - p_j) / (f_i f_j)`` is a rescaled Brownian bridge,
whose increments are independent. So it is never formed: everything here is O(k).
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qls_backends.arrays.base import Backend
from qls_backends.arrays.numpy_library import NUMPY
from qls_backends.query import Array

from .._sample.levels import Levels
from ..families._family import Family
from .algebra import differences, pseudo_inverse
from .model import Model

# The search coordinate of each free shape, with a last axis of length one.
Coordinates = Sequence[Array]


class Curve(NamedTuple):
    """A standard distribution at some levels."""

    p: Array
    root_gaps: Array  # Of the k + 1 gaps between 0, the levels and 1.
    z: Array
    density: Array


class Design(NamedTuple):
    curve: Curve
    columns: list[Array]  # Of X, one for each free parameter.
    weights: list[Array]  # The rows of A, so that the estimate is A Y.


def shapes_at(ops: Backend, family: Family, coordinates: Coordinates) -> list[Array]:
    return [
        shape.value(ops.xp, t) for shape, t in zip(family.free_shapes, coordinates, strict=True)
    ]


def coordinates_at(ops: Backend, family: Family, shapes: Sequence[Array]) -> list[Array]:
    pairs = zip(family.free_shapes, shapes, strict=True)
    return [shape.coordinate(ops.xp, ops.work(value))[..., None] for shape, value in pairs]


def curve_at(ops: Backend, family: Family, levels: Levels, coordinates: Coordinates) -> Curve:
    if not coordinates:
        return Curve(*map(ops.work, _constant_curve(family, levels)))
    return curve_on(ops, family, np.array(levels), coordinates)


def curve_on(ops: Backend, family: Family, levels: np.ndarray, coordinates: Coordinates) -> Curve:
    p, shapes = ops.work(levels), shapes_at(ops, family, coordinates)
    z = family.quantile(ops, p, *shapes)
    root_gaps = ops.work(np.sqrt(np.diff(levels, prepend=0, append=1)))
    return Curve(p, root_gaps, z, family.density(ops, p, z, *shapes))


def whiten(ops: Backend, curve: Curve, r: Array) -> Array:
    """Return k + 1 numbers whose squares add up to ``r' S^-1 r``."""
    return differences(ops.xp, curve.density * r) / curve.root_gaps


def linear_columns(ops: Backend, model: Model, curve: Curve) -> list[Array]:
    return [ops.xp.ones_like(curve.z)] * model.free_loc + [curve.z] * model.free_scale


def shape_columns(ops: Backend, family: Family, p: Array, coordinates: Coordinates) -> list[Array]:
    """Return the derivative of the quantiles in each coordinate, by central differences."""
    xp, columns = ops.xp, []
    step = float(xp.finfo(p.dtype).eps) ** (1 / 4) / 4
    for index, (shape, t) in enumerate(zip(family.free_shapes, coordinates, strict=True)):
        # One-sided at a bound, beyond which the family may not exist.
        low, high = (
            xp.where(xp.abs(t - bound) < step, t, t + offset)
            for bound, offset in zip(shape.bounds, (-step, step), strict=True)
        )
        both = [*coordinates[:index], xp.stack([low, high]), *coordinates[index + 1 :]]
        z = family.quantile(ops, p, *shapes_at(ops, family, both))
        columns.append((z[1, ...] - z[0, ...]) / (high - low))
    return columns


def design_at(ops: Backend, model: Model, coordinates: Coordinates) -> Design:
    if not coordinates:
        design = _constant_design(model)
        if ops is NUMPY:
            return design
        return Design(
            Curve(*map(ops.work, design.curve)), *([*map(ops.work, part)] for part in design[1:])
        )
    curve = curve_at(ops, model.family, model.levels, coordinates)
    bends = shape_columns(ops, model.family, curve.p, coordinates)
    return regression(ops, model.method, curve, linear_columns(ops, model, curve) + bends)


def regression(ops: Backend, method: str, curve: Curve, columns: list[Array]) -> Design:
    if method == "oqls":
        return Design(curve, columns, pseudo_inverse(ops.xp, columns))
    rows = pseudo_inverse(ops.xp, [whiten(ops, curve, column) for column in columns])
    scaled = [row / curve.root_gaps for row in rows]  # Then the transpose of `whiten`.
    return Design(
        curve, columns, [curve.density * (row[..., :-1] - row[..., 1:]) for row in scaled]
    )


def influence_steps(ops: Backend, design: Design) -> Array:
    """Return the influence function's k + 1 values at unit scale, with shape (..., k + 1, m)."""
    xp, curve = ops.xp, design.curve
    if not design.weights:
        return xp.zeros_like(curve.root_gaps[:, None][:, :0])
    jumps = xp.stack([row / curve.density for row in design.weights], axis=-1)
    lowest = xp.sum(jumps * (curve.p[:, None] - 1), axis=-2, keepdims=True)
    return lowest + xp.cumulative_sum(jumps, axis=-2, include_initial=True)


def unit_covariance(ops: Backend, design: Design) -> Array:
    """Return ``A S A'``, as the covariance of the influence function."""
    steps = influence_steps(ops, design) * design.curve.root_gaps[:, None]
    return ops.xp.sum(steps[..., :, None] * steps[..., None, :], axis=-3)


@functools.lru_cache(maxsize=256)
def _constant_curve(family: Family, levels: Levels) -> Curve:
    """Without free shapes nothing depends on the data, so it is worked out once, in float64."""
    with np.errstate(all="ignore"):
        curve = curve_on(NUMPY, family, np.array(levels), ())
        sound = np.isfinite(curve.z) & np.isfinite(curve.density) & (curve.density > 0)
    if not sound.all() or (np.diff(curve.z) <= 0).any():
        raise ValueError(
            f"family {family.name} must have finite, increasing quantiles and a positive density "
            "at every level; check its definition and shapes, or move the levels: an even k "
            "avoids the median"
        )
    return curve


@functools.lru_cache(maxsize=256)
def _constant_design(model: Model) -> Design:
    curve = _constant_curve(model.family, model.levels)
    if model.free_scale and np.abs(curve.z).max() < 1e-15:
        raise ValueError(
            f"levels {model.levels} say nothing of the scale; move them from the median"
        )
    return regression(NUMPY, model.method, curve, linear_columns(NUMPY, model, curve))

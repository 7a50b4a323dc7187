"""Families with shape parameters, which extend the paper's location-scale ones.

    Y = loc + scale Q(p; shapes) + e

X gains a column dQ/dt for each shape's coordinate t, and the paper's formulas hold with that X.
The location and the scale stay linear, so they are projected out, and only the shapes are
searched (variable projection: Golub and Pereyra, 1973). gQLS takes S at the current shapes.
"""

import functools
import itertools
from functools import partial

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, Array, ArrayLibrary, Cure

from ..families._shape import Shape
from .estimator import cell_shares, linear_columns, standard_quantiles, whiten
from .gauss_newton import Problem, as_rows, descend, split
from .least_squares import projected_out, pseudo_inverse
from .model import Coordinates, Estimate, Model, shapes_at, standard, with_method

# oQLS need not be precise where it only starts gQLS.
ROUGH_STEPS = 10
ROUGH_TOLERANCE = 1e-2
STARTS_PER_SHAPE = {1: 48, 2: 13, 3: 6}


def difference_step(lib: ArrayLibrary) -> float:
    """Return the step of central differences, in the working precision."""
    return float(lib.xp.finfo(lib.work_dtype).eps) ** (1 / 4) / 4


def difference_ends(lib: ArrayLibrary, shape: Shape, t: Array) -> list[Array]:
    """Return a point on each side of ``t``; or ``t`` itself at a bound, where the family ends."""
    xp = lib.xp
    step = difference_step(lib)
    pairs = zip(shape.bounds, (-step, step), strict=True)
    return [xp.where(xp.abs(t - bound) < step, t, t + move) for bound, move in pairs]


def shape_columns(
    lib: ArrayLibrary, model: Model, p: Array, coordinates: Coordinates
) -> list[Array]:
    """Return the column ``dQ(p)/dt`` of X for each shape, (..., k), by central differences."""
    family = model.family
    columns = []
    for index, shape in enumerate(family.free_shapes):
        low, high = difference_ends(lib, shape, coordinates[index])
        # Both ends are one call, which a compiler then writes out once.
        ends = lib.xp.stack([low, high])[(slice(None), *[None] * (p.ndim - low.ndim), ...)]
        beside = [*coordinates[:index], ends, *coordinates[index + 1 :]]
        z = family.quantile(lib, p, *shapes_at(lib, family, beside))
        columns.append((z[1, ...] - z[0, ...]) / (high - low))
    return columns


def search_shapes(
    lib: ArrayLibrary,
    model: Model,
    y: Array,
    p: Array,
    known_scale: Array,
    start: Coordinates,
    tolerance: float,
) -> tuple[Estimate, Array, Array]:
    """Return the shapes that fit ``y``, whether they converged, and whether one is on a bound.

    ``y`` is (..., k), and centred. ``p`` are its levels, or None for the model's. Without a
    ``start``, gQLS starts from oQLS, and oQLS from the best point of a grid.
    """
    xp = lib.xp
    batch = y.shape[:-1]
    spread = xp.max(xp.abs(y), axis=-1, keepdims=True) if model.free_scale else known_scale
    operands = [as_rows(xp, part, batch) for part in (y / spread, p) if part is not None]
    if start:
        t = xp.concat([as_rows(xp, coordinate, batch) for coordinate in start], axis=-1)
    else:
        t = _best_start(lib, model, operands[0])
        if model.method == "gqls":
            rough = _problem(lib, with_method(model, "oqls"))
            t = descend(lib, rough, t, operands, ROUGH_TOLERANCE, ROUGH_STEPS)[0]
    t, converged, at_boundary = descend(lib, _problem(lib, model), t, operands, tolerance)
    coordinates = [xp.reshape(column, (*batch, 1)) for column in split(t)]
    return standard(coordinates), xp.reshape(converged, batch), xp.reshape(at_boundary, batch)


def _problem(lib: ArrayLibrary, model: Model) -> Problem:
    bounds = [shape.bounds for shape in model.family.free_shapes]
    return Problem(partial(_linearise, lib, model), bounds)


def _linearise(
    lib: ArrayLibrary, model: Model, t: Array, y: Array, p: Array = None
) -> tuple[Array, list[Array]]:
    """Return the residuals over the scale, and the shapes' columns, with (1, z) projected out."""
    coordinates = split(t)
    if p is None:
        gaps = lib.work(cell_shares(np, np.array(model.levels)))
        p = lib.work(np.array(model.levels))
    else:
        gaps = cell_shares(lib.xp, p)
    curve = standard_quantiles(lib, model.family, coordinates, p, gaps)

    def weighted(vector: Array) -> Array:
        return whiten(lib, curve, vector) if model.method == "gqls" else vector

    linear = [weighted(column) for column in linear_columns(lib, model, curve)]
    inverse = pseudo_inverse(lib, linear)
    target = weighted(y if model.free_scale else y - curve.z)
    scale = lib.xp.abs(lib.dot(inverse[-1], target)) if model.free_scale else 1.0
    slopes = shape_columns(lib, model, p, coordinates)
    columns = [projected_out(lib, weighted(slope), linear, inverse) for slope in slopes]
    return projected_out(lib, target, linear, inverse) / scale, columns


def _best_start(lib: ArrayLibrary, model: Model, y: Array) -> Array:
    """Return the point of a grid whose quantiles are most like each row of ``y``."""
    grid, directions, half_squares = _start_grid(model)
    likeness = lib.dot(y[:, None, :], lib.work(directions))[..., 0] - lib.work(half_squares)
    return lib.xp.take(lib.work(grid), lib.xp.argmax(likeness, axis=-1), axis=0)


@functools.lru_cache(maxsize=64)
def _start_grid(model: Model) -> tuple[NDArray, NDArray, NDArray]:
    """Return points, their quantiles without the free loc and scale, and half of their squares."""
    family = model.family
    count = STARTS_PER_SHAPE.get(len(family.free_shapes), 4)
    axes = [np.linspace(*shape.starts, count) for shape in family.free_shapes]
    grid = np.array(list(itertools.product(*axes)))
    with np.errstate(all="ignore"):
        z = family.quantile(NUMPY, np.array(model.levels), *shapes_at(NUMPY, family, split(grid)))
        if model.free_loc:
            z = z - z.mean(axis=-1, keepdims=True)
        directions = z / np.linalg.norm(z, axis=-1, keepdims=True) if model.free_scale else z
        half_squares = (directions**2).sum(axis=-1) / 2
        is_sound = np.isfinite(half_squares) & (np.diff(z) >= 0).all(axis=-1)
    if not is_sound.any():
        raise ValueError(
            f"family {family.name} has no valid shapes in its range; fix some with {Cure('shapes')}"
        )
    return grid[is_sound], directions[is_sound], half_squares[is_sound]

"""The searches: for shapes, with loc and scale projected out; and under truncation, for all."""

import functools
import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, Array, ArrayLibrary, Namespace, arrays_in, map_arrays

from .._data.sampling_design import SamplingDesign
from .._distribution.wrappers import Restricted
from .._qls.gauss_newton import Problem, descend, split
from .._qls.least_squares import projected_out, pseudo_inverse
from .._qls.model import Model, with_method
from .design import (
    PLAIN,
    Coordinates,
    Estimate,
    curve_at,
    design_at,
    linear_columns,
    shape_columns,
    shapes_at,
    standard,
    whiten,
)

# oQLS need not be precise where it only starts gQLS.
ROUGH_STEPS = 10
ROUGH_TOLERANCE = 1e-2
STARTS_PER_SHAPE = {1: 48, 2: 13, 3: 6}


class Found(NamedTuple):
    estimate: Estimate
    converged: Array
    at_boundary: Array


def search_shapes(
    lib: ArrayLibrary,
    model: Model,
    sampling: SamplingDesign,
    y: Array,
    known_scale: Array,
    start: Coordinates,
    tolerance: float,
) -> Found:
    """``y`` is centred. Without a ``start``, gQLS starts from oQLS, and that from a grid."""
    xp = lib.xp
    batch = y.shape[:-1]
    spread = xp.max(xp.abs(y), axis=-1, keepdims=True) if model.free_scale else known_scale
    operands = [_rows(xp, part, batch) for part in (y / spread, sampling.p) if part is not None]
    if start:
        t = xp.concat([_rows(xp, coordinate, batch) for coordinate in start], axis=-1)
    else:
        t = _best_start(lib, model, operands[0])
        if model.method == "gqls":
            rough = _shape_problem(lib, with_method(model, "oqls"))
            t = descend(lib, rough, t, operands, ROUGH_TOLERANCE, ROUGH_STEPS)[0]
    t, *flags = descend(lib, _shape_problem(lib, model), t, operands, tolerance)
    coordinates = [xp.reshape(column, (*batch, 1)) for column in split(t)]
    return Found(standard(coordinates), *(xp.reshape(flag, batch) for flag in flags))


def search_truncated(
    lib: ArrayLibrary,
    model: Model,
    sampling: SamplingDesign,
    y: Array,
    start: Estimate,
    tolerance: float,
    limit: int | None,
) -> Found:
    """Everything is in units of the starting scale, from the starting location."""
    xp = lib.xp
    batch = y.shape[:-1]
    loc = lib.without_gradient(start.loc)
    scale = lib.without_gradient(start.scale)
    p = lib.work(np.array(model.levels)) if sampling.p is None else sampling.p

    def in_units(end: Array) -> Array:
        return xp.where(xp.isinf(end), end, (xp.where(xp.isinf(end), 0.0, end) - loc) / scale)

    truncation = tuple(part.mapped(in_units) for part in sampling.truncation)
    operands = [_rows(xp, part, batch) for part in ((y - loc) / scale, p, *arrays_in(truncation))]
    linear = [xp.zeros_like(y[..., :1])] * (model.free_loc + model.free_scale)
    t = xp.concat([_rows(xp, part, batch) for part in (*linear, *start.coordinates)], axis=-1)
    bounds = [(-math.inf, math.inf)] * len(linear) + [s.bounds for s in model.family.free_shapes]
    problem = Problem(partial(_linearise_truncated, lib, model, truncation), bounds)
    t, *flags = descend(lib, problem, t, operands, tolerance, limit)
    found = _unpacked(lib, model, [xp.reshape(column, (*batch, 1)) for column in split(t)])
    estimate = Estimate(loc + scale * found.loc, scale * found.scale, found.coordinates)
    return Found(estimate, *(xp.reshape(flag, batch) for flag in flags))


def _rows(xp: Namespace, array: Array, batch: tuple[int, ...]) -> Array:
    width = array.shape[-1]
    return xp.reshape(xp.broadcast_to(array, (*batch, width)), (math.prod(batch), width))


def _shape_problem(lib: ArrayLibrary, model: Model) -> Problem:
    bounds = [shape.bounds for shape in model.family.free_shapes]
    return Problem(partial(_linearise_shapes, lib, model), bounds)


def _linearise_shapes(
    lib: ArrayLibrary, model: Model, t: Array, y: Array, p: Array = None
) -> tuple[Array, list[Array]]:
    coordinates = split(t)
    curve = curve_at(lib, model, model.levels, PLAIN._replace(p=p), standard(coordinates))

    def weighted(vector: Array) -> Array:
        return whiten(lib, curve, vector) if model.method == "gqls" else vector

    linear = [weighted(column) for column in linear_columns(lib, model, curve)]
    rows = pseudo_inverse(lib, linear)
    target = weighted(y if model.free_scale else y - curve.z)
    scale = lib.xp.abs(lib.dot(rows[-1], target)) if model.free_scale else 1.0
    bends = shape_columns(lib, model, curve.p, coordinates)
    columns = [projected_out(lib, weighted(bend), linear, rows) for bend in bends]
    return projected_out(lib, target, linear, rows) / scale, columns


def _unpacked(lib: ArrayLibrary, model: Model, columns: list[Array]) -> Estimate:
    """Far from the data, the location moves in proportion to its distance."""
    rest = iter(columns)
    zeros = lib.xp.zeros_like(columns[0])
    loc = lib.xp.sinh(next(rest)) if model.free_loc else zeros
    return Estimate(loc, lib.xp.exp(next(rest) if model.free_scale else zeros), list(rest))


def _linearise_truncated(
    lib: ArrayLibrary,
    model: Model,
    truncation: tuple[Restricted, ...],
    t: Array,
    y: Array,
    p: Array,
    *limits: Array,
) -> tuple[Array, list[Array]]:
    """``limits`` replace the arrays in ``truncation``, for the rows still being searched."""
    at = _unpacked(lib, model, split(t))
    rest = iter(limits)
    sampling = SamplingDesign(1, p, truncation=map_arrays(lambda _: next(rest), truncation))
    curve, columns, _ = design_at(lib, model, sampling, at)
    if model.free_loc:
        columns[0] = columns[0] * lib.xp.cosh(t[:, :1]) / at.scale
    vectors = [(y - at.loc) / at.scale - curve.z, *columns]
    if model.method == "gqls":
        vectors = [whiten(lib, curve, vector) for vector in vectors]
    return vectors[0], vectors[1:]


def _best_start(lib: ArrayLibrary, model: Model, y: Array) -> Array:
    """Return the point of a grid whose quantiles are most like each row of ``y``."""
    grid, directions, sizes = _start_grid(model)
    best = lib.xp.argmax(
        lib.dot(y[:, None, :], lib.work(directions))[..., 0] - lib.work(sizes), axis=-1
    )
    return lib.xp.take(lib.work(grid), best, axis=0)


@functools.lru_cache(maxsize=64)
def _start_grid(model: Model) -> tuple[NDArray, NDArray, NDArray]:
    shapes = model.family.free_shapes
    count = STARTS_PER_SHAPE.get(len(shapes), 4)
    grid = np.array(
        list(itertools.product(*(np.linspace(*shape.starts, count) for shape in shapes)))
    )
    with np.errstate(all="ignore"):
        z = model.family.quantile(
            NUMPY, np.array(model.levels), *shapes_at(NUMPY, model.family, split(grid))
        )
        if model.free_loc:
            z = z - z.mean(axis=-1, keepdims=True)
        directions = z / np.linalg.norm(z, axis=-1, keepdims=True) if model.free_scale else z
        sizes = (directions**2).sum(axis=-1) / 2
        sound = (
            np.isfinite(directions).all(axis=-1)
            & (np.diff(z) >= 0).all(axis=-1)
            & np.isfinite(sizes)
        )
    if not sound.any():
        raise ValueError(
            f"family {model.family.name} has no valid shapes in its range; fix some with shapes="
        )
    return grid[sound], directions[sound], sizes[sound]

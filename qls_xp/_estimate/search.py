"""The search for shape parameters: Gauss-Newton with loc and scale projected out."""

import functools
import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qls_backends.arrays.base import Backend, State
from qls_backends.arrays.numpy_library import NUMPY
from qls_backends.query import Array

from .algebra import dot, projected_out, pseudo_inverse
from .design import Coordinates, curve_at, linear_columns, shape_columns, shapes_at, whiten
from .model import Model, with_method

MAX_STEPS = 100
LONGEST_STEP = 0.5
# oQLS need not be precise where it only starts gQLS.
ROUGH_STEPS, ROUGH_TOLERANCE = 10, 1e-2
STARTS_PER_SHAPE = {1: 48, 2: 13, 3: 6}


def search_shapes(
    ops: Backend, model: Model, y: Array, known_scale: Array, start: Coordinates
) -> tuple[Coordinates, Array, Array]:
    """Return the coordinates, whether they converged, and whether they are on a bound.

    ``y`` is centred. Without a ``start``, gQLS starts from oQLS, and that from a grid.
    """
    xp, batch = ops.xp, y.shape[:-1]
    spread = xp.max(xp.abs(y), axis=-1, keepdims=True) if model.free_scale else known_scale
    y = xp.reshape(y / spread, (-1, y.shape[-1]))
    tolerance = float(xp.finfo(y.dtype).eps) ** 0.5
    if start:
        t = xp.concat(
            [xp.reshape(xp.broadcast_to(s, (*batch, 1)), (-1, 1)) for s in start], axis=-1
        )
    else:
        t = _best_start(ops, model, y)
        if model.method == "gqls":
            t, _ = _descend(ops, with_method(model, "oqls"), y, t, ROUGH_TOLERANCE, ROUGH_STEPS)
    t, converged = _descend(ops, model, y, t, tolerance, MAX_STEPS)
    low, high = _bounds(ops, model)
    at_boundary = xp.any((t <= low) | (t >= high), axis=-1)
    coordinates = [xp.reshape(column, (*batch, 1)) for column in _split(t)]
    return coordinates, xp.reshape(converged, batch), xp.reshape(at_boundary, batch)


def _descend(
    ops: Backend, model: Model, y: Array, t: Array, tolerance: float, limit: int
) -> tuple[Array, Array]:
    xp = ops.xp
    low, high = _bounds(ops, model)

    def step(state: State) -> State:
        _, y, t, last_move, last_direction, gain = state
        direction, looseness = _direction(ops, model, y, t)
        # Reweighting makes the direction over- or undershoot; the secant says by how much.
        response = dot(xp, last_move, last_direction - direction)
        secant = xp.clip(dot(xp, last_move, last_move) / response, 0.02, 4.0)
        gain = xp.where(response > 0, secant, xp.clip(2 * gain, max=1.0))
        move = gain * direction
        move = move / xp.clip(xp.max(xp.abs(move), axis=-1, keepdims=True) / LONGEST_STEP, min=1.0)
        target = xp.clip(t + move, low, high)
        done = xp.all(xp.abs(direction) <= tolerance * looseness, axis=-1)
        lost = ~xp.all(xp.isfinite(direction), axis=-1, keepdims=True)  # Then go halfway back.
        return (
            done,
            y,
            xp.where(lost, t - last_move / 2, target),
            xp.where(lost, last_move / 2, target - t),
            xp.where(lost, last_direction, direction),
            gain,
        )

    hopeless = ~xp.all(xp.isfinite(y), axis=-1)
    zeros = xp.zeros_like(t)
    done, _, t, *_ = ops.iterate(
        step, (hopeless, y, t, zeros, zeros, xp.ones_like(t[:, :1])), limit
    )
    return t, done & ~hopeless


def _direction(ops: Backend, model: Model, y: Array, t: Array) -> tuple[Array, Array]:
    """Return the Gauss-Newton step, and by how much it magnifies rounding in the quantiles."""
    xp, coordinates = ops.xp, _split(t)
    curve = curve_at(ops, model.family, model.levels, coordinates)

    def weighted(vector: Array) -> Array:
        return whiten(ops, curve, vector) if model.method == "gqls" else vector

    linear = [weighted(column) for column in linear_columns(ops, model, curve)]
    rows = pseudo_inverse(xp, linear)
    target = weighted(y if model.free_scale else y - curve.z)
    scale = xp.abs(dot(xp, rows[-1], target)) if model.free_scale else 1.0
    residual = projected_out(xp, target, linear, rows) / scale
    bends = [
        projected_out(xp, weighted(column), linear, rows)
        for column in shape_columns(ops, model.family, curve.p, coordinates)
    ]

    def regress(rows: list[Array]) -> Array:
        return xp.concat([dot(xp, row, residual) for row in rows], axis=-1)

    rows = pseudo_inverse(xp, bends)
    free_step, (low, high) = regress(rows), _bounds(ops, model)
    blocked = ((t <= low) & (free_step < 0)) | ((t >= high) & (free_step > 0))
    allowed = [xp.where(held, 0.0, bend) for held, bend in zip(_split(blocked), bends, strict=True)]
    looseness = xp.sqrt(xp.concat([dot(xp, row, row) for row in rows], axis=-1))
    return regress(pseudo_inverse(xp, allowed)), xp.clip(looseness, 1.0, 100.0)


def _best_start(ops: Backend, model: Model, y: Array) -> Array:
    """Return the point of a grid whose quantiles correlate best with each row of ``y``."""
    grid, directions = _start_grid(model)
    best = ops.xp.argmax(ops.xp.vecdot(y[:, None, :], ops.work(directions)), axis=-1)
    return ops.xp.take(ops.work(grid), best, axis=0)


@functools.lru_cache(maxsize=64)
def _start_grid(model: Model) -> tuple[NDArray, NDArray]:
    shapes = model.family.free_shapes
    count = STARTS_PER_SHAPE.get(len(shapes), 4)
    grid = np.array(
        list(itertools.product(*(np.linspace(*shape.starts, count) for shape in shapes)))
    )
    with np.errstate(all="ignore"):
        z = model.family.quantile(
            NUMPY, np.array(model.levels), *shapes_at(NUMPY, model.family, _split(grid))
        )
        if model.free_loc:
            z = z - z.mean(axis=-1, keepdims=True)
        directions = z / np.linalg.norm(z, axis=-1, keepdims=True)
        sound = np.isfinite(directions).all(axis=-1) & (np.diff(z) >= 0).all(axis=-1)
    if not sound.any():
        raise ValueError(
            f"family {model.family.name} has no valid shapes in its range; fix some with shapes="
        )
    return grid[sound], directions[sound]


def _bounds(ops: Backend, model: Model) -> tuple[Array, Array]:
    low, high = np.transpose([shape.bounds for shape in model.family.free_shapes])
    return ops.work(low), ops.work(high)


def _split(t: Any) -> list[Array]:
    return [t[:, index : index + 1] for index in range(t.shape[1])]

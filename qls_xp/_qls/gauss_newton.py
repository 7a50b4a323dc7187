"""Gauss-Newton for many small problems at once, and the gradient of its solution."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from qls_backends import Array, ArrayLibrary, Namespace

from .least_squares import pseudo_inverse

MAX_STEPS = 100
LONGEST_STEP = 0.5

State = tuple[Array, ...]


class Problem(NamedTuple):
    """``linearise(t, *operands)`` gives the residuals, and their column for each coordinate.

    Everything has one row for each problem.
    """

    linearise: Callable[..., tuple[Array, list[Array]]]
    bounds: Sequence[tuple[float, float]]


def split(t: Array) -> list[Array]:
    return [t[:, index : index + 1] for index in range(t.shape[1])]


def as_rows(xp: Namespace, array: Array, batch: tuple[int, ...]) -> Array:
    """Return an array of shape (..., width) with a row for each problem of a batch."""
    width = array.shape[-1]
    return xp.reshape(xp.broadcast_to(array, (*batch, width)), (math.prod(batch), width))


def descend(
    lib: ArrayLibrary,
    problem: Problem,
    t: Array,
    operands: Sequence[Array],
    tolerance: float,
    limit: int | None = None,
) -> tuple[Array, Array, Array]:
    """Return the solution, whether it converged, and whether it is on a bound."""
    xp = lib.xp
    low, high = _bounds(lib, problem)

    def step(state: State) -> State:
        """Move the shapes once, within their bounds."""
        _, t, last_move, last_direction, gain, *operands = state
        direction, looseness = _direction(lib, problem, t, *operands)
        # Reweighting makes the direction over- or undershoot; the secant says by how much.
        response = lib.dot(last_move, last_direction - direction)
        secant = lib.clip(lib.dot(last_move, last_move) / response, 0.02, 4.0)
        gain = xp.where(response > 0, secant, lib.clip(2 * gain, None, 1.0))
        move = gain * direction
        move = move / lib.clip(xp.max(xp.abs(move), axis=-1, keepdims=True) / LONGEST_STEP, 1.0)
        target = lib.clip(t + move, low, high)
        done = xp.all(xp.abs(direction) <= tolerance * looseness, axis=-1)
        lost = ~xp.all(xp.isfinite(direction), axis=-1, keepdims=True)  # Then go halfway back.
        return (
            done,
            xp.where(lost, t - last_move / 2, target),
            xp.where(lost, last_move / 2, target - t),
            xp.where(lost, last_direction, direction),
            gain,
            *operands,
        )

    t, *fixed = map(lib.without_gradient, (t, *operands))
    hopeless = ~xp.all(xp.isfinite(fixed[0]), axis=-1) | ~xp.all(xp.isfinite(t), axis=-1)
    zeros = xp.zeros_like(t)
    done, t, *_ = lib.iterate(
        step, (hopeless, t, zeros, zeros, xp.ones_like(t[:, :1]), *fixed), limit or MAX_STEPS
    )
    at_boundary = xp.any((t <= low) | (t >= high), axis=-1)
    return (
        lib.implicit(t, partial(_newton_step, lib, problem), *operands),
        done & ~hopeless,
        at_boundary,
    )


def _direction(
    lib: ArrayLibrary, problem: Problem, t: Array, *operands: Array
) -> tuple[Array, Array]:
    """Return the Gauss-Newton step, and by how much it magnifies rounding in the quantiles."""
    xp = lib.xp
    low, high = _bounds(lib, problem)
    residual, columns = problem.linearise(t, *operands)
    rows = pseudo_inverse(lib, columns)
    looseness = xp.sqrt(xp.concat([lib.dot(row, row) for row in rows], axis=-1))
    step = xp.concat([lib.dot(row, residual) for row in rows], axis=-1)
    blocked = ((t <= low) & (step < 0)) | ((t >= high) & (step > 0))
    if not lib.surely_none(blocked):
        allowed = [
            xp.where(held, 0.0, column)
            for held, column in zip(split(blocked), columns, strict=True)
        ]
        step = xp.concat([lib.dot(row, residual) for row in pseudo_inverse(lib, allowed)], axis=-1)
    return step, lib.clip(looseness, 1.0, 100.0)


def _newton_step(lib: ArrayLibrary, problem: Problem, t: Array, *operands: Array) -> Array:
    """The direction is zero at the solution, so this has the solution's gradient in the data."""
    xp = lib.xp
    size = float(lib.xp.finfo(t.dtype).eps) ** (1 / 5)
    fixed = [lib.without_gradient(operand) for operand in operands]
    low, high = _bounds(lib, problem)
    rows, k = t.shape
    moves = np.concatenate([-np.eye(k), np.eye(k), np.zeros((1, k))])[:, None] * size
    ends = lib.clip(t + lib.work(moves), low, high)
    # All in one batch, since a compiler would write the whole problem out again for each.
    repeated = (
        xp.concat([*[held] * 2 * k, last]) for held, last in zip(fixed, operands, strict=True)
    )
    directions = _direction(lib, problem, xp.reshape(ends, (len(moves) * rows, k)), *repeated)[0]
    *beside, direction = xp.unstack(xp.reshape(directions, ends.shape))
    columns = [
        lib.without_gradient(beside[at] - beside[k + at])
        / (ends[k + at, ...] - ends[at, ...])[:, at : at + 1]
        for at in range(k)
    ]
    return xp.concat([lib.dot(row, direction) for row in pseudo_inverse(lib, columns)], axis=-1)


def _bounds(lib: ArrayLibrary, problem: Problem) -> tuple[Array, Array]:
    low, high = zip(*problem.bounds, strict=True)
    return lib.work(np.array(low)), lib.work(np.array(high))

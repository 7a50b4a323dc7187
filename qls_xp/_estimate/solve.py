"""From k sample quantiles to estimates."""

import math
from typing import NamedTuple

from qls_backends.arrays.base import Backend
from qls_backends.query import Array

from .._common.status import (
    AT_BOUNDARY,
    BAD_SCALE,
    CONSTANT,
    DIVERGED,
    INFINITE,
    NOT_POSITIVE,
    flag,
)
from ..families._variants import to_model_scale
from .algebra import dot
from .design import Coordinates, Design, curve_at, design_at, linear_columns, regression
from .model import Model
from .search import search_shapes


class Known(NamedTuple):
    """The fixed loc and scale, with a last axis of length one. Zero where they are free."""

    loc: Array
    scale: Array


class Estimate(NamedTuple):
    """In the working precision. All but ``status`` have a last axis of length one."""

    loc: Array
    scale: Array
    coordinates: Coordinates
    status: Array


def solve(
    ops: Backend,
    model: Model,
    quantiles: Array,
    known: Known,
    status: Array,
    start: Coordinates = (),
) -> Estimate:
    """Fit quantiles on the data's scale. The estimates are NaN where that fails."""
    xp = ops.xp
    y = ops.work(quantiles)
    if model.family.fitted_to == "log":
        status = flag(ops, status, y[..., 0] <= 0, NOT_POSITIVE)
        y = to_model_scale(ops, model.family, y)
    status = flag(ops, status, ~xp.isfinite(y[..., -1] - y[..., 0]), INFINITE)
    if len(model.levels) > 1:
        status = flag(ops, status, y[..., 0] == y[..., -1], CONSTANT)
    return solve_checked(ops, model, y, known, status, start)


def solve_checked(
    ops: Backend, model: Model, y: Array, known: Known, status: Array, start: Coordinates = ()
) -> Estimate:
    """The same for quantiles on the model's scale, whose faults are already in ``status``."""
    xp = ops.xp
    middle = len(model.levels) // 2
    if model.family.free_shapes:
        y = ops.without_gradient(y)
    # Centred, so that a large location does not eat the precision.
    center = y[..., middle : middle + 1] if model.free_loc else known.loc
    y = y - center
    coordinates: Coordinates = ()
    if model.family.free_shapes:
        coordinates, converged, at_boundary = search_shapes(ops, model, y, known.scale, start)
        status = flag(ops, flag(ops, status, at_boundary, AT_BOUNDARY), ~converged, DIVERGED)
        curve = curve_at(ops, model.family, model.levels, coordinates)
        design = regression(ops, model.method, curve, linear_columns(ops, model, curve))
    else:
        design = design_at(ops, model, ())
    shift, scale = solve_linear(ops, model, design, y, known.scale)
    status = flag(ops, status, ~((scale > 0) & xp.isfinite(scale + shift))[..., 0], BAD_SCALE)
    loc, scale, *coordinates = values = center + shift, scale, *coordinates
    if not ops.surely_none(failed := status > AT_BOUNDARY):
        loc, scale, *coordinates = (xp.where(failed[..., None], math.nan, v) for v in values)
    return Estimate(loc, scale, coordinates, status)


def solve_linear(
    ops: Backend, model: Model, design: Design, y: Array, known_scale: Array
) -> tuple[Array, Array]:
    """Return the loc and scale of ``y``, from which any known loc has been taken."""
    if not model.free_scale:
        y = y - known_scale * design.curve.z
    found = [dot(ops.xp, row, y) for row in design.weights]
    zero = None if len(found) == 2 else ops.xp.zeros_like(y[..., :1])
    return (
        found[0] if model.free_loc else zero,
        found[-1] if model.free_scale else zero + known_scale,
    )

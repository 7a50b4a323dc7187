"""From k sample quantiles to estimates."""

import math
from functools import partial
from typing import NamedTuple

from qls_backends import Array, ArrayLibrary

from .._diagnostics.status import (
    AT_BOUNDARY,
    BAD_SCALE,
    DIVERGED,
    INFINITE,
    NOT_POSITIVE,
    flag,
)
from .._summary.frame import Frame, rises
from .design import (
    Design,
    Estimate,
    curve_at,
    design_at,
    is_constant,
    linear_columns,
    regression,
    standard,
)
from .model import Model
from .search import Found, search_shapes, search_truncated

REPLICATE_TOLERANCE = 1e-3  # The step that is this short is still taken, and leaves far less.
REPLICATE_STEPS = 25


class Known(NamedTuple):
    """The fixed loc and scale, with a last axis of length one. Zero and one where they are free."""

    loc: Array
    scale: Array


def for_model(lib: ArrayLibrary, model: Model, frame: Frame) -> Frame:
    """Put the frame's limits on the model's scale."""
    if not frame.unseen:
        return frame
    unseen = [part.mapped(partial(model.family.transform.forward, lib)) for part in frame.unseen]
    if model.family.is_memoryless and model.free_loc:
        unseen = [part.for_memoryless(lib) for part in unseen]
    return frame._replace(unseen=tuple(unseen))


def solve(
    lib: ArrayLibrary,
    model: Model,
    frame: Frame,
    quantiles: Array,
    known: Known,
    status: Array,
    start: Estimate | None = None,
    roughly: bool = False,
) -> Estimate:
    """Fit quantiles on the data's scale. The estimates are NaN where that fails."""
    xp, y, transform, marks = lib.xp, lib.work(quantiles), model.family.transform, frame.marks
    if transform.floor == 0:
        status = flag(lib, status, transform.excludes(y[..., 0]), NOT_POSITIVE)
        y = transform.forward(lib, y)
    width = y[..., -1] - y[..., 0]
    if not marks.are_values:
        used = xp.count_nonzero(rises(xp, frame.p), axis=-1)
        status = flag(lib, status, used < len(model.parameters), marks.too_few)
    status = flag(lib, status, ~xp.isfinite(width), INFINITE)
    if len(model.levels) > 1 and marks.are_values:
        status = flag(lib, status, width == 0, marks.too_few)
    if len(model.parameters) > 2 and marks.are_values:
        distinct = xp.count_nonzero(rises(xp, y), axis=-1)
        status = flag(lib, status, distinct < len(model.parameters), marks.too_few)
    return solve_checked(lib, model, frame, y, known, status, start, roughly)


def solve_checked(
    lib: ArrayLibrary,
    model: Model,
    frame: Frame,
    y: Array,
    known: Known,
    status: Array,
    start: Estimate | None = None,
    roughly: bool = False,
) -> Estimate:
    """The same for quantiles on the model's scale, whose faults are already in ``status``."""
    xp, found = lib.xp, None
    if not frame.unseen or not model.parameters:
        estimate, found = _solve_whole(lib, model, frame, y, known, start, roughly)
    else:
        whole, limit = frame._replace(unseen=()), REPLICATE_STEPS if roughly else None
        start = start or _solve_whole(lib, model, whole, y, known, None, True)[0]
        tolerance = _tolerance(lib, frame, roughly)
        found = search_truncated(lib, model, frame, y, start, tolerance, limit)
        estimate = found.estimate
    loc, scale, coordinates, _ = estimate
    if found:
        status = flag(
            lib, flag(lib, status, found.at_boundary, AT_BOUNDARY), ~found.converged, DIVERGED
        )
    status = flag(lib, status, ~((scale > 0) & xp.isfinite(scale + loc / 2))[..., 0], BAD_SCALE)
    if not lib.surely_none(failed := status > AT_BOUNDARY):
        values = loc, scale, *coordinates
        loc, scale, *coordinates = (xp.where(failed[..., None], math.nan, v) for v in values)
    return Estimate(loc, scale, coordinates, status)


def _tolerance(lib: ArrayLibrary, frame: Frame, roughly: bool) -> float:
    precise = float(lib.xp.finfo(lib.work_dtype).eps) ** 0.5
    # Under truncation the columns are differences of differences.
    return max(precise * (10 if frame.unseen else 1), REPLICATE_TOLERANCE if roughly else 0)


def _solve_whole(
    lib: ArrayLibrary,
    model: Model,
    frame: Frame,
    y: Array,
    known: Known,
    start: Estimate | None,
    roughly: bool,
) -> tuple[Estimate, Found | None]:
    middle = len(model.levels) // 2
    # Centred, so that a large location does not eat the precision.
    center = y[..., middle : middle + 1] if model.free_loc else known.loc
    y, at, found = y - center, standard(), None
    if model.family.free_shapes:
        begin, tolerance = start.coordinates if start else (), _tolerance(lib, frame, roughly)
        found = search_shapes(lib, model, frame, y, known.scale, begin, tolerance)
        at = found.estimate
    if is_constant(frame, at.coordinates):
        design = design_at(lib, model, frame, at)
    else:
        curve = curve_at(lib, model, model.levels, frame._replace(unseen=()), at)
        design = regression(lib, model.method, curve, linear_columns(lib, model, curve))
    shift, scale = solve_linear(lib, model, design, y, known.scale)
    return Estimate(center + shift, scale, at.coordinates), found


def solve_linear(
    lib: ArrayLibrary, model: Model, design: Design, y: Array, known_scale: Array
) -> tuple[Array, Array]:
    """Return the loc and scale of ``y``, from which any known loc has been taken."""
    if not model.free_scale:
        y = y - known_scale * design.curve.z
    found = [lib.dot(row, y) for row in design.weights]
    zero = None if len(found) == 2 else lib.xp.zeros_like(y[..., :1])
    loc = found[0] if model.free_loc else zero
    return loc, (found[-1] if model.free_scale else zero + known_scale)

"""From k sample quantiles to estimates."""

import math
from functools import partial
from typing import NamedTuple

from qls_backends import Array, ArrayLibrary

from .._data.sampling_design import SamplingDesign, rises
from .._diagnostics.status import (
    AT_BOUNDARY,
    BAD_SCALE,
    DIVERGED,
    INFINITE,
    NOT_POSITIVE,
    flag,
)
from .._qls.model import Model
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
from .search import Found, search_shapes, search_truncated

REPLICATE_TOLERANCE = 1e-3  # The step that is this short is still taken, and leaves far less.
REPLICATE_STEPS = 25


class Known(NamedTuple):
    """The fixed loc and scale, with a last axis of length one. Zero and one where they are free."""

    loc: Array
    scale: Array


def for_model(lib: ArrayLibrary, model: Model, sampling: SamplingDesign) -> SamplingDesign:
    """Put the frame's limits on the model's scale."""
    if not sampling.truncation:
        return sampling
    truncation = [
        part.mapped(partial(model.family.transform.forward, lib)) for part in sampling.truncation
    ]
    if model.family.is_memoryless and model.free_loc:
        truncation = [part.for_memoryless(lib) for part in truncation]
    return sampling._replace(truncation=tuple(truncation))


def solve(
    lib: ArrayLibrary,
    model: Model,
    sampling: SamplingDesign,
    quantiles: Array,
    known: Known,
    status: Array,
    start: Estimate | None = None,
    roughly: bool = False,
) -> Estimate:
    """Fit quantiles on the data's scale. The estimates are NaN where that fails."""
    xp = lib.xp
    y = lib.work(quantiles)
    transform = model.family.transform
    quantile_kind = sampling.quantile_kind
    if transform.floor == 0:
        status = flag(lib, status, transform.excludes(y[..., 0]), NOT_POSITIVE)
        y = transform.forward(lib, y)
    width = y[..., -1] - y[..., 0]
    if not quantile_kind.are_values:
        used = xp.count_nonzero(rises(xp, sampling.p), axis=-1)
        status = flag(lib, status, used < len(model.parameters), quantile_kind.too_few)
    status = flag(lib, status, ~xp.isfinite(width), INFINITE)
    if len(model.levels) > 1 and quantile_kind.are_values:
        status = flag(lib, status, width == 0, quantile_kind.too_few)
    if len(model.parameters) > 2 and quantile_kind.are_values:
        distinct = xp.count_nonzero(rises(xp, y), axis=-1)
        status = flag(lib, status, distinct < len(model.parameters), quantile_kind.too_few)
    return solve_checked(lib, model, sampling, y, known, status, start, roughly)


def solve_checked(
    lib: ArrayLibrary,
    model: Model,
    sampling: SamplingDesign,
    y: Array,
    known: Known,
    status: Array,
    start: Estimate | None = None,
    roughly: bool = False,
) -> Estimate:
    """The same for quantiles on the model's scale, whose faults are already in ``status``."""
    xp = lib.xp
    found = None
    if not sampling.truncation or not model.parameters:
        estimate, found = _solve_whole(lib, model, sampling, y, known, start, roughly)
    else:
        whole = sampling._replace(truncation=())
        limit = REPLICATE_STEPS if roughly else None
        start = start or _solve_whole(lib, model, whole, y, known, None, True)[0]
        tolerance = _tolerance(lib, sampling, roughly)
        found = search_truncated(lib, model, sampling, y, start, tolerance, limit)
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


def _tolerance(lib: ArrayLibrary, sampling: SamplingDesign, roughly: bool) -> float:
    precise = float(lib.xp.finfo(lib.work_dtype).eps) ** 0.5
    # Under truncation the columns are differences of differences.
    return max(precise * (10 if sampling.truncation else 1), REPLICATE_TOLERANCE if roughly else 0)


def _solve_whole(
    lib: ArrayLibrary,
    model: Model,
    sampling: SamplingDesign,
    y: Array,
    known: Known,
    start: Estimate | None,
    roughly: bool,
) -> tuple[Estimate, Found | None]:
    middle = len(model.levels) // 2
    # Centred, so that a large location does not eat the precision.
    center = y[..., middle : middle + 1] if model.free_loc else known.loc
    y = y - center
    at = standard()
    found = None
    if model.family.free_shapes:
        begin = start.coordinates if start else ()
        tolerance = _tolerance(lib, sampling, roughly)
        found = search_shapes(lib, model, sampling, y, known.scale, begin, tolerance)
        at = found.estimate
    if is_constant(sampling, at.coordinates):
        design = design_at(lib, model, sampling, at)
    else:
        curve = curve_at(lib, model, model.levels, sampling._replace(truncation=()), at)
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

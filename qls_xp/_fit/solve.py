"""From k sample quantiles to estimates."""

import math
from dataclasses import field
from functools import partial
from typing import NamedTuple

from qls_backends import STATIC, Array, ArrayLibrary, Record

from .._data.sampling_design import SamplingDesign, rises
from .._diagnostics.status import (
    AT_BOUNDARY,
    BAD_SCALE,
    DIVERGED,
    INFINITE,
    NOT_POSITIVE,
    flag,
)
from .._distribution.law import Law
from .._distribution.wrappers import Wrapper, wrapped
from .._qls.estimator import design_of, linear_columns, solve_linear
from .._qls.model import Estimate, Model, standard
from .._qls.shapes import search_shapes
from .design import curve_at, design_at, is_constant, member
from .truncated import search_truncated

REPLICATE_TOLERANCE = 1e-3  # The step that is this short is still taken, and leaves far less.
REPLICATE_STEPS = 25


class Known(NamedTuple):
    """The fixed loc and scale, with a last axis of length one. Zero and one where they are free."""

    loc: Array
    scale: Array


FREE = Known(0.0, 1.0)


class Outliers(NamedTuple):
    """How many values are set aside on each side, with a last axis of length one."""

    low: Array
    high: Array
    overflowing: Array  # Whether there are more than lie outside the levels.


class WorkingFit(Record):
    """A fit as formulas see it, in the working precision. `Fit` is what a user is given."""

    model: Model = field(metadata=STATIC)
    estimate: Estimate
    sampling: SamplingDesign  # As the estimator saw it: on the model's scale, without outliers.
    wrappers: tuple[Wrapper, ...] = ()  # What makes the family's law into the fitted one.
    known: Known | None = None
    outliers: Outliers | None = None
    # What other groups tell of it: for each observation, a gradient (..., m) and a deviation.
    borrowed: tuple[tuple[Array, Array], ...] = ()

    def law(self, lib: ArrayLibrary) -> Law:
        return wrapped(member(lib, self.model, self.estimate), self.wrappers)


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
    if not sampling.truncation or not model.parameters:
        estimate, converged, at_boundary = _solve_whole(
            lib, model, sampling, y, known, start, roughly
        )
    else:
        whole = sampling._replace(truncation=())
        limit = REPLICATE_STEPS if roughly else None
        start = start or _solve_whole(lib, model, whole, y, known, None, True)[0]
        tolerance = _tolerance(lib, sampling, roughly)
        estimate, converged, at_boundary = search_truncated(
            lib, model, sampling, y, start, tolerance, limit
        )
    loc, scale, coordinates, _ = estimate
    if converged is not None:
        status = flag(lib, status, at_boundary, AT_BOUNDARY)
        status = flag(lib, status, ~converged, DIVERGED)
    is_sound = (scale > 0) & xp.isfinite(scale + loc / 2)
    status = flag(lib, status, ~is_sound[..., 0], BAD_SCALE)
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
) -> tuple[Estimate, Array, Array]:
    """Fit a law without truncation. The two flags are those of `search_shapes`, or None."""
    middle = len(model.levels) // 2
    # Centred, so that a large location does not eat the precision.
    center = y[..., middle : middle + 1] if model.free_loc else known.loc
    y = y - center
    at = standard()
    converged = at_boundary = None
    if model.family.free_shapes:
        begin = start.coordinates if start else ()
        tolerance = _tolerance(lib, sampling, roughly)
        at, converged, at_boundary = search_shapes(
            lib, model, y, sampling.p, known.scale, begin, tolerance
        )
    if is_constant(sampling, at.coordinates):
        design = design_at(lib, model, sampling, at)
    else:
        curve = curve_at(lib, model, model.levels, sampling._replace(truncation=()), at)
        design = design_of(lib, model.method, curve, linear_columns(lib, model, curve))
    shift, scale = solve_linear(lib, model, design, y, known.scale)
    return Estimate(center + shift, scale, at.coordinates), converged, at_boundary

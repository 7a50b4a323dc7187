"""Under truncation the quantiles are not linear in any parameter, so all of them are searched."""

import math
from functools import partial

import numpy as np

from qls_backends import Array, ArrayLibrary, arrays_in, map_arrays

from .._data.sampling_design import SamplingDesign
from .._distribution.wrappers import Restricted
from .._qls.estimator import whiten
from .._qls.gauss_newton import Problem, as_rows, descend, split
from .._qls.model import Estimate, Model
from .design import design_at


def search_truncated(
    lib: ArrayLibrary,
    model: Model,
    sampling: SamplingDesign,
    y: Array,
    start: Estimate,
    tolerance: float,
    limit: int | None,
) -> tuple[Estimate, Array, Array]:
    """Return the estimate, whether it converged, and whether a shape is on a bound.

    The search runs in units of the starting scale, from the starting location.
    """
    xp = lib.xp
    batch = y.shape[:-1]
    loc = lib.without_gradient(start.loc)
    scale = lib.without_gradient(start.scale)
    p = lib.work(np.array(model.levels)) if sampling.p is None else sampling.p

    def in_units(end: Array) -> Array:
        return xp.where(xp.isinf(end), end, (xp.where(xp.isinf(end), 0.0, end) - loc) / scale)

    truncation = tuple(part.mapped(in_units) for part in sampling.truncation)
    operands = [as_rows(xp, part, batch) for part in ((y - loc) / scale, p, *arrays_in(truncation))]
    linear = [xp.zeros_like(y[..., :1])] * (model.free_loc + model.free_scale)
    t = xp.concat([as_rows(xp, part, batch) for part in (*linear, *start.coordinates)], axis=-1)
    bounds = [(-math.inf, math.inf)] * len(linear) + [s.bounds for s in model.family.free_shapes]
    problem = Problem(partial(_linearise_truncated, lib, model, truncation), bounds)
    t, converged, at_boundary = descend(lib, problem, t, operands, tolerance, limit)
    relative = _unpacked(lib, model, [xp.reshape(column, (*batch, 1)) for column in split(t)])
    estimate = Estimate(loc + scale * relative.loc, scale * relative.scale, relative.coordinates)
    return estimate, xp.reshape(converged, batch), xp.reshape(at_boundary, batch)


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

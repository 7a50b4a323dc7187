"""Replicates of a fit, from those of the shares below its quantiles."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from qls_backends import (
    NUMPY,
    Array,
    ArrayLibrary,
    Replicates,
    Seed,
    all_to_device,
    arrays_in,
    bind,
    library_of,
    map_arrays,
)

from .._common.checks import whole_number
from .._data.covariance.draws import Draws
from .._data.covariance.ecdf import INDEPENDENT
from .._data.sampling_design import SamplingDesign
from .._diagnostics.status import OK
from .._fit.design import design_at
from .._fit.solve import Known, solve_checked
from .._qls.estimator import StandardQuantiles, solve_linear
from .._qls.gauss_newton import LONGEST_STEP
from .._qls.levels import Levels
from .._qls.model import Coordinates, Estimate, Model, shapes_at, standard

MAX_RESAMPLES = 10_000_000

# From a library, U - p at the levels and operands, to values on the last axis.
Statistic = Callable[[ArrayLibrary, Array, Any], Array]
Tree = TypeVar("Tree")


def resample_count(n_resamples: int) -> int:
    return whole_number("n_resamples", n_resamples, MAX_RESAMPLES)


def draws_for(sampling: SamplingDesign, levels: Levels) -> Draws:
    """They are worked out on the host, in double precision, unless the frame is traced."""
    traced = [part for part in arrays_in(sampling) if library_of(part).is_traced(part)]
    lib = library_of(traced[0]) if traced else NUMPY
    sampling = sampling.with_levels(lib, levels).on(lib)
    return sampling.covariance.draws(
        lib, sampling.p, sampling.lead, lib.clip(sampling.n[..., None], 1.0)
    )


def rows_of(tree: Tree, batch: tuple[int, ...], rows: slice | int | None) -> Tree:
    """Take some samples, in C order. An array with one axis is the same for them all."""

    def take(part: Any) -> Any:
        if isinstance(part, SamplingDesign):
            parts: Any = rows_of((part.n[..., None], *part[1:]), batch, rows)
            return SamplingDesign(parts[0][..., 0], *parts[1:])
        if part.ndim <= 1:
            return part
        shape = (math.prod(batch), *part.shape[len(batch) :])
        return library_of(part).xp.reshape(part, shape)[rows, ...]

    return tree if rows is None else map_arrays(take, tree, SamplingDesign)


def simulate(
    simulator: ArrayLibrary,
    statistic: Statistic,
    draws: Draws,
    operands: object,
    batch: tuple[int, ...],
    count: int,
    rng: Seed,
) -> Array:
    """Return replicates with shape (*batch, values, count)."""
    draws, operands = all_to_device((draws, operands), simulator)
    width = max(draws.p.shape[-1], draws.gaps.shape[-1]) * math.prod(batch)
    block = bind(_block, simulator, statistic, len(batch))
    replicates = simulator.replicate(
        Replicates(block, (draws, operands), draws.gaps, count, width), rng
    )
    return simulator.xp.moveaxis(replicates, 0, -1)


def _block(
    lib: ArrayLibrary,
    statistic: Statistic,
    batch_axes: int,
    excess: Array,
    arrays: tuple[Draws, Any],
) -> Array:
    missing = (1,) * (batch_axes + 2 - excess.ndim)
    excess = lib.xp.reshape(excess, (excess.shape[0], *missing, *excess.shape[1:]))
    return statistic(lib, arrays[0].deviations(lib, excess), arrays[1])


def quantile_errors(
    lib: ArrayLibrary, curve: StandardQuantiles, true: Estimate, deviations: Array
) -> Callable[[Model, Array], Array]:
    """Return ``Q(U) - Q(p)`` from ``U - p``, for any model and its ``Q(p)`` at the same levels."""
    xp = lib.xp
    limits = lib.xp.finfo(deviations.dtype)
    eps = float(limits.eps)
    moves = deviations if curve.observed_share is None else deviations * curve.observed_share
    if limits.bits > 32:
        near = None
        u = lib.clip(curve.u + moves, eps, 1 - eps)
    else:  # Where subtracting would cancel, the slope at the midpoint is the more precise.
        near = xp.abs(moves) < 0.01 * curve.u * (1 - curve.u)
        u = lib.clip(curve.u + xp.where(near, moves / 2, moves), eps * eps, 1 - eps)

    def errors(model: Model, centres: Array) -> Array:
        shapes = shapes_at(lib, model.family, true.coordinates)
        z = model.family.quantile(lib, u, *shapes)
        if near is None:
            return z - centres
        return xp.where(near, moves / model.family.density(lib, u, z, *shapes), z - centres)

    return errors


def standardised(sampling: SamplingDesign, estimate: Estimate) -> SamplingDesign:
    """Return what replicates need of the frame, as it would be at location 0 and scale 1."""
    truncation = (
        part.mapped(lambda end: (end - estimate.loc) / estimate.scale)
        for part in sampling.truncation
    )
    return sampling._replace(lead=None, covariance=INDEPENDENT, truncation=tuple(truncation))


def refit(
    lib: ArrayLibrary,
    model: Model,
    sampling: SamplingDesign,
    curve: StandardQuantiles,
    true: Estimate,
    errors: Array,
) -> Estimate:
    """Fit the standard quantiles plus ``errors``. The result has ``scale - 1`` for its scale."""
    if not true.coordinates and not sampling.truncation:
        # The fit is linear, so the error of the fit is the fit of the errors.
        return Estimate(
            *solve_linear(lib, model, design_at(lib, model, sampling, standard()), errors, 0.0), ()
        )
    zeros = lib.xp.zeros_like(errors[..., :1])
    start = Estimate(zeros, zeros + 1, _first_step(lib, model, sampling, true, errors))
    estimate = solve_checked(
        lib, model, sampling, curve.z + errors, Known(0.0, 1.0), lib.asarray(OK), start, True
    )
    return Estimate(estimate.loc, estimate.scale - 1, estimate.coordinates)


def _first_step(
    lib: ArrayLibrary, model: Model, sampling: SamplingDesign, true: Estimate, errors: Array
) -> Coordinates:
    """All the searches start at the true shapes, so they can share their first design."""
    if sampling.truncation:
        return true.coordinates
    rows = design_at(lib, model, sampling, standard(true.coordinates)).weights
    rows = rows[model.free_loc + model.free_scale :]
    moves = [lib.clip(lib.dot(row, errors), -LONGEST_STEP, LONGEST_STEP) for row in rows]
    return [
        lib.clip(t + move, *shape.bounds)
        for shape, t, move in zip(model.family.free_shapes, true.coordinates, moves, strict=True)
    ]

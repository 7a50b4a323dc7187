"""Replicates that cost O(k), whatever n is.

With independent ``G_j ~ Gamma(r_j - r_(j-1))``, the running shares of their sum are exactly
the uniform order statistics of ranks ``r_j``. Everything is carried as a deviation from its
centre, which at n = 1e9 is near 1e-5 and would otherwise be lost in float32. A frame with a
covariance of its own gets normal draws instead, which are gamma draws of a huge shape.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, Replicates, bind, library_of, map_arrays, moved

from .._common.checks import whole_number
from .._common.status import OK
from .._estimate.descent import LONGEST_STEP
from .._estimate.design import Coordinates, Curve, Estimate, design_at, shapes_at, standard
from .._estimate.model import Model
from .._estimate.solve import Known, solve_checked, solve_linear
from .._sample.frame import Frame, cell_shares
from .._sample.levels import Levels

MAX_RESAMPLES = 10_000_000
HUGE_SHAPE = 1e8

# From a library, U - p at the levels and operands, to values on the last axis.
Statistic = Callable[[ArrayLibrary, Array, Any], Array]


class Noise(NamedTuple):
    """How ``U - p`` is drawn for some levels. It has the batch's axes, or none if it is shared."""

    gaps: Array
    means: Array = None  # Of the order statistics U,
    offsets: Array = None  # and those less the levels.
    spread: Array = None


def resample_count(n_resamples: Any) -> int:
    return whole_number("n_resamples", n_resamples, MAX_RESAMPLES)


def noise_of(frame: Frame, levels: Levels, blocks: int = 0) -> Noise:
    """It is worked out on the host, in double precision, unless the frame is traced."""
    traced = [part for part in frame if library_of(part).is_traced(part)]
    lib = library_of(traced[0]) if traced else NUMPY
    xp, frame = lib.xp, frame.with_levels(lib, levels).on(lib)
    if frame.spread is not None:
        # With blocks, one more draw is the chi-square that makes the others Student's t.
        gaps = [HUGE_SHAPE] * frame.spread.shape[-2] + ([(blocks - 1) / 2] if blocks else [])
        return Noise(np.array(gaps), spread=frame.spread)
    n, p, lead = lib.clip(frame.n[..., None], 1.0), frame.p, frame.lead
    gaps = xp.round(2 * (n * cell_shares(xp, p) + cell_shares(xp, lead))) / 2
    gaps = xp.where(gaps > 0, lib.clip(gaps, 1.0), 0.0)
    return Noise(gaps, (n * p + lead) / (n + 1), (lead - p) / (n + 1))


def simulate(
    simulator: ArrayLibrary,
    statistic: Statistic,
    noise: Noise,
    operands: Any,
    batch: tuple[int, ...],
    count: int,
    rng: Any,
    signs: bool = False,
) -> Array:
    """Return replicates with shape (*batch, values, count). ``signs`` replaces normal draws."""
    noise, operands = map_arrays(lambda array: moved(array, simulator), (noise, operands))
    columns = (noise.means if noise.spread is None else noise.spread).shape[-1]
    width = max(columns, noise.gaps.shape[-1]) * math.prod(batch)
    block = bind(_block, simulator, statistic, len(batch), signs)
    found = simulator.replicate(Replicates(block, (noise, operands), noise.gaps, count, width), rng)
    return simulator.xp.moveaxis(found, 0, -1)


def _block(
    lib: ArrayLibrary,
    statistic: Statistic,
    batch_axes: int,
    signs: bool,
    excess: Array,
    arrays: Any,
) -> Array:
    xp, (noise, operands) = lib.xp, arrays
    missing = (1,) * (batch_axes + 2 - excess.ndim)
    excess = xp.reshape(excess, (excess.shape[0], *missing, *excess.shape[1:]))
    if noise.spread is None:
        running = xp.cumulative_sum(excess, axis=-1)
        total = running[..., -1:]
        size = total + xp.sum(noise.gaps, axis=-1, keepdims=True)
        return statistic(
            lib, (running[..., :-1] - total * noise.means) / size + noise.offsets, operands
        )
    rows = noise.spread.shape[-2]
    draws = xp.sign(excess[..., :rows]) if signs else excess[..., :rows] / math.sqrt(HUGE_SHAPE)
    if excess.shape[-1] > rows and not signs:
        draws = draws / xp.sqrt(1 + excess[..., rows:] / noise.gaps[-1])
    deviations = lib.dot(draws[..., None, :], xp.matrix_transpose(noise.spread))[..., 0]
    return statistic(lib, deviations, operands)


def quantile_errors(
    lib: ArrayLibrary, model: Model, curve: Curve, true: Estimate, deviations: Array
) -> Array:
    """Return ``Q(U) - Q(p)`` from ``U - p``."""
    xp, family, p = lib.xp, model.family, curve.p
    shapes, limits = shapes_at(lib, family, true.coordinates), xp.finfo(deviations.dtype)
    eps, seen = float(limits.eps), 1.0 if curve.seen is None else curve.seen
    if model.recording.has_spread:  # Normal draws move the logit, so that U stays in (0, 1).
        growth = xp.expm1(lib.clip(deviations / (p * (1 - p)), -30.0, 30.0))
        deviations = p * (1 - p) * growth / (1 + p * growth)
    moves = deviations * seen
    if limits.bits > 32:
        return family.quantile(lib, lib.clip(curve.u + moves, eps, 1 - eps), *shapes) - curve.z
    # Where subtracting would cancel, the slope at the midpoint is the more precise.
    near = xp.abs(moves) < 0.01 * curve.u * (1 - curve.u)
    u = lib.clip(curve.u + xp.where(near, moves / 2, moves), eps * eps, 1 - eps)
    z = family.quantile(lib, u, *shapes)
    return xp.where(near, moves / family.density(lib, u, z, *shapes), z - curve.z)


def standardised(lib: ArrayLibrary, frame: Frame, estimate: Estimate) -> tuple[Frame, Estimate]:
    """Return the frame and the estimate as they would be at location 0 and scale 1."""
    frame = frame._replace(lead=None, spread=None)
    if frame.low is not None:
        low, high = ((limit - estimate.loc) / estimate.scale for limit in (frame.low, frame.high))
        frame = frame._replace(low=low, high=high)
    return frame, Estimate(None, None, estimate.coordinates)


def refit(
    lib: ArrayLibrary, model: Model, frame: Frame, curve: Curve, true: Estimate, errors: Array
) -> Estimate:
    """Fit the standard quantiles plus ``errors``. The result has ``scale - 1`` for its scale."""
    if not true.coordinates and frame.low is None:
        # The fit is linear, so the error of the fit is the fit of the errors.
        return Estimate(
            *solve_linear(lib, model, design_at(lib, model, frame, standard()), errors, 0.0), ()
        )
    zeros = lib.xp.zeros_like(errors[..., :1])
    start = Estimate(zeros, zeros + 1, _first_step(lib, model, frame, true, errors))
    found = solve_checked(
        lib, model, frame, curve.z + errors, Known(0.0, 1.0), lib.asarray(OK), start, True
    )
    return Estimate(found.loc, found.scale - 1, found.coordinates)


def _first_step(
    lib: ArrayLibrary, model: Model, frame: Frame, true: Estimate, errors: Array
) -> Coordinates:
    """All the searches start at the true shapes, so they can share their first design."""
    if frame.low is not None:
        return true.coordinates
    rows = design_at(lib, model, frame, standard(true.coordinates)).weights
    rows = rows[model.free_loc + model.free_scale :]
    moves = [lib.clip(lib.dot(row, errors), -LONGEST_STEP, LONGEST_STEP) for row in rows]
    return [
        lib.clip(t + move, *shape.bounds)
        for shape, t, move in zip(model.family.free_shapes, true.coordinates, moves, strict=True)
    ]

"""Replicates that cost O(k), whatever n is.

With independent ``G_j ~ Gamma(r_j - r_(j-1))``, the running shares of their sum are exactly
the uniform order statistics of ranks ``r_j``. Everything is carried as a deviation from its
centre, which at n = 1e9 is near 1e-5 and would otherwise be lost in float32.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qls_backends.arrays.base import Backend
from qls_backends.arrays.dispatch import moved, simulator_for
from qls_backends.arrays.replicates import Replicates
from qls_backends.query import Array
from qls_backends.runtime.bound import bind

from .._common.checks import whole_number
from .._common.status import OK
from .._estimate.design import Coordinates, curve_at, design_at, shapes_at
from .._estimate.model import Model
from .._estimate.solve import Known, solve_checked, solve_linear
from .._sample.levels import Levels, ranks
from ..families._family import Family

MAX_RESAMPLES = 10_000_000

# From a back end, n, each set of levels' U - p, and operands, to values on the last axis.
Statistic = Callable[[Backend, int, list[Array], list[Array]], Array]


def resample_count(n_resamples: Any) -> int:
    return whole_number("n_resamples", n_resamples, MAX_RESAMPLES)


def simulate(
    ops: Backend,
    statistic: Statistic,
    level_sets: tuple[Levels, ...],
    n: Any,
    operands: Sequence[Array],
    count: int,
    rng: Any,
) -> tuple[Backend, Array]:
    """Return replicates with shape (..., values, count), and the back end that holds them.

    Each operand is a batch with one more axis. Without operands, samples of one size share
    their replicates, and there is no batch. The back end is ``ops`` unless ``rng`` is traced.
    """
    simulator = simulator_for(rng, ops)
    xp = simulator.xp

    def run(size: int, arrays: list[Array]) -> Array:
        gaps = np.diff(_distinct_ranks(level_sets, size)[0], prepend=0, append=size + 1)
        width = gaps.size * max((math.prod(array.shape[:-1]) for array in arrays), default=1)
        block = bind(_block, simulator, statistic, level_sets, size)
        return simulator.replicate(Replicates(block, arrays, gaps.astype(float), count, width), rng)

    arrays = [moved(operand, simulator) for operand in operands]
    sizes = np.unique(n).tolist()
    if len(sizes) <= 1:
        found = run(max([1, *sizes]), arrays)
    else:
        flat = [xp.reshape(array, (n.size, array.shape[-1])) for array in arrays]
        groups = [np.flatnonzero(n == size) for size in sizes]
        parts = []
        for size, rows in zip(sizes, groups, strict=True):
            part = run(
                max(1, size), [xp.take(array, simulator.asarray(rows), axis=0) for array in flat]
            )
            part = part if flat else part[:, None, :]
            parts.append(xp.broadcast_to(part, (count, rows.size, part.shape[-1])))
        order = simulator.asarray(np.argsort(np.concatenate(groups)))
        found = xp.reshape(xp.take(xp.concat(parts, axis=1), order, axis=1), (count, *n.shape, -1))
    home = simulator if simulator.is_traced(found) else ops
    return home, moved(xp.moveaxis(found, 0, -1), home)


def _block(
    ops: Backend,
    statistic: Statistic,
    level_sets: tuple[Levels, ...],
    n: int,
    excess: Array,
    operands: list[Array],
) -> Array:
    xp = ops.xp
    distinct, places = _distinct_ranks(level_sets, n)
    running = xp.cumulative_sum(excess, axis=-1)
    total = running[:, -1:]
    # U less its mean, r / (n + 1).
    centred = (running[:, :-1] - total * ops.work(distinct / (n + 1))) / (total + float(n + 1))
    batch_axes = (1,) * max((operand.ndim - 1 for operand in operands), default=0)
    centred = xp.reshape(centred, (excess.shape[0], *batch_axes, distinct.size))
    deviations = [
        xp.take(centred, ops.asarray(place), axis=-1) + ops.work(distinct[place] / (n + 1) - levels)
        for levels, place in zip(level_sets, places, strict=True)
    ]
    return statistic(ops, n, deviations, operands)


@functools.lru_cache(maxsize=64)
def _distinct_ranks(level_sets: tuple[Levels, ...], n: int) -> tuple[NDArray, list[NDArray]]:
    """Return the union of the 1-based ranks, and where each set's are in it."""
    each = [ranks(levels, n) + 1 for levels in level_sets]
    distinct = np.unique(np.concatenate(each))
    return distinct, [np.searchsorted(distinct, some) for some in each]


def quantile_deviations(
    ops: Backend, family: Family, levels: Levels, coordinates: Coordinates, deviations: Array
) -> Array:
    """Return ``Q(U) - Q(p)`` from ``U - p``."""
    xp = ops.xp
    curve, shapes = curve_at(ops, family, levels, coordinates), shapes_at(ops, family, coordinates)
    limits = xp.finfo(deviations.dtype)
    eps = float(limits.eps)
    if limits.bits > 32:
        return family.quantile(ops, xp.clip(curve.p + deviations, eps, 1 - eps), *shapes) - curve.z
    # Where subtracting would cancel, the slope at the midpoint is the more precise.
    near = xp.abs(deviations) < 0.01 * curve.p * (1 - curve.p)
    u = xp.clip(curve.p + xp.where(near, deviations / 2, deviations), eps * eps, 1 - eps)
    z = family.quantile(ops, u, *shapes)
    return xp.where(near, deviations / family.density(ops, u, z, *shapes), z - curve.z)


def refit(
    ops: Backend, model: Model, coordinates: Coordinates, errors: Array
) -> tuple[Array, Array, Coordinates]:
    """Fit the standard quantiles plus ``errors``. Return loc, scale - 1 and the coordinates."""
    if not coordinates:  # The fit is linear, so the error of the fit is the fit of the errors.
        return *solve_linear(ops, model, design_at(ops, model, ()), errors, 0.0), ()
    y = curve_at(ops, model.family, model.levels, coordinates).z + errors
    loc, scale, found, _ = solve_checked(
        ops, model, y, Known(0.0, 1.0), ops.asarray(OK), coordinates
    )
    return loc, scale - 1, found

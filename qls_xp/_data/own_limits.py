"""Values with their own limits. Kaplan and Meier's estimate makes a weighted sample of them.

Each exact value gets the estimate's step at it. What is left lies past the last time, where it is
censored at a fixed limit like any other.
"""

import math
from typing import NamedTuple

import numpy as np

from qls_backends import (
    Array,
    ArrayLibrary,
    Data,
    DType,
    Sizes,
    as_array,
    sample_positions,
    to_device,
)

from .._diagnostics.status import any_if_concrete
from .covariance.product_limit import ByRisk, Survival, survival
from .sample import NO_LIMITS, Sample
from .summary import Layout

# The default levels end where this share of the sample is still at risk.
LAST_AT_RISK = 0.02


class Followed(NamedTuple):
    """All but the first three have a row for each sample."""

    values: Array
    weights: Array
    axes: tuple[int, ...]
    sizes: Sizes
    censored: tuple[Array, Array, tuple[Array, Array]]  # The limits, and their margins.
    earliest: Array  # Nothing is known below the earliest entry.
    meter: ByRisk


def followed(sample: Sample, layout: Layout, batch: tuple[int, ...], absolute: bool) -> Followed:
    """Turn values that have their own limits into weighted ones, by the product-limit estimate."""
    lib, x = as_array(sample.values)
    xp = lib.xp
    x = lib.on_one_device(x)
    dtype = lib.result_dtype(x.dtype)
    floor, cap = sample.censored or NO_LIMITS
    axes, rows = sample_positions(sample.values, layout.axis, layout.dim, layout.by)
    sign = 1 if isinstance(floor, float) and floor == -math.inf else -1
    entry, top = sample.truncated or NO_LIMITS
    x = lib.work(xp.abs(x) if absolute else x)
    limit, entry = (_for_each(lib, e, x, axes, dtype) for e in (cap if sign > 0 else floor, entry))
    counts, weights = (
        _for_each(lib, 1.0 if column is None else column, x, axes, lib.work_dtype)
        for column in (sample.counts, sample.weights)
    )
    flat = xp.reshape(x, (-1,))
    step = sample.rounded or 0.0
    if any_if_concrete(lib, (flat + step / 2 < entry) | (flat - step / 2 > top)):
        raise ValueError("x holds values that truncated says could not have been recorded")
    if any_if_concrete(lib, (counts < 0) | (counts % 1 != 0) | (weights < 0) | xp.isinf(weights)):
        raise ValueError("counts must be whole and weights finite, and both must be zero or more")
    times, is_exact = _times(lib, sign * flat, sign * limit, step)
    entry = entry + step / 2
    is_missing = xp.isnan(flat)
    counts = xp.where(is_missing | (times < entry) | (weights == 0), 0.0, counts)
    times = xp.where(counts > 0, times, -math.inf)
    entry = xp.where(counts > 0, entry, math.inf)
    units = times, is_exact, entry, counts * weights
    places = rows and [lib.asarray(row) for row in rows]

    def by_sample(part: Array) -> list[Array]:
        return [xp.take(part, column) for column in places] if places else [part]

    samples = [survival(lib, *own) for own in zip(*map(by_sample, units), strict=True)]
    values, masses, last, margins = zip(
        *(_steps(lib, column, dtype) for column in samples), strict=True
    )

    def in_place(parts: tuple[Array, ...]) -> Array:
        """Rows without a group take the first unit's place, and are dropped later."""
        orders = (xp.argsort(one.order) for one in samples)
        unsorted = xp.concat([xp.take(*pair) for pair in zip(parts, orders, strict=True)])
        if not rows:
            return unsorted
        back = np.zeros(math.prod(x.shape), np.intp)
        back[np.concatenate(rows)] = np.arange(sum(map(len, rows)))
        return xp.take(unsorted, lib.asarray(back))

    def stacked(parts: Data) -> Array:
        return xp.reshape(xp.stack(list(parts)), (*batch, 1))

    repeats = by_sample(counts)
    sizes = stacked(map(xp.sum, repeats))[..., 0]
    margin = stacked(margins)
    if not lib.is_traced(sizes):
        sizes = lib.to_host(sizes).astype(np.int64)
        margin = lib.to_host(margin)
        sizes = sizes if batch else int(sizes)
    far = sign * stacked(last)
    return Followed(
        xp.reshape(xp.astype(xp.where(is_missing, flat, sign * in_place(values)), dtype), x.shape),
        xp.reshape(xp.where(is_missing, 1.0, in_place(masses)), x.shape),
        axes,
        sizes,
        (-math.inf, far, (0.0, margin)) if sign > 0 else (far, math.inf, (margin, 0.0)),
        stacked(_earliest(lib, column, step) for column in samples),
        ByRisk(
            lib, samples, batch, sign, sample.blocks, None if sample.weights is None else repeats
        ),
    )


def _for_each(
    lib: ArrayLibrary, limit: Data, x: Array, axes: tuple[int, ...], dtype: DType
) -> Array:
    """Return a flat array with an entry for each value."""
    xp = lib.xp
    limit = lib.work(lib.xp.astype(lib.on_one_device(to_device(as_array(limit)[1], lib)), dtype))
    if limit.ndim and limit.shape != x.shape:
        if limit.shape != tuple(x.shape[axis] for axis in axes):
            raise ValueError(
                "limits, counts and weights must have one entry for each value of x, which has "
                f"shape {tuple(x.shape)}, but one has shape {tuple(limit.shape)}"
            )
        limit = xp.reshape(limit, tuple(n if axis in axes else 1 for axis, n in enumerate(x.shape)))
    if any_if_concrete(lib, xp.isnan(limit) & ~xp.isnan(x)):
        raise ValueError("a limit or a weight is NaN or null; for no limit, use an infinite one")
    return xp.reshape(xp.broadcast_to(limit, x.shape), (-1,))


def _times(lib: ArrayLibrary, x: Array, limit: Array, step: float) -> tuple[Array, Array]:
    """Return when each unit left, and whether its value is known.

    A unit counts only in the bins that end before its limit. Where only the censored ones have
    limits, half of them are at risk in their last bin, as in a life table.
    """
    xp = lib.xp
    is_exact = (x < limit) | xp.isinf(limit)
    if step:
        is_odd = xp.cumulative_sum(xp.astype(~is_exact, lib.index_dtype)) % 2 == 1
        halves = step / 4 * (2 * lib.work(is_odd) - 1)
        limit = limit + xp.where(xp.all(xp.isinf(limit) | ~is_exact), halves, -0.499 * step)
        is_exact = is_exact & (x <= limit)
    return xp.where(is_exact, x, limit), is_exact


def _steps(lib: ArrayLibrary, units: Survival, dtype: DType) -> tuple[Array, ...]:
    """Return the values and their masses, where the rest lies, and the share known poorly."""
    xp = lib.xp
    rest = units.surviving[-1]
    last = xp.max(xp.where(xp.isfinite(units.times), units.times, xp.min(units.times)))
    far = lib.work(xp.astype(last + lib.clip(xp.abs(last), 1e-20) * 1e-5, dtype))
    is_left = lib.work((units.events == 0) & (units.weights > 0))
    masses = (
        units.surviving[:-1] - units.surviving[1:] + rest * is_left / lib.clip(xp.sum(is_left), 1.0)
    )
    is_known = units.at_risk >= LAST_AT_RISK * xp.max(units.at_risk * lib.work(units.weights > 0))
    well_known = xp.max(xp.where(is_known & (units.weights > 0), 1 - units.surviving[1:], 0.0))
    margin = lib.clip(1 - rest - well_known / (1 - LAST_AT_RISK), 0.0)
    return xp.where(units.events > 0, units.times, far), lib.clip(masses, 0.0), far, margin


def _earliest(lib: ArrayLibrary, units: Survival, step: float) -> Array:
    """With rounding, that is the start of the first whole bin."""
    xp = lib.xp
    entry = lib.xp.min(units.entries)
    if not step:
        return entry
    first = xp.min(xp.where(units.events > 0, units.times, math.inf))
    return first - step * (xp.floor((first - entry) / step + 1e-6) + 0.5)

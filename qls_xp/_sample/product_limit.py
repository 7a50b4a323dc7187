"""Values with their own limits: Kaplan and Meier's estimate, and Greenwood's covariance."""

import math
from typing import Any, NamedTuple

import numpy as np

from qls_backends import (
    NUMPY,
    Array,
    ArrayLibrary,
    Scan,
    as_array,
    moved,
    open_source,
    rows_by_group,
)

from .._common.status import CENSORED, EMPTY, HAS_NAN, OK, concretely, flag
from .frame import Frame, Recording, columns, repeating
from .reading import WEIGHT_TOLERANCE, Layout, Reading, Wanted
from .sample import NO_LIMITS, Sample

# The default levels end where this share of the sample is still at risk.
LAST_AT_RISK = 0.02


class _Curve(NamedTuple):
    y: Array
    p: Array
    greenwood: Array
    reached: Array  # The highest level that the estimate reaches.
    n: Array
    nans: Array


def read_product_limit(sample: Sample, wanted: Wanted, layout: Layout) -> Reading:
    if isinstance(sample.values, Scan):
        raise ValueError("limits for each value need the values in memory; load them")
    if wanted.absolute:
        raise ValueError("a folded family cannot be combined with a limit for each value")
    lib, x = as_array(sample.values)
    if x.ndim != 1:
        raise ValueError(
            "limits for each value need x of one dimension; for several samples use by"
        )
    xp, dtype, (floor, cap) = lib.xp, lib.result_dtype(x.dtype), sample.censored or NO_LIMITS
    mirrored = not (isinstance(floor, float) and floor == -math.inf)
    entry, top = sample.truncated or NO_LIMITS
    x = lib.work(x)
    limit, entry = (_for_each(lib, end, x, dtype) for end in (floor if mirrored else cap, entry))
    if concretely(lib, (x < entry) | (x > top)):
        raise ValueError("x holds values that truncated says could not have been recorded")
    if mirrored:
        x, limit = -x, -limit
    data = xp.minimum(x, limit), (x < limit) | xp.isinf(limit), entry
    p = lib.work(1 - np.array(wanted.levels)[::-1] if mirrored else np.array(wanted.levels))
    if layout.by is None:
        labels = open_source(sample.values, layout.axis, dim=layout.dim).labels
        curve = _estimate(lib, p, wanted.given is None, *data)
    else:
        labels, groups = rows_by_group(layout.by, x.shape[0])
        parts = ([xp.take(part, lib.asarray(rows)) for part in data] for rows in groups)
        curves = [_estimate(lib, p, wanted.given is None, *part) for part in parts]
        curve = _Curve(*map(xp.stack, map(list, zip(*curves, strict=True))))
    y, frame, usable = _framed(lib, curve, mirrored)
    status = _status(lib, curve, usable, wanted, layout.nan_policy)
    y, frame = repeating(lib, xp.where(status[..., None] == OK, y, math.nan), frame, usable)
    if sample.truncated:  # Nothing is known below the earliest entry.
        ones = xp.ones_like(y[..., :1])
        earliest = (
            xp.min(entry)
            if layout.by is None
            else xp.stack([xp.min(xp.take(entry, lib.asarray(rows))) for rows in groups])
        )
        frame = frame._replace(low=earliest[..., None] * ones, high=top * ones)
    n = curve.n if lib.is_traced(curve.n) else lib.to_host(curve.n).astype(np.int64)
    n = n if n.ndim or lib.is_traced(n) else int(n)
    return Reading(
        lib,
        lib,
        wanted.levels,
        xp.astype(y, dtype),
        n,
        status,
        frame._replace(n=n),
        labels=labels,
        recording=Recording(has_spread=True),
    )


def _for_each(lib: ArrayLibrary, limit: Any, x: Array, dtype: Any) -> Array:
    limit = lib.work(lib.xp.astype(moved(limit, lib), dtype))
    if limit.ndim and limit.shape != x.shape:
        raise ValueError(
            f"a limit must be one number, or one for each of the {x.shape[0]:,} values, "
            f"got shape {tuple(limit.shape)}"
        )
    if concretely(lib, lib.xp.isnan(limit) & ~lib.xp.isnan(x)):
        raise ValueError("a limit is NaN or null; for no limit, use an infinite one")
    return lib.xp.broadcast_to(limit, x.shape)


def _estimate(
    lib: ArrayLibrary, p: Array, may_move: bool, times: Array, is_exact: Array, entry: Array
) -> _Curve:
    xp, size = lib.xp, times.shape[0]
    missing = xp.isnan(times)
    times, entry = xp.where(missing, math.inf, times), xp.where(missing, -math.inf, entry)
    # Among equal times the exact values come first, as the censored ones are still at risk.
    order = xp.argsort(lib.work(~is_exact) + 2 * lib.work(missing), stable=True)
    order = xp.take(order, xp.argsort(xp.take(times, order), stable=True))
    times, events = xp.take(times, order), lib.work(xp.take(is_exact & ~missing, order))
    nans = xp.count_nonzero(missing)
    entered = xp.searchsorted(xp.sort(entry), times, side="right")
    at_risk = lib.clip(lib.work(entered - lib.asarray(np.arange(size), entered.dtype) - nans), 1.0)
    shares = -xp.expm1(xp.cumulative_sum(xp.log1p(-lib.clip(events / at_risk, None, 1 - 1e-7))))
    greenwood = xp.cumulative_sum(events / (at_risk * lib.clip(at_risk - 1, 1.0)))
    if may_move:
        well_known = xp.max(xp.where(at_risk >= LAST_AT_RISK * xp.max(at_risk), shares, 0.0))
        p = p * xp.minimum(well_known / (1 - LAST_AT_RISK), shares[-1])
    tolerance = max(WEIGHT_TOLERANCE, 4 * float(xp.finfo(p.dtype).eps))
    places = xp.searchsorted(shares, p * (1 - tolerance))
    places = xp.where(places < size, places, size - 1)
    return _Curve(
        xp.take(times, places), p, xp.take(greenwood, places), shares[-1], size - nans, nans
    )


def _framed(lib: ArrayLibrary, curve: _Curve, mirrored: bool) -> tuple[Array, Frame, Array]:
    """``C_ij = (1 - p_i) (1 - p_j) G(min(Y_i, Y_j))``."""
    xp, (y, p, greenwood, *_) = lib.xp, curve
    steps = xp.concat([greenwood[..., :1], greenwood[..., 1:] - greenwood[..., :-1]], axis=-1)
    is_before = lib.work(np.triu(np.ones((p.shape[-1],) * 2)))
    spread = xp.sqrt(steps)[..., None] * is_before * (1 - p[..., None, :])
    usable = (p <= curve.reached[..., None]) & (p > 0)
    if mirrored:
        y, p, spread, usable = (xp.flip(a, axis=-1) for a in (-y, 1 - p, spread, usable))
    return y, Frame(None, p, xp.zeros_like(p), spread), usable


def _status(lib: ArrayLibrary, curve: _Curve, usable: Array, wanted: Wanted, policy: str) -> Array:
    xp = lib.xp
    if policy == "raise" and concretely(lib, curve.nans > 0):
        raise ValueError('x holds NaN or null; nan_policy="omit" drops them')
    status = xp.zeros_like(curve.nans)
    if policy != "omit":
        status = flag(lib, status, curve.nans > 0, HAS_NAN)
    status = flag(lib, status, curve.n == 0, EMPTY)
    needed = columns(lib, usable, wanted.levels, wanted.given or wanted.levels)
    status = flag(lib, status, ~xp.all(needed, axis=-1), CENSORED)
    if not status.ndim and concretely(lib, status == CENSORED):
        reached = float(moved(curve.reached, NUMPY))
        raise ValueError(
            f"the uncensored values cover only a share {reached:.4g} of the distribution, and the "
            "levels must lie in that range; move them, or leave them out"
        )
    return status

"""Detects ties that would mislead: rounding, a pile at one value, and a cap.

A run of t equal values moves a quantile by up to t ranks. That matters to a fit when t nears
``sqrt(n)``. It adds about ``t^2 k / (6 n)`` to W at each of k levels, which matters much
sooner. A probe so many ranks from a selected quantile shows whether its run is that long.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.status import where_it_holds
from .levels import Levels

SHORTEST_RUN = 5
TIED_SHARE = 0.4
ROUNDED_CURE = "say by how much, with qls.Sample(x, rounded=step)"
JITTER_CURE = "spread each value at random over its rounding step"


def reach(n: Any, k: int, purpose: str) -> NDArray:
    factor = 0.5 if purpose == "fit" else min(0.5, 2 / k)
    return np.maximum(
        factor * np.sqrt(np.asarray(n, float)), SHORTEST_RUN if purpose == "fit" else 2
    )


def probe_ranks(own: NDArray, valid: Any, k: int, purpose: str) -> NDArray:
    """Probes point outward, so that the end ones find a pile that only touches the levels."""
    valid = np.asarray(valid)[..., None]
    outward = np.where(2 * np.arange(own.shape[-1]) + 1 < own.shape[-1], -1, 1)
    step = reach(valid, k, purpose).astype(np.int64) * outward
    probes = np.where((own + step < 0) | (own + step >= valid), own - step, own + step)
    return np.clip(probes, 0, np.maximum(valid - 1, 0))


def tie_notes(
    y: NDArray,
    probes: NDArray,
    probed: NDArray,
    levels: Levels,
    n: Any,
    purpose: str,
) -> list[str]:
    at_probes = y[..., probed]
    is_tied = at_probes == probes
    if not np.count_nonzero(is_tied) and not np.count_nonzero(y[..., 1:] == y[..., :-1]):
        return []
    y, at_probes = (np.where(np.isfinite(a), a, np.nan) for a in (y, at_probes))
    is_sound = (
        (y[..., 0] < y[..., -1]) & np.isfinite(y).all(axis=-1) & (np.asarray(n) > 4 * SHORTEST_RUN)
    )
    is_new = np.diff(at_probes, prepend=-np.inf) > 0
    is_rounded = is_sound & ((is_tied & is_new).sum(axis=-1) >= max(3, TIED_SHARE * probed.size))
    effect = "the intervals too narrow" if purpose == "fit" else "the p-value too small"
    notes = where_it_holds(
        is_rounded,
        f"the data are rounded or tied enough to make {effect}; {ROUNDED_CURE}",
    )
    # The share of the sample that each quantile's run of equal ones is known to cover.
    p, count = np.array(levels), np.asarray(n, float)[..., None]
    starts = np.maximum.accumulate(np.where(np.diff(y, prepend=-np.inf) > 0, p, 0), axis=-1)
    covered = p - starts
    is_pile = covered * count >= np.maximum(2 * SHORTEST_RUN, np.sqrt(count))
    if purpose == "fit":
        is_pile[..., [0, -1]] |= is_tied[..., [0, -1]]
    is_pile &= (is_sound & ~is_rounded)[..., None]
    if is_pile.any():
        *sample, place = np.unravel_index(np.argmax(np.where(is_pile, covered, -1)), y.shape)
        notes += where_it_holds(is_pile.any(axis=-1), _pile_note(y[tuple(sample)], int(place)))
    return notes


def _pile_note(y: NDArray, place: int) -> str:
    value = f"{y[place]:.12g}"
    as_mass = f"qls.Sample(x, point_mass={value})"
    if y[place] == y[-1]:
        cure = f"if that is a cap, use qls.Sample(x, censored=(None, {value})), and else {as_mass}"
    elif y[place] == y[0]:
        cure = f"use {as_mass}, or for a detection limit qls.Sample(x, censored=({value}, None))"
    else:
        cure = f"use {as_mass}"
    return f"many values are tied at {value}, which no continuous family can fit; {cure}"

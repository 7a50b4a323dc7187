"""Detects ties that would mislead: rounding, a pile at one value, and a cap.

A run of t equal values moves a quantile by up to t ranks. That matters to a fit when t nears
``sqrt(n)``. It adds about ``t^2 k / (6 n)`` to W at each of k levels, which matters much
sooner. A probe so many ranks from a selected quantile shows whether its run is that long.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qls_backends import Cure, Sizes, sample_with, worded

from ..warnings import PileWarning, RoundedWarning
from .diagnostic import Diagnostics, diagnose
from .patterns import grid_step

SHORTEST_RUN = 5
TIED_SHARE = 0.4


class Probes(NamedTuple):
    """Order statistics beside the quantiles ``y`` at some ``places``, among ``n`` values."""

    y: NDArray
    values: NDArray
    places: NDArray
    n: Sizes

    def show_ties(self) -> bool:
        y = self.y
        probed = y[..., self.places] == self.values
        repeated = y[..., 1:] == y[..., :-1]
        return bool(np.count_nonzero(probed) or np.count_nonzero(repeated))


def reach(n: Sizes, k: int, purpose: str) -> NDArray:
    factor = 0.5 if purpose == "fit" else min(0.5, 2 / k)
    return np.maximum(
        factor * np.sqrt(np.asarray(n, float)), SHORTEST_RUN if purpose == "fit" else 2
    )


def probe_ranks(level_ranks: NDArray, valid: Sizes, k: int, purpose: str) -> NDArray:
    """Probes point outward, so that the end ones find a pile that only touches the levels."""
    valid = np.asarray(valid)[..., None]
    outward = np.where(2 * np.arange(level_ranks.shape[-1]) + 1 < level_ranks.shape[-1], -1, 1)
    step = reach(valid, k, purpose).astype(np.int64) * outward
    probes = np.where(
        (level_ranks + step < 0) | (level_ranks + step >= valid),
        level_ranks - step,
        level_ranks + step,
    )
    return np.clip(probes, 0, np.maximum(valid - 1, 0))


def ties(
    y: NDArray, p: NDArray, probes: Probes, purpose: str, pilot: NDArray
) -> tuple[Diagnostics, list[tuple[float, NDArray]]]:
    """Return what is known of rounding, and each pile that the quantiles show with its samples."""
    is_tied = y[..., probes.places] == probes.values
    y = np.where(np.isfinite(y), y, np.nan)
    n = np.asarray(probes.n, float)
    is_sound = (y[..., 0] < y[..., -1]) & np.isfinite(y).all(axis=-1) & (n > 4 * SHORTEST_RUN)
    runs = (is_tied & (np.diff(y[..., probes.places], prepend=-np.inf) > 0)).sum(axis=-1)
    is_rounded = is_sound & (runs >= max(3, TIED_SHARE * probes.places.size))
    # The share of the sample that each quantile's run of equal ones is known to cover.
    covered = p - np.maximum.accumulate(np.where(np.diff(y, prepend=-np.inf) > 0, p, 0), axis=-1)
    is_pile = covered * n[..., None] >= np.maximum(2 * SHORTEST_RUN, np.sqrt(n[..., None]))
    if purpose == "fit":
        is_pile[..., [0, -1]] |= is_tied[..., [0, -1]]
    is_pile &= (is_sound & ~is_rounded)[..., None]
    values = y[is_pile][np.argsort(-covered[is_pile], kind="stable")]
    largest = list(dict.fromkeys(values.tolist()))[: 3 if y.ndim == 1 else 1]
    rounding = _rounding(is_rounded, y[is_rounded], pilot, purpose) if is_rounded.any() else ()
    return rounding, [(value, is_pile.any(axis=-1)) for value in largest]


def _rounding(is_rounded: NDArray, y: NDArray, values: NDArray, purpose: str) -> Diagnostics:
    effect = "the intervals too narrow" if purpose == "fit" else "the p-value too small"
    text = f"the data are rounded or tied enough to make {effect}"
    step = grid_step(np.append(y[:100], values[(values >= y.min()) & (values <= y.max())]))
    if step is None:
        cure = "they are not on one grid, so spread each value at random over its rounding step"
        return diagnose(RoundedWarning, is_rounded, f"{text}; {cure}")
    cure = f"use {sample_with('rounded', step)}"
    return diagnose(RoundedWarning, is_rounded, f"{text}; {cure}", rounded=step)


def piles(seen: dict[float, NDArray], y: NDArray, values: NDArray, has_mass: bool) -> Diagnostics:
    """Word the piles that were ``seen``, by where they lie among the pilot ``values``."""
    diagnostics: Diagnostics = ()
    for value, holds in seen.items():
        rest = np.append(values[values != value], y[np.isfinite(y) & (y != value)])
        if not rest.size:
            continue
        shown = f"{value:.12g}"
        text = f"many values are tied at {shown}, which no continuous family can fit"
        as_mass = sample_with("point_mass", value)
        cure: dict[str, object] = {}
        if max(rest.min() - value, value - rest.max()) > np.ptp(rest) > 0 and value:
            code = Cure("missing", value, "{} to qls.scan")
            words = f"so far from the rest, it is likely a code: pass {code}"
        elif value and value > rest.max():
            cure = {"censored": (None, value)}
            words = f"if that is a cap, use {sample_with('censored', (None, value))}, "
            words += f"and else {as_mass}"
        elif value and value < rest.min():
            cure = {"censored": (value, None)}
            words = f"for a detection limit, use {sample_with('censored', (value, None))}, "
            words += f"and else {as_mass}"
        elif has_mass:
            splice = worded("qls.splice", "report")
            words = f"a sample has one point mass only, so use {splice}, which follows them all"
        else:
            cure = {"point_mass": value}
            words = f"use {as_mass}"
            has_mass = True
        diagnostics += diagnose(PileWarning, holds, f"{text}; {words}", **cure)
    return diagnostics

"""What a pilot sample of some thousands of values shows of how they were recorded."""

import numpy as np
from numpy.typing import NDArray

from qls_backends import sample_with

from ..warnings import AbruptStartWarning
from .diagnostic import Diagnostics, diagnose

PILE_RATIO = 5
NEIGHBOURS = 10
OFF_GRID = 0.04  # Of a step.


def grid_step(values: NDArray) -> float | None:
    """Return the step, in as few digits as will do, of a grid that holds all the values."""
    distinct = np.unique(values.astype(np.float64))
    gaps = np.diff(distinct)
    near = gaps[gaps < 50 * gaps.min()]
    step = near.sum() / np.round(near / gaps.min()).sum()
    for digits in (3, 6, 9, 12):
        multiples = (distinct - distinct[0]) / (short := float(f"{step:.{digits}g}"))
        if np.abs(multiples - multiples.round()).max() <= OFF_GRID:
            return short
    return None


def piles_in(values: NDArray, least_share: float) -> list[float]:
    """Return the values that are far commoner than their neighbours, the commonest first."""
    distinct, counts = np.unique(values, return_counts=True)
    common = np.flatnonzero(counts >= max(6, least_share * values.size))
    piles = []
    for at in common[np.argsort(-counts[common], kind="stable")] if distinct.size > 1 else ():
        around = slice(max(0, at - NEIGHBOURS), at + NEIGHBOURS + 1)
        others = np.delete(counts[around], at - around.start)
        # Rounding piles up every value, but a valley just after zero shows a mass there.
        has_valley = distinct[at] == at == 0 and counts[0] > others[0] + 5 * counts[0] ** 0.5
        has_valley = has_valley and others.max() > others[0] + 4 * others.max() ** 0.5
        steps = np.diff(distinct[around])
        if distinct[at] == at == 0 and steps.size > 3:  # So does a stretch with no value at all.
            has_valley = has_valley or (
                steps[0] > 2 * steps[1:4].max() and counts[0] > others[0] / 2
            )
        if has_valley or (counts[at] >= PILE_RATIO * others.max() and not _is_far(distinct, at)):
            piles.append(float(distinct[at]))
    return piles


def _is_far(distinct: NDArray, at: int) -> bool:
    """Beyond a gap, a pile may as well be outliers, unless it is of zeros."""
    rest = np.delete(distinct, at)
    return bool(distinct[at] and np.abs(rest - distinct[at]).min() > np.ptp(rest))


def abrupt_start(values: NDArray, lowest: float) -> Diagnostics:
    """Values that are densest at a round minimum may have been cut off there."""
    ordered = np.sort(values)
    step = max(5, ordered.size // 50)
    middle = ordered.size // 2
    if ordered.size < 100 or not 0 < lowest < np.inf:
        return ()
    is_abrupt = ordered[step] - lowest < ordered[middle + step] - ordered[middle]
    limit = min(lowest, round_one := float(f"{lowest:.2g}"))
    return diagnose(
        AbruptStartWarning,
        is_abrupt and abs(round_one / lowest - 1) <= 1e-3,
        f"the values start abruptly at {limit:g}; if smaller ones were never recorded, use "
        f"{sample_with('truncated', (limit, None))}",
    )

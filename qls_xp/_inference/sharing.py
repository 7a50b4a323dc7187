"""Which samples of a batch can share a simulated null.

A few distinct cases each get their own. Among many, samples share one when they agree closely
in all that the null depends on.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._data.covariance.draws import Draws, OrderDraws

MOST_EXACT = 16
MOST_CLASSES = 256  # Each costs a simulation.


def classes(
    batch: tuple[int, ...], draws: Draws, others: Sequence[NDArray], count: int
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return one sample for each class, as a flat position, and the class of every sample.

    ``others`` are shapes and limits, in units in which a tenth hardly matters.
    """
    size = math.prod(batch)
    if not isinstance(draws, OrderDraws):
        return np.arange(size), np.arange(size).reshape(batch)
    p, gaps, offsets, *others = (
        np.broadcast_to(part, (*batch, part.shape[-1])).reshape(size, part.shape[-1])
        for part in (draws.p, draws.gaps, draws.offsets, *others)
    )
    n = gaps.sum(axis=-1)
    fingerprint = gaps @ np.sqrt(np.arange(2.0, gaps.shape[-1] + 2))
    features = np.nan_to_num(np.column_stack([n, fingerprint, *others]))
    distinct, members = np.unique(features, axis=0, return_inverse=True)
    if len(distinct) <= MOST_EXACT:
        return np.unique(members, return_index=True)[1], members.reshape(batch)
    # In ranks.
    shifts = offsets * n[:, None]
    ends = np.maximum(gaps[:, [0, -1]], 1)
    rounding = (np.diff(shifts, prepend=0, append=0) ** 2 / np.maximum(gaps, 1)).sum(axis=-1)
    # The factors come from simulated nulls. A heavy tail makes the outermost ranks matter most.
    scaled = [
        60 / np.sqrt(n),
        np.sqrt(rounding),  # What the rounding of ranks adds to W.
        2 * np.count_nonzero(np.diff(p), axis=-1),  # Levels in use.
        0.1 * np.count_nonzero(gaps, axis=-1),  # Distinct ranks.
        24 / ends,
        8 * shifts[:, [0, -1]] / ends,
        12 * ends / n[:, None],
        *(16 * np.clip(part, -8, 8) for part in others),
    ]
    features = np.nan_to_num(np.column_stack(scaled))
    # A distance of one moves a p-value by up to 0.06. It should move it no more than chance does.
    radius = min(1.0, 6 / math.sqrt(count))
    while not (classed := _covering(features / radius, MOST_CLASSES if radius < 1 else size)):
        radius = min(1.0, 2 * radius)
    chosen, members = classed
    return chosen, members.reshape(batch)


def _covering(features: NDArray, most: int) -> tuple[NDArray[np.intp], NDArray[np.intp]] | None:
    """Return a few rows that come within 1 of all, and for each row the place of its nearest.

    Return None if that takes more than ``most`` rows.
    """
    points, firsts, index = np.unique(
        (4 * features).round() / 4, axis=0, return_index=True, return_inverse=True
    )
    distances = np.full(len(points), np.inf)
    nearest = np.zeros(len(points), np.intp)
    chosen: list[int] = []
    while (left := np.flatnonzero(distances > 1)).size:
        if len(chosen) == most:
            return None
        # Of those that reach the first that is left, take the one most like them all.
        near = left[np.abs(points[left] - points[left[0]]).max(axis=-1) <= 1]
        best = near[np.abs(points[near] - points[near].mean(axis=0)).sum(axis=-1).argmin()]
        to_best = np.abs(points - points[best]).max(axis=-1)
        nearest[to_best < distances] = len(chosen)
        distances = np.minimum(to_best, distances)
        chosen.append(best)
    return firsts[chosen], nearest[index.reshape(-1)]

"""Which samples of a batch can share a simulated null.

A few distinct cases each get their own. Among many, samples share one when they agree closely
in all that the null depends on.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._noise.draws import Draws, OrderDraws

MOST_EXACT = 16


def classes(
    batch: tuple[int, ...], draws: Draws, others: Sequence[NDArray]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return one sample for each class, as a flat position, and the class of every sample.

    ``others`` are shapes and limits, in units in which a tenth hardly matters.
    """
    size = math.prod(batch)
    if not isinstance(draws, OrderDraws):
        return np.arange(size), np.arange(size).reshape(batch)
    gaps, offsets, *others = (
        np.broadcast_to(part, (*batch, part.shape[-1])).reshape(size, part.shape[-1])
        for part in (draws.gaps, draws.offsets, *others)
    )
    n = gaps.sum(axis=-1)
    fingerprint = gaps @ np.sqrt(np.arange(2.0, gaps.shape[-1] + 2))
    features = np.nan_to_num(np.column_stack([n, fingerprint, *others]))
    if len(np.unique(features, axis=0)) > MOST_EXACT:
        # What the rounding of ranks adds to W.
        steps = np.diff(offsets, prepend=0, append=0) * n[:, None]
        rounding = (steps**2 / np.maximum(gaps, 1)).sum(axis=-1)
        ends = np.maximum(gaps[:, [0, -1]], 1)
        used = np.where(n > 4 * gaps.shape[-1], np.count_nonzero(gaps, axis=-1), 0)
        coarse = [
            120 / np.sqrt(n),
            6 / np.sqrt(ends),
            np.sqrt(rounding),
            used,
            12 * ends / n[:, None],
        ]
        features = np.column_stack([*coarse, *(10 * np.clip(part, -8, 8) for part in others)])
        features = np.nan_to_num(features).round()
    members = np.unique(features, axis=0, return_inverse=True)[1].reshape(size)
    order, counts = np.lexsort([n, members]), np.bincount(members)
    return order[counts.cumsum() - (counts + 1) // 2], members.reshape(batch)

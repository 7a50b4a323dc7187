"""Confidence intervals."""

import math
from typing import NamedTuple

from qls_backends import Array, ArrayLibrary

from .checks import probability
from .saved import saved_as


@saved_as("interval")
class ConfidenceInterval(NamedTuple):
    low: Array
    high: Array


def tail_of(confidence_level: float) -> float:
    """Return the probability that an interval leaves on each side."""
    return (1 - probability("confidence_level", confidence_level)) / 2


def percentiles(lib: ArrayLibrary, replicates: Array, *shares: float) -> list[Array]:
    """Interpolated, as in SciPy, among the replicates that are not NaN."""
    xp = lib.xp
    failed = lib.xp.isnan(replicates)
    valid = xp.count_nonzero(~failed, axis=-1, keepdims=True)
    ordered = xp.sort(xp.where(failed, math.inf, replicates), axis=-1)
    ends = []
    for share in shares:
        position = share * lib.clip(xp.astype(valid, replicates.dtype) - 1, 0.0)
        below, above = (
            xp.take_along_axis(ordered, xp.astype(index, valid.dtype), axis=-1)
            for index in (xp.floor(position), xp.ceil(position))
        )
        between = below + (position - xp.floor(position)) * (above - below)
        between = xp.where((above == below) | xp.isinf(below), below, between)
        ends.append(xp.where(valid > 0, between, math.nan)[..., 0])
    return ends

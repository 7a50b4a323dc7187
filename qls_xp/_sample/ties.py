"""Detects rounding or ties that are coarse enough to inflate W.

A run of t equal values moves a quantile by up to t ranks, which adds about
``t^2 / (6 n gap)`` to W at each level. A probe a few ranks from each selected one finds the
runs that would together add about 2, a quarter of W's standard deviation or less.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qls_backends.arrays.base import Backend
from qls_backends.query import Array

from .._common.status import concretely
from .levels import Levels, ranks

TIED_SHARE = 0.4


def probe_ranks(levels: Levels, n: int) -> NDArray[np.int64]:
    selected = ranks(levels, n)
    gap = (levels[-1] - levels[0]) / (len(levels) - 1) if len(levels) > 1 else 0.5
    reach = max(1, round(math.sqrt(3 * n * gap / len(levels))))
    return np.where(selected + reach < n, selected + reach, np.maximum(selected - reach, 0))


def tie_notes(ops: Backend, quantiles: Array, probes: Array, fitted: Array) -> list[str]:
    tied = ops.xp.count_nonzero(quantiles == probes, axis=-1)
    if not concretely(ops, fitted & (tied >= math.ceil(TIED_SHARE * quantiles.shape[-1]))):
        return []
    return [
        "the data are rounded or tied enough to inflate the statistic, so the p-value is too "
        "small; judge by the misfit, or spread each value evenly over its rounding interval"
    ]

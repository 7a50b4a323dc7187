"""Order statistics of the few values that were collected."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..runtime.threads import map_in_threads
from .scratch import scratch

SORT_BELOW = 1 << 11
THREADS_FROM = 1 << 20
MANY_RANKS = 512


def order_statistics(parts: Sequence[NDArray], ranks: NDArray[np.int64]) -> NDArray:
    """Return ``np.sort(np.concatenate(parts))[ranks]``. The ranks are sorted."""
    values = parts[0]
    if len(parts) > 1 or not values.flags.writeable:
        values = np.concatenate(parts, out=scratch(sum(map(len, parts)), values.dtype))
    if values.size < THREADS_FROM or not ranks.size:
        _order(values, ranks)
    else:
        map_in_threads(lambda half: _order(*half), _halves(values, ranks))
    return values[ranks]


def _order(values: NDArray, ranks: NDArray[np.int64]) -> None:
    if ranks.size > MANY_RANKS or values.size < SORT_BELOW * ranks.size:
        values.sort()
    elif ranks.size:
        for half in _halves(values, ranks):
            _order(*half)


def _halves(values: NDArray, ranks: NDArray[np.int64]) -> list[tuple[NDArray, NDArray[np.int64]]]:
    """NumPy's partition is vectorised for one rank, and slower than sorting for several."""
    middle = ranks[ranks.size // 2]
    values.partition(middle)
    return [
        (values[:middle], ranks[ranks < middle]),
        (values[middle + 1 :], ranks[ranks > middle] - middle - 1),
    ]

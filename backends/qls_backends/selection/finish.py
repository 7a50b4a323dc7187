"""Order statistics of the few values that were collected."""

import numpy as np
from numpy.typing import NDArray

from ..threads import map_in_threads

SORT_BELOW = 1 << 16
MANY_RANKS = 512


def order_in_place(values: NDArray, ranks: NDArray[np.int64]) -> NDArray:
    """Return ``np.sort(values)[ranks]``, ordering only as much as that takes."""
    if values.size < SORT_BELOW or not ranks.size:
        values.sort()
    else:
        map_in_threads(lambda half: _order(*half), _halves(values, np.sort(ranks)))
    return values[ranks]


def _order(values: NDArray, ranks: NDArray[np.int64]) -> None:
    if ranks.size > MANY_RANKS:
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

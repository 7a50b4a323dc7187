"""Buffers for kept keys. A few stay for the next call, as fresh pages cost more than keeping."""

import weakref

import numpy as np
from numpy.typing import NDArray

SMALLEST = 1 << 17
KEPT_BYTES = 32 << 20

# Only single dictionary operations touch this, so it needs no lock for fork() to break.
_spare: dict[int, NDArray[np.uint8]] = {}


def scratch(count: int, dtype: np.dtype) -> NDArray:
    """Like ``np.empty``. The memory is free for reuse once no view of it is left."""
    size = count * dtype.itemsize
    if not SMALLEST <= size <= KEPT_BYTES:
        return np.empty(count, dtype)
    fitting = sorted(
        (b.size, key) for key, b in _spare.copy().items() if size <= b.size <= 2 * size
    )
    block = _spare.pop(fitting[0][1], None) if fitting else None
    if block is None:
        block = np.empty(size + size // 8, np.uint8)
    array = np.frombuffer(block.data, dtype, count)
    weakref.finalize(array, _release, block).atexit = False
    return array


def _release(block: NDArray[np.uint8]) -> None:
    _spare[id(block)] = block
    total = 0
    for key, spare in reversed(_spare.copy().items()):
        if total + spare.size > KEPT_BYTES:
            _spare.pop(key, None)
        else:
            total += spare.size

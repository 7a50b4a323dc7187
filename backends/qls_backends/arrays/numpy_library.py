"""NumPy, with draws in threads."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime.threads import map_in_threads
from ..runtime.types import Array
from .inverses import SLOW_INVERSES, interpolated
from .library import ArrayLibrary
from .replicates import Replicates, seed_from

REPLICATE_BLOCK = 1 << 16
FEW = 64  # Values that are not worth importing SciPy for.


class NumpyLibrary(ArrayLibrary):
    work_dtype = np.float64
    drawn_on_host = -1

    def __hash__(self) -> int:
        return 0

    def __reduce__(self) -> str:
        return "NUMPY"

    def result_dtype(self, dtype: np.dtype) -> Any:
        return np.float32 if dtype.kind in "fV" and dtype.itemsize <= 4 else np.float64

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        return np.asarray(values, dtype)

    def work(self, values: Any) -> Array:
        return np.asarray(values, np.float64)

    def output(self, array: Array, dtype: Any) -> Array:
        return np.asarray(array, dtype)[()]

    def to_host(self, array: Array) -> NDArray:
        return np.asarray(array)

    def surely_none(self, condition: Array) -> bool:
        return not np.count_nonzero(condition)

    def on_host(self, function: Callable[..., Any], *arrays: Array) -> Array:
        return function(*arrays)

    def special(self, name: str, *arrays: Array) -> Array:
        if name == "ndtr" and np.size(arrays[0]) <= FEW:
            return np.vectorize(math.erfc, [float])(-arrays[0] / math.sqrt(2)) / 2
        interpolation = interpolated(name, *arrays) if name in SLOW_INVERSES else None
        return super().special(name, *arrays) if interpolation is None else interpolation

    def clip(self, array: Array, low: Any = None, high: Any = None) -> Array:
        array = array if low is None else np.maximum(array, low)
        return array if high is None else np.minimum(array, high)

    def running_maximum(self, values: Array) -> Array:
        return np.maximum.accumulate(values, axis=-1)

    def stack_blocks(self, blocks: Iterable[Array], length: int) -> Array:
        """Join blocks along their first axis, without holding them all twice."""
        stacked = None
        filled = 0
        for block in blocks:
            if block.shape[0] == length:
                return block
            if stacked is None:
                stacked = np.empty((length, *block.shape[1:]), block.dtype)
            stacked[filled : filled + block.shape[0]] = block
            filled += block.shape[0]
        return stacked

    def replicate(self, job: Replicates, rng: Any) -> Array:
        """Draw the gammas in blocks, on threads, and apply the job's statistic to each."""
        sizes = job.blocks(REPLICATE_BLOCK)
        seed = seed_from(rng)
        # Once it has freed so large an array, glibc stops unmapping the blocks' temporaries.
        np.empty(32 * REPLICATE_BLOCK)

        def block(index: int) -> NDArray:
            # A generator for each block, so that the thread count cannot matter.
            generator = np.random.default_rng([seed, index])
            excess = generator.standard_gamma(job.gaps, (sizes[index], *job.gaps.shape)) - job.gaps
            return self.call(job.statistic, excess, job.operands)

        return np.concatenate(map_in_threads(block, range(len(sizes))))


NUMPY = NumpyLibrary(np)

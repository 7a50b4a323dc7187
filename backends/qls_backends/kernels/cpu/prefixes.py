"""Sketches of arrays in the host's memory, by the C++ kernel if it was built."""

import functools

import numpy as np
from numpy.typing import NDArray

from ...arrays.numpy_library import NUMPY
from ...runtime.threads import get_num_threads, map_in_threads
from ..prefixes import PrefixCounts, count_by_sorting, merge_by_sorting, merged_extremes
from .compiled import kernel_module

READ_IN_PLACE = "dfl"  # The types that the kernel reads. Others are converted in parts.
CONVERTED_AT_ONCE = 1 << 20
PART = 1 << 27  # The most values for one call of the kernel, after which Ctrl-C is heard.
THREAD_FROM = 1 << 20


def count_column(
    column: NDArray, repeats: NDArray | None, size: int, center: float
) -> PrefixCounts:
    """Count one sample, in threads if it is long."""
    module = kernel_module(column.size)
    if module is None or repeats is not None:
        return count_by_sorting(NUMPY, column, repeats, size, center)
    is_in_place = (
        column.dtype.char in READ_IN_PLACE and column.dtype.isnative and column.flags.aligned
    )
    threads = min(get_num_threads(), 1 + column.size // THREAD_FROM)
    parts = threads * (1 + column.size // (threads * (PART if is_in_place else CONVERTED_AT_ONCE)))

    def count(part: NDArray) -> PrefixCounts:
        cells = np.zeros(size)
        counts = np.zeros(size, np.int64)
        values = part if is_in_place else part.astype(np.float64)
        shift, low, high, *tallies = module.count_prefixes(values, center, cells, counts)
        total = np.array(float(part.size - tallies[2]))
        return PrefixCounts(
            cells, counts, np.array(shift), np.array([low, high]), np.array(tallies), total
        )

    each = [count(column)] if parts == 1 else map_in_threads(count, np.array_split(column, parts))
    return functools.reduce(lambda one, other: merge_on_host(one, other, size), each)


def merge_on_host(one: PrefixCounts, other: PrefixCounts, size: int) -> PrefixCounts:
    """Merge the counts of two batches of one shape."""
    module = kernel_module(0)
    if module is None:
        return merge_by_sorting(NUMPY, one, other, size)
    shift = np.array(np.maximum(one.shift, other.shift))
    cells = np.zeros((*shift.shape, size))
    counts = np.zeros(cells.shape, np.int64)
    for at in np.ndindex(shift.shape) if shift.ndim else [()]:
        given = one.cells[at], one.counts[at], other.cells[at], other.counts[at]
        shift[at] = module.merge_prefixes(*given, int(shift[at]), cells[at], counts[at])
    return PrefixCounts(
        cells, counts, shift, *merged_extremes(NUMPY, one, other), one.total + other.total
    )

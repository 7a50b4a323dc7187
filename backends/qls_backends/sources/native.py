"""Chooses how to read an array of a library other than NumPy."""

import math

from ..arrays.library import ArrayLibrary
from ..arrays.numpy_library import NUMPY
from ..kernels.rows import rows_of
from ..runtime.types import Array
from .gpus import can_use_cuda
from .host import HostSource
from .memory import in_place
from .sorting import SortedSource
from .source import Source, samples_last


def native_source(library: ArrayLibrary, x: Array, axes: tuple[int, ...]) -> Source:
    return kernel_source(library, x, axes) or sorted_source(library, x, axes)


def kernel_source(
    library: ArrayLibrary, x: Array, axes: tuple[int, ...], else_sorted: bool = True
) -> Source | None:
    """Use our kernels on the array's own memory, if they can reach it."""
    place = library.place_of(x) if math.prod(x.shape) else None
    if place == "cpu":
        host = library.to_host(x)
        rows = in_place(host, axes)
        if rows is None:
            rows = samples_last(NUMPY.xp, host.astype(NUMPY.result_dtype(host.dtype)), axes)
        return HostSource(library, rows.shape[:-1], rows_of(rows), x.dtype)
    if place == "cuda" and can_use_cuda(else_sorted):
        from .cuda_source import cuda_source

        return cuda_source(library, x, axes)
    return None


def sorted_source(library: ArrayLibrary, x: Array, axes: tuple[int, ...]) -> Source:
    return SortedSource(library, samples_last(library.xp, library.without_gradient(x), axes))

"""Chooses how to read an array of a library other than NumPy."""

import functools
import importlib
import math
import os

from ..arrays.library import ArrayLibrary
from ..arrays.numpy_library import NUMPY
from ..kernels.rows import rows_of
from ..runtime.errors import SlowPathWarning, warn
from ..runtime.text import shortened
from ..runtime.types import Array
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


def can_use_cuda(else_sorted: bool) -> bool:
    """Whether CuPy is there to launch our kernels, and the user has not turned them off."""
    setting = os.environ.get("QLS_CUDA_KERNELS", "").strip().lower() or "on"
    if setting not in ("on", "off"):
        raise ValueError(f'QLS_CUDA_KERNELS must be "on" or "off", got {setting!r}')
    return setting == "on" and has_cupy(else_sorted)


@functools.cache
def has_cupy(else_sorted: bool) -> bool:
    """Say once if the CUDA kernel is out of reach, and the sample will be sorted for that."""
    try:
        importlib.import_module("cupy")
    except Exception as error:  # A CuPy for another CUDA fails in many ways.
        if else_sorted:
            warn(
                f"CuPy cannot be imported ({shortened(str(error))}), so samples on the GPU are "
                "sorted; install the extra cuda12 or cuda13 for the selection kernel",
                SlowPathWarning,
            )
        return False
    return True

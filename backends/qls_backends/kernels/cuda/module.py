"""Compiles the files in cu/, and launches their kernels on CuPy's current device and stream."""

import functools
from contextlib import suppress
from importlib import resources
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from ...runtime.types import Array
from ..keys import KeyFormat
from ..rows import Integers

THREADS = 256
WHOLE_STEP = 256  # The step of a sweep that reads everything.
MAX_CUTS = 1024
MAX_TARGETS = 512
LONG_CELLS = 9984  # Whose counts, with a grid, fit in the 48 KB that every card gives a block.
CHUNK_PIECES = 512  # The most that the host plans.
CHUNK_CELLS = 9472  # Whose counts fit beside those.
SEARCH_BYTES = 104 << 10
# The values that one block reads.
LEAST_PART = 1 << 16
LONGEST_PART = 1 << 30
RESERVE = 1 << 16  # Bytes that scratch leaves for the small arrays that follow it.
_SHARED = (
    *("THREADS", "WHOLE_STEP", "MAX_CUTS", "MAX_TARGETS"),
    *("LONG_CELLS", "CHUNK_PIECES", "CHUNK_CELLS", "SEARCH_BYTES"),
)
_FILES = "rows", "block", "grid", "targets", "short_rows", "long_rows", "cuts", "chunks"
_C_TYPES = {1: "signed char", 2: "short", 4: "int", 8: "long long"}


def kernel_source(format: KeyFormat) -> str:
    """Return the CUDA source for one type of value, with the constants that Python shares."""
    folder = resources.files(__package__).joinpath("cu")
    return "\n".join(
        [
            f"typedef {_C_TYPES[format.dtype.itemsize]} Bits;",
            f"typedef {_C_TYPES[format.keys.itemsize]} Key;",
            f"constexpr char KIND = '{format.kind}';",
            f"constexpr bool ABSOLUTE = {int(format.absolute)};",
            f"constexpr Key INFINITE_BITS = {format.infinity}LL;",
            *(f"constexpr int {name} = {globals()[name]};" for name in _SHARED),
            *(folder.joinpath(f"{name}.cuh").read_text(encoding="utf-8") for name in _FILES),
        ]
    )


class Module:
    """The kernels for one type of value. They take every number as a 64-bit integer."""

    def __init__(self, format: KeyFormat) -> None:
        self.format = format
        module = cupy.RawModule(code=kernel_source(format), options=("--std=c++17",))
        self._function = functools.cache(module.get_function)

    def launch(self, name: str, blocks: int, *arguments: Any) -> None:
        self._function(name)((blocks,), (THREADS,), arguments)

    def resident(self, name: str) -> int:
        """Return how many blocks of a kernel the device can hold at once."""
        function = self._function(name).kernel.ptr
        runtime = cupy.cuda.runtime
        each = cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor(function, THREADS, 0)
        attribute = runtime.cudaDevAttrMultiProcessorCount
        return max(1, each) * runtime.deviceGetAttribute(attribute, runtime.getDevice())

    def parts(self, name: str, lengths: Integers) -> Integers:
        """Share the blocks that fit at once among rows. Return how many each gets."""
        shares = self.resident(name) * lengths // max(1, lengths.sum())
        return np.maximum(np.minimum(shares, lengths // LEAST_PART), lengths // LONGEST_PART + 1)

    def scratch(self, count: int) -> Array:
        """Return room for so many values, or for fewer if the device is full."""
        dtype = f"i{self.format.dtype.itemsize}"
        while count:
            with suppress(cupy.cuda.memory.OutOfMemoryError):
                return (cupy.empty(RESERVE, np.uint8), cupy.empty(count, dtype))[1]
            count //= 2
        return cupy.empty(0, dtype)


def uploaded(*arrays: NDArray) -> list[Array]:
    """Move several small arrays of integers in one transfer."""
    whole = cupy.asarray(np.concatenate([array.ravel() for array in arrays], dtype=np.int64))
    ends = np.cumsum([array.size for array in arrays])
    return [whole[end - array.size : end] for array, end in zip(arrays, ends.tolist(), strict=True)]


def as_struct(*fields: Array | int) -> NDArray:
    """Return a kernel's argument whose fields are all 64-bit integers, or addresses of arrays."""
    words = [field.data.ptr if isinstance(field, cupy.ndarray) else field for field in fields]
    return np.array(words, np.int64).view(f"V{8 * len(words)}")


def expanded(counts: Integers) -> tuple[Integers, Integers]:
    """Return each position so many times, and which of those times it is."""
    which = np.arange(counts.size).repeat(counts)
    return which, np.arange(which.size) - (counts.cumsum() - counts)[which]

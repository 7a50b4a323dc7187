"""Samples in memory, described so that a kernel can read them where they lie."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .keys import KeyFormat

Integers = NDArray[np.int64]

_AT_START = np.zeros(1, np.int64)


class Rows(NamedTuple):
    """Rows of any lengths. The stride and the offsets are in bytes from ``address``."""

    owner: Any  # The array that holds the values.
    address: int
    stride: int
    offsets: Integers
    lengths: Integers

    @property
    def are_interleaved(self) -> bool:
        """Whether neighbouring rows share cache lines, as the columns of a table do."""
        return self.offsets.size > 1 and abs(self.stride) > abs(self.offsets[1] - self.offsets[0])

    def take(self, chosen: Any) -> "Rows":
        return self._replace(offsets=self.offsets[chosen], lengths=self.lengths[chosen])

    def split(self, blocks: int) -> "Rows":
        """Cut each row into so many consecutive rows."""
        bounds = block_bounds(self.lengths, blocks)
        offsets = self.offsets[:, None] + self.stride * bounds[:, :-1]
        return self._replace(offsets=offsets.ravel(), lengths=np.diff(bounds).ravel())

    def for_kernel(self, format: KeyFormat) -> tuple[Any, ...]:
        return format.kind, format.dtype.itemsize, format.infinity, format.absolute, *self[1:]

    def view(self, row: int) -> NDArray:
        """Return a row that is in the host's memory as an array."""
        interface = {
            "data": (self.address + int(self.offsets[row]), True),
            "shape": (int(self.lengths[row]),),
            "strides": (self.stride,),
            "typestr": f"u{self.owner.itemsize}",
            "version": 3,
        }
        return np.asarray(_Exported(interface, self.owner)).view(self.owner.dtype)


class _Exported:
    def __init__(self, interface: dict[str, Any], owner: NDArray) -> None:
        self.__array_interface__ = interface
        self._owner = owner


def block_bounds(lengths: Any, blocks: int) -> Integers:
    """Return the ``blocks + 1`` positions that cut each length into nearly equal stretches."""
    return np.asarray(lengths, np.int64)[..., None] * np.arange(blocks + 1) // blocks


def rows_of(array: Any) -> Rows:
    """Describe an array of NumPy or CuPy whose samples are on the last axis."""
    address = array.ctypes.data if isinstance(array, np.ndarray) else array.data.ptr
    length = array.shape[-1]
    stride = array.strides[-1]
    offsets = _AT_START
    for size, step in zip(array.shape[:-1], array.strides[:-1], strict=True):
        offsets = np.add.outer(offsets, step * np.arange(size)).ravel()
    return Rows(array, address, stride, offsets, np.array([length]).repeat(offsets.size))


def packed_rows(values: Any, lengths: Integers) -> Rows:
    """Describe rows that follow one another in a flat array."""
    rows = rows_of(values)
    return rows._replace(offsets=(np.cumsum(lengths) - lengths) * rows.stride, lengths=lengths)

"""Arrays that are read by slicing: those of Zarr, HDF5, netCDF and xarray, and memory maps."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..adapters.stores import by_convention, encoding_of, stored_unit
from ..adapters.values import on_host
from ..runtime.types import package_of

THREAD_SAFE = ("numpy", "zarr", "h5py", "qls_backends")


class Store:
    """A sliceable array, or one column of it, decoded as the CF conventions say."""

    def __init__(
        self, array: Any, column: int | None = None, missing: Sequence[float] = ()
    ) -> None:
        """Take note of an array's shape, chunks, encoding and unit, without reading it."""
        self.array = array
        self._column = column
        self._missing = missing
        ndim = None if column is None else 1
        self.shape: tuple[int, ...] = tuple(array.shape)[:ndim]
        self.thread_safe = package_of(array) in THREAD_SAFE
        self._encoding = encoding_of(array, missing)
        chunks = _chunks(array)
        self.chunks = chunks and chunks[:ndim]
        self.unit = stored_unit(array)

    @functools.cached_property
    def dtype(self) -> np.dtype:
        if package_of(self.array) == "netCDF4" and 0 not in self.shape:
            return on_host(self[(slice(0, 1),) * len(self.shape)]).dtype
        return on_host(self._decoded(np.empty(0, self.array.dtype))).dtype

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray:
        part = self.array[index if self._column is None else (*index, self._column)]
        return self._decoded(part.to_numpy() if package_of(part) == "xarray" else part)

    def _decoded(self, raw: Any) -> NDArray:
        if self._missing:
            codes = np.array(self._missing, np.result_type(raw, np.float32))
            raw = np.ma.masked_where(np.isin(raw, codes), raw)
        return by_convention(on_host(raw), self._encoding) if self._encoding else raw


def _chunks(array: Any) -> tuple[int, ...] | None:
    if package_of(array) == "netCDF4":
        chunks = array.chunking()
    elif package_of(array) == "xarray":
        chunks = array.encoding.get("chunks") or array.encoding.get("chunksizes")
    else:
        chunks = getattr(array, "chunks", None)
    known = isinstance(chunks, tuple | list) and len(chunks) == len(array.shape)
    return tuple(chunks) if known else None

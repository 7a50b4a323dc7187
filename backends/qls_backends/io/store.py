"""Arrays that are read by slicing: those of Zarr, HDF5, netCDF and xarray, and memory maps."""

import base64
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..adapters.values import on_host, package_of
from ..runtime.cures import Cure
from ..runtime.errors import warn

THREAD_SAFE = ("numpy", "zarr", "h5py", "qls_backends")


class Store:
    """A sliceable array, or one column of it, decoded as the CF conventions say."""

    def __init__(
        self, array: Any, column: int | None = None, missing: Sequence[float] = ()
    ) -> None:
        self.array = array
        self._column = column
        self._missing = missing
        ndim = None if column is None else 1
        self.shape: tuple[int, ...] = tuple(array.shape)[:ndim]
        self.thread_safe = package_of(array) in THREAD_SAFE
        self._encoding = _encoding(array, missing)
        chunks = _chunks(array)
        self.chunks = chunks and chunks[:ndim]
        unit = _attributes(array).get("units")
        self.unit = unit.decode() if isinstance(unit, bytes) else unit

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
        return _by_convention(on_host(raw), self._encoding) if self._encoding else raw


def _by_convention(packed: NDArray, encoding: Mapping[str, Any]) -> NDArray:
    values = packed
    if "true" in str(encoding.get("_Unsigned")).lower() and values.dtype.kind == "i":
        values = values.astype(f"u{values.itemsize}")
    if "scale_factor" in encoding or "add_offset" in encoding:
        factor = np.ravel(encoding.get("scale_factor", np.float32(1)))[0]
        offset = np.ravel(encoding.get("add_offset", np.float32(0)))[0]
        values = values.astype(np.result_type(values, factor, offset, np.float32)) * factor + offset
    given = [
        np.ravel(encoding[name]) for name in ("_FillValue", "missing_value") if name in encoding
    ]
    if not given:
        return values
    codes = np.concatenate(given).astype(packed.dtype if packed.dtype.kind == "f" else float)
    missing = np.isin(packed, codes)
    if np.isnan(codes).any():
        missing |= np.isnan(packed)
    return np.ma.array(values, mask=missing)


def is_store(x: Any) -> bool:
    """Whether ``x`` is an array on disk, that should not be loaded as it stands."""
    return package_of(x) in ("h5py", "zarr", "netCDF4", "h5netcdf") and hasattr(x, "dtype")


def _attributes(array: Any) -> Mapping[str, Any]:
    found = vars(array) if package_of(array) == "netCDF4" else getattr(array, "attrs", {})
    return found if isinstance(found, Mapping) else {}


def _encoding(array: Any, missing: Sequence[float]) -> dict[str, Any]:
    """netCDF4 decodes by itself unless it is told not to, and xarray drops what it has applied."""
    attributes = _attributes(array)
    names = ["_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"]
    if package_of(array) == "netCDF4":
        names = names[2 * bool(array.mask) : 2 if array.scale else None]
    found = {name: attributes[name] for name in names if name in attributes}
    if package_of(array) == "zarr":
        if "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:
            found["_FillValue"] = array.fill_value  # As xarray writes format 2.
        elif isinstance(found.get("_FillValue"), str):  # And format 3.
            found["_FillValue"] = np.frombuffer(base64.b64decode(found["_FillValue"]), "<f8")
    if package_of(array) in ("h5py", "zarr") and "_FillValue" not in found:
        found |= _unwritten(array, missing)
    return found


def _unwritten(array: Any, missing: Sequence[float]) -> dict[str, Any]:
    """Where nothing was written, these formats give a fill value as if it were data."""
    is_zarr = package_of(array) == "zarr"
    fill = array.fill_value if is_zarr else getattr(array, "fillvalue", None)
    if (
        fill is None
        or array.dtype.kind not in "fiu"
        or fill != fill
        or fill in missing
        or not array.size
    ):
        return {}
    if is_zarr:
        written = array.nchunks_initialized
        total = array.nchunks
    elif array.chunks:
        written = array.id.get_num_chunks()
        total = math.prod(-(-n // c) for n, c in zip(array.shape, array.chunks, strict=True))
    else:
        written = int(array.is_virtual or array.id.get_storage_size() > 0)
        total = 1
    if fill and (written < total or not 0 < fill < 99):
        return {"_FillValue": fill}
    if written < total:  # Zarr does not write a chunk of true zeros either.
        warn(
            f"{total - written:,} of {total:,} chunks were never written, and are read as 0; "
            f"if those are no data, pass {Cure('missing', 0)}"
        )
    return {}


def _chunks(array: Any) -> tuple[int, ...] | None:
    if package_of(array) == "netCDF4":
        chunks = array.chunking()
    elif package_of(array) == "xarray":
        chunks = array.encoding.get("chunks") or array.encoding.get("chunksizes")
    else:
        chunks = getattr(array, "chunks", None)
    known = isinstance(chunks, tuple | list) and len(chunks) == len(array.shape)
    return tuple(chunks) if known else None

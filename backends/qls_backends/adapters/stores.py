"""How the arrays of Zarr, HDF5 and netCDF encode their values, by the CF conventions."""

import base64
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime.cures import Cure
from ..runtime.errors import warn
from ..runtime.types import package_of


def is_store(x: Any) -> bool:
    """Whether ``x`` is an array on disk, that should not be loaded as it stands."""
    return package_of(x) in ("h5py", "zarr", "netCDF4", "h5netcdf") and hasattr(x, "dtype")


def by_convention(packed: NDArray, encoding: Mapping[str, Any]) -> NDArray:
    """Apply a scale and an offset, and mask the fill values."""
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


def attributes_of(array: Any) -> Mapping[str, Any]:
    attributes = vars(array) if package_of(array) == "netCDF4" else getattr(array, "attrs", {})
    return attributes if isinstance(attributes, Mapping) else {}


def encoding_of(array: Any, missing: Sequence[float]) -> dict[str, Any]:
    """netCDF4 decodes by itself unless it is told not to, and xarray drops what it has applied."""
    attributes = attributes_of(array)
    names = ["_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"]
    if package_of(array) == "netCDF4":
        names = names[2 * bool(array.mask) : 2 if array.scale else None]
    encoding = {name: attributes[name] for name in names if name in attributes}
    if package_of(array) == "zarr":
        if "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:
            encoding["_FillValue"] = array.fill_value  # As xarray writes format 2.
        elif isinstance(encoding.get("_FillValue"), str):  # And format 3.
            encoding["_FillValue"] = np.frombuffer(base64.b64decode(encoding["_FillValue"]), "<f8")
    if package_of(array) in ("h5py", "zarr") and "_FillValue" not in encoding:
        encoding |= _unwritten(array, missing)
    return encoding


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


def stored_unit(array: Any) -> str | None:
    unit = attributes_of(array).get("units")
    return unit.decode() if isinstance(unit, bytes) else unit


def loaded(store: Any) -> NDArray:
    """Return all of a store's values, decoded. Those that are missing are masked."""
    return by_convention(np.asanyarray(store[...]), encoding_of(store, ()))

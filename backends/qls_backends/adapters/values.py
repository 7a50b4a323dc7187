"""Lists, frames, masked arrays and quantities as NumPy arrays, with nulls as NaN."""

import datetime
import decimal
import math
import numbers
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays.dispatch import library_of
from ..arrays.library import ArrayLibrary
from ..arrays.numpy_library import NUMPY
from ..runtime.errors import SlowPathWarning, not_real, warn
from ..runtime.types import Array, Data, package_of
from .stores import is_store, loaded, stored_unit

# The narrow types of ml_dtypes are "void" to NumPy.
EXTENSION_TYPES = ("bfloat", "float", "int", "uint")
SECONDS = "s"
CURES = {
    "Dataset": "take one variable, as in data['name']",
    "DataTree": "take one variable, as in data['name']",
    "LazyFrame": "collect it, or use qls.scan(frame, column)",
    "DuckDBPyRelation": "use qls.scan(relation, column)",
    "FileSystemDataset": "use qls.scan(dataset, column)",
    "InMemoryDataset": "use qls.scan(dataset, column)",
    "SeriesGroupBy": "pass the values, and the keys as by=",
    "DataFrameGroupBy": "pass the values, and the keys as by=",
    "set": "make it a list",
    "TableScan": "it must be in memory here, so load it",
    "StoreScan": "it must be in memory here, so load it",
}


def to_numpy(x: Any) -> NDArray:
    """Return ``x`` as a plain or masked array of real numbers, without a copy if possible."""
    if type(x) is not np.ndarray:
        x = _converted(without_unit(x)[0])
    if x.dtype.kind == "m":
        return x / np.timedelta64(1, "s")
    if x.dtype.kind == "O":
        return np.array([_number(value) for value in x.flat], np.float64).reshape(x.shape)
    if x.dtype.kind not in "fiub" and not x.dtype.name.startswith(EXTENSION_TYPES):
        raise not_real(x.dtype)
    return x


def is_on_gpu(array: Any) -> bool:
    return library_of(array).place_of(array) == "cuda"


def on_host(chunk: Any) -> NDArray:
    """Return a chunk as a NumPy array. A copy from a GPU is never made in silence."""
    library = library_of(chunk)
    if is_on_gpu(chunk):
        warn(
            "chunks are copied from the GPU to the host, as they must be with weights, counts, by, "
            "missing or regress, or without the CUDA kernels; join them into one array, which "
            "stays on the GPU",
            SlowPathWarning,
        )
    return to_numpy(chunk if library is NUMPY else library.to_host(chunk))


def unwrapped(x: Data) -> tuple[Array, str | None]:
    """Return the array within ``x``, in its own library, and its unit."""
    if package_of(x) == "xarray" and hasattr(x, "data"):  # It wraps any of the others.
        x = x.data
    x, unit = without_unit(x)
    if package_of(x) != "xarray" and hasattr(x, "__dask_graph__"):
        return _dask_array(x), unit
    return (to_numpy(x) if library_of(x) is NUMPY else x), unit


def as_array(x: Data) -> tuple[ArrayLibrary, Array]:
    """Return a small argument as an array in its own library. Masked entries are NaN."""
    array = unwrapped(x)[0]
    if hasattr(array, "__dask_graph__"):
        array = array.compute()
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(NUMPY.result_dtype(array.dtype)), math.nan)
    return library_of(array), array


def without_unit(x: Any) -> tuple[Any, str | None]:
    """Return the plain numbers of an astropy or pint quantity, and the unit of ``x`` if any."""
    if package_of(x) == "pint":
        return x.magnitude, str(x.units)
    if package_of(x) == "astropy":
        unit = str(getattr(x, "unit", None) or "") or None
        if hasattr(x, "unmasked"):
            return np.ma.array(np.asarray(x.unmasked), mask=x.mask), unit
        return (np.ma.array(np.asarray(x), mask=x.mask) if np.ma.isMA(x) else np.asarray(x)), unit
    if is_store(x):
        return x, stored_unit(x)
    kind = str(getattr(x, "dtype", getattr(x, "type", ""))).lower()
    return x, SECONDS if kind.startswith(("timedelta", "duration")) else None


def _converted(x: Any) -> NDArray:
    """Return the NumPy array that a container holds, or say what to pass instead."""
    name = type(x).__name__
    package = package_of(x)
    if isinstance(x, np.ma.MaskedArray):
        return x
    if isinstance(x, str | os.PathLike):
        raise TypeError(
            f"x must hold real numbers, got the text {x!r}; for a file, use qls.scan(path)"
        )
    if isinstance(x, Iterator):
        raise one_shot()
    if is_store(x):
        return loaded(x)
    if hasattr(x, "nnz"):
        raise TypeError(
            f"x is a sparse {name}; pass x.toarray(), or x.data for the stored values alone"
        )
    if name in CURES or isinstance(x, Mapping):
        raise TypeError(f"x is a {name}, not an array; {CURES.get(name, 'pass one of its values')}")
    if package == "pyarrow" or package == "polars" or (package == "pandas" and x.ndim == 2):
        return _from_columns(x, package)
    try:
        if isinstance(x, list | tuple) and x and hasattr(x[0], "__len__"):
            rows = [row if isinstance(row, str) else to_numpy(row) for row in x]
            return np.ma.stack(rows) if any(map(np.ma.isMA, rows)) else np.asarray(rows)
        if isinstance(x, list | tuple) and type(np.ma.masked) in set(map(type, x)):
            return np.ma.array(to_numpy(np.array(x, object)), mask=[v is np.ma.masked for v in x])
        return np.asarray(x)
    except ValueError as error:
        raise ValueError(f"x is not a rectangular array of numbers: {error}") from None


def _from_columns(x: Any, package: str) -> NDArray:
    """These libraries would turn dates into numbers, or lose nulls, if asked for it all at once."""
    if package == "pandas":
        if all(isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in x.dtypes):
            return np.asarray(x)
        return np.column_stack([to_numpy(column) for _, column in x.items()])
    if hasattr(x, "columns"):
        columns = x.columns if package == "pyarrow" else x.get_columns()
        return np.stack([to_numpy(column) for column in columns]).T
    if package == "polars":
        if x.dtype.is_temporal() and type(x.dtype).__name__ != "Duration":
            raise not_real(x.dtype)
        return x.to_numpy()
    import pyarrow as pa

    if pa.types.is_dictionary(x.type):
        x = x.cast(x.type.value_type)
    if pa.types.is_decimal(x.type) or pa.types.is_null(x.type):
        x = x.cast(pa.float64(), safe=False)
    return x.to_numpy(zero_copy_only=False)


def one_shot() -> TypeError:
    return TypeError(
        "an iterator can be read only once, and exact quantiles take several passes. "
        "Read it once with qls.sketch, whose result goes wherever x does; or give qls.scan a "
        "function that returns a fresh iterator of chunks at each call"
    )


def seconds_in(duration: Any) -> float:
    """NumPy would keep only the microseconds of a pandas Timedelta."""
    exact = (
        duration.to_timedelta64()
        if hasattr(duration, "to_timedelta64")
        else np.timedelta64(duration)
    )
    return float(exact / np.timedelta64(1, "s"))


def _number(value: Any) -> float:
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return math.nan
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return seconds_in(value)
    if not isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        raise not_real(type(value).__name__)
    return float(value)


def _dask_array(x: Any) -> Any:
    """Return a Dask collection as an array of real numbers, without computing it."""
    if hasattr(x, "numblocks"):
        to_numpy(np.empty(0, x.dtype))
        return x
    if not hasattr(x, "to_dask_array"):
        raise TypeError(f"x must be a Dask array, Series or DataFrame, got {type(x).__name__}")
    dtypes = [x.dtype] if x.ndim == 1 else list(x.dtypes)
    for dtype in dtypes:
        values = getattr(dtype, "categories", None)
        unknown = values is not None and "__UNKNOWN_CATEGORIES__" in list(values[:1])
        kind = dtype.kind if values is None else values.dtype.kind
        is_text = kind in "MUScV" or str(dtype).startswith(("str", "large_str"))
        if is_text and not unknown:
            raise not_real(dtype)
    dtype = np.float32 if all(dtype == np.float32 for dtype in dtypes) else np.float64
    meta = np.empty((0, *x.shape[1:]), dtype)
    return x.map_partitions(_as_floats, dtype, meta=meta)


def _as_floats(partition: Any, dtype: Any) -> Any:
    """As floats, nulls are NaN."""
    return to_numpy(partition).astype(dtype, copy=False)

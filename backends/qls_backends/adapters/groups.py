"""From the keys of ``by=`` to a number for each row."""

import math
import sys
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays.dispatch import library_of
from ..arrays.numpy_library import NUMPY
from ..runtime.types import Array, package_of

DENSE_RANGE = 1 << 20
CODE_TYPES = (np.int32, np.int64)


class Groups(NamedTuple):
    """``codes`` index the keys, which are in sorted order; -1 is a missing key.

    Some keys may have no row.
    """

    codes: Array
    keys: list[NDArray]  # One array for each column of keys.

    @property
    def size(self) -> int:
        return len(self.keys[0])


def key_columns(by: Any) -> list[Any]:
    """Tell a list of keys from a list of several columns of keys."""
    if isinstance(by, list | tuple) and by and all(_is_column(column) for column in by):
        return list(by)
    return [by]


def key_names(columns: Sequence[Any]) -> list[str]:
    names = []
    for index, column in enumerate(columns):
        name = column if isinstance(column, str) else getattr(column, "name", None)
        fallback = "group" if len(columns) == 1 else f"group_{index}"
        names.append(name if isinstance(name, str) and name and name not in names else fallback)
    return names


def find_groups(columns: Sequence[Any]) -> Groups:
    """Return a code for each row, and the distinct combinations of keys in sorted order."""
    groups = _factorised(columns[0])
    for column in columns[1:]:
        more = _factorised(column)
        if more.codes.shape != groups.codes.shape:
            raise ValueError("the keys in by must all have one length")
        library = library_of(groups.codes)
        xp = library.xp
        wide = library.index_dtype
        first, second = (library.asarray(codes, wide) for codes in (groups.codes, more.codes))
        pairs = _factorised(xp.where((first < 0) | (second < 0), -1, first * more.size + second))
        skipped = int(np.count_nonzero(pairs.keys[0] < 0))
        outer, inner = np.divmod(pairs.keys[0][skipped:], max(1, more.size))
        keys = [*(key[outer] for key in groups.keys), more.keys[0][inner]]
        groups = Groups(pairs.codes - skipped, keys)
    return groups


def _is_column(column: Any) -> bool:
    return not isinstance(column, str | bytes) and (
        hasattr(column, "__len__") or hasattr(column, "__dask_graph__")
    )


def _factorised(column: Any) -> Groups:
    """Return one column's codes and sorted keys. A missing key has the code -1."""
    if package_of(column) == "xarray":
        column = column.data
    library = library_of(column)
    if library.is_traced(column):
        raise TypeError("by must be known while tracing, since it sets the result's shape")
    if library is not NUMPY:
        keys, codes = library.xp.unique_inverse(column)
        keys = library.to_host(keys)
        valid = int(np.count_nonzero(keys == keys))
        if valid < keys.size:
            codes = library.xp.where(codes < valid, codes, -1)
        return Groups(codes, [keys[:valid]])
    codes, keys = _on_host(column)
    return _in_order(codes, keys)


def _on_host(column: Any) -> tuple[NDArray, NDArray]:
    """Return codes and keys, in any order, by the fastest means that the column's library has."""
    own_means = {"pandas": _of_pandas, "polars": _of_polars, "pyarrow": _of_arrow}
    if (factorise := own_means.get(package_of(column))) and (factorised := factorise(column)):
        return factorised
    is_text = isinstance(column, list | tuple) and any(isinstance(key, str) for key in column)
    array = np.array(column, object) if is_text else np.asanyarray(column)
    if array.ndim != 1:
        raise ValueError(f"by must have one key for each row, got shape {array.shape}")
    codes, keys = _of_array(np.asarray(array))
    return (np.where(np.ma.getmask(array), -1, codes) if np.ma.isMA(array) else codes), keys


def _of_pandas(column: Any) -> tuple[NDArray, NDArray] | None:
    if column.ndim != 1:
        raise ValueError("by must be a column of keys, or a list of columns; got a table")
    if column.dtype.kind in "iu" and not getattr(column, "hasnans", True):
        return None
    codes, keys = column.factorize()
    return codes, np.asarray(keys)


def _of_polars(column: Any) -> tuple[NDArray, NDArray] | None:
    """Return the codes and keys of Polars' text or zoned times; or None for another type."""
    if type(column.dtype).__name__ in ("String", "Categorical", "Enum"):
        column = column.cast(str)
        keys = column.drop_nulls().unique()
        codes = column.cast(sys.modules["polars"].Enum(keys)).to_physical()
        return codes.cast(int).fill_null(-1).to_numpy(), keys.to_numpy()
    if getattr(column.dtype, "time_zone", None):  # NumPy would get them in UTC, without their zone.
        keys = column.drop_nulls().unique().sort()
        codes = np.searchsorted(
            keys.to_physical().to_numpy(), column.to_physical().fill_null(0).to_numpy()
        )
        return np.where(column.is_null().to_numpy(), -1, codes), np.fromiter(keys, object)
    if column.dtype.is_integer() and column.has_nulls():  # NumPy would get them as floats.
        keys = column.drop_nulls().unique().sort().to_numpy()
        codes = np.searchsorted(keys, column.fill_null(0).to_numpy())
        return np.where(column.is_null().to_numpy(), -1, codes), keys
    return None


def _of_arrow(column: Any) -> tuple[NDArray, NDArray]:
    if hasattr(column.type, "index_type"):
        column = column.cast(column.type.value_type)
    encoded = column.dictionary_encode()
    encoded = encoded.combine_chunks() if hasattr(encoded, "chunks") else encoded
    keys = encoded.dictionary.to_numpy(zero_copy_only=False)
    if getattr(column.type, "tz", None):
        keys = np.fromiter(encoded.dictionary.to_pylist(), object)
    return encoded.indices.fill_null(-1).to_numpy(), keys


def _of_array(array: NDArray) -> tuple[NDArray, NDArray]:
    """Return the codes and keys of an array. Integers in a short range need no sort."""
    if array.dtype.kind in "iu" and array.size:
        low = array.min()
        high = array.max()
        room = min(DENSE_RANGE, 4 * array.size)
        if 0 <= low <= high // 2 + 1000 and high < room and array.dtype in CODE_TYPES:
            return array, np.arange(high + 1, dtype=array.dtype)  # They are their own codes.
        if int(high) - int(low) < room:
            codes = np.subtract(array, low, dtype=np.int32, casting="unsafe")
            return codes, np.arange(int(low), int(high) + 1, dtype=array.dtype)
    if array.dtype.kind in "US" and array.size:  # Their bytes hash much faster than they sort.
        word: Any = np.uint32 if array.dtype.kind == "U" else np.uint8
        words = np.ascontiguousarray(array).view(word).reshape(array.size, -1)
        factors = np.random.default_rng(0).integers(1 << 63, size=words.shape[1], dtype=np.uint64)
        codes, hashes = _of_array(np.einsum("ij,j->i", words, factors))
        examples = np.zeros(hashes.size, np.intp)
        examples[codes] = np.arange(array.size)
        if np.array_equal(array[examples][codes], array):
            return codes, array[examples]
    if pandas := sys.modules.get("pandas"):
        return pandas.factorize(array)
    if array.dtype.kind in "OT":
        numbers: dict[Any, int] = {}
        codes = np.fromiter((numbers.setdefault(key, len(numbers)) for key in array), np.int32)
        return codes, np.fromiter(numbers, object)
    keys = np.unique(array)
    return np.searchsorted(keys, array), keys


def _in_order(codes: NDArray, keys: NDArray) -> Groups:
    """Sort the keys, drop the missing ones, and join the forms of one accented name."""
    if keys.dtype.kind in "OUT":
        keys = np.fromiter((_composed(key) for key in keys.tolist()), object)
        known = np.array([key is not None and _is_known(key) for key in keys], bool)
    else:
        known = keys == keys
    try:
        ordered, places = np.unique(keys[known], return_inverse=True)
    except TypeError:
        kinds = sorted({type(key).__name__ for key in keys[known]})
        raise TypeError(f"by mixes keys that cannot be sorted: {', '.join(kinds)}") from None
    if not np.array_equal(places, np.arange(keys.size)):
        renamed = np.full(keys.size + 1, -1, np.int32)
        renamed[np.flatnonzero(known)] = places
        codes = renamed[codes]
    is_usable = codes.dtype in CODE_TYPES and codes.flags.c_contiguous
    return Groups(codes if is_usable else codes.astype(np.int32), [ordered])


def _composed(key: Any) -> Any:
    return unicodedata.normalize("NFC", key) if isinstance(key, str) else key


def _is_known(key: Any) -> bool:
    is_nan = isinstance(key, float) and math.isnan(key)
    return not is_nan and type(key).__name__ not in ("NAType", "NaTType")

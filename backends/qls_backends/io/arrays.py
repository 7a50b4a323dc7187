"""Named arrays as a table, and raw values as an array."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..adapters.values import to_numpy
from .files import File
from .store import Store
from .table import Chunks, ReadOptions, Table


class ArrayTable(Table):
    """Named arrays, each opened when it is wanted. A lone array's columns are numbered."""

    def __init__(
        self, name: str, arrays: Mapping[str, Callable[[], Any]], options: ReadOptions
    ) -> None:
        self._name = name
        self._arrays = list(arrays.values())
        self._codes = options.missing_numbers()
        self.headers = [list(arrays)]
        self.numeric = range(len(arrays))
        self.lone: Any = None

    @classmethod
    def of_array(cls, name: str, array: Any, options: ReadOptions) -> "ArrayTable":
        """Return a table of an array's fields or columns, or of the one column that it is."""
        if fields := array.dtype.names:
            table = cls(
                name, {field: partial(array.__getitem__, field) for field in fields}, options
            )
            table.numeric = [
                at for at, field in enumerate(fields) if array.dtype[field].kind in "fiubm"
            ]
            return table
        columns = range(array.shape[1]) if len(array.shape) == 2 else [None]
        stores = {
            str(at + 1): partial(Store, array, one, options.missing_numbers())
            for at, one in enumerate(columns)
        }
        table = cls(name, stores, options)
        table.lone = array
        table.rows = array.shape[0] if len(array.shape) in (1, 2) else None
        return table

    def store(self, column: str | int | None) -> Store:
        """Return the array that a column's name or number selects."""
        if self.lone is None:
            store = self._store(self.only_numeric() if column is None else self.find(column))
        elif column is None:
            store = Store(self.lone, None, self._codes)
        elif len(self.lone.shape) == 2 and column in range(self.lone.shape[1]):
            store = self._store(int(column))
        else:
            raise ValueError(
                f"{self._name} has shape {tuple(self.lone.shape)}, and no column {column!r}; "
                "columns count from 0"
            )
        return store

    def parts(self, numbers: Sequence[int], keys: Sequence[int]) -> Sequence[Chunks]:
        stores = [self._store(index) for index in (*numbers, *keys)]
        for store in stores:
            if len(store.shape) != 1:
                raise ValueError(
                    f"the array has shape {store.shape}, and must be a column or a table"
                )
        return [lambda: [[store[(slice(None),)] for store in stores]]]

    def _store(self, index: int) -> Store:
        array = self._arrays[index]()
        return array if isinstance(array, Store) else Store(array, None, self._codes)


class RawArray:
    """Plain reads, unlike a map, hold little in memory and cannot crash on truncation."""

    def __init__(self, file: File, dtype: np.dtype, offset: int, length: int) -> None:
        self._file = file
        self._offset = offset
        self.dtype = dtype
        self.shape = (length,)

    def __getitem__(self, index: tuple[slice]) -> NDArray:
        """Read a slice from the file."""
        start, stop, _ = index[0].indices(self.shape[0])
        self._file.check_unchanged()
        values = np.empty(stop - start, self.dtype)
        with self._file.open() as stream:
            stream.seek(self._offset + start * self.dtype.itemsize)
            if stream.readinto(values.view(np.uint8)) < values.nbytes:
                raise ValueError(
                    f"{self._file.name} is truncated: it ended while it was being read"
                )
        return values


def raw_array(file: File, dtype: np.dtype) -> RawArray:
    to_numpy(np.empty(0, dtype))
    length, spare = divmod(file.size, dtype.itemsize)
    if spare:
        raise ValueError(
            f"{file.name} is truncated or not {dtype}: {spare} bytes are left after the last value"
        )
    return RawArray(file, dtype, 0, length)


def zarr_table(name: str, options: ReadOptions) -> ArrayTable:
    import zarr

    root = zarr.open(name, mode="r")
    if isinstance(root, zarr.Array):
        return ArrayTable.of_array(name, root, options)
    keys = sorted(key for key, item in root.members(max_depth=None) if isinstance(item, zarr.Array))
    return ArrayTable(name, {key: partial(root.__getitem__, key) for key in keys}, options)

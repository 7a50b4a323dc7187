"""Describes samples outside memory."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..arrays.coerce import one_shot, package_of
from .formats.binary import ArrayTable, raw_array
from .formats.chunks import ChunkTable
from .formats.detect import SIGNATURES, open_table
from .formats.files import files_at, naming
from .scans import Scan, TableScan
from .table import ReadOptions, Table


def open_scan(source: Any, column: str | int | None, dtype: Any, options: ReadOptions) -> Scan:
    paths: Any = [source] if isinstance(source, str | os.PathLike) else source
    is_path = isinstance(paths, list | tuple) and paths and isinstance(paths[0], str | os.PathLike)
    if dtype is not None:
        if not is_path or len(paths) > 1 or column is not None:
            raise ValueError("dtype is only for the path of one raw binary file, with no column")
        return _raw_scan(os.fspath(paths[0]), np.dtype(dtype), options)
    if is_path:
        name = os.fspath(paths[0])
        table = open_table([*map(os.fspath, paths)], options)
    else:
        name, table = type(source).__name__, _table_of(source, column, options)
        table.origin = id(source)
    with naming(name):
        return scan_of(name, table, column)


def scan_of(name: str, table: Table, column: str | int | None) -> Scan:
    if isinstance(table, ArrayTable):
        return table.scan(column)
    index = table.only_numeric() if column is None else table.find(column)
    table.parts([index], [])  # So that a fault in the file shows at once.
    return TableScan(f"column {table.names[index]!r} of {name}", table, index)


def _raw_scan(name: str, dtype: np.dtype, options: ReadOptions) -> Scan:
    file, *others = files_at(name)
    if others:
        raise ValueError(f"{name} names several files; dtype is for one raw binary file")
    if file.start().startswith(SIGNATURES) or name.endswith((".npy", ".parquet", ".csv", ".tsv")):
        raise ValueError(f"{name} states its own type; dtype is only for raw binary files")
    return ArrayTable.of_array(name, raw_array(file, dtype), options).scan(None)


def _table_of(source: Any, column: Any, options: ReadOptions) -> Table:
    kind = type(source).__name__
    if isinstance(source, Iterator) or kind == "RecordBatchReader":
        raise one_shot()
    is_lazy = hasattr(source, "__dask_graph__") and package_of(source) != "pint"
    if is_lazy and source.__dask_graph__() is not None:
        raise TypeError("a Dask collection needs no scan: pass it as x")
    if isinstance(getattr(source, "dtype", None), np.dtype) and not hasattr(source, "iloc"):
        return ArrayTable.of_array(kind, source, options)
    if isinstance(source, Mapping) or hasattr(source, "variables"):
        arrays = source if isinstance(source, Mapping) else source.variables
        return ArrayTable(kind, {str(key): _opener(arrays, key) for key in arrays}, options)
    if package_of(source) in ("pyarrow", "polars", "duckdb", "_duckdb") or hasattr(
        source, "__arrow_c_stream__"
    ):
        from .formats.arrow import arrow_table, is_arrow_source

        if is_arrow_source(source):
            return arrow_table(source, options)
    if hasattr(source, "shape") or not (callable(source) or isinstance(source, Iterable)):
        raise TypeError(
            f"source must be a path, a chunked array or a source of chunks, got {kind}; "
            "data in memory need no scan"
        )
    return ChunkTable(source if callable(source) else lambda: source, column is not None, options)


def _opener(arrays: Any, key: Any) -> Any:
    return lambda: array if hasattr(array := arrays[key], "shape") else np.asarray(array)

"""Opens whatever ``scan`` is given as a table: a file by what it holds, where that is clear."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..adapters.values import one_shot
from ..runtime.types import DType, package_of
from .arrays import ArrayTable, raw_array, zarr_table
from .arrow import arrow_table, is_arrow_source
from .chunks import ChunkTable, JoinedTable
from .files import File, files_at, locate, naming
from .formats import all_formats
from .formats.parquet import PARQUET, ParquetTable
from .table import ReadOptions, Table
from .text.delimited import DelimitedTable

PACKED = (b"\x1f\x8b\x08", b"BZh91AY", b"\xfd7zXZ")  # Long enough not to be raw values.


def open_table(
    source: Any, options: ReadOptions, named: bool = False, dtype: DType = None
) -> tuple[str, Table]:
    """Return a name for messages, and the table. ``named`` says that a column was asked for."""
    paths = [source] if isinstance(source, str | os.PathLike) else source
    is_path = isinstance(paths, list | tuple) and paths and isinstance(paths[0], str | os.PathLike)
    if dtype is not None and (not is_path or len(paths) > 1 or named):
        raise ValueError("dtype is only for the path of one raw binary file, with no column")
    if not is_path:
        table = _of_object(source, named, options)
        table.origin = id(source)
        return type(source).__name__, table
    names = [str(os.fspath(path)) for path in paths]
    if dtype is None:
        return names[0], _of_files(names, options)
    return names[0], _of_raw_values(names[0], np.dtype(dtype), options)


def _of_files(names: Sequence[str], options: ReadOptions) -> Table:
    """Open files, folders, patterns or URLs as one table. "-" is the standard input."""
    if len(names) == 1 and _is_zarr(names[0]):
        return zarr_table(names[0], options)
    files = [
        file
        for name in names
        for file in (
            [File.copy_of(sys.stdin.buffer, "standard input")] if name == "-" else files_at(name)
        )
    ]
    table: Table
    if any(file.start().startswith(PARQUET) or file.name.endswith(".parquet") for file in files):
        table = ParquetTable(files, options)
    elif len(files) == 1:
        table = _open_file(files[0], options)
    else:
        table = JoinedTable({file.name: _open_file(file, options) for file in files})
    table.origin = (*((file.name, file.stamp) for file in files), options._replace(names=()))
    return table


def _is_zarr(name: str) -> bool:
    path, filesystem = locate(name)
    exists = filesystem.exists if filesystem else os.path.exists
    return any(exists(f"{path}/{marker}") for marker in ("zarr.json", ".zarray", ".zgroup"))


def _open_file(file: File, options: ReadOptions) -> Table:
    with naming(file.name):
        with file.unpacked() as stream:
            start = stream.read(512)
        for format in all_formats():
            if format.recognises(file, start):
                return format.open_table(file, options)
        return DelimitedTable(file.unpacked, options)


def _of_raw_values(name: str, dtype: np.dtype, options: ReadOptions) -> Table:
    file, *others = files_at(name)
    if others:
        raise ValueError(f"{name} names several files; dtype is for one raw binary file")
    signatures = PACKED + tuple(start for format in all_formats() for start in format.SIGNATURES)
    if file.start().startswith(signatures) or name.endswith((".npy", ".parquet", ".csv", ".tsv")):
        raise ValueError(f"{name} states its own type; dtype is only for raw binary files")
    return ArrayTable.of_array(name, raw_array(file, dtype), options)


def _of_object(source: Any, named: bool, options: ReadOptions) -> Table:
    """Return the table for a source that is not a path."""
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
    if is_arrow_source(source):
        return arrow_table(source, options)
    if hasattr(source, "shape") or not (callable(source) or isinstance(source, Iterable)):
        raise TypeError(
            f"source must be a path, a chunked array or a source of chunks, got {kind}; "
            "data in memory need no scan"
        )
    return ChunkTable(source if callable(source) else lambda: source, named, options)


def _opener(arrays: Any, key: Any) -> Any:
    return lambda: array if hasattr(array := arrays[key], "shape") else np.asarray(array)

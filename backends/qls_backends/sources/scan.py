"""The one entry point for samples outside memory."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays.coerce import one_shot
from .binary import npy_stream, raw_stream
from .stores import chunk_stream, store_stream
from .stream import Stream


def scan(source: Any, column: str | int | None = None, *, dtype: Any = None) -> Stream:
    """Describe a sample that is too large to load. Pass the result wherever ``x`` goes.

    Results are exact, and equal those of the same values in memory.

    Parameters
    ----------
    source
        The path of a ``.npy`` file, a raw binary file, a Parquet file, a folder of Parquet
        files or a Zarr array; a list of Parquet paths; an array that is read by slicing, such
        as Zarr's, HDF5's or a memory map; or chunks that can be read again, as a function
        that returns an iterator or as a collection.
    column : str or int, optional
        The name of a Parquet column, or the index of a column of a two-dimensional array.
    dtype : optional
        The type of a raw file's values, such as ``"<f8"``.

    Examples
    --------
    >>> def chunks():
    ...     return (np.arange(start, start + 10) for start in range(1, 101, 10))
    >>> qls.quantiles(qls.scan(chunks), [0.07, 0.5])
    array([ 7., 50.])
    """
    if isinstance(source, str | os.PathLike):
        return _scan_path(Path(source).expanduser(), column, dtype)
    if dtype is not None:
        raise ValueError("dtype is only for the path of a raw binary file")
    if isinstance(source, Iterator):
        raise one_shot()
    if hasattr(source, "__dask_graph__"):
        raise TypeError("a Dask collection needs no scan: pass it as x")
    if isinstance(getattr(source, "dtype", None), np.dtype) and not hasattr(source, "iloc"):
        return store_stream(source, column)
    if isinstance(source, list | tuple) and source and isinstance(source[0], str | os.PathLike):
        return _scan_parquet([*map(Path, source)], column)
    if hasattr(source, "shape") or not (callable(source) or isinstance(source, Iterable)):
        raise TypeError(
            f"source must be a path, a chunked array or a source of chunks, "
            f"got {type(source).__name__}; data in memory need no scan"
        )
    if column is not None:
        raise ValueError(
            f"column={column!r} does not apply to a source of chunks; have it yield that column"
        )
    return chunk_stream(source if callable(source) else lambda: source)


def _scan_path(path: Path, column: Any, dtype: Any) -> Stream:
    if path.is_dir():
        if (path / "zarr.json").exists() or (path / ".zarray").exists():
            import zarr

            return store_stream(zarr.open_array(path, mode="r"), column)
        # Writers leave markers and checksums under such names.
        files = [
            file
            for file in sorted(path.rglob("*"))
            if file.is_file()
            and not any(p.startswith((".", "_")) for p in file.relative_to(path).parts)
        ]
        if not files:
            raise ValueError(f"the folder {path} holds no Parquet file")
        return _scan_parquet(files, column)
    with path.open("rb") as file:
        start = file.read(6)
    is_npy = start == b"\x93NUMPY" or path.suffix == ".npy"
    if (
        is_npy
        or path.suffix in (".parquet", ".pq")
        or (start.startswith(b"PAR1") and dtype is None)
    ):
        if dtype is not None:
            raise ValueError(f"{path} states its own type; dtype is only for raw binary files")
        return npy_stream(path, column) if is_npy else _scan_parquet([path], column)
    if dtype is None or column is not None:
        raise ValueError(
            f"{path} is neither .npy nor Parquet. For raw binary values pass dtype= and no column; "
            "for HDF5, open the file and scan the dataset"
        )
    return raw_stream(path, np.dtype(dtype))


def _scan_parquet(paths: list[Path], column: Any) -> Stream:
    try:
        from .parquet import parquet_stream
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("reading Parquet needs PyArrow: pip install pyarrow") from error
    return parquet_stream(paths, column)

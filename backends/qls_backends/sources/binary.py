"""``.npy`` and raw binary files."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays.coerce import to_numpy
from ..selection.parts_source import Parts
from .files import File, naming
from .stores import only_column, store_parts
from .stream import LaneIndex, Stream

PART_BYTES = 1 << 25
CHUNK_BYTES = 1 << 22


def npy_stream(path: Path, column: Any) -> Stream:
    file = File.at(path)
    with naming(path, "a .npy file of numbers"):
        mapped = np.lib.format.open_memmap(path, mode="r")
    if mapped.dtype.names:
        if column not in mapped.dtype.names:
            raise ValueError(
                f"column must be one of {path}'s fields {mapped.dtype.names}, got {column!r}"
            )
        mapped, column, whole = mapped[column], None, None
    else:
        whole = _file_parts(file, mapped.dtype, mapped.offset, mapped.size)
    to_numpy(np.empty(0, mapped.dtype))

    def parts(index: LaneIndex) -> Parts:
        file.check_unchanged()
        is_whole = all(isinstance(part, slice) for part in index)
        return whole if whole and is_whole else store_parts(mapped, index)

    return only_column(Stream(str(path), mapped.shape, parts), column)


def raw_stream(path: Path, dtype: np.dtype) -> Stream:
    to_numpy(np.empty(0, dtype))
    file = File.at(path)
    length, spare = divmod(file.size, dtype.itemsize)
    if spare:
        raise ValueError(
            f"{path} is truncated or not {dtype}: {spare} bytes are left after the last value"
        )
    return Stream(str(path), (length,), lambda index: _file_parts(file, dtype, 0, length))


def _file_parts(file: File, dtype: np.dtype, offset: int, length: int) -> Parts:
    """Plain reads, unlike a map, hold little in memory and cannot crash on truncation."""
    end = offset + length * dtype.itemsize
    starts = range(offset, end, PART_BYTES)
    return Parts(
        [partial(_read, file, dtype, at, min(at + PART_BYTES, end)) for at in starts], length
    )


def _read(file: File, dtype: np.dtype, start: int, stop: int) -> Iterator[NDArray]:
    buffer = np.empty(CHUNK_BYTES, np.uint8)
    with file.path.open("rb") as stream:
        stream.seek(start)
        for at in range(start, stop, CHUNK_BYTES):
            chunk = buffer[: stop - at]
            if stream.readinto(chunk.data) < chunk.size:
                raise ValueError(f"{file.path} is truncated: it ended while it was being read")
            yield chunk.view(dtype)
    file.check_unchanged()

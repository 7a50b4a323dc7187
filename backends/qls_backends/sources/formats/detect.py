"""Opens a file by what it holds, and not by its name."""

import os
import sys
import zipfile
from collections.abc import Sequence

from ..table import ReadOptions, Table
from ..text.delimited import DelimitedTable
from .binary import ArrayTable, hierarchy_table, npy_array, npz_table, zarr_table
from .chunks import JoinedTable
from .files import COMPRESSED, ZIP, File, files_at, locate, naming
from .records import JsonTable, is_json

NPY, PARQUET, OLD_WORKBOOK = b"\x93NUMPY", b"PAR1", b"\xd0\xcf\x11\xe0"
ARROW, HIERARCHY = (
    (b"ARROW1", b"\xff\xff\xff\xff"),
    (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"),
)
# What raw values would hardly start with.
SIGNATURES = (
    NPY,
    PARQUET,
    ZIP,
    ARROW[0],
    *HIERARCHY,
    b"\x1f\x8b\x08",
    b"BZh91AY",
    [*COMPRESSED][2],
)


def open_table(names: Sequence[str], options: ReadOptions) -> Table:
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
        from .parquet import ParquetTable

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
        if start.startswith(NPY) or file.name.endswith(".npy"):
            return ArrayTable.of_array(file.name, npy_array(file.local()), options)
        if start.startswith(HIERARCHY):
            return hierarchy_table(file.local(), options)
        if start.startswith((PARQUET, *ARROW)):
            from .parquet import ParquetTable, feather_table

            if start.startswith(PARQUET):
                return ParquetTable([file.local()], options)
            return feather_table(file.local(), options)
        if start.startswith((ZIP, OLD_WORKBOOK)):
            return _open_archive(file.local(), options)
        return (JsonTable if is_json(start) else DelimitedTable)(file.unpacked, options)


def _open_archive(file: File, options: ReadOptions) -> Table:
    if file.start().startswith(ZIP):
        with zipfile.ZipFile(file.path) as archive:
            if all(name.endswith(".npy") for name in archive.namelist()):
                return npz_table(file, options)
    from .workbook import WorkbookTable

    return WorkbookTable(file, options)

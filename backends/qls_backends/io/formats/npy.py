"""NumPy's ``.npy`` and ``.npz``."""

import zipfile
from functools import partial
from typing import Any

import numpy as np

from ..arrays import ArrayTable, RawArray
from ..files import ZIP, File, naming
from ..table import ReadOptions

SIGNATURES = (b"\x93NUMPY",)


def recognises(file: File, start: bytes) -> bool:
    if start.startswith(ZIP):
        return all(name.endswith(".npy") for name in file.archived())
    return start.startswith(SIGNATURES) or file.name.endswith(".npy")


def open_table(file: File, options: ReadOptions) -> ArrayTable:
    """Return a table of the array in a .npy file, or of those in a .npz file."""
    file = file.local()
    if not file.start().startswith(ZIP):
        return ArrayTable.of_array(file.name, _array(file), options)

    def member(name: str) -> Any:
        with naming(file.name, "a .npz file"), zipfile.ZipFile(file.path) as archive:
            return _array(File.copy_of(archive.open(name), file.name))

    arrays = {name.removesuffix(".npy"): partial(member, name) for name in file.archived()}
    return ArrayTable(file.name, arrays, options)


def _array(file: File) -> Any:
    with naming(file.name, "a .npy file of numbers"):
        mapped = np.lib.format.open_memmap(file.path, mode="r")
    if mapped.ndim == 1 and not mapped.dtype.names:
        return RawArray(file, mapped.dtype, mapped.offset, mapped.size)
    return mapped

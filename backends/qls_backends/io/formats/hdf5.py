"""HDF5 and netCDF."""

import importlib.util
from collections.abc import Iterator
from functools import partial
from typing import Any

from ..arrays import ArrayTable
from ..files import File
from ..table import ReadOptions

SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def recognises(file: File, start: bytes) -> bool:
    return start.startswith(SIGNATURES)


def open_table(file: File, options: ReadOptions) -> ArrayTable:
    """Return a table of the variables in an HDF5 or netCDF file."""
    file = file.local()
    if not file.start().startswith(b"CDF") and (
        importlib.util.find_spec("h5py") or not importlib.util.find_spec("netCDF4")
    ):
        import h5py

        root = h5py.File(file.path)
        names = list[str]()
        root.visititems(lambda name, item: names.append(name) if hasattr(item, "dtype") else None)
        is_netcdf = "_NCProperties" in root.attrs or any(
            "_Netcdf4Dimid" in root[n].attrs for n in names
        )
        if not (is_netcdf and importlib.util.find_spec("netCDF4")):
            return ArrayTable(file.name, {n: partial(root.__getitem__, n) for n in names}, options)
        root.close()
    import netCDF4

    root = netCDF4.Dataset(file.path)
    is_coordinate = dict(sorted(_variables(root, ""), key=lambda pair: pair[1]))
    table = ArrayTable(file.name, {n: partial(root.__getitem__, n) for n in is_coordinate}, options)
    table.numeric = [at for at, flag in enumerate(is_coordinate.values()) if not flag]
    return table


def _variables(group: Any, path: str) -> Iterator[tuple[str, bool]]:
    """Yield each one's path, and whether it is a coordinate."""
    yield from ((path + name, name in group.dimensions) for name in group.variables)
    for name, inner in group.groups.items():
        yield from _variables(inner, f"{path}{name}/")

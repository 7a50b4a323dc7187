"""HDF5 and netCDF."""

import importlib.util
from functools import partial

from ..arrays import ArrayTable
from ..files import File
from ..table import ReadOptions

SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def recognises(file: File, start: bytes) -> bool:
    return start.startswith(SIGNATURES)


def open_table(file: File, options: ReadOptions) -> ArrayTable:
    file = file.local()
    is_netcdf = file.name.endswith((".nc", ".nc4")) and importlib.util.find_spec("netCDF4")
    if is_netcdf or file.start().startswith(b"CDF"):
        import netCDF4

        root = netCDF4.Dataset(file.path)
        arrays = {name: v for name, v in root.variables.items() if name not in root.dimensions}
        arrays |= root.variables
        table = ArrayTable(file.name, {n: partial(root.__getitem__, n) for n in arrays}, options)
        table.numeric = [at for at, name in enumerate(arrays) if name not in root.dimensions]
        return table
    import h5py

    root, names = h5py.File(file.path), list[str]()
    root.visititems(lambda name, item: names.append(name) if hasattr(item, "dtype") else None)
    return ArrayTable(file.name, {name: partial(root.__getitem__, name) for name in names}, options)

"""Samples in files and stores."""

from typing import Any

import numpy as np

from qls_backends import DType, ReadOptions, naming, open_table, scan_of

from .._common.checks import one_of
from .sample import Sample, limits_of


def scan(
    source: Any,
    column: str | int | None = None,
    *,
    dtype: DType = None,
    missing: Any = None,
    skip: int = 0,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    detection_limit: float | None = None,
) -> Any:
    """Describe a sample in a file or a store. Pass the result wherever ``x`` goes.

    Results are exact, and equal those of the same values in memory. Binary data are read part
    by part, and never held whole. Cells such as ``<0.5`` make the result a censored `Sample`.

    Parameters
    ----------
    source
        A path, a pattern, a folder, a URL or a list of paths; an array that is read by slicing,
        such as Zarr's, HDF5's or netCDF's; an Arrow dataset, a Polars LazyFrame or a DuckDB
        relation; or chunks that can be read again, as a function that returns an iterator or
        as a collection.
    column : str or int, optional
        A name, or a position from 0. It is not needed if only one column holds numbers.
    dtype : optional
        The type of a raw file's values, such as ``"<f8"``.
    missing : number, str or a list of them, optional
        Codes that stand for a missing value, such as -9999.
    skip : int
        Lines to pass over at the top of a text file or a sheet.
    decimal, delimiter, encoding, sheet : str, optional
        For files that leave them unclear.
    detection_limit : float, optional
        The limit that cells such as ``ND`` are below.

    Returns
    -------
    Scan or Sample
        A description of the data, which are read when they are needed.

    Examples
    --------
    >>> def chunks():
    ...     return (np.arange(start, start + 10) for start in range(1, 101, 10))
    >>> qls.quantiles(qls.scan(chunks), [0.07, 0.5])
    array([ 7., 50.])
    """
    one_of("decimal", decimal, (None, ".", ","))
    if type(skip) is not int or skip < 0:
        raise ValueError(f"skip must be a number of lines, got {skip!r}")
    codes = (
        () if missing is None else missing if isinstance(missing, list | tuple | set) else [missing]
    )
    names = (str(column),) if isinstance(column, str) or (column or 0) >= 1000 else ()
    options = ReadOptions(
        names, decimal, delimiter, encoding, sheet, skip, tuple(map(str, codes)), detection_limit
    )
    name, table = open_table(source, options, column is not None, dtype)
    with naming(name):
        opened = scan_of(name, table, column)
    if (signs := opened.censoring()) is not None:
        (values,) = opened.chunks()
        limits = limits_of(values, signs)
        return Sample(values if any(map(np.ndim, limits)) else opened, censored=limits)
    return opened

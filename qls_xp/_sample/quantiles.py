"""Sample quantiles: the only step that reads the data."""

import math
from typing import Any, NamedTuple

import numpy as np

from qls_backends.arrays.base import Backend
from qls_backends.arrays.dispatch import backend_of, on_its_device, open_sample
from qls_backends.query import Array, Axis, Query
from qls_backends.runtime.bound import bind
from qls_backends.selection.plan import RanksFor

from .._common.checks import one_of
from .._common.status import EMPTY, HAS_NAN, OK, causes, report
from .levels import as_levels, ranks


class Observed(NamedTuple):
    """Order statistics of each sample, on the last axis, and NaN where ``status`` is not OK."""

    ops: Backend
    values: Array
    n: Any  # An int, or a host array if samples may differ in size.
    status: Array


def observe(
    x: Any,
    ranks_for: RanksFor,
    axis: Axis,
    nan_policy: str,
    strategy: str = "auto",
    absolute: bool = False,
) -> Observed:
    one_of("nan_policy", nan_policy, ("propagate", "omit", "raise"))
    backend, x = open_sample(x)
    values, n, nans = backend.select(
        x, axis, Query(ranks_for, strategy, absolute, nan_policy == "omit")
    )
    ops = backend_of(values)
    if ops.is_traced(nans):
        if nan_policy != "propagate":
            raise ValueError(
                f"nan_policy={nan_policy!r} needs to see the data, which are being traced; "
                'use "propagate" here, or drop the NaNs first'
            )
        status = ops.xp.where(nans > 0, HAS_NAN, OK)
    elif isinstance(n, int) and not np.count_nonzero(nans):
        sizes = np.full(nans.shape, n) if nans.ndim and nan_policy == "omit" else n
        return Observed(ops, values, sizes, ops.asarray(nans))  # Zeros, which mean OK.
    else:
        if nan_policy == "raise" and nans.any():
            raise ValueError(f'x holds {nans.sum():,} NaN or null; nan_policy="omit" drops them')
        if nan_policy == "omit":
            n, nans = n - nans, np.zeros_like(nans)
        codes = HAS_NAN * (nans > 0) + EMPTY * (n == 0)
        n, status = n if nans.ndim else int(n), ops.asarray(codes)
    return Observed(ops, ops.xp.where(status[..., None] == OK, values, math.nan), n, status)


@on_its_device
def quantiles(
    x: Any, levels: Any, *, axis: Axis = 0, nan_policy: str = "propagate", strategy: str = "auto"
) -> Array:
    """Return the order statistics of rank ``ceil(n p)``, exactly, for each level ``p``.

    Parameters
    ----------
    x : array, array-like, Dask collection or the result of `scan`
    levels : `levels` or a sequence of increasing floats in (0, 1)
    axis : int, tuple of ints or None
        The axis along which each sample lies. None takes the whole array.
    nan_policy : {"propagate", "omit", "raise"}
    strategy : {"auto", "sort", "select"}
        The library's own sort, our selection, or whichever is faster.

    Returns
    -------
    array
        The other axes of ``x`` and then the levels, in the library of ``x`` and on its device.

    Examples
    --------
    >>> qls.quantiles(np.arange(1, 101), [0.07, 0.5])
    array([ 7., 50.])
    """
    one_of("strategy", strategy, ("auto", "sort", "select"))
    seen = observe(x, bind(ranks, as_levels(levels)), axis, nan_policy, strategy)
    report(causes(seen.ops, seen.status))
    return seen.values

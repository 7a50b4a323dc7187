"""Dask arrays and DataFrames. The results are NumPy's."""

import math
from typing import Any

import dask
import dask.array as da
import numpy as np

from ..arrays.base import Backend, select_lanes
from ..arrays.coerce import to_numpy
from ..arrays.dispatch import backend_of
from ..arrays.numpy_library import MAX_LANES, NUMPY, SELECT_FROM
from ..query import (
    Axis,
    Query,
    Selection,
    empty_sample,
    not_real,
    one_size,
    sample_axes,
    stack_rows,
)
from ..runtime.threads import one_thread
from ..selection.plan import Source
from .dask_source import DaskSource


class DaskBackend(Backend):
    def select(self, x: Any, axis: Axis, query: Query) -> Selection:
        if query.strategy == "sort":
            raise ValueError('strategy="sort" needs the sample in memory; use "auto" for Dask')
        axes = sample_axes(axis, x.shape)
        if len(axes) == x.ndim:
            found = select_lanes(iter([self.whole(x, query.absolute)]), (), query)
        else:
            found = _select_batch(_absolute(x) if query.absolute else x, axes, query)
        if not np.any(found.total):
            raise empty_sample()
        return found

    def whole(self, x: Any, absolute: bool = False) -> Source:
        x = _absolute(x) if absolute else x
        return DaskSource(x, x.to_delayed().ravel().tolist(), [None])


DASK = DaskBackend(np)


def to_dask_array(x: Any) -> Any:
    if not isinstance(x, da.Array):
        if not hasattr(x, "to_dask_array"):
            raise TypeError(f"x must be a Dask array, Series or DataFrame, got {type(x).__name__}")
        dtypes = [x.dtype] if x.ndim == 1 else list(x.dtypes)
        for dtype in dtypes:
            if dtype.kind not in "fiub":
                raise not_real(dtype)
        # As floats, nulls are NaN.
        x = x.astype(np.float32 if all(dtype == np.float32 for dtype in dtypes) else np.float64)
        x = x.to_dask_array()
    to_numpy(np.empty(0, x.dtype))
    return x


def _absolute(x: Any) -> Any:
    return abs(x.astype(NUMPY.result_dtype(x.dtype)))


def _select_batch(x: Any, axes: tuple[int, ...], query: Query) -> Selection:
    others = [axis for axis in range(x.ndim) if axis not in axes]
    if math.isnan(x.size) and (x.ndim > 2 or math.isnan(x.shape[others[0]])):
        x = x.copy().compute_chunk_sizes()
    batch, rows = tuple(x.shape[axis] for axis in others), x.transpose(*others, *axes)
    if 0 in batch:
        raise empty_sample()
    if x.ndim > 2:
        rows = rows.reshape(math.prod(batch), -1)
    if rows.shape[1] < SELECT_FROM:  # Short samples are whole in one task each.
        task = dask.delayed(_select_block)
        blocks = rows.rechunk({0: "auto", 1: -1}).to_delayed().ravel()
        parts = dask.compute(
            *(task(block, dask.delayed(query, traverse=False)) for block in blocks)
        )
        values, *counts = zip(*parts, strict=True)
        total, nans = (np.concatenate(each).reshape(batch) for each in counts)
        return Selection(stack_rows(values).reshape(*batch, -1), one_size(total), nans)
    sources = (
        DaskSource(rows, blocks.tolist(), range(start, min(start + MAX_LANES, height)))
        for blocks, height in zip(rows.to_delayed(), rows.chunks[0], strict=True)
        for start in range(0, height, MAX_LANES)
    )
    return select_lanes(sources, batch, query)


def _select_block(block: Any, query: Query) -> Selection:
    backend = backend_of(block)
    with one_thread(), backend.scope():
        values, total, nans = backend.select(
            to_numpy(block) if backend is NUMPY else block, 1, query
        )
    return Selection(backend.to_host(values), np.broadcast_to(total, nans.shape), nans)

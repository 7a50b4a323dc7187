"""Chooses how to read an array that is in the host's memory."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..adapters.groups import Groups
from ..adapters.weights import checked_weights
from ..arrays.numpy_library import NUMPY
from ..kernels.cpu.compiled import cpu_kernel
from ..kernels.keys import has_keys, keyed_dtype
from ..kernels.rows import packed_rows, rows_of
from ..runtime.errors import empty_sample
from ..runtime.threads import get_num_threads
from .blocks import block_indices
from .host import HostSource
from .parts import LocalParts, by_group, pieces_of
from .sorting import SortedSource
from .source import Source, batch_of, samples_last
from .streamed import StreamedSource

STREAMED_FROM = 1 << 16
PART = 1 << 19


def memory_source(
    x: NDArray, axes: tuple[int, ...], weights: Any = None, weighted_by: str | None = None
) -> Source:
    """Read ``x`` in place if the kernels can. Else convert it: in parts, if it is one sample."""
    if weights is None and (rows := in_place(x, axes)) is not None:
        return HostSource(NUMPY, rows.shape[:-1], rows_of(rows))
    if len(axes) == x.ndim and x.size >= STREAMED_FROM:
        columns = [x] if weights is None else [x, weights]
        readers = [
            partial(pieces_of, 0, weighted_by, *(column[index] for column in columns))
            for index in block_indices(x.shape, PART)
        ]
        if not np.ma.isMA(x) or np.ma.count(x):
            source = StreamedSource(LocalParts(readers, x.size), (), None, weighted_by)
            source.prepare()
            return source
    return copied_source(x, axes, weights, weighted_by)


def in_place(x: NDArray, axes: tuple[int, ...]) -> NDArray | None:
    """Return a view with the samples last, if the kernels can read one."""
    if type(x) is not np.ndarray or not has_keys(x.dtype):
        return None
    if len(axes) == 1:
        return samples_last(np, x, axes)
    # Within a sample any order will do, so take memory's.
    inner = sorted(axes, key=lambda axis: -abs(x.strides[axis]))
    x = x.transpose(*batch_of(range(x.ndim), axes), *inner)
    batch = x.shape[: x.ndim - len(axes)]
    try:
        return x.reshape((*batch, math.prod(x.shape[len(batch) :])), copy=False)
    except ValueError:  # No single stride covers a sample.
        return None


def copied_source(
    x: NDArray, axes: tuple[int, ...], weights: Any, weighted_by: str | None, sort: bool = False
) -> Source:
    """Return a source for a copy of x, with the samples last and no masked entries."""
    rows = samples_last(np, x, axes)
    lengths = None
    weights = weights if weights is None else samples_last(np, weights, axes)
    if isinstance(rows, np.ma.MaskedArray):
        shown = ~np.ma.getmaskarray(rows)
        lengths = np.asarray(shown.sum(axis=-1))
        # One value more, so that a sample with none has somewhere to point.
        rows = np.append(rows.data[shown], np.zeros(int(not shown.any()), rows.dtype))
        weights = weights if weights is None else np.resize(weights[shown], rows.size)
    rows = np.asarray(rows, keyed_dtype(rows.dtype))
    if weighted_by:
        return SortedSource(NUMPY, rows, checked_weights(NUMPY, weights, weighted_by), lengths)
    if sort:
        return SortedSource(NUMPY, rows, None, lengths)
    if lengths is None:
        return HostSource(NUMPY, rows.shape[:-1], rows_of(rows))
    return HostSource(NUMPY, lengths.shape, packed_rows(rows, lengths.ravel()))


def grouped_source(
    rows: NDArray, groups: Groups, weights: Any, weighted_by: str | None
) -> tuple[Source, NDArray[np.bool_]]:
    """Return a source with the groups before the batch of ``rows``, and which groups have rows."""
    batch = rows.shape[:-1]
    dtype = keyed_dtype(rows.dtype)
    values = []
    sizes = []
    weighed = []
    for index in np.ndindex(batch):
        row = rows[index]
        codes = groups.codes
        if isinstance(row, np.ma.MaskedArray):
            codes = np.where(np.ma.getmaskarray(row), np.int32(-1), codes)
        ordered, counts = by_group(np.asarray(row, dtype), codes, groups.size)
        values.append(ordered)
        sizes.append(counts)
        if weighted_by:
            sample_weights = checked_weights(NUMPY, weights[index], weighted_by)
            weighed.append(by_group(sample_weights, codes, groups.size)[0])
    if np.ma.isMA(rows):
        present = np.bincount(groups.codes + 1, minlength=groups.size + 1)[1:] > 0
    else:
        present = sizes[0] > 0
    flat = values[0] if len(values) == 1 else np.concatenate(values)
    if not flat.size:
        raise empty_sample()
    lengths = np.stack(sizes)[:, present]
    packed = packed_rows(flat, lengths.ravel())
    packed = packed.take(np.arange(lengths.size).reshape(lengths.shape).T.ravel())
    shape = (lengths.shape[1], *batch)
    if not weighted_by:
        return HostSource(NUMPY, shape, packed), present
    starts = packed.offsets // packed.stride - (packed.lengths.cumsum() - packed.lengths)
    order = starts.repeat(packed.lengths) + np.arange(flat.size)
    weights = np.concatenate(weighed)[order]
    return SortedSource(NUMPY, flat[order], weights, packed.lengths.reshape(shape)), present


def order_statistics(x: NDArray, ranks: NDArray[np.int64]) -> NDArray | None:
    """For rows of floats, without making a source. Return None if they need one."""
    kernel = cpu_kernel(x.dtype, False, x.size)
    if x.size > kernel.longest_row or not x.flags.aligned:
        return None
    if x.ndim == 1:
        return kernel.select_column(x, ranks)
    keys, nans = kernel.select(rows_of(x), ranks, get_num_threads())
    return None if np.count_nonzero(nans) else kernel.format.from_keys(keys)

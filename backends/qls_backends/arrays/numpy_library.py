"""NumPy: the C++ kernel for long samples, and threaded sorts for short ones."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..query import Array, Axis, Query, Selection, rank_table, sample_axes, samples_last, stack_rows
from ..runtime.threads import map_in_threads
from ..selection.array_source import ArraySource
from ..selection.keys import sweepable_dtype
from ..selection.parts_source import PartsSource
from ..selection.plan import Source
from ..sources.blocks import block_indices, parts_of
from .base import Backend, select_lanes
from .replicates import Replicates, seed_from

SELECT_FROM = 1 << 17
SORT_BLOCK = 1 << 16
MAX_LANES = 16
REPLICATE_BLOCK = 1 << 16


class NumpyBackend(Backend):
    work_dtype = np.float64

    def result_dtype(self, dtype: np.dtype) -> Any:
        return np.float32 if dtype.kind in "fV" and dtype.itemsize <= 4 else np.float64

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        return np.asarray(values, dtype)

    def output(self, array: Array, dtype: Any) -> Array:
        return np.asarray(array, dtype)[()]

    def to_host(self, array: Array) -> NDArray:
        return np.asarray(array)

    def surely_none(self, condition: Array) -> bool:
        return condition is np.False_ or not condition.any()

    def on_host(self, function: Callable[..., Any], *arrays: Array) -> Array:
        return function(*arrays)

    def replicate(self, job: Replicates, rng: Any) -> Array:
        sizes, seed = job.blocks(REPLICATE_BLOCK), seed_from(rng)

        def block(index: int) -> NDArray:
            # A generator for each block, so that the thread count cannot matter.
            generator = np.random.default_rng([seed, index])
            excess = generator.standard_gamma(job.gaps, (sizes[index], job.gaps.size)) - job.gaps
            return self.call(job.statistic, excess, job.operands)

        return np.concatenate(map_in_threads(block, range(len(sizes))))

    def select(self, x: NDArray, axis: Axis, query: Query) -> Selection:
        values, total, nans = self.select_unconverted(x, axis, query)
        return Selection(values.astype(self.result_dtype(x.dtype), copy=False), total, nans)

    def select_unconverted(self, x: NDArray, axis: Axis, query: Query) -> Selection:
        """Like ``select``, but integers stay integers."""
        axes = sample_axes(axis, x.shape)
        if len(axes) == x.ndim and not _sorts(x.size, query.strategy):
            return select_lanes(iter([self.whole(x, query.absolute)]), (), query)
        rows = samples_last(np, x, axes)
        if self.prefers_sort(rows, query.strategy):
            return _sort_rows(rows, query)
        return select_lanes(self._sources(rows, query.absolute), rows.shape[:-1], query)

    def prefers_sort(self, rows: NDArray, strategy: str) -> bool:
        return not rows.size or _sorts(rows.shape[-1], strategy)

    def whole(self, x: NDArray, absolute: bool = False) -> Source:
        x = x.transpose(np.argsort(np.abs(x.strides))[::-1])  # Any order will do: take memory's.
        if _kernel_reads(x) and not absolute:
            try:
                return ArraySource([x.reshape(-1, copy=False)])
            except ValueError:  # No single stride covers it.
                pass
        return PartsSource(parts_of(x), absolute)

    def _sources(self, rows: NDArray, absolute: bool) -> Iterator[Source]:
        lanes = [rows[index] for index in np.ndindex(rows.shape[:-1])]
        interleaved = abs(rows.strides[-1]) > min(map(abs, rows.strides))
        if interleaved and _kernel_reads(rows) and not absolute:
            return (
                ArraySource(lanes[at : at + MAX_LANES]) for at in range(0, len(lanes), MAX_LANES)
            )
        return (self.whole(lane, absolute) for lane in lanes)


NUMPY = NumpyBackend(np)


def _sorts(length: int, strategy: str) -> bool:
    return strategy == "sort" or (strategy == "auto" and length < SELECT_FROM)


def _kernel_reads(x: NDArray) -> bool:
    return type(x) is np.ndarray and x.flags.aligned and x.dtype == sweepable_dtype(x.dtype)


def _sort_rows(rows: NDArray, query: Query) -> Selection:
    batch, length = rows.shape[:-1], rows.shape[-1]
    if rows.size <= SORT_BLOCK or not batch:
        values, nans = _sort_block(rows, query)
    else:

        def flat_block(index: tuple[slice, ...]) -> tuple[NDArray, NDArray]:
            values, nans = _sort_block(rows[index], query)
            return values.reshape(nans.size, -1), nans.ravel()

        blocks = map_in_threads(flat_block, block_indices(batch, SORT_BLOCK // length))
        values = stack_rows([values for values, _ in blocks]).reshape(*batch, -1)
        nans = np.concatenate([nans for _, nans in blocks]).reshape(batch)
    if isinstance(rows, np.ma.MaskedArray):
        masked = np.ma.count_masked(rows, axis=-1)
        return Selection(values, length - masked, nans - masked)
    return Selection(values, length, nans)


def _sort_block(rows: NDArray, query: Query) -> tuple[NDArray, NDArray]:
    """Masked entries count as NaN."""
    dtype, masked = sweepable_dtype(rows.dtype), isinstance(rows, np.ma.MaskedArray)
    if dtype.kind != "f" and (masked or query.absolute):
        dtype = np.dtype(np.float64)
    ordered = np.array(rows, dtype, order="C")
    if masked:
        ordered[np.ma.getmaskarray(rows)] = np.nan
    if query.absolute:
        np.abs(ordered, out=ordered)
    ordered.sort()
    length = rows.shape[-1]
    if not np.count_nonzero(np.isnan(ordered[..., -1])):
        return ordered.take(query.ranks_for(length), -1), np.zeros(rows.shape[:-1], np.int64)
    nans = np.asarray(np.count_nonzero(np.isnan(ordered), axis=-1))
    return np.take_along_axis(ordered, rank_table(query.ranks_for, length - nans), -1), nans

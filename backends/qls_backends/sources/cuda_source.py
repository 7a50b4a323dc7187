"""Samples in a GPU's memory: CuPy's, and through DLPack those of JAX and PyTorch."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import cupy
import numpy as np
from numpy.typing import NDArray

from ..arrays.cupy_library import cupy_library
from ..arrays.dispatch import to_device
from ..arrays.library import ArrayLibrary
from ..arrays.numpy_library import NUMPY
from ..kernels.cuda.cuts import MOST_WINDOWS, count_between, select_windows
from ..kernels.cuda.long_rows import LongRows
from ..kernels.cuda.module import Module
from ..kernels.cuda.readiness import NoKernels, attempted, ready_module
from ..kernels.cuda.runs import select_runs
from ..kernels.cuda.short_rows import select_short
from ..kernels.keys import Keys
from ..kernels.prefixes import PrefixCounts
from ..kernels.rows import Integers, Rows, packed_rows, rows_of
from ..runtime.types import Array
from .host import HOST_BATCH, RowsSource
from .sorting import SortedSource
from .source import Query, Selection, Source, one_size, samples_last, stretches_of

Answer = TypeVar("Answer")

# A row gets many blocks from so many bytes; or from so many values, if few rows are as long.
LONG_BYTES = 1 << 23
LONG_FROM = 1 << 18
MOST_LONG = 16
MAX_RANKS = 1024  # For more scattered ranks, sorting is faster.
NARROW_RUNS = 0.04  # Runs that cover no more of a lone row come from the pass that counts it.


def reachable(library: ArrayLibrary, x: Array) -> Array | None:
    """Return CuPy's view of any library's array on a GPU, or None if the kernels cannot read it."""
    if not isinstance(x, cupy.ndarray):
        x = library.without_gradient(x)
        try:
            with cupy.cuda.Device(x.__dlpack_device__()[1]):
                x = cupy.from_dlpack(x)  # The producer's stream is made to come before ours.
        except (BufferError, RuntimeError, TypeError, ValueError):  # A type that CuPy lacks.
            return None
    with x.device:
        return x if ready_module(x.dtype) else None


def cuda_source(
    library: ArrayLibrary, x: Array, axes: tuple[int, ...], lengths: NDArray | None = None
) -> Source | None:
    """With ``lengths``, the samples follow one another. Return None if the kernel cannot serve."""
    array = reachable(library, x)
    if array is None:
        return None
    with array.device:
        rows = samples_last(cupy_library(array.device.id).xp, array, axes)
        return CudaSource(library, x.dtype, rows, lengths)


class CudaSource(RowsSource):
    def __init__(
        self, home: ArrayLibrary, dtype: Any, array: Array, lengths: NDArray | None
    ) -> None:
        """Take a device's array as rows: of one length, or packed with the given lengths."""
        rows = rows_of(array) if lengths is None else packed_rows(array, lengths.ravel())
        super().__init__(home, array.shape[:-1] if lengths is None else lengths.shape, rows)
        self._cupy = cupy_library(array.device.id)
        self._lengths = lengths
        self._has_failed = False
        self.stored_dtype = array.dtype
        self.dtype = home.result_dtype(dtype)
        self._result = np.dtype(np.float32 if self.dtype == home.xp.float32 else np.float64)
        if rows.lengths.size <= HOST_BATCH:
            self.library = NUMPY
            self.dtype = self._result.type

    def select(self, query: Query) -> Selection:
        """Select by the kernels; or where they cannot serve, by the library's sort."""
        library = self.home if query.stays_on_device else self.library
        with self._cupy.scope():
            selection = self._by_kernels(partial(self._select, query.flattened(), library))
            selection = selection or self._by_sorting().select(query)
            return selection._replace(values=self._delivered(selection.values, library))

    def count(self, cuts: Array, strict: Any, blocks: int = 0, squares_over: Any = None) -> Array:
        with self._cupy.scope():
            counts = self._by_kernels(partial(super().count, cuts, strict, blocks))
            return self._by_sorting().count(cuts, strict, blocks) if counts is None else counts

    def stretches(self) -> list[list[NDArray]]:
        with self._cupy.scope():
            if self._lengths is None:
                return stretches_of(self._cupy, self.rows.owner)
            return self._by_sorting().stretches()

    def count_prefixes(self, size: int, center: float) -> PrefixCounts:
        with self._cupy.scope():
            return self._by_sorting().count_prefixes(size, center)

    def _by_kernels(self, work: Callable[[], Answer]) -> Answer | None:
        """Do some work with the kernels. After one failure this source tries no more."""

        def with_module(module: Module) -> Answer:
            self._module = module
            return work()

        if self._has_failed:
            return None
        try:
            return attempted(self.stored_dtype, self.absolute, with_module)
        except NoKernels:
            self._has_failed = True
            return None

    def _by_sorting(self) -> SortedSource:
        source = SortedSource(self._cupy, self.rows.owner, None, self._lengths)
        source.absolute = self.absolute
        return source

    def _count(self, rows: Rows, cuts: Keys) -> Integers:
        return count_between(self._module, rows, cuts)

    def _select(self, query: Query, library: ArrayLibrary) -> Selection | None:
        """Return None if there are so many ranks that sorting is faster."""
        keys, nans = self._keys_of_runs(query) if query.runs_for else self._keys(query)
        if keys is None:
            return None
        if library is NUMPY:
            keys = cupy.asnumpy(keys)
        values = self._values(keys).reshape(*self.batch, keys.shape[-1])
        total = one_size(self.rows.lengths)
        total = total if type(total) is int else total.reshape(self.batch)
        return Selection(values, total, nans.reshape(self.batch))

    def _keys(self, query: Query) -> tuple[Any, Integers]:
        """Return the keys of a query's ranks, on the host or the device, and the NaNs."""
        lengths = self.rows.lengths
        if query.part(slice(1)).ranks(int(lengths.max())).shape[-1] > MAX_RANKS:
            return None, np.zeros_like(lengths)
        least = LONG_BYTES // self.stored_dtype.itemsize
        least = LONG_FROM if self.rows.are_interleaved else least
        is_long = lengths >= max(LONG_FROM, min(least, lengths.sum() / MOST_LONG))
        if is_long.all():
            return self._of_long(self.rows, query)
        long = np.flatnonzero(is_long)
        keys, nans = self._of_short(self.rows._replace(lengths=lengths * ~is_long), query)
        if long.size:
            selected, nans[long] = self._of_long(self.rows.take(long), query.part(long))
            keys[cupy.asarray(long), : selected.shape[-1]] = cupy.asarray(selected)
        return keys, nans

    def _of_short(self, rows: Rows, query: Query) -> tuple[Array, Integers]:
        """Return the keys and the counts of NaN of rows that one block each can hold."""
        ranks = query.ranks(one_size(self.rows.lengths))
        keys, highest = select_short(self._module, rows, ranks)
        nans = self._nans(highest.get() * (rows.lengths > 0))
        if query.omit_nan and nans.any():  # Now the right ranks are known.
            again = np.flatnonzero(nans)
            ranks = query.part(again).ranks(rows.lengths[again] - nans[again])
            selected = select_short(self._module, rows.take(again), ranks)[0]
            keys[cupy.asarray(again), : ranks.shape[-1]] = selected
        return keys, nans

    def _of_long(self, rows: Rows, query: Query) -> tuple[Keys, Integers]:
        """Return the keys and the counts of NaN of rows that take the whole device."""
        length = int(rows.lengths[0])
        search = LongRows(self._module, rows, query.part(0).runs(length) / length)
        nans = self._nans(search.highest())
        ranks = query.ranks(one_size(rows.lengths - nans * query.omit_nan))
        return search.select(np.broadcast_to(ranks, (nans.size, ranks.shape[-1]))), nans

    def _keys_of_runs(self, query: Query) -> tuple[Any, Integers]:
        """The same for a query with runs. Their ends are selected, and then what lies between."""
        assert query.runs_for
        rows = self.rows
        length = int(rows.lengths.max())
        k = len(query.runs_for(length))
        if k > MOST_WINDOWS:
            return None, np.zeros_like(rows.lengths)
        if rows.lengths.size == 1:
            runs = query.part(0).runs(length)
            if np.diff(runs).sum() <= NARROW_RUNS * length:
                search = LongRows(self._module, rows, runs / length)
                nans = self._nans(search.highest())
                valid = length - int(nans[0]) * query.omit_nan
                if (keys := select_runs(search, query.runs(max(1, valid)))) is not None:
                    return keys, nans
        keys, nans = self._keys(query.with_ends_of_runs())
        if keys is None:
            return None, nans
        keys = cupy.asnumpy(keys)
        runs = query.runs_for(one_size(rows.lengths - nans * query.omit_nan))
        runs = np.broadcast_to(runs, (nans.size, k, 2))
        first = keys.shape[-1] - 2 * k
        ends = keys[:, first:].reshape(runs.shape)
        windows = select_windows(self._module, rows, runs, ends, first)
        windows[:, :first] = cupy.asarray(keys[:, :first])
        return windows, nans

    def _nans(self, highest: Integers) -> Integers:
        return highest * (self._module.format.kind == "f")

    def _values(self, keys: Any) -> Array:
        """Turn keys into values. On the device that is done in place, if the two are as wide."""
        format = self._module.format
        if isinstance(keys, np.ndarray):
            return format.from_keys(keys).astype(self._result)
        if format.kind == "f" and format.dtype.itemsize == format.keys.itemsize:
            return _unfolded(keys, format.highest, keys).view(format.dtype)
        if format.dtype.name == "bfloat16":  # It is the high half of a float32.
            return (_unfolded(keys, format.highest >> 16) << 16).view(np.float32)
        return format.from_keys(keys).astype(self._result)

    def _delivered(self, values: Any, library: ArrayLibrary) -> Array:
        if isinstance(values, np.ndarray) or library is NUMPY or library.xp is self._cupy.xp:
            return to_device(values, library, getattr(library.xp, self._result.name))
        return library.xp.from_dlpack(values)


_unfolded = cupy.ElementwiseKernel(
    "T key, T magnitude", "T bits", "bits = key < 0 ? key ^ magnitude : key", "unfolded"
)

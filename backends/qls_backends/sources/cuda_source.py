"""Samples in a GPU's memory: CuPy's, and through DLPack those of JAX and PyTorch."""

import functools
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from ..arrays.cupy_library import cupy_library
from ..arrays.dispatch import to_device
from ..arrays.library import ArrayLibrary
from ..arrays.numpy_library import NUMPY
from ..kernels.cuda.long_rows import LongRows
from ..kernels.cuda.module import Module
from ..kernels.cuda.runs import select_runs
from ..kernels.cuda.short_rows import count_short, select_short
from ..kernels.keys import KeyFormat, Keys, has_keys, key_format
from ..kernels.rows import Integers, Rows, packed_rows, rows_of
from ..runtime.errors import SlowPathWarning, warn
from ..runtime.types import Array
from .host import HOST_BATCH, RowsSource
from .sorting import SortedSource
from .source import Query, Selection, Source, one_size, samples_last, stretches_of

# A row gets many blocks from so many bytes; or from so many values, if few rows are as long.
LONG_BYTES = 1 << 23
LONG_FROM = 1 << 18
MOST_LONG = 16
# For more ranks, or runs that cover more, sorting is faster.
MAX_RANKS = 1024
MAX_SHARE = 0.25


def cuda_source(
    library: ArrayLibrary, x: Array, axes: tuple[int, ...], lengths: NDArray | None = None
) -> Source | None:
    """With ``lengths``, the samples follow one another. Return None if the kernel cannot serve."""
    if isinstance(x, cupy.ndarray):
        array = x
    else:
        x = library.without_gradient(x)
        try:
            with cupy.cuda.Device(x.__dlpack_device__()[1]):
                array = cupy.from_dlpack(x)  # The producer's stream is made to come before ours.
        except (BufferError, RuntimeError, TypeError, ValueError):  # A type that CuPy lacks.
            return None
    with array.device:
        if not has_keys(array.dtype) or not _working_kernel(
            array.device.id, key_format(array.dtype)
        ):
            return None
        return CudaSource(
            library, x.dtype, samples_last(cupy_library(array.device.id).xp, array, axes), lengths
        )


class CudaSource(RowsSource):
    def __init__(
        self, home: ArrayLibrary, dtype: Any, array: Array, lengths: NDArray | None
    ) -> None:
        """Take a device's array as rows: of one length, or packed with the given lengths."""
        address = array.data.ptr
        rows = (
            rows_of(array, address)
            if lengths is None
            else packed_rows(array, lengths.ravel(), address)
        )
        super().__init__(home, array.shape[:-1] if lengths is None else lengths.shape, rows)
        self._cupy = cupy_library(array.device.id)
        self._lengths = lengths
        self.stored_dtype = array.dtype
        self.dtype = home.result_dtype(dtype)
        self._result = np.dtype(np.float32 if self.dtype == home.xp.float32 else np.float64)
        if rows.lengths.size <= HOST_BATCH:
            self.library = NUMPY
            self.dtype = self._result.type

    def kernel(self) -> Module:
        return _kernel(self._cupy.device, key_format(self.stored_dtype, self.absolute))

    def select(self, query: Query) -> Selection:
        """Select by the kernels; or where they cannot serve, by the library's sort."""
        total = one_size(self.rows.lengths)
        library = self.home if query.stays_on_device else self.library
        with self._cupy.scope():
            keys, nans = self._keys(query.flattened())
            if library is NUMPY and isinstance(keys, cupy.ndarray):
                keys = keys.get()
            if keys is None:
                by_sorting = SortedSource(self._cupy, self.rows.owner, None, self._lengths)
                by_sorting.absolute = self.absolute
                selection = by_sorting.select(query)
                return selection._replace(values=self._delivered(selection.values, library))
            values = self._values(keys).reshape(*self.batch, keys.shape[-1])
            total = total if type(total) is int else total.reshape(self.batch)
            return Selection(self._delivered(values, library), total, nans.reshape(self.batch))

    def count(self, cuts: Array, strict: Any, blocks: int = 0, squares_over: Any = None) -> Array:
        with self._cupy.scope():
            return super().count(cuts, strict, blocks)

    def stretches(self) -> list[list[NDArray]]:
        with self._cupy.scope():
            if self._lengths is None:
                return stretches_of(self._cupy, self.rows.owner)
            return SortedSource(self._cupy, self.rows.owner, None, self._lengths).stretches()

    def _count(self, rows: Rows, cuts: Keys) -> Integers:
        return count_short(self.kernel(), rows, cuts)

    def _keys(self, query: Query) -> tuple[Any, Integers]:
        """Return the keys and the NaNs. The keys are None where sorting would be faster."""
        lengths = self.rows.lengths
        least = LONG_BYTES // self.stored_dtype.itemsize
        least = LONG_FROM if self.rows.are_interleaved else least
        is_long = lengths >= max(LONG_FROM, min(least, lengths.sum() / MOST_LONG))
        if is_long.all():
            return self._of_long(self.rows, query)
        long = np.flatnonzero(is_long)
        keys, nans = self._of_short(self.rows._replace(lengths=lengths * ~is_long), query)
        if long.size and keys is not None:
            selected, nans[long] = self._of_long(self.rows.take(long), query.part(long))
            keys[cupy.asarray(long), : selected.shape[-1]] = cupy.asarray(selected)
        return keys, nans

    def _of_short(self, rows: Rows, query: Query) -> tuple[Any, Integers]:
        """Return the keys and the counts of NaN of rows that one block each can hold."""
        ranks = query.ranks(one_size(self.rows.lengths))
        if ranks.shape[-1] > MAX_RANKS:
            return None, np.zeros_like(rows.lengths)
        keys, highest = select_short(self.kernel(), rows, ranks)
        nans = self._nans(highest.get() * (rows.lengths > 0))
        if query.omit_nan and nans.any():  # Now the right ranks are known.
            again = np.flatnonzero(nans)
            ranks = query.part(again).ranks(rows.lengths[again] - nans[again])
            selected = select_short(self.kernel(), rows.take(again), ranks)[0]
            keys[cupy.asarray(again), : ranks.shape[-1]] = selected
        return keys, nans

    def _of_long(self, rows: Rows, query: Query) -> tuple[Any, Integers]:
        """Return the keys and the counts of NaN of rows that take the whole device."""
        length = int(rows.lengths[0])
        is_alone = self.rows.lengths.size == 1
        runs = query.part(0).runs(length)
        size = np.diff(runs).sum()
        if size > MAX_RANKS and (
            not is_alone or size > MAX_SHARE * length or len(runs) > MAX_RANKS
        ):
            return None, np.zeros_like(rows.lengths)
        search = LongRows(self.kernel(), rows, runs / length)
        nans = self._nans(search.highest())
        valid = one_size(rows.lengths - nans * query.omit_nan)
        if size > MAX_RANKS:
            return select_runs(search, query.runs(max(1, valid))), nans
        ranks = query.ranks(valid)
        return search.select(np.broadcast_to(ranks, (nans.size, ranks.shape[-1]))), nans

    def _nans(self, highest: Integers) -> Integers:
        return highest * (self.kernel().format.kind == "f")

    def _values(self, keys: Any) -> Array:
        format = self.kernel().format
        if isinstance(keys, np.ndarray):
            return format.from_keys(keys).astype(self._result)
        if format.kind == "f" and format.dtype.itemsize == format.keys.itemsize:
            return _unfolded(keys, format.highest).view(format.dtype)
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


@functools.cache
def _kernel(device: int, format: KeyFormat) -> Module:
    return Module(format)


@functools.cache
def _working_kernel(device: int, format: KeyFormat) -> bool:
    """Check the kernels against a sort, once for each device and type."""
    values = np.random.default_rng(0).gamma(2, 8, 5000).clip(max=100) - 20 * (format.kind != "u")
    values[::4] = 0
    ranks = np.arange(0, values.size, 999)
    values = values.astype(format.dtype)
    try:
        kernel = _kernel(device, format)
        array = cupy.asarray(values.view(f"u{values.itemsize}"))
        rows: Rows = rows_of(array, array.data.ptr)
        search = LongRows(kernel, rows, np.empty((0, 2)))
        answers = search.select(ranks[None]), select_short(kernel, rows, ranks)[0].get()
        if all(np.array_equal(keys[0], np.sort(format.to_keys(values))[ranks]) for keys in answers):
            return True
        reason = "disagrees with a sort"
    except Exception as error:  # CuPy's compile and launch errors share no narrower base.
        reason = f"failed ({type(error).__name__}: {error})"
    warn(
        f"the CUDA kernel for {format.dtype} {reason}, so samples are sorted",
        SlowPathWarning,
    )
    return False

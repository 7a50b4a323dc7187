"""From whatever a user passes as ``x`` to a source."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..adapters.alignment import aligned_keys, axis_named, split_columns
from ..adapters.groups import Groups, find_groups, key_columns
from ..adapters.labels import Labels, labels_of
from ..adapters.stores import is_store
from ..adapters.values import as_array, unwrapped
from ..adapters.weights import Weights, along_samples, checked_weights, mismatched
from ..arrays.dispatch import library_of, to_device
from ..arrays.library import ArrayLibrary
from ..arrays.numpy_library import NUMPY
from ..io.store import Store
from ..kernels.prefixes import PrefixCounts
from ..runtime.errors import empty_sample
from ..runtime.types import Array, Axis, Data, package_of
from .chunked import store_source
from .gpus import can_use_cuda
from .memory import PART, copied_source, grouped_source, in_place, memory_source
from .native import kernel_source, native_source, sorted_source
from .parts import by_group
from .scan import Scan, StoreScan
from .sorting import SortedSource
from .source import Source, sample_axes, samples_last


class Arguments(NamedTuple):
    """Where the samples lie in ``x``, and what goes with them."""

    axis: Axis
    dim: Any
    by: Any
    weights: Weights | None
    strategy: str


class Kind(NamedTuple):
    """A kind of ``x``: how to tell it, and how to open it."""

    matches: Callable[[Any], bool]
    open: Callable[[Any, Arguments], Source]


def open_source(
    x: Any,
    axis: Axis = 0,
    *,
    dim: Any = None,
    by: Any = None,
    weights: Weights | None = None,
    strategy: str = "auto",
) -> Source:
    """Open ``x`` as the first of `KINDS` that it is, ready to select from."""
    is_plain = type(x) is np.ndarray and dim is None and by is None and weights is None
    if is_plain and x.dtype.char in "df":
        source = _of_array(x, sample_axes(axis, x.shape), None, None, strategy)
    else:
        source = _opened(x, Arguments(axis, dim, by, weights, strategy))
    source.prepare()
    return source


def count_prefixes(
    x: Any, axis: Axis, dim: Any, by: Any, repeats: Weights | None, size: int, center: float
) -> tuple[PrefixCounts, Labels | None]:
    """Return the state of a sketch of ``x``, from one pass, and its samples' labels."""
    held = x.data if package_of(x) == "xarray" else x
    library = library_of(held)
    strategy = "auto" if library is NUMPY or library.place_of(held) == "cpu" else "sort"
    source = _opened(x, Arguments(axis, dim, by, repeats, strategy))
    counts = source.count_prefixes(size, center)
    return counts, source.labels


def _opened(x: Any, arguments: Arguments) -> Source:
    return next(kind for kind in KINDS if kind.matches(x)).open(x, arguments)


def _open_store(x: Any, arguments: Arguments) -> Source:
    return _open_scan(StoreScan(type(x).__name__, Store(x)), arguments)


def _open_scan(x: Scan, arguments: Arguments) -> Source:
    axis = arguments.axis
    if arguments.dim is not None:
        axis = axis_named(x.store.array if isinstance(x, StoreScan) else x, arguments.dim)
    return x.open(axis, arguments.weights, arguments.by)


def _open_array(x: Any, arguments: Arguments) -> Source:
    """Open an array of any library, or whatever container holds one, and keep its labels."""
    axis, dim, by, weights, strategy = arguments
    if dim is not None:
        axis = axis_named(x, dim)
    x, weights, keys, names = split_columns(x, weights, aligned_keys(x, by, axis, dim))
    array, unit = unwrapped(x)
    axes = sample_axes(axis, array.shape)
    if keys and len(axes) > 1:
        raise ValueError("by needs samples along one axis; flatten x and the keys first")
    column = None
    weighted_by = weights and weights.name
    if weights:
        column = weights.column
        is_beside_dask = hasattr(column, "to_dask_array") and hasattr(array, "__dask_graph__")
        if hasattr(column, "to_dask_array") and not is_beside_dask:
            column = column.compute()  # It is no longer than x, which is in memory.
        column = column if is_beside_dask else unwrapped(column)[0]
    labels = labels_of(x, axes, array.ndim, unit)
    library = library_of(array)
    home = library.home_of(array)
    if keys or weighted_by:
        parts = array, column, *(keys or ())
        array, column, *keys = (library_of(part).on_one_device(part) for part in parts)
    if hasattr(array, "__dask_graph__"):
        from .dask_source import dask_source

        if keys and array.ndim > 1:
            raise ValueError("with Dask, by takes one column of values at a time")
        source = dask_source(array, axes, column, weighted_by, keys, names)
    elif keys:
        groups = find_groups(keys)
        source, present = _grouped(array, axes, column, weighted_by, groups, strategy)
        labels = labels or Labels.numbered(array.ndim - 1)
        labels = labels.grouped({n: k[present] for n, k in zip(names, groups.keys, strict=True)})
    else:
        source = _of_array(array, axes, column, weighted_by, strategy)
    if home is not library and not source.traced:
        source.home = home
    source.label(labels)
    return source


# A new kind of data is one entry here. The first that matches is taken.
KINDS = (
    Kind(lambda x: isinstance(x, Scan), _open_scan),
    Kind(is_store, _open_store),
    Kind(lambda x: True, _open_array),
)


def sample_positions(
    x: Data, axis: Axis, dim: Any, by: Any
) -> tuple[tuple[int, ...], list[NDArray[np.intp]] | None]:
    """Return the axes of the samples, and where each one's values are in a flattened ``x``.

    The places are None if all of ``x`` is one sample.
    """
    shape = tuple(as_array(x)[1].shape)
    axes = sample_axes(axis if dim is None else axis_named(x, dim), shape)
    if by is None and len(axes) == len(shape):
        return axes, None
    rows = samples_last(np, np.arange(math.prod(shape)).reshape(shape), axes)
    rows = rows.reshape(-1, rows.shape[-1])
    if by is None:
        return axes, list(rows)
    groups = find_groups(key_columns(by))
    if tuple(groups.codes.shape) != rows.shape[-1:]:
        raise mismatched("by", groups.codes.shape, rows.shape[-1:])
    codes = to_device(groups.codes, NUMPY, np.int32)
    order, sizes = by_group(np.arange(rows.shape[-1]), codes, groups.size)
    members = np.split(order, sizes[sizes > 0].cumsum()[:-1])
    return axes, [row[member] for member in members for row in rows]


def _beside(
    x: Array, weights: Any, axes: tuple[int, ...], name: str
) -> tuple[ArrayLibrary, Array, Array]:
    """Bring values and weights to one library and one shape."""
    library = library_of(x)
    if library is NUMPY and library_of(weights).is_traced(weights):
        library = library_of(weights)
        x = library.asarray(x)
    if library_of(weights).xp is not library.xp:
        weights = (
            np.asanyarray(weights)
            if library_of(weights) is NUMPY
            else library_of(weights).to_host(weights)
        )
        if library is not NUMPY:
            weights = library.asarray(checked_weights(NUMPY, weights, name))
    return library, x, along_samples(library.xp, weights, x.shape, axes, name)


def _of_array(
    x: Array, axes: tuple[int, ...], weights: Any, weighted_by: str | None, strategy: str
) -> Source:
    """Return the source that suits an array's library and layout."""
    library = library_of(x)
    if weighted_by:
        library, x, weights = _beside(x, weights, axes, weighted_by)
    if library is NUMPY:
        if strategy == "sort":
            return copied_source(x, axes, weights, weighted_by, sort=True)
        if not weighted_by and x.ndim > len(axes) and x.size > PART and in_place(x, axes) is None:
            return store_source([Store(x)], axes, None)
        return memory_source(x, axes, weights, weighted_by)
    library.result_dtype(x.dtype)
    if weighted_by:
        weights = checked_weights(library, weights, weighted_by)
        if weighted_by == "weights":  # Their sums must not overflow in single precision.
            weights = weights / library.clip(library.xp.max(weights), 1e-30)
        rows = (samples_last(library.xp, part, axes) for part in (x, weights))
        return SortedSource(library, *rows)
    if package_of(x).startswith("jax"):
        from .jax_source import JaxSource
        from .shards import sharded_source

        if strategy == "auto" and (by_shard := sharded_source(x, axes)):
            return by_shard
        is_direct = strategy == "auto" or (strategy == "select" and library.place_of(x) == "cuda")
        direct = kernel_source(library, x, axes, else_sorted=False) if is_direct else None
        return direct or JaxSource(library, x, axes)
    source = (sorted_source if strategy == "sort" else native_source)(library, x, axes)
    if getattr(x, "requires_grad", False):
        from .torch_source import WithGradient

        return WithGradient(source, samples_last(library.xp, x, axes))
    return source


def _grouped(
    x: Array,
    axes: tuple[int, ...],
    weights: Any,
    weighted_by: str | None,
    groups: Groups,
    strategy: str,
) -> tuple[Source, NDArray[np.bool_]]:
    """Return a source with a sample for each group, and which groups have any rows."""
    library = library_of(x)
    if tuple(groups.codes.shape) != (x.shape[axes[0]],):
        raise mismatched("by", groups.codes.shape, (x.shape[axes[0]],))
    if weighted_by:
        library, x, weights = _beside(x, weights, axes, weighted_by)
        weights = samples_last(library.xp, weights, axes)
    rows = samples_last(library.xp, x, axes)
    if library is NUMPY:
        codes = library_of(groups.codes).to_host(groups.codes)
        return grouped_source(rows, groups._replace(codes=codes), weights, weighted_by)
    weights = weights if weighted_by is None else checked_weights(library, weights, weighted_by)
    order, lengths = _order_of_groups(groups, rows.shape[:-1])
    present = lengths.reshape(groups.size, -1)[:, 0] > 0
    order = to_device(order, library, library.index_dtype)
    values, weights = (
        part if part is None else library.xp.take(library.xp.reshape(part, (-1,)), order)
        for part in (rows, weights)
    )
    is_on_gpu = weights is None and strategy != "sort" and library.place_of(values) == "cuda"
    if is_on_gpu and can_use_cuda(else_sorted=True):
        from .cuda_source import cuda_source

        if source := cuda_source(library, values, (0,), lengths[present]):
            return source, present
    return SortedSource(library, values, weights, lengths[present]), present


def _order_of_groups(groups: Groups, batch: Sequence[int]) -> tuple[Array, NDArray[np.int64]]:
    """Return flat positions that put the rows in order by group, and then by sample."""
    library = library_of(groups.codes)
    samples = math.prod(batch)
    xp = library.xp
    codes = groups.codes
    numbers = library.asarray(np.arange(samples)[:, None], codes.dtype)
    codes = xp.reshape(codes * samples + numbers, (-1,))
    order = xp.argsort(codes, stable=True)
    firsts = library.asarray(np.arange(groups.size * samples + 1), codes.dtype)
    bounds = library.to_host(xp.searchsorted(xp.take(codes, order), firsts)).astype(np.int64)
    if bounds[0] == bounds[-1]:
        raise empty_sample()
    return order[int(bounds[0]) :], np.diff(bounds).reshape(groups.size, *batch)

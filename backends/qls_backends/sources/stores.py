"""Arrays that are read by slicing: those of Zarr, HDF5, netCDF and xarray, and memory maps."""

import base64
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays.coerce import package_of
from ..runtime.errors import empty_sample
from ..runtime.progress import Meter
from .blocks import BlockedSource, Index, block_indices
from .memory import memory_source
from .parts import LocalParts, Piece, on_host, pieces_of
from .source import Source, batch_of, samples_last
from .streamed import StreamedSource

PART = 1 << 21
BLOCK, LARGEST_BLOCK = 1 << 22, 1 << 25  # Values that are loaded at once.
MAX_LANES = 4096
THREAD_SAFE = ("numpy", "zarr", "h5py", "qls_backends")


class Store:
    """A sliceable array, or one column of it, decoded as the CF conventions say."""

    def __init__(
        self, array: Any, column: int | None = None, missing: Sequence[float] = ()
    ) -> None:
        self.array, self._column, self._missing = array, column, missing
        ndim = None if column is None else 1
        self.shape: tuple[int, ...] = tuple(array.shape)[:ndim]
        self.thread_safe = package_of(array) in THREAD_SAFE
        self._encoding = _encoding(array)
        chunks = _chunks(array)
        self.chunks = chunks and chunks[:ndim]
        unit = _attributes(array).get("units")
        self.unit = unit.decode() if isinstance(unit, bytes) else unit

    @functools.cached_property
    def dtype(self) -> np.dtype:
        if package_of(self.array) == "netCDF4" and 0 not in self.shape:
            return on_host(self[(slice(0, 1),) * len(self.shape)]).dtype
        return on_host(self._decoded(np.empty(0, self.array.dtype))).dtype

    def __getitem__(self, index: Index) -> NDArray:
        part = self.array[index if self._column is None else (*index, self._column)]
        return self._decoded(part.to_numpy() if package_of(part) == "xarray" else part)

    def _decoded(self, raw: Any) -> NDArray:
        if self._missing:
            codes = np.array(self._missing, np.result_type(raw, np.float32))
            raw = np.ma.masked_where(np.isin(raw, codes), raw)
        return _by_convention(on_host(raw), self._encoding) if self._encoding else raw


def _by_convention(packed: NDArray, encoding: Mapping[str, Any]) -> NDArray:
    values = packed
    if "true" in str(encoding.get("_Unsigned")).lower() and values.dtype.kind == "i":
        values = values.astype(f"u{values.itemsize}")
    if "scale_factor" in encoding or "add_offset" in encoding:
        factor = np.ravel(encoding.get("scale_factor", np.float32(1)))[0]
        offset = np.ravel(encoding.get("add_offset", np.float32(0)))[0]
        values = values.astype(np.result_type(values, factor, offset, np.float32)) * factor + offset
    given = [
        np.ravel(encoding[name]) for name in ("_FillValue", "missing_value") if name in encoding
    ]
    if not given:
        return values
    codes = np.concatenate(given).astype(packed.dtype if packed.dtype.kind == "f" else float)
    missing = np.isin(packed, codes)
    if np.isnan(codes).any():
        missing |= np.isnan(packed)
    return np.ma.array(values, mask=missing)


def is_store(x: Any) -> bool:
    """Whether ``x`` is an array on disk, that should not be loaded as it stands."""
    return package_of(x) in ("h5py", "zarr", "netCDF4", "h5netcdf") and hasattr(x, "dtype")


def _attributes(array: Any) -> Mapping[str, Any]:
    found = vars(array) if package_of(array) == "netCDF4" else getattr(array, "attrs", {})
    return found if isinstance(found, Mapping) else {}


def _encoding(array: Any) -> dict[str, Any]:
    """netCDF4 decodes by itself unless it is told not to, and xarray drops what it has applied."""
    attributes = _attributes(array)
    names = ["_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"]
    if package_of(array) == "netCDF4":
        names = names[2 * bool(array.mask) : 2 if array.scale else None]
    found = {name: attributes[name] for name in names if name in attributes}
    if package_of(array) == "zarr":
        if "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:
            found["_FillValue"] = array.fill_value  # As xarray writes format 2.
        elif isinstance(found.get("_FillValue"), str):  # And format 3.
            found["_FillValue"] = np.frombuffer(base64.b64decode(found["_FillValue"]), "<f8")
    return found


def _chunks(array: Any) -> tuple[int, ...] | None:
    if package_of(array) == "netCDF4":
        chunks = array.chunking()
    elif package_of(array) == "xarray":
        chunks = array.encoding.get("chunks") or array.encoding.get("chunksizes")
    else:
        chunks = getattr(array, "chunks", None)
    known = isinstance(chunks, tuple | list) and len(chunks) == len(array.shape)
    return tuple(chunks) if known else None


def store_source(
    stores: Sequence[Store],
    axes: tuple[int, ...],
    weighted_by: str | None,
    key_names: Sequence[str] = (),
) -> Source:
    """The stores are the values, and then any weights and keys, all of one shape."""
    first = stores[0]
    batch = batch_of(first.shape, axes)
    if 0 in batch:
        raise empty_sample()
    if not batch:
        return _streamed(stores, axes, weighted_by, key_names, ())
    # Without chunks, the axes after the sample's are contiguous.
    chunks = first.chunks or [1 if a <= axes[-1] else n for a, n in enumerate(first.shape)]
    grain = [min(pair) for pair in zip(batch, batch_of(chunks, axes), strict=True)]
    length = math.prod(first.shape) // math.prod(batch)
    loaded = math.prod(grain) * length <= LARGEST_BLOCK
    if loaded or math.prod(grain) <= MAX_LANES:
        blocks = block_indices(batch, BLOCK // length, grain)
    else:  # Chunks cut across too many samples to avoid reading them again.
        loaded = length <= LARGEST_BLOCK // MAX_LANES
        blocks = block_indices(batch, LARGEST_BLOCK // length if loaded else MAX_LANES)
    streams: dict[int, Source] = {}

    def opened(number: int) -> Source:
        if loaded:
            index = _whole_index(first.shape, axes, blocks[number], [slice(None)] * len(axes))
            weights = on_host(stores[1][index]) if weighted_by else None
            return memory_source(on_host(first[index]), axes, weights, weighted_by)
        if number not in streams:
            streams[number] = _streamed(stores, axes, weighted_by, (), blocks[number])
        return streams[number]

    def run(function: Any, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        results = []
        with Meter("reading", len(blocks)) as meter:
            for number, own in enumerate(arguments):
                results.append(function(opened(number), *own))
                meter.advance()
        return results

    return BlockedSource(batch, first.dtype, blocks, run)


def _whole_index(shape: Sequence[int], axes: tuple[int, ...], block: Index, part: Any) -> Index:
    along, across = iter(part), iter(block)
    return tuple(next(along if axis in axes else across) for axis in range(len(shape)))


def _streamed(
    stores: Sequence[Store],
    axes: tuple[int, ...],
    weighted_by: str | None,
    key_names: Sequence[str],
    block: Index,
) -> Source:
    """Cut the samples along the store's own chunks, so that none is decoded twice in a pass."""
    first, batch = stores[0], tuple(part.stop - part.start for part in block)
    shape = [first.shape[axis] for axis in axes]
    grain = first.chunks and [first.chunks[axis] for axis in axes]

    def read(part: Index) -> Iterator[Piece]:
        index = _whole_index(first.shape, axes, block, part)
        yield from lane_pieces(axes, weighted_by, 0, *(store[index] for store in stores))

    parts = block_indices(shape, PART // math.prod(batch), grain)
    steps, safe = math.prod(shape) * math.prod(batch), all(store.thread_safe for store in stores)
    readers = LocalParts([partial(read, part) for part in parts], steps, thread_safe=safe)
    return StreamedSource(readers, batch, first.dtype, weighted_by, key_names)


def lane_pieces(
    axes: tuple[int, ...], weighted_by: str | None, first_lane: int, *chunks: Any
) -> Iterator[Piece]:
    """Split a chunk of several samples, with its weights, into a piece for each."""
    if len(axes) == chunks[0].ndim:
        yield from pieces_of(first_lane, weighted_by, *chunks)
        return
    rows = [samples_last(np, on_host(chunk), axes) for chunk in chunks]
    for lane, index in enumerate(np.ndindex(rows[0].shape[:-1]), first_lane):
        yield from pieces_of(lane, weighted_by, *(each[index] for each in rows))

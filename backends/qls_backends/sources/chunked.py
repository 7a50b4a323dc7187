"""Samples in a store, read along its own chunks."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..adapters.values import on_host
from ..arrays.dispatch import library_of
from ..io.store import Store
from ..runtime.errors import empty_sample
from ..runtime.progress import Meter
from .blocks import BlockedSource, Index, block_indices
from .gpus import reachable_on_gpu
from .memory import memory_source
from .native import native_source
from .parts import LocalParts, Piece, pieces_of
from .source import Source, batch_of, samples_last
from .streamed import StreamedSource

PART = 1 << 21
# Values that are loaded at once.
BLOCK = 1 << 22
LARGEST_BLOCK = 1 << 25
MAX_LANES = 4096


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
            return block_source(axes, weighted_by, *(store[index] for store in stores))
        if number not in streams:
            streams[number] = _streamed(stores, axes, weighted_by, (), blocks[number])
        return streams[number]

    def run(function: Any, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        results = []
        with Meter("reading", len(blocks)) as meter:
            for number, argument in enumerate(arguments):
                results.append(function(opened(number), *argument))
                meter.advance()
        return results

    return BlockedSource(batch, first.dtype, blocks, run)


def _whole_index(shape: Sequence[int], axes: tuple[int, ...], block: Index, part: Any) -> Index:
    along = iter(part)
    across = iter(block)
    return tuple(next(along if axis in axes else across) for axis in range(len(shape)))


def _streamed(
    stores: Sequence[Store],
    axes: tuple[int, ...],
    weighted_by: str | None,
    key_names: Sequence[str],
    block: Index,
) -> Source:
    """Cut the samples along the store's own chunks, so that none is decoded twice in a pass."""
    first = stores[0]
    batch = tuple(part.stop - part.start for part in block)
    shape = [first.shape[axis] for axis in axes]
    grain = first.chunks and [first.chunks[axis] for axis in axes]

    def read(part: Index) -> Iterator[Piece]:
        index = _whole_index(first.shape, axes, block, part)
        yield from lane_pieces(
            axes, weighted_by, range(math.prod(batch)), *(store[index] for store in stores)
        )

    parts = block_indices(shape, PART // math.prod(batch), grain)
    steps = math.prod(shape) * math.prod(batch)
    safe = all(store.thread_safe for store in stores)
    readers = LocalParts([partial(read, part) for part in parts], steps, thread_safe=safe)
    return StreamedSource(readers, batch, first.dtype, weighted_by, key_names)


def block_source(axes: tuple[int, ...], weighted_by: str | None, *chunks: Any) -> Source:
    """Open a chunk of whole samples, with its weights, on the device where it lies."""
    on_gpu = None if weighted_by else reachable_on_gpu(chunks[0])
    if on_gpu is not None:
        return native_source(library_of(on_gpu), on_gpu, axes)
    weights = on_host(chunks[1]) if weighted_by else None
    return memory_source(on_host(chunks[0]), axes, weights, weighted_by)


def lane_pieces(
    axes: tuple[int, ...], weighted_by: str | None, lanes: Sequence[int], *chunks: Any
) -> Iterator[Piece]:
    """Split a chunk of several samples, with its weights, into a piece for each of its lanes."""
    if len(axes) == chunks[0].ndim:
        yield from pieces_of(lanes[0], weighted_by, *chunks)
        return
    on_gpu = None if weighted_by else reachable_on_gpu(chunks[0])
    arrays = [*map(on_host, chunks)] if on_gpu is None else [on_gpu]
    library = library_of(arrays[0])
    with library.scope():
        rows = [samples_last(library.xp, array, axes) for array in arrays]
    for lane, index in zip(lanes, np.ndindex(rows[0].shape[:-1]), strict=True):
        yield from pieces_of(lane, weighted_by, *(each[index] for each in rows))

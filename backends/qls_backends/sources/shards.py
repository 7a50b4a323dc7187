"""A JAX array that is spread over several devices. Our kernels read each shard where it lies."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..arrays.dispatch import library_of
from ..kernels.keys import has_keys
from ..runtime.threads import map_in_threads
from ..runtime.types import Array
from .blocks import BlockedSource, Index
from .chunked import block_source, lane_pieces
from .gpus import reachable_on_gpu
from .host import HOST_BATCH
from .parts import LocalParts
from .source import Source, batch_of
from .streamed import StreamedSource


def sharded_source(x: Array, axes: tuple[int, ...]) -> Source | None:
    """Return None unless the array is cut into shards that our kernels can reach."""
    library = library_of(x)
    home = library.home_of(x)
    if home is library or not x.size or not has_keys(x.dtype):
        return None
    shards = [shard for shard in x.addressable_shards if shard.replica_id == 0]
    chunks = [shard.data for shard in shards]
    if not home.defers_to_numpy and any(reachable_on_gpu(chunk) is None for chunk in chunks):
        return None
    batch = batch_of(x.shape, axes)
    blocks = [batch_of(shard.index, axes) for shard in shards]
    source: Source
    if all(chunks[0].shape[axis] == x.shape[axis] for axis in axes):
        source = BlockedSource(batch, x.dtype, blocks, partial(_on_each, chunks, axes))
    elif math.prod(batch) <= HOST_BATCH:
        source = _streamed(chunks, axes, batch, blocks)
    else:
        return None
    source.home = home
    source.dtype = np.dtype(home.result_dtype(x.dtype)).type
    return source


def _on_each(
    chunks: list[Array],
    axes: tuple[int, ...],
    function: Callable[..., Any],
    arguments: Sequence[tuple[Any, ...]],
) -> list[Any]:
    def on_one(at: int) -> Any:
        return function(block_source(axes, None, chunks[at]), *arguments[at])

    return map_in_threads(on_one, range(len(chunks)))


def _streamed(
    chunks: list[Array], axes: tuple[int, ...], batch: tuple[int, ...], blocks: list[Index]
) -> Source:
    lanes = np.arange(math.prod(batch)).reshape(batch)
    readers = [
        partial(lane_pieces, axes, None, np.ravel(lanes[block]).tolist(), chunk)
        for chunk, block in zip(chunks, blocks, strict=True)
    ]
    return StreamedSource(LocalParts(readers), batch)

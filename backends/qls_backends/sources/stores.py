"""Arrays that are read by slicing, such as Zarr's and HDF5's, and sources of chunks."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays.coerce import to_numpy
from ..arrays.dispatch import backend_of
from ..arrays.numpy_library import NUMPY
from ..selection.parts_source import Parts
from .blocks import block_indices
from .stream import LaneIndex, Stream

PART = 1 << 21


def store_stream(store: Any, column: Any) -> Stream:
    to_numpy(np.empty(0, store.dtype))
    return only_column(
        Stream(type(store).__name__, tuple(store.shape), partial(store_parts, store)), column
    )


def store_parts(store: Any, index: LaneIndex) -> Parts:
    """Cut a lane along the store's own chunks, so that none is decoded twice in a pass."""
    axes = [axis for axis, part in enumerate(index) if isinstance(part, slice)]
    shape, chunks = [store.shape[axis] for axis in axes], getattr(store, "chunks", None)
    grain = [chunks[axis] for axis in axes] if chunks else None

    def read(block: tuple[slice, ...]) -> list[NDArray]:
        cuts = dict(zip(axes, block, strict=True))
        return [_on_host(store[tuple(cuts.get(axis, part) for axis, part in enumerate(index))])]

    return Parts(
        [partial(read, block) for block in block_indices(shape, PART, grain)], math.prod(shape)
    )


def only_column(stream: Stream, column: Any) -> Stream:
    if column is None:
        return stream
    shape = stream._shape
    if (
        len(shape) != 2
        or not isinstance(column, int | np.integer)
        or not 0 <= column < (shape[1] or 0)
    ):
        raise ValueError(
            f"{stream._name} has shape {shape}, and no column {column!r}; columns count from 0"
        )
    return Stream(stream._name, shape[:1], lambda index: stream._parts((*index, int(column))))


def chunk_stream(chunks: Callable[[], Iterable[Any]]) -> Stream:
    def read() -> Iterator[NDArray]:
        for chunk in map(_on_host, chunks()):
            # As floats, chunks of integers agree with those in which nulls became NaN.
            yield chunk.astype(NUMPY.result_dtype(chunk.dtype), copy=False)

    return Stream("chunks", (None,), lambda index: Parts([read], repeatable=False))


def _on_host(chunk: Any) -> NDArray:
    backend = backend_of(chunk)
    return to_numpy(chunk if backend is NUMPY else backend.to_host(chunk))

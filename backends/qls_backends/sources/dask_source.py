"""Dask arrays and frames: a task for each block, and a tree of merges."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback
from dask.core import flatten

from ..adapters.weights import along_samples, mismatched
from ..runtime.errors import empty_sample
from ..runtime.progress import Meter, progress
from ..runtime.threads import one_thread
from .blocks import BlockedSource, block_indices
from .chunked import MAX_LANES, block_source, lane_pieces
from .memory import PART
from .parts import LocalParts, Parts, Piece, pieces_of
from .source import Source, batch_of
from .streamed import StreamedSource

FAN_IN = 8
LOCAL_PARTS = 128
STREAMED_FROM = 1 << 20  # Shorter samples of a batch are whole in one task each.


def dask_source(
    x: Any,
    axes: tuple[int, ...],
    weights: Any,
    weighted_by: str | None,
    keys: Sequence[Any],
    key_names: Sequence[str],
) -> Source:
    """Return a source for a Dask array: streamed, or in blocks of whole samples."""
    others = [] if weights is None else [_beside(x, weights, axes, str(weighted_by))]
    if len(axes) == x.ndim:
        others += [_beside(x, key, axes, "by") for key in keys]
        parts = _parts([x, *others], partial(pieces_of, 0, weighted_by))
        return StreamedSource(parts, (), x.dtype, weighted_by, key_names)
    if math.isnan(x.size) and (x.ndim > 2 or others or axes != (0,)):
        x, *others = (column.copy().compute_chunk_sizes() for column in (x, *others))
    batch = batch_of(x.shape, axes)
    if 0 in batch:
        raise empty_sample()
    if x.size / math.prod(batch) < STREAMED_FROM or math.prod(batch) > MAX_LANES:
        return _in_whole_samples(x, others, axes, weighted_by)
    # The lanes of a block must be consecutive, so only the batch's first axis stays cut.
    first, *rest = batch_of(range(x.ndim), axes)
    x, *others = (c.rechunk(dict.fromkeys(rest, -1)) if rest else c for c in (x, *others))
    starts = np.cumsum([0, *x.chunks[first]]) * math.prod(batch[1:])
    lanes = [range(*ends) for ends in itertools.pairwise(starts.tolist())]
    columns = [column.to_delayed() for column in (x, *others)]
    blocks = [
        (partial(lane_pieces, axes, weighted_by, lanes[at[first]]), *(c[at] for c in columns))
        for at in np.ndindex(x.numblocks)
    ]
    return StreamedSource(DaskParts(blocks, False), batch, x.dtype, weighted_by)


def _parts(columns: list[Any], split: Callable[..., Iterable[Piece]]) -> Parts:
    """Chunks that are in this process's memory need no tasks, and are read in even parts."""
    is_persisted = all(map(_is_persisted, columns))
    if is_persisted:
        held = [[array.dask[key] for key in flatten(array.__dask_keys__())] for array in columns]
        held = [[getattr(chunk, "value", chunk) for chunk in chunks] for chunks in held]
        if all(type(chunk) is np.ndarray for chunks in held for chunk in chunks):
            size = sum(chunk.size for chunk in held[0])
            readers = [
                partial(split, *(chunk[index] for chunk in block))
                for block in zip(*held, strict=True)
                for index in block_indices(block[0].shape, _even(block[0].size, size))
            ]
            return LocalParts(readers, size)
    delayed = [np.ravel(column.to_delayed()).tolist() for column in columns]
    return DaskParts([(split, *block) for block in zip(*delayed, strict=True)], is_persisted)


def _even(chunk: int, whole: int) -> int:
    """Return the size of a chunk's parts."""
    return -(-chunk // max(1, chunk // max(PART, whole // LOCAL_PARTS)))


def _beside(x: Any, column: Any, axes: tuple[int, ...], name: str) -> Any:
    """Return weights or keys in the blocks of ``x``."""
    if hasattr(column, "to_dask_array"):
        if math.isnan(x.size) and x.ndim == 1 and column.npartitions == x.npartitions:
            return column
        column = column.to_dask_array(lengths=True)
    if math.isnan(x.size):
        if isinstance(column, da.Array) and column.numblocks == x.numblocks:
            return column
        raise ValueError(
            f"{name} must be a column of the same Dask frame as x, whose lengths are not known"
        )
    column = column if isinstance(column, da.Array) else da.from_array(np.asanyarray(column))
    if math.isnan(column.size):
        raise mismatched(name, column.shape, x.shape)
    return along_samples(da, column, x.shape, axes, name).rechunk(x.chunks)


def _in_whole_samples(x: Any, others: list[Any], axes: tuple[int, ...], weighted_by: Any) -> Source:
    """Rechunk so that each task holds whole samples, and select within the tasks."""
    x = x.rechunk({axis: -1 if axis in axes else "auto" for axis in range(x.ndim)})
    columns = [column.rechunk(x.chunks).to_delayed().ravel() for column in (x, *others)]
    edges = (np.cumsum([0, *sizes]).tolist() for sizes in batch_of(x.chunks, axes))
    cuts = [[slice(*pair) for pair in itertools.pairwise(edge)] for edge in edges]

    def run(function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        tasks = [
            dask.delayed(_on_block)(_opaque((function, task_arguments, axes, weighted_by)), *chunks)
            for task_arguments, *chunks in zip(arguments, *columns, strict=True)
        ]
        with Meter("reading", len(tasks)) as meter:
            return _compute(dask.delayed(list)(tasks), tasks, meter)

    return BlockedSource(batch_of(x.shape, axes), x.dtype, list(itertools.product(*cuts)), run)


def _on_block(job: Any, *chunks: Any) -> Any:
    function, arguments, axes, weighted_by = job
    with one_thread(), progress(None):
        return function(block_source(axes, weighted_by, *chunks), *arguments)


class DaskParts:
    """Each block is a function that makes pieces, and the delayed chunks that it takes."""

    def __init__(self, blocks: Sequence[tuple[Any, ...]], repeatable: bool) -> None:
        self._blocks = blocks
        self.repeatable = repeatable
        self.count = len(blocks)
        self.steps: int | None = self.count

    def reduce(self, work: Any, merge: Any, chosen: Sequence[int], meter: Meter) -> Any:
        # One copy of each in the graph.
        work = _opaque(work)
        merge = _opaque(merge)
        level = leaves = [dask.delayed(_work_on)(work, at, *self._blocks[at]) for at in chosen]
        while len(level) > 1:
            groups = (level[at : at + FAN_IN] for at in range(0, len(level), FAN_IN))
            level = [dask.delayed(_merge_all)(merge, *group) for group in groups]
        return _compute(level[0], leaves, meter)


class _Boxed:
    """Hides a value from Dask, which would look inside it or call it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _opaque(value: Any) -> Any:
    return dask.delayed(_Boxed(value), traverse=False).value


def _work_on(work: Any, part: int, split: Callable[..., Iterable[Piece]], *chunks: Any) -> Any:
    with one_thread(), progress(None):
        return work(part, split(*chunks))


def _merge_all(merge: Any, result: Any, *others: Any) -> Any:
    for other in others:
        result = merge(result, other)
    return result


def _compute(root: Any, leaves: list[Any], meter: Meter) -> Any:
    """Compute a reduction, and show progress as its leaves finish."""
    scheduler = dask.base.get_scheduler()
    client: Any = getattr(scheduler, "__self__", None)
    if not hasattr(client, "gather"):
        keys = {leaf.key for leaf in leaves}
        watcher = Callback(posttask=lambda key, *_: meter.advance() if key in keys else None)
        return root.compute(optimize_graph=False, callbacks=[watcher._callback, *Callback.active])
    from distributed import as_completed

    # Watching the leaves themselves would pin every histogram in memory.
    result, *markers = client.compute([root, *map(dask.delayed(_nothing), leaves)])
    try:
        for marker in as_completed(markers):
            if marker.status != "finished":
                break
            meter.advance()
        return result.result()
    finally:
        client.cancel([result, *markers])


def _is_persisted(collection: Any) -> bool:
    """A graph that holds only data gives the same values each time."""
    if not isinstance(collection, da.Array):
        return False
    layers = list(collection.dask.layers.values())
    if len(layers) > 1 or not layers[0].is_materialized():
        return False
    return all(
        hasattr(v, "shape") or type(v).__name__ in ("Future", "DataNode")
        for v in layers[0].values()
    )


def _nothing(result: Any) -> None:
    return None

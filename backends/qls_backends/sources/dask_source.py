"""Blocks of a Dask array as a source for the driver: a task for each, and a tree of merges."""

from collections.abc import Mapping, Sequence
from typing import Any

import dask
import numpy as np
from dask.callbacks import Callback
from numpy.typing import NDArray

from ..arrays.coerce import to_numpy
from ..arrays.dispatch import backend_of
from ..arrays.numpy_library import NUMPY
from ..runtime.progress import Meter, progress
from ..runtime.threads import one_thread
from ..selection.parts_source import MAX_CANDIDATES, pooled, spread_out
from ..selection.plan import Plan, Source, Tally, memory_budget, merge, shuffled

FAN_IN = 8


class DaskSource:
    """``rows`` are the lanes' rows in each block. With ``[None]`` a block is all one lane."""

    def __init__(self, array: Any, blocks: Sequence[Any], rows: Sequence[int | None]) -> None:
        self._blocks, self._rows = blocks, rows
        self._dtype = np.dtype(NUMPY.result_dtype(array.dtype))
        self._passes = 0
        self.units = len(blocks)
        self.repeatable = _is_persisted(array)
        self.max_cells = backend_of(array._meta).max_cells

    def sample(self) -> tuple[list[NDArray], int]:
        chosen = spread_out(self.units)
        task = dask.delayed(_sample_block)
        found = dask.compute(*(task(self._blocks[at], self._rows, self._dtype) for at in chosen))
        lanes = zip(*(samples for samples, _ in found), strict=True)
        return [*map(pooled, lanes)], sum(length for _, length in found) * self.units // len(chosen)

    def budget(self, length: int) -> int:
        return min(memory_budget(length, 8), MAX_CANDIDATES) // len(self._rows)

    def sweep(self, plans: Mapping[int, Plan], units: range) -> dict[int, Tally]:
        self._passes += units.start == 0
        shared = dask.delayed(dict(plans), traverse=False)  # One copy in the graph.
        task, combine = dask.delayed(_sweep_block), dask.delayed(_merge_all)
        chosen = np.sort(shuffled(self.units)[units.start : units.stop])
        level = leaves = [task(self._blocks[at], self._rows, self._dtype, shared) for at in chosen]
        while len(level) > 1:
            level = [
                combine(shared, *level[at : at + FAN_IN]) for at in range(0, len(level), FAN_IN)
            ]
        with Meter(f"pass {self._passes}", self.units) as meter:
            meter.advance(units.start)
            return _compute(level[0], leaves, meter)


def _compute(root: Any, leaves: list[Any], meter: Meter) -> Any:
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


def _is_persisted(array: Any) -> bool:
    """A graph that holds only data gives the same values each time."""
    layers = list(array.dask.layers.values())
    if len(layers) > 1 or not layers[0].is_materialized():
        return False
    return all(
        hasattr(v, "shape") or type(v).__name__ in ("Future", "DataNode")
        for v in layers[0].values()
    )


def _lane_source(block: Any, row: int | None, dtype: np.dtype) -> Source | None:
    """Return a lane of a block as a source of its own library's, or None if it is empty."""
    backend = backend_of(block)
    lane = to_numpy(block) if backend is NUMPY else block
    lane = lane if row is None else lane[row, :]
    if isinstance(lane, np.ma.MaskedArray):
        lane = lane.compressed()
    if not lane.size:
        return None
    if np.dtype(NUMPY.result_dtype(lane.dtype)).itemsize > dtype.itemsize:
        raise ValueError(
            f"x is declared as {dtype}, but a chunk is {lane.dtype}; correct its dtype"
        )
    return backend.whole(lane.astype(dtype, copy=False))


def _sample_block(
    block: Any, rows: Sequence[int | None], dtype: np.dtype
) -> tuple[list[NDArray], int]:
    with one_thread(), progress(None), backend_of(block).scope():
        sources = (_lane_source(block, row, dtype) for row in rows)
        found = [source.sample() if source else ([np.empty(0, dtype)], 0) for source in sources]
    return [samples[0] for samples, _ in found], found[0][1]


def _sweep_block(
    block: Any, rows: Sequence[int | None], dtype: np.dtype, plans: dict[int, Plan]
) -> dict[int, Tally]:
    tallies = {}
    with one_thread(), progress(None), backend_of(block).scope():
        for lane, plan in plans.items():
            source = _lane_source(block, rows[lane], dtype)
            tallies[lane] = (
                source.sweep({0: plan}, range(source.units))[0] if source else merge([], plan)
            )
    return tallies


def _merge_all(plans: dict[int, Plan], *parts: dict[int, Tally]) -> dict[int, Tally]:
    return {lane: merge((part[lane] for part in parts), plan) for lane, plan in plans.items()}


def _nothing(tallies: Any) -> None:
    return None

"""A sweep in the Array API: the path without a kernel, and the kernels' oracle."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .grid import MAX_CELLS
from .keys import to_keys
from .plan import Plan, Tally, memory_budget, merge, overflows, sample_positions

CHUNK = 1 << 20


def sweep_chunk(chunk: Any, plan: Plan, xp: Any = np, to_host: Any = np.asarray) -> Tally:
    """Only the counts, and the values in open cells, leave the chunk's device."""
    cells = plan.grid.locate(chunk, xp)
    if xp is np:
        counts = np.bincount(cells, minlength=plan.grid.cells)
    else:  # The standard has no bincount.
        counts = np.zeros(plan.grid.cells, np.int64)
        present, how_many = xp.unique_counts(cells)
        counts[to_host(present)] = to_host(how_many)
    is_open = xp.take(xp.asarray(plan.open, device=chunk.device), xp.astype(cells, xp.int64))
    opened: NDArray = to_host(chunk[is_open])
    bucket_of = np.searchsorted(plan.edges, to_keys(opened), side="right")
    buckets = np.bincount(bucket_of, minlength=plan.keep.size)
    kept = None if overflows(buckets, plan) else (opened[plan.keep[bucket_of]],)
    return Tally(counts, buckets, kept)


class PortableSource:
    """Lanes of any Array API library, swept on their own device."""

    units = 1
    repeatable = True
    max_cells = MAX_CELLS

    def __init__(self, backend: Any, lanes: Sequence[Any]) -> None:
        self.backend, self.lanes = backend, lanes
        self.dtype = backend.result_dtype(lanes[0].dtype)
        self.length: int = lanes[0].shape[0]

    def sample(self) -> tuple[list[NDArray], int]:
        xp, positions = self.backend.xp, self.backend.asarray(sample_positions(self.length))
        picked = (xp.astype(xp.take(lane, positions), self.dtype) for lane in self.lanes)
        return [self.backend.to_host(values) for values in picked], self.length

    def budget(self, length: int) -> int:
        return memory_budget(length, 8, len(self.lanes))

    def sweep(self, plans: Mapping[int, Plan], units: range) -> dict[int, Tally]:
        return {lane: self.sweep_lane(self.lanes[lane], plan) for lane, plan in plans.items()}

    def sweep_lane(self, lane: Any, plan: Plan) -> Tally:
        xp, to_host = self.backend.xp, self.backend.to_host
        chunks = (lane[at : min(at + CHUNK, self.length)] for at in range(0, self.length, CHUNK))
        return merge((sweep_chunk(xp.astype(c, self.dtype), plan, xp, to_host) for c in chunks), plan)

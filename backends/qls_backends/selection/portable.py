"""A sweep in the Array API: the path without a kernel, and the kernels' oracle."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .keys import to_keys
from .plan import Plan, Tally, merge, overflows, sample_positions

CHUNK = 1 << 20
# On a device, another pass costs less than sending many values to the host.
DEVICE_BUDGET = 1 << 15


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
    """A one-dimensional array of any Array API library, swept on its own device."""

    units = 1
    repeatable = True

    def __init__(self, backend: Any, x: Any, absolute: bool) -> None:
        self.backend, self.x, self.absolute = backend, x, absolute
        self.max_cells: int = backend.max_cells
        self.dtype = backend.result_dtype(x.dtype)
        self.length: int = x.shape[0]

    def sample(self) -> tuple[list[NDArray], int]:
        picked = self.backend.xp.take(self.x, self.backend.asarray(sample_positions(self.length)))
        return [self.backend.to_host(self._converted(picked))], self.length

    def budget(self, length: int) -> int:
        return DEVICE_BUDGET

    def sweep(self, plans: Mapping[int, Plan], units: range) -> dict[int, Tally]:
        backend, plan = self.backend, plans[0]
        chunks = (self.x[at : min(at + CHUNK, self.length)] for at in range(0, self.length, CHUNK))
        tallies = (
            sweep_chunk(self._converted(c), plan, backend.xp, backend.to_host) for c in chunks
        )
        return {0: merge(tallies, plan)}

    def _converted(self, values: Any) -> Any:
        values = self.backend.xp.astype(values, self.dtype, copy=False)
        return self.backend.xp.abs(values) if self.absolute else values

"""A sweep in the Array API: the path without a kernel, and the kernels' oracle."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .keys import to_keys
from .plan import Plan, Tally, overflows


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

"""Checks every route through the CUDA kernels against a sort, on a small sample."""

from collections.abc import Iterator

import cupy
import numpy as np
from numpy.typing import NDArray

from ..grid import Plan
from ..portable import PortableKernel
from ..rows import rows_of
from .chunks import tally_chunk
from .cuts import count_between, select_windows
from .long_rows import LongRows
from .module import Module
from .runs import select_runs
from .short_rows import select_short

SIZE = 20_000
RANKS = np.array([0, 3000, 9000, 15_000, SIZE - 1])
RUNS = np.array([[100, 160], [15_000, 15_100]])


def wrong_route(module: Module) -> str | None:
    """Return the name of the first route that disagrees with a sort, or None."""
    for route, answer, expected in _answers(module):
        if not np.array_equal(np.ravel(answer), np.ravel(expected)):
            return route
    return None


def _answers(module: Module) -> Iterator[tuple[str, NDArray, NDArray]]:
    """Yield each route's name, its answer and the right one. The sample has ties and a cap."""
    format = module.format
    values = np.random.default_rng(0).gamma(2, 8, SIZE).clip(max=100) - 20 * (format.kind != "u")
    values[::4] = 0
    values = values.astype(format.dtype)
    keys = np.sort(format.to_keys(values))
    rows = rows_of(cupy.asarray(values.view(f"u{values.itemsize}")))
    spans = (RANKS[:, None] + np.arange(2)) / SIZE
    in_runs = np.concatenate([keys[start:stop] for start, stop in RUNS])

    yield "short rows", select_short(module, rows, RANKS)[0].get(), keys[RANKS]
    yield "two passes", LongRows(module, rows, spans).select(RANKS[None]), keys[RANKS]
    one_pass = LongRows(module, rows, spans, always_spills=True)
    yield "one pass", one_pass.select(RANKS[None]), keys[RANKS]
    runs = select_runs(LongRows(module, rows, RUNS / SIZE), RUNS)
    if runs is not None:  # Else the device is too full for this route.
        yield "runs", runs.get(), in_runs
    ends = keys[RUNS - [0, 1]]
    yield "windows", select_windows(module, rows, RUNS[None], ends[None], 0).get(), in_runs
    below = count_between(module, rows, keys[RANKS][None]).cumsum()[:-1]
    yield "counts", below, keys.searchsorted(keys[RANKS])
    grid = PortableKernel(format).grid(keys[::10], 256)
    counts = np.diff(keys.searchsorted(grid.lows), append=SIZE)
    yield "chunks", tally_chunk(module, rows, Plan.counting(grid)).cells, counts

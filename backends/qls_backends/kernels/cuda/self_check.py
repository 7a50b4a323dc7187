"""Every route through the CUDA kernels, with the answer that a sort gives."""

from collections.abc import Callable
from typing import NamedTuple

import cupy
import numpy as np
from numpy.typing import NDArray

from ...runtime.types import Array
from ..grid import Plan
from ..portable import PortableKernel
from ..rows import rows_of
from .chunks import tally_chunk
from .cuts import count_between, select_windows
from .long_rows import LongRows
from .module import Module
from .runs import select_runs
from .short_rows import select_short

ROW = 20_000  # The size of the check at first use, and of a short row.
LEVELS = np.array([0, 0.15, 0.45, 0.75, 0.999])
SPILLS_BY_ITSELF = 1 << 24


class Route(NamedTuple):
    name: str
    run: Callable[[], Array]
    expected: NDArray

    def is_right(self) -> bool:
        answer = self.run()
        if answer is None:  # The device is too full for this route, which then is not taken.
            return True
        return np.array_equal(cupy.asnumpy(answer).ravel(), self.expected.ravel())


def wrong_route(module: Module) -> str | None:
    """Return the name of the first route that disagrees with a sort, or None."""
    return next((route.name for route in routes(module, 1) if not route.is_right()), None)


def routes(module: Module, short_rows: int) -> list[Route]:
    """Return the routes on a sample as long as so many short rows. It has ties and a cap."""
    format = module.format
    size = short_rows * ROW
    values = np.random.default_rng(0).gamma(2, 8, size).clip(max=100) - 20 * (format.kind != "u")
    values[::4] = 0
    values = values.astype(format.dtype)
    on_device = cupy.asarray(values.view(f"u{values.itemsize}"))
    row = rows_of(on_device)
    short = rows_of(on_device.reshape(-1, ROW))

    short_keys = np.sort(format.to_keys(values).reshape(-1, ROW))
    short_ranks = (LEVELS * ROW).astype(np.int64)
    keys = np.sort(short_keys, axis=None)
    ranks = (LEVELS * size).astype(np.int64)
    spans = (ranks[:, None] + np.arange(2)) / size
    runs = ranks[[1, 3], None] + [0, size // 200]
    in_runs = np.concatenate([keys[start:stop] for start, stop in runs])
    ends = keys[runs - [0, 1]]
    grid = PortableKernel(format).grid(keys[:: 10 * short_rows], 256)

    def one_pass() -> NDArray:
        return LongRows(module, row, spans, size < SPILLS_BY_ITSELF).select(ranks[None])

    return [
        Route(
            "short rows",
            lambda: select_short(module, short, short_ranks)[0],
            short_keys[:, short_ranks],
        ),
        Route(
            "two passes",
            lambda: LongRows(module, row, np.empty((0, 2))).select(ranks[None]),
            keys[ranks],
        ),
        Route("one pass", one_pass, keys[ranks]),
        Route("runs", lambda: select_runs(LongRows(module, row, runs / size), runs), in_runs),
        Route("windows", lambda: select_windows(module, row, runs[None], ends[None], 0), in_runs),
        Route(
            "counts",
            lambda: count_between(module, row, keys[ranks][None]).cumsum()[:-1],
            keys.searchsorted(keys[ranks]),
        ),
        Route(
            "chunks",
            lambda: tally_chunk(module, row, Plan.counting(grid)).cells,
            np.diff(keys.searchsorted(grid.lows), append=size),
        ),
    ]

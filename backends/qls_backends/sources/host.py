"""Samples in the host's memory, for the C++ kernels."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays.dispatch import to_device
from ..arrays.library import ArrayLibrary
from ..arrays.numpy_library import NUMPY
from ..kernels.cpu.compiled import cpu_kernel
from ..kernels.cpu.prefixes import count_column
from ..kernels.grid import Plan, Tally
from ..kernels.keys import Keys, key_format
from ..kernels.portable import PortableKernel
from ..kernels.prefixes import PrefixCounts, count_by_sorting, no_counts, stacked
from ..kernels.rows import Integers, Rows
from ..runtime.progress import Meter
from ..runtime.threads import get_num_threads
from ..runtime.types import Array
from ..selection import driver
from ..selection.lanes import Lane, memory_budget, sample_positions, shuffled
from ..selection.remembered import Remembered
from .source import (
    STRETCHED_SAMPLES,
    Query,
    Selection,
    Source,
    one_size,
    stack_rows,
    stretch_slices,
)

MAX_LANES = 16
HOST_BATCH = 256  # NumPy does the algebra of so few samples before a device or a compiler would.
SLAB_ROWS = 1 << 13
COUNTED_AT_ONCE = 1 << 22
SLAB = 1 << 28  # The most values for one call of a kernel, after which Ctrl-C is heard.


class RowsSource(Source):
    """What the host and a GPU share: both select and count keys in rows."""

    def __init__(self, library: ArrayLibrary, batch: tuple[int, ...], rows: Rows) -> None:
        self.library = self.home = library
        self.batch = batch
        self.rows = rows

    def count(self, cuts: Array, strict: Any, blocks: int = 0, squares_over: Any = None) -> Array:
        """Count the values below each cut: in all, or in each of some blocks."""
        cuts = to_device(cuts, NUMPY)
        cuts = np.broadcast_to(cuts, (*self.batch, cuts.shape[-1])).reshape(-1, cuts.shape[-1])
        keys, beyond = key_format(self.stored_dtype, self.absolute).first_beyond(cuts, strict)
        order = keys.argsort(axis=-1)
        ordered = np.take_along_axis(keys, order, -1).repeat(max(1, blocks), axis=0)
        counts = self._count(self.rows.split(max(1, blocks)), ordered)
        counts = counts.reshape(len(keys), max(1, blocks), counts.shape[-1])
        below = counts.cumsum(axis=-1)
        places = np.where(beyond, keys.shape[-1], order.argsort(axis=-1))
        unsorted = np.take_along_axis(below, places[:, None, :], -1)
        return unsorted.reshape(*self.batch, *([blocks] if blocks else []), keys.shape[-1])

    def size_hint(self) -> int:
        return int(self.rows.lengths.max(initial=0))

    def _count(self, rows: Rows, cuts: Keys) -> Integers:
        """Return how many of each row's keys are in each gap of its sorted cuts."""
        raise NotImplementedError


class HostSource(RowsSource):
    def __init__(
        self, library: ArrayLibrary, batch: tuple[int, ...], rows: Rows, dtype: Any = None
    ) -> None:
        """``dtype`` is the type that the values had in their own library."""
        super().__init__(library, batch, rows)
        self.stored_dtype = rows.owner.dtype
        self.dtype = library.result_dtype(rows.owner.dtype if dtype is None else dtype)
        if library.defers_to_numpy and rows.lengths.size <= HOST_BATCH:
            self.library = NUMPY
            self.dtype = np.dtype(self.dtype).type

    def kernel(self) -> PortableKernel:
        return cpu_kernel(self.stored_dtype, self.absolute, self.rows.owner.size)

    def select(self, query: Query) -> Selection:
        """Select in slabs of short rows, or by sweeps over long ones."""
        kernel = self.kernel()
        total = one_size(self.rows.lengths)
        # Interleaved rows share their sweeps, which pays at a shorter length.
        longest = kernel.longest_row // (8 if self.rows.are_interleaved else 1)
        if (total if type(total) is int else total.max(initial=0)) <= longest:
            values, nans = _select_in_slabs(kernel, self.rows, total, query.flattened())
        else:
            values, nans, self.remembered = _select_any(
                kernel, self.rows, longest, query.flattened()
            )
        values = values.reshape(*self.batch, values.shape[-1])
        if self.home is not NUMPY:
            values = values.astype(NUMPY.result_dtype(values.dtype))
        total = total if type(total) is int else total.reshape(self.batch)
        return Selection(self.library.asarray(values, self.dtype), total, nans.reshape(self.batch))

    def count_prefixes(self, size: int, center: float) -> PrefixCounts:
        """Count each sample by the kernel, and put the counts where the data came from."""
        home = self.home
        rows = [self.rows.view(row) for row in range(self.rows.lengths.size)]
        if center and home.xp.finfo(home.work_dtype).bits < 64:  # Its cells must be single too.
            each = [count_by_sorting(home, home.work(row), None, size, center) for row in rows]
            return stacked(home, each, self.batch)
        counts = no_counts(size, self.batch)
        for place, row in zip(np.ndindex(self.batch), rows, strict=True):
            for whole, part in zip(counts, count_column(row, None, size, center), strict=True):
                whole[place] = part
        return PrefixCounts(*home.from_host(counts))

    def stretches(self) -> list[list[NDArray]]:
        longest = np.argsort(-self.rows.lengths, kind="stable")[:STRETCHED_SAMPLES]
        rows = map(self.rows.view, longest.tolist())
        return [[row[part] for part in stretch_slices(row.size)] for row in rows]

    def _count(self, rows: Rows, cuts: Keys) -> Integers:
        """Count below sorted keys, in slabs between which Ctrl-C is heard."""
        longest = max(1, int(rows.lengths.max(initial=1)))
        parts = -(-longest // COUNTED_AT_ONCE)  # Threads can share those of a long row.
        pieces = rows.split(parts)
        repeated = cuts.repeat(parts, axis=0)
        step = max(1, SLAB * parts // longest)
        count = self.kernel().count
        slabs = (slice(start, start + step) for start in range(0, max(1, len(repeated)), step))
        counts = np.concatenate(
            [count(pieces.take(s), repeated[s], get_num_threads()) for s in slabs]
        )
        return counts.reshape(len(cuts), parts, counts.shape[-1]).sum(axis=1)


def _slab_rows(length: int) -> int:
    """Selecting within a row is several times slower than a sweep."""
    return min(SLAB_ROWS, max(get_num_threads(), SLAB // 4 // max(1, int(length))))


def _select_in_slabs(
    kernel: PortableKernel, rows: Rows, total: Any, query: Query
) -> tuple[NDArray, Integers]:
    """Where samples are tiny, all their ranks and keys at once would rival the data in size."""
    count = rows.lengths.size
    step = _slab_rows(total if type(total) is int else total.max(initial=1))
    if count <= step:
        return _select_short(kernel, rows, total, query)
    # Filled in place, because stack_rows would hold every answer twice.
    values = np.empty((count, 0))
    nans = np.empty(count, np.int64)
    for start in range(0, count, step):
        slab = slice(start, start + step)
        sizes = total if type(total) is int else total[slab]
        selected, nans[slab] = _select_short(kernel, rows.take(slab), sizes, query.part(slab))
        if selected.shape[-1] > values.shape[-1]:  # Larger samples may ask for more ranks.
            narrow = values
            values = np.zeros((count, selected.shape[-1]), selected.dtype)
            values[:, : narrow.shape[-1]] = narrow
        values[slab, : selected.shape[-1]] = selected
    return values, nans


def _select_short(
    kernel: PortableKernel, rows: Rows, total: Any, query: Query
) -> tuple[NDArray, Integers]:
    threads = get_num_threads()
    keys, nans = kernel.select(rows, query.ranks(total), threads)
    if query.omit_nan and np.count_nonzero(nans):  # Now the right ranks are known.
        again = np.flatnonzero(nans)
        ranks = query.part(again).ranks(rows.lengths[again] - nans[again])
        keys[again, : ranks.shape[-1]] = kernel.select(rows.take(again), ranks, threads)[0]
    return kernel.format.from_keys(keys), nans


def _select_any(
    kernel: PortableKernel, rows: Rows, longest: int, query: Query
) -> tuple[NDArray, Integers, Remembered | None]:
    """Select from rows of any lengths: the long ones by sweeps, and the others in slabs."""
    is_long = rows.lengths > longest
    long = np.flatnonzero(is_long)
    short = np.flatnonzero(~is_long)
    values = []
    nans = []
    together = MAX_LANES if rows.are_interleaved and np.ptp(rows.lengths) == 0 else 1
    for start in range(0, long.size, together):
        chosen = long[start : start + together]
        data = TiledRows(kernel, rows.take(chosen), query.tails)
        for answer in driver.select(data, data.lanes([query.part(row) for row in chosen])):
            values.append(kernel.format.from_keys(answer.keys[None]))
            nans.append(answer.nans)
    if short.size:
        rest = _select_in_slabs(kernel, rows.take(short), rows.lengths[short], query.part(short))
        values.append(rest[0])
        nans.extend(rest[1])
    order = np.argsort(np.concatenate([long, short]))
    return stack_rows(values)[order], np.array(nans, np.int64)[order], answer.remembered


class TiledRows:
    """Long rows of one length, as the driver sees them."""

    single_pass = True
    headroom = 1.2

    def __init__(self, kernel: PortableKernel, rows: Rows, tails: float = 0.0) -> None:
        self.kernel = kernel
        self._rows = rows
        self._length = int(rows.lengths[0])
        self._tiles = -(-self._length // kernel.tile)
        self._span = 4 if self._length >= SLAB else 1  # Adjacent tiles are read a little faster.
        self.units = -(-self._tiles // self._span)
        self.budget = memory_budget(self._length, rows.lengths.size, tails)

    def lanes(self, queries: list[Query]) -> list[Lane]:
        positions = sample_positions(self._length)
        samples = (self._rows.view(row)[positions] for row in range(len(queries)))
        keys = (np.sort(self.kernel.format.to_keys(sample)) for sample in samples)
        return [query.lane(k, self._length) for k, query in zip(keys, queries, strict=True)]

    def sweep(self, plans: Mapping[int, Plan], units: range) -> dict[int, Tally]:
        """Sweep some of the shuffled units, with a plan for each row."""
        firsts = self._span * np.sort(shuffled(self.units)[units.start : units.stop])
        tiles = np.add.outer(firsts, np.arange(self._span)).ravel()
        tiles = tiles[tiles < self._tiles]
        rows = self._rows.take(list(plans))
        step = SLAB // self.kernel.tile
        sweep = partial(self.kernel.sweep, rows, list(plans.values()), threads=get_num_threads())
        tallies = sweep(tiles[:step])
        with Meter("reading", math.ceil(tiles.size / step) - 1) as meter:
            for start in range(step, tiles.size, step):
                more = sweep(tiles[start : start + step])
                for tally, other, plan in zip(tallies, more, plans.values(), strict=True):
                    tally.add(other, plan.capacity)
                meter.advance()
        return dict(zip(plans, tallies, strict=True))

"""What a pass does with one part. Dask sends these functions to its workers."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..adapters.values import is_on_gpu, on_host
from ..adapters.weights import check_total
from ..arrays.dispatch import library_of
from ..arrays.numpy_library import NUMPY
from ..kernels.cpu.compiled import cpu_kernel
from ..kernels.cpu.prefixes import count_column, merge_on_host
from ..kernels.grid import Plan, Tally
from ..kernels.keys import Keys
from ..kernels.portable import PortableKernel
from ..kernels.prefixes import PrefixCounts, count_by_sorting
from ..kernels.rows import Integers, Rows, rows_of
from ..runtime.errors import data_changed
from ..runtime.threads import get_num_threads
from ..runtime.types import Array
from ..selection.lanes import sample_positions
from .parts import Piece
from .source import STRETCH, STRETCHED_SAMPLES, STRETCHES, stretch_slices

MAX_GROUPS = 10_000
# For one lane, and for all together.
SAMPLED = 4096
ALL_SAMPLED = 1 << 21
SWEPT_AT_ONCE = 1 << 28
WEIGHED_AT_ONCE = 1 << 18


class Pilot(NamedTuple):
    """Some values of a lane, spread over the ``length`` that was seen."""

    values: NDArray
    length: int
    stretches: list[NDArray]


@dataclass
class Report:
    """What was found in some parts, by lane; and each part's lengths and checksum."""

    found: dict[Hashable, Any] = field(default_factory=dict)
    lengths: dict[int, dict[Hashable, int]] = field(default_factory=dict)
    checksums: dict[int, int] = field(default_factory=dict)


class Task:
    """``read`` finds something in one piece, and ``add`` joins two findings for one lane."""

    verify: bool  # Whether to take a checksum, which shows any change between passes.

    def __call__(self, part: int, pieces: Iterable[Piece]) -> Report:
        """Read one part's pieces, each on its own device."""
        report = Report()
        lengths = report.lengths[part] = {}
        checksum = 0
        for piece in pieces:
            lane, values, _ = piece
            if not values.size:
                continue
            with library_of(values).scope():
                if self.verify:
                    checksum += int(values.view(f"u{values.itemsize}").sum()) + values.size
                self.read(report, part, piece)
            lengths[lane] = lengths.get(lane, 0) + values.size
        report.checksums[part] = checksum % 2**64
        return report

    def read(self, report: Report, part: int, piece: Piece) -> None:
        raise NotImplementedError

    def add(self, lane: Hashable, one: Any, other: Any) -> Any:
        return one + other

    def note(self, report: Report, lane: Hashable, outcome: Any) -> None:
        before = report.found.get(lane)
        report.found[lane] = outcome if before is None else self.add(lane, before, outcome)

    def merge(self, one: Report, other: Report) -> Report:
        """Dask may run a merge again, so neither report is changed."""
        merged = Report(
            dict(one.found), one.lengths | other.lengths, one.checksums | other.checksums
        )
        for lane, outcome in other.found.items():
            self.note(merged, lane, outcome)
        return merged


@dataclass
class Survey(Task):
    verify: bool
    quota: int = SAMPLED

    def read(self, report: Report, part: int, piece: Piece) -> None:
        lane, values, _ = piece
        to_host = library_of(values).to_host
        runs = stretch_slices(values.size)[:-1] if len(report.found) < STRETCHED_SAMPLES else []
        sample = to_host(values[sample_positions(values.size, self.quota)])
        stretches = [to_host(values[run].copy()) for run in runs]
        self.note(report, lane, Pilot(sample, values.size, stretches))

    def note(self, report: Report, lane: Hashable, outcome: Any) -> None:
        super().note(report, lane, outcome)
        self.quota = min(SAMPLED, ALL_SAMPLED // len(report.found))
        if len(report.found) > MAX_GROUPS:
            raise ValueError(
                f"by makes over {MAX_GROUPS:,} groups, which is the limit outside memory; "
                "load the columns, or filter the rows"
            )

    def add(self, lane: Hashable, one: Pilot, other: Pilot) -> Pilot:
        length = one.length + other.length
        thinned = [
            values[np.linspace(0, values.size - 1, min(values.size, size)).astype(int)]
            for values, drawn, _ in (one, other)
            for size in [-(-self.quota * drawn // length)]
        ]
        enough = sum(map(len, one.stretches)) >= STRETCHES * STRETCH
        stretches = one.stretches if enough else one.stretches + other.stretches
        return Pilot(np.concatenate(thinned), length, stretches)


@dataclass
class KeyedTask(Task):
    verify: bool
    dtype: np.dtype
    absolute: bool

    def conformed(self, values: Array) -> Array:
        if not np.can_cast(values.dtype, self.dtype):
            raise ValueError(f"the chunks of x differ in type: {self.dtype} and {values.dtype}")
        return library_of(values).asarray(values, self.dtype)

    def kernel(self, values: NDArray) -> PortableKernel:
        return cpu_kernel(self.dtype, self.absolute, values.size)


@dataclass
class Sweep(KeyedTask):
    plans: Mapping[Hashable, Plan]

    def read(self, report: Report, part: int, piece: Piece) -> None:
        """Count and keep the keys of one piece."""
        lane, values, weights = piece
        if (plan := self.plans.get(lane)) is None:
            return
        values = self.conformed(values)
        if is_on_gpu(values) and (tally := _cuda().tally(values, self.absolute, plan)):
            self.note(report, lane, tally)
            return
        values = on_host(values)
        kernel = self.kernel(values)
        step = SWEPT_AT_ONCE if weights is None else WEIGHED_AT_ONCE
        for at in range(0, values.size, step):
            some = values[at : at + step]
            if weights is None:
                tiles = np.arange(-(-some.size // kernel.tile))
                (tally,) = kernel.sweep(rows_of(some), [plan], tiles, get_num_threads())
            else:
                tally = _weighed(kernel, some, weights[at : at + step], plan)
            self.note(report, lane, tally)

    def add(self, lane: Hashable, one: Tally, other: Tally) -> Tally:
        capacity = self.plans[lane].capacity
        if one.size and one.cells.dtype.kind == "i":
            check_total(int(one.cells.sum()) + int(other.cells.sum()))
        return Tally(np.zeros((), one.cells.dtype)).add(one, capacity).add(other, capacity)


def _weighed(kernel: PortableKernel, values: NDArray, weights: NDArray, plan: Plan) -> Tally:
    sums, kept = kernel.weigh_cells(values, weights, plan)
    nans = weights.dtype.type(0)
    size = np.count_nonzero(weights)
    if sums[-1] and (missing := values != values).any():
        nans = weights[missing].sum()
        size = size - np.count_nonzero(weights[missing])
    pairs = [(kernel.format.to_keys(values[kept]), weights[kept])]
    return Tally(sums, nans, [], pairs, 2 * kept.size, int(size))


@dataclass
class Count(KeyedTask):
    cuts: Mapping[Hashable, Keys]
    units: Mapping[Hashable, float] | None  # To divide the weights by, before squaring them.
    bounds: Mapping[Hashable, NDArray] | None  # Of the blocks.
    starts: Mapping[int, Mapping[Hashable, int]]  # Where each part begins in each lane.

    def read(self, report: Report, part: int, piece: Piece) -> None:
        """Count or weigh one piece's values below the cuts, in each block."""
        lane, values, weights = piece
        if lane not in self.cuts:
            raise data_changed()
        values = self.conformed(values)
        cuts = self.cuts[lane]
        bounds = np.array([0, values.size])
        if self.bounds:
            start = self.starts[part].get(lane, 0) + report.lengths[part].get(lane, 0)
            bounds = np.clip(self.bounds[lane] - start, 0, values.size)
        if weights is None:
            counted = self._counted(values, bounds, np.tile(cuts, (bounds.size - 1, 1)))
        else:
            weights = np.square(weights / self.units[lane]) if self.units else weights
            blocks = (slice(*ends) for ends in pairwise(bounds))
            weigh = self.kernel(values).weigh_between
            counted = np.stack([weigh(values[block], weights[block], cuts) for block in blocks])
        self.note(report, lane, counted)

    def _counted(self, values: Array, bounds: Integers, cuts: Keys) -> Integers:
        if is_on_gpu(values):
            counted = _cuda().count(_in_blocks(values, bounds), self.absolute, cuts)
            if counted is not None:
                return counted
        values = on_host(values)
        return self.kernel(values).count(_in_blocks(values, bounds), cuts, get_num_threads())


def _in_blocks(values: Array, bounds: Integers) -> Rows:
    rows = rows_of(values)
    return rows._replace(offsets=bounds[:-1] * rows.stride, lengths=np.diff(bounds))


def _cuda() -> ModuleType:
    """It needs CuPy, so it waits for a piece on a GPU."""
    from . import cuda_chunks

    return cuda_chunks


@dataclass
class CountPrefixes(Task):
    size: int
    center: float
    verify: bool = False  # There is only one pass.

    def read(self, report: Report, part: int, piece: Piece) -> None:
        lane, values, weights = piece
        library = library_of(values)
        if library is NUMPY:
            counts = count_column(values, weights, self.size, self.center)
        else:
            counts = count_by_sorting(library, values, None, self.size, self.center)
        self.note(report, lane, PrefixCounts(*map(library.to_host, counts)))

    def add(self, lane: Hashable, one: PrefixCounts, other: PrefixCounts) -> PrefixCounts:
        return merge_on_host(one, other, self.size)

"""What a pass does with one part. Dask sends these functions to its workers."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..adapters.weights import check_total
from ..kernels.cpu.compiled import cpu_kernel
from ..kernels.cpu.prefixes import count_column, merge_on_host
from ..kernels.grid import Plan, Tally
from ..kernels.keys import Keys
from ..kernels.portable import PortableKernel
from ..kernels.prefixes import PrefixCounts
from ..kernels.rows import rows_of
from ..runtime.errors import data_changed
from ..runtime.threads import get_num_threads
from ..selection.lanes import sample_positions
from .parts import Piece
from .source import STRETCH, STRETCHES, stretch_slices

MAX_GROUPS = 10_000
# For one lane, and for all together.
SAMPLED = 4096
ALL_SAMPLED = 1 << 21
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

    def reading(self, part: int, pieces: Iterable[Piece], verify: bool) -> Iterator[Piece]:
        """Yield a part's pieces, and note their lengths and a checksum, which show any change."""
        lengths = self.lengths[part] = {}
        checksum = 0
        for piece in pieces:
            if piece.values.size:
                if verify:
                    bits = piece.values.view(f"u{piece.values.itemsize}")
                    checksum += int(bits.sum()) + piece.values.size
                yield piece
                lengths[piece.lane] = lengths.get(piece.lane, 0) + piece.values.size
        self.checksums[part] = checksum % 2**64


class Task:
    """``add`` joins two findings for one lane."""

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

    def __call__(self, part: int, pieces: Iterable[Piece]) -> Report:
        report = Report()
        for lane, values, _ in report.reading(part, pieces, self.verify):
            runs = stretch_slices(values.size)[:-1] if len(report.found) < 8 else []
            sample = values[sample_positions(values.size, self.quota)]
            self.note(
                report, lane, Pilot(sample, values.size, [values[run].copy() for run in runs])
            )
        return report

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

    def conformed(self, values: NDArray) -> tuple[PortableKernel, NDArray]:
        if not np.can_cast(values.dtype, self.dtype):
            raise ValueError(f"the chunks of x differ in type: {self.dtype} and {values.dtype}")
        return cpu_kernel(self.dtype, self.absolute, values.size), np.asarray(values, self.dtype)


@dataclass
class Sweep(KeyedTask):
    plans: Mapping[Hashable, Plan]

    def __call__(self, part: int, pieces: Iterable[Piece]) -> Report:
        """Count and keep the keys of one part."""
        report = Report()
        for lane, values, weights in report.reading(part, pieces, self.verify):
            if (plan := self.plans.get(lane)) is None:
                continue
            kernel, values = self.conformed(values)
            step = 1 << 28 if weights is None else WEIGHED_AT_ONCE
            for at in range(0, values.size, step):
                some = values[at : at + step]
                if weights is None:
                    tiles = np.arange(-(-some.size // kernel.tile))
                    (tally,) = kernel.sweep(rows_of(some), [plan], tiles, get_num_threads())
                else:
                    tally = _weighed(kernel, some, weights[at : at + step], plan)
                self.note(report, lane, tally)
        return report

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

    def __call__(self, part: int, pieces: Iterable[Piece]) -> Report:
        """Count or weigh one part's values below the cuts."""
        report = Report()
        for lane, values, weights in report.reading(part, pieces, self.verify):
            if lane not in self.cuts:
                raise data_changed()
            kernel, values = self.conformed(values)
            cuts = self.cuts[lane]
            bounds = np.array([0, values.size])
            if self.bounds:
                start = self.starts[part].get(lane, 0) + report.lengths[part].get(lane, 0)
                bounds = np.clip(self.bounds[lane] - start, 0, values.size)
            if weights is None:
                rows = rows_of(values)
                rows = rows._replace(offsets=bounds[:-1] * rows.stride, lengths=np.diff(bounds))
                counted = kernel.count(rows, np.tile(cuts, (bounds.size - 1, 1)), get_num_threads())
            else:
                weights = np.square(weights / self.units[lane]) if self.units else weights
                blocks = (slice(*ends) for ends in pairwise(bounds))
                counted = np.stack(
                    [kernel.weigh_between(values[b], weights[b], cuts) for b in blocks]
                )
            self.note(report, lane, counted)
        return report


@dataclass
class CountPrefixes(Task):
    size: int
    center: float

    def __call__(self, part: int, pieces: Iterable[Piece]) -> Report:
        report = Report()
        for lane, values, weights in report.reading(part, pieces, False):
            self.note(report, lane, count_column(values, weights, self.size, self.center))
        return report

    def add(self, lane: Hashable, one: PrefixCounts, other: PrefixCounts) -> PrefixCounts:
        return merge_on_host(one, other, self.size)

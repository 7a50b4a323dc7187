"""Samples that arrive in parts: from files, stores and Dask, or with weights."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..adapters.labels import Labels
from ..arrays.dispatch import to_device
from ..arrays.numpy_library import NUMPY
from ..kernels.cpu.compiled import cpu_kernel
from ..kernels.grid import Plan, Tally
from ..kernels.prefixes import PrefixCounts, no_counts, stacked
from ..kernels.rows import block_bounds
from ..runtime.errors import data_changed, empty_sample
from ..runtime.progress import Meter, progress
from ..runtime.types import Array
from ..selection import driver
from ..selection.lanes import Lane, memory_budget, shuffled
from .parts import Parts
from .source import STRETCHED_SAMPLES, Query, Selection, Source, one_size, stack_rows
from .tasks import Count, CountPrefixes, Pilot, Report, Survey, Sweep, Task

MAX_KEPT = 1 << 25


class StreamedSource(Source):
    """The lanes are numbered through the batch; or with ``key_names``, they are the groups."""

    headroom = 4.0

    def __init__(
        self,
        parts: Parts,
        batch: tuple[int, ...] = (),
        dtype: Any = None,
        weighted_by: str | None = None,
        key_names: Sequence[str] = (),
    ) -> None:
        """Nothing is read until `prepare`, which a sketch does without."""
        super().__init__(NUMPY, batch, np.dtype(dtype or float))
        self._parts = parts
        self._declared_dtype = dtype
        self._weighted_by = weighted_by
        self._key_names = key_names
        self._lanes: list[Any] = list(range(int(np.prod(batch))))
        self._lengths: dict[int, dict[Hashable, int]] = {}
        self._checksums: dict[int, int] = {}
        self._passes = 0

    def prepare(self) -> None:
        """Read a pilot sample, which shows the values' type and where to look for each rank."""
        if hasattr(self, "_pilots"):
            return
        parts = self._parts
        # Groups are known only once everything has been read.
        chosen = list(range(parts.count)) if self._key_names else _spread_out(parts.count)
        with Meter("sampling", None) as meter:
            self._pilots = self._run(Survey(not parts.repeatable), chosen, meter).found
        self._scale = parts.count / len(chosen)
        self._find_groups(self._pilots)
        if dtypes := {pilot.values.dtype for pilot in self._pilots.values()}:
            self.stored_dtype = np.result_type(*dtypes)
            self.dtype = np.dtype(self.home.result_dtype(self.stored_dtype)).type
        declared = self._declared_dtype
        if declared is not None and self.dtype().itemsize > NUMPY.result_dtype(declared)().itemsize:
            raise ValueError(
                f"x is declared as {declared}, but a chunk is {self.stored_dtype}; "
                "correct its dtype"
            )

    def count_prefixes(self, size: int, center: float) -> PrefixCounts:
        with self._next_pass(True) as meter:
            by_lane = self._run(CountPrefixes(size, center), range(self._parts.count), meter).found
        self._find_groups(by_lane)
        each = [by_lane.get(lane) or no_counts(size) for lane in self._lanes]
        return stacked(NUMPY, each, self.batch)

    def _find_groups(self, by_lane: Mapping[Hashable, Any]) -> None:
        """With keys, the lanes are the groups that were met."""
        if not self._key_names:
            return
        if not by_lane:
            raise empty_sample()
        self._lanes = sorted(by_lane)
        self.batch = (len(self._lanes),)
        keys = map(_key_array, zip(*self._lanes, strict=True))
        unit = self.labels.unit if self.labels else None
        self.labels = Labels(unit=unit).grouped(dict(zip(self._key_names, keys, strict=True)))

    def select(self, query: Query) -> Selection:
        """Select by passes over the parts, within a budget of kept keys."""
        if query.strategy == "sort":
            raise ValueError('strategy="sort" needs the sample in memory; use "auto"')
        self.kernel = cpu_kernel(self.stored_dtype, self.absolute, 0)
        query = query.flattened()
        lanes = [self._lane(lane, query.part(index)) for index, lane in enumerate(self._lanes)]
        self._ties = [lane.ties() for lane in lanes]
        self.units = self._parts.count
        self._swept = self._parts.count
        self.single_pass = self._parts.repeatable and not self._weighted_by and len(lanes) <= 16
        longest = max(lane.length for lane in lanes)
        self.budget = min(memory_budget(longest, len(lanes), query.tails), MAX_KEPT // len(lanes))
        self._sizes = np.zeros(len(lanes), np.int64)
        selections = driver.select(self, lanes)
        self.remembered = selections[0].remembered
        if not any(self._lengths.values()):
            raise empty_sample()
        keys = stack_rows([lane.keys[None] for lane in selections]).reshape(*self.batch, -1)
        nans = np.reshape([lane.nans for lane in selections], self.batch)
        total = np.reshape([lane.valid for lane in selections], self.batch) + nans
        values = self.kernel.format.from_keys(keys).astype(self.dtype)
        if self._weighted_by:
            return Selection(values, total, nans, self._sizes.reshape(self.batch))
        return Selection(values, one_size(total), nans)

    def sweep(self, plans: Mapping[int, Plan], units: range) -> dict[int, Tally]:
        """Sweep some of the shuffled parts, with a plan for each sample."""
        if self._swept >= self.units:
            is_pass = units.stop == self.units or not self._passes or units.stop < self.units // 64
            self._meter = self._next_pass(is_pass)
            self._swept = 0 if is_pass else self.units
        self._swept += len(units)
        by_lane = {
            self._lanes[index]: plan._replace(ties=self._ties[index])
            for index, plan in plans.items()
        }
        task = Sweep(not self._parts.repeatable, self.stored_dtype, self.absolute, by_lane)
        with self._meter:
            chosen = np.sort(shuffled(self.units)[units.start : units.stop]).tolist()
            by_sample = self._run(task, chosen, self._meter).found
        counter = np.float64 if self._weighted_by == "weights" else np.int64
        tallies = {}
        for index, plan in plans.items():
            nothing = Tally(np.zeros(plan.actions.size, counter))
            tallies[index] = by_sample.get(self._lanes[index], nothing)
            self._sizes[index] = tallies[index].size
        return tallies

    def count(self, cuts: Array, strict: Any, blocks: int = 0, squares_over: Any = None) -> Array:
        """Count or weigh the values below each cut, in one more pass."""
        lanes = self._lanes
        cuts = to_device(cuts, NUMPY)
        cuts = np.broadcast_to(cuts, (*self.batch, cuts.shape[-1])).reshape(len(lanes), -1)
        format = cpu_kernel(self.stored_dtype, self.absolute, 0).format
        keys, beyond = format.first_beyond(cuts, strict)
        units = None
        if squares_over is not None:
            units = dict(zip(lanes, np.broadcast_to(squares_over, self.batch).flat, strict=True))
        ordered = dict(zip(lanes, np.sort(keys), strict=True))
        bounds, starts = self._blocks(blocks) if blocks else (None, {})
        verify = not self._parts.repeatable
        task = Count(verify, self.stored_dtype, self.absolute, ordered, units, bounds, starts)
        with self._next_pass(True) as meter:
            by_sample = self._run(task, range(self._parts.count), meter).found
        nothing = np.zeros((max(1, blocks), keys.shape[-1] + 1), np.int64)
        below = np.stack([by_sample.get(lane, nothing) for lane in lanes]).cumsum(axis=-1)
        places = np.where(beyond, keys.shape[-1], keys.argsort().argsort())
        counts = np.take_along_axis(below, places[:, None, :], -1)
        return counts.reshape(*self.batch, *([blocks] if blocks else []), keys.shape[-1])

    def stretches(self) -> list[list[NDArray]]:
        per_lane = [[*runs, values] for values, _, runs in self._pilots.values() if runs]
        return per_lane[:STRETCHED_SAMPLES]

    def size_hint(self) -> int | None:
        if self._weighted_by:
            return None
        longest = max((pilot.length for pilot in self._pilots.values()), default=0)
        return int(longest * self._scale * (1 if self._scale == 1 else 1.5))

    def _lane(self, lane: Hashable, query: Query) -> Lane:
        values, length, _ = self._pilots.get(lane, Pilot(np.empty(0), 1, []))
        keys = self.kernel.format.to_keys(values.astype(self.stored_dtype))
        return query.lane(np.sort(keys), int(length * self._scale))

    def _blocks(self, blocks: int) -> tuple[dict[Hashable, NDArray], dict[int, Any]]:
        """Return each lane's block bounds, and where each part starts. A pass has measured them."""
        so_far: Counter[Hashable] = Counter()
        starts = {}
        for part in range(self._parts.count):
            starts[part] = dict(so_far)
            so_far.update(self._lengths[part])
        return {lane: block_bounds(so_far[lane], blocks) for lane in self._lanes}, starts

    def _next_pass(self, announced: bool) -> Meter:
        self._passes += announced
        if announced:
            return Meter(f"pass {self._passes}", self._parts.steps)
        with progress(None):
            return Meter("", None)

    def _run(self, task: Task, chosen: Sequence[int], meter: Meter) -> Report:
        report = self._parts.reduce(task, task.merge, chosen, meter)
        for part, checksum in report.checksums.items():
            if self._checksums.setdefault(part, checksum) != checksum:
                raise data_changed()
        self._lengths.update(report.lengths)
        return report


def _spread_out(count: int) -> list[int]:
    """Return the parts to sample: a few, the first and the last among them."""
    return sorted(set(np.linspace(0, count - 1, min(max(3, count // 32), 16)).astype(int).tolist()))


def _key_array(keys: Sequence[Any]) -> NDArray:
    return np.array(keys) if isinstance(keys[0], np.generic) else np.fromiter(keys, object)

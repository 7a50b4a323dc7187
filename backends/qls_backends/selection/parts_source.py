"""One sample that arrives in parts: files, stores, and arrays that need converting."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..runtime.errors import data_changed
from ..runtime.progress import Meter
from ..runtime.threads import get_num_threads, map_in_threads
from .cpu import sweep_array
from .grid import MAX_CELLS
from .keys import sweepable_dtype
from .plan import Plan, Tally, memory_budget, merge, sample_positions, shuffled

Reader = Callable[[], Iterable[NDArray]]

MAX_CANDIDATES = 1 << 23
MAX_SAMPLE = 1 << 15


@dataclass(frozen=True)
class Parts:
    """Each reader yields the chunks of one part, anew at each call."""

    readers: Sequence[Reader]
    length: int | None = None  # If known, perhaps with masked entries.
    repeatable: bool = True  # False only for a single part.


def prepared(chunk: NDArray, absolute: bool = False) -> NDArray:
    """Return a chunk's unmasked values as the kernel needs them, copied only if need be."""
    values = chunk.compressed() if isinstance(chunk, np.ma.MaskedArray) else chunk.reshape(-1)
    dtype = sweepable_dtype(values.dtype)
    if absolute:  # The most negative integer has no absolute value.
        return np.abs(values.astype(dtype if dtype.kind == "f" else np.float64, copy=False))
    return np.require(values, dtype, ["A", "E"])


def spread_out(count: int) -> list[int]:
    """Return the parts to sample: a few, the first and the last among them."""
    return sorted(set(np.linspace(0, count - 1, min(max(3, count // 16), 16)).astype(int).tolist()))


def pooled(samples: Iterable[NDArray]) -> NDArray:
    """Concatenate samples, thinning them evenly whenever they grow too many."""
    held: list[NDArray] = []
    size, step = 0, 1
    for sample in samples:
        held.append(sample[::step].copy())
        size += held[-1].size
        if size > MAX_SAMPLE:
            held = [np.concatenate(held)[::2]]
            size, step = held[0].size, 2 * step
    return np.concatenate(held) if held else np.empty(0)


class PartsSource:
    max_cells = MAX_CELLS

    def __init__(self, parts: Parts, absolute: bool = False) -> None:
        self._parts, self._absolute = parts, absolute
        self.units = len(parts.readers)
        self.repeatable = parts.repeatable
        self._dtype: np.dtype | None = None  # That of the sample, once there is one.
        self._passes = self._fingerprint = self._length = 0
        self._fingerprints: set[int] = set()
        self._meter = Meter("", None)

    def sample(self) -> tuple[list[NDArray], int]:
        chosen = spread_out(self.units)
        lengths = []

        def samples(part: int) -> Iterator[NDArray]:
            for chunk in self._chunks(part):
                lengths.append(chunk.size)
                yield chunk[sample_positions(chunk.size)]

        with Meter("sampling", None) as self._meter:
            sample = pooled(
                s for s in map_in_threads(lambda p: pooled(samples(p)), chosen) if s.size
            )
        self._dtype = sample.dtype
        self._check_fingerprint()
        self._length = self._parts.length or sum(lengths) * self.units // len(chosen)
        return [sample], self._length

    def budget(self, length: int) -> int:
        return min(memory_budget(length, 8) // 2, MAX_CANDIDATES)  # They are concatenated.

    def sweep(self, plans: Mapping[int, Plan], units: range) -> dict[int, Tally]:
        if units.start == 0:
            self._passes += 1
            self._meter = Meter(f"pass {self._passes}", self._length)
        parts = np.sort(shuffled(self.units)[units.start : units.stop]).tolist()
        teams = min(get_num_threads(), len(parts))
        threads, plan = get_num_threads() // teams, plans[0]
        waiting, stop = iter(parts), threading.Event()

        def tallies() -> Iterator[Tally]:
            for part in waiting:
                for chunk in self._chunks(part):
                    if stop.is_set():
                        return
                    yield sweep_array(self._conformed(chunk), plan, threads)

        with self._meter:
            shares = map_in_threads(lambda _: merge(tallies(), plan), range(teams), stop)
        self._check_fingerprint()
        return {0: merge(shares, plan)}

    def _chunks(self, part: int) -> Iterator[NDArray]:
        for chunk in self._parts.readers[part]():
            self._meter.advance(chunk.size)
            if chunk.size:
                values = prepared(chunk, self._absolute)
                if not self.repeatable:
                    self._fingerprint += int(values.view(f"u{values.itemsize}").sum()) + values.size
                yield values

    def _check_fingerprint(self) -> None:
        """A source that may not repeat is one part, so every reading of it is whole."""
        self._fingerprints.add(self._fingerprint % 2**64)
        self._fingerprint = 0
        if len(self._fingerprints) > 1:
            raise data_changed()

    def _conformed(self, chunk: NDArray) -> NDArray:
        if self._dtype is None:
            return chunk
        if not np.can_cast(chunk.dtype, self._dtype):
            raise ValueError(f"the chunks of x differ in type: {self._dtype} and {chunk.dtype}")
        return chunk.astype(self._dtype, copy=False)

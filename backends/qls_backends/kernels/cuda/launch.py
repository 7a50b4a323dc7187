"""Launches select.cu, on CuPy's current device and stream."""

import functools
from importlib import resources
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from ...runtime.types import Array
from ..keys import KeyFormat, Keys
from ..rows import Integers, Rows
from .brackets import STEP, Brackets, plan

THREADS = 256
MAX_RANKS = 512  # That get a block or a warp each.
MAX_CUTS = 1023
STEPS_PER_BLOCK = 64  # At least, for a block to be worth its share of the buffer.
_C_TYPES = {1: "signed char", 2: "short", 4: "int", 8: "long long"}


def kernel_source(format: KeyFormat) -> str:
    return (
        f"typedef {_C_TYPES[format.dtype.itemsize]} Bits;\n"
        f"typedef {_C_TYPES[format.keys.itemsize]} Key;\n"
        f"constexpr char KIND = '{format.kind}';\n"
        f"constexpr bool ABSOLUTE = {int(format.absolute)};\n"
        f"constexpr Key INFINITE_BITS = {format.infinity}LL;\n"
    ) + resources.files(__package__).joinpath("select.cu").read_text(encoding="utf-8")


class CudaKernel:
    def __init__(self, format: KeyFormat) -> None:
        self.format = format
        self._module = cupy.RawModule(code=kernel_source(format), options=("--std=c++17",))
        self._function = functools.cache(self._module.get_function)
        self._resident = functools.cache(self._count_resident)

    def select_rows(self, rows: Rows, ranks: Integers) -> tuple[Array, Array]:
        """Return each row's keys and its NaNs, on the device, from one launch."""
        count, k, longest = rows.lengths.size, ranks.shape[-1], int(rows.lengths.max())
        blocks = min(count, self._resident("select_rows"))
        # A slot that holds a rank is twice as full as the average one.
        room = min(longest, 4 * k * max(32, longest // 512))
        offsets, lengths, table = _uploaded(rows.offsets, rows.lengths, ranks.ravel())
        found, nans = cupy.empty((count, k), self.format.keys), cupy.empty(count, np.int64)
        scratch, pitch = cupy.empty(blocks * room, self.format.keys), k if ranks.size > k else 0
        places = rows.address, rows.stride, offsets, lengths, count
        self._launch(
            "select_rows", blocks, *places, table, pitch, np.int32(k), scratch, room, found, nans
        )
        return found, nans

    def select_long(self, row: Rows, ranks: Integers) -> tuple[Any, int]:
        """Return one row's keys and its NaNs. Many keys stay on the device, and few do not."""
        place = row.address + int(row.offsets[0]), row.stride, int(row.lengths[0])
        steps = place[2] * self.format.dtype.itemsize // STEP
        blocks = max(1, min(self._resident("sweep_64"), steps // STEPS_PER_BLOCK))
        for attempt, slack in enumerate((1, 3)):
            brackets = plan(ranks, place[2], self.format.dtype.itemsize, blocks, slack)
            keys, nans = self._one_pass(place, ranks, brackets, blocks, attempt)
            if keys is not None:
                return keys, nans
        found = cupy.empty(ranks.size, np.int64)
        if ranks.size > MAX_RANKS:
            return None, nans
        self._launch("select_directly", ranks.size, *place, cupy.asarray(ranks), found)
        return found.get().astype(self.format.keys), nans

    def count(self, rows: Rows, cuts: Keys, threads: int) -> Integers:
        """Return how many of each row's keys are in each gap of its sorted cuts."""
        count, below = rows.lengths.size, []
        offsets, lengths = _uploaded(rows.offsets, rows.lengths)
        for start in range(0, cuts.shape[1], MAX_CUTS):
            some = cuts[:, start : start + MAX_CUTS]
            edges = np.full(
                (count, 1 << some.shape[1].bit_length()), self.format.highest, cuts.dtype
            )
            edges[:, : some.shape[1]] = some
            slots = cupy.empty((count, 2 * edges.shape[1]), np.int64)
            places = rows.address, rows.stride, offsets, lengths, count
            blocks = min(count, self._resident("count_rows"))
            self._launch(
                "count_rows", blocks, *places, cupy.asarray(edges), np.int32(edges.shape[1]), slots
            )
            # Of equal edges, the first takes the keys that are equal to them.
            is_first = np.diff(some, prepend=~some[:, :1]) != 0
            firsts = np.maximum.accumulate(np.where(is_first, np.arange(some.shape[1]), 0), axis=1)
            below.append(np.take_along_axis(slots.get().cumsum(axis=1), 2 * firsts, 1))
        return np.diff(np.column_stack([*below, rows.lengths]), prepend=0)

    def _one_pass(
        self,
        place: tuple[int, int, int],
        ranks: Integers,
        brackets: Brackets,
        blocks: int,
        attempt: int,
    ) -> tuple[Any, int]:
        """The keys are None if a rank was outside its bracket, or a share overflowed."""
        count, is_few, dtype = brackets.edges.size, ranks.size <= MAX_RANKS, self.format.keys
        k, size = ranks.size * is_few, blocks * int(brackets.starts[-1])
        # All that returns to the host is in one array: the totals, the answers and the edges.
        zeros = np.zeros(2 * count + 1 + 2 * k + count, np.int64)
        edge_ranks, starts, wanted, results = _uploaded(
            brackets.edges, brackets.starts, ranks[:k], zeros
        )
        edges, sample = results[-count:].view(dtype)[:count], cupy.empty(brackets.sample, dtype)
        kept = cupy.empty(size, dtype) if is_few else cupy.full(size, self.format.highest, dtype)
        counts = cupy.empty(blocks * count // 2, np.uint32)
        seed = np.uint32(attempt * 0x9E3779B9 % 2**32)
        self._launch("draw", -(-sample.size // THREADS), *place, sample.size, seed, sample)
        self._launch("bracket", count, sample, sample.size, edge_ranks, edges)
        self._launch(f"sweep_{count}", blocks, *place, edges, starts, kept, counts, results)
        if is_few:
            answers = results[2 * count + 1 :]
            shares = starts, kept, counts, np.int32(blocks)
            self._launch("finish", k, wanted, edges, np.int32(count), *shares, results, answers)
        totals, (overflows,), keys, found, own = np.split(
            results.get(), np.cumsum([2 * count, 1, k, k])
        )
        own = own.view(dtype)[:count]
        at_highest = int(totals[2 * np.argmax(own == self.format.highest) + 1])
        nans = at_highest if self.format.kind == "f" else 0
        if is_few:
            return keys.astype(dtype) if found.all() else None, nans
        return None if overflows else _from_sorted(kept, own, totals, ranks), nans

    def _count_resident(self, name: str) -> int:
        """Return how many blocks of a kernel the device can hold at once."""
        function, device = self._function(name).kernel.ptr, cupy.cuda.Device()
        each = cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor(function, THREADS, 0)
        return max(1, each) * device.attributes["MultiProcessorCount"]

    def _launch(self, name: str, blocks: int, *arguments: Any) -> None:
        self._function(name)((blocks,), (THREADS,), arguments)


def _uploaded(*arrays: NDArray) -> list[Array]:
    """Move several small arrays of integers in one transfer."""
    whole = cupy.asarray(np.concatenate(arrays, dtype=np.int64))
    ends = np.cumsum([array.size for array in arrays])
    return [whole[end - array.size : end] for array, end in zip(arrays, ends.tolist(), strict=True)]


def _from_sorted(kept: Array, edges: Keys, totals: Integers, ranks: Integers) -> Array:
    """Sort all that was kept, and index it on the device. Return None if a rank was missed."""
    slots, below = np.arange(totals.size), totals.cumsum()
    wanted = np.diff(np.searchsorted(np.sort(ranks), below), prepend=0) > 0
    if wanted[::4].any():
        return None
    passed_over = np.where(slots % 4 == 2, 0, totals).cumsum()
    below, passed_over, edges, ranks = _uploaded(below, passed_over, edges, ranks)
    slots = cupy.searchsorted(below, ranks, side="right")
    kept.sort()
    found = kept[cupy.maximum(ranks - passed_over[slots], 0) % kept.size]
    return cupy.where(slots % 2, edges[slots // 2].astype(kept.dtype), found)

"""Data that are read part by part, and never held whole."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..adapters.groups import find_groups
from ..adapters.values import on_host
from ..adapters.weights import checked_weights, mismatched
from ..arrays.numpy_library import NUMPY
from ..kernels.cpu.compiled import cpu_kernel
from ..kernels.keys import keyed_dtype
from ..runtime.progress import Meter
from ..runtime.threads import get_num_threads, map_in_threads, one_thread
from ..runtime.types import Array
from .gpus import reachable_on_gpu

Result = TypeVar("Result")


class Piece(NamedTuple):
    """Consecutive values of one sample, in a type that has keys."""

    lane: Hashable
    values: Array  # NumPy's; or without weights, they may be CuPy's.
    weights: NDArray | None = None


Reader = Callable[[], Iterable[Piece]]
Work = Callable[[int, Iterable[Piece]], Result]


class Parts(Protocol):
    count: int
    repeatable: bool  # Whether a part is sure to give the same values each time.
    steps: int | None  # That the progress of a whole pass takes.

    def reduce(
        self,
        work: Work[Result],
        merge: Callable[[Result, Result], Result],
        chosen: Sequence[int],
        meter: Meter,
    ) -> Result:
        """Do the work on each chosen part, and merge the results in any order."""


@dataclass
class LocalParts:
    readers: Sequence[Reader]
    steps: int | None = None
    repeatable: bool = True
    thread_safe: bool = True

    def __post_init__(self) -> None:
        self.readers = self.readers or [tuple]
        self.count = len(self.readers)

    def reduce(
        self,
        work: Work[Result],
        merge: Callable[[Result, Result], Result],
        chosen: Sequence[int],
        meter: Meter,
    ) -> Result:
        """Apply ``work`` to the chosen parts, on threads if that is safe, and merge the results."""
        teams = min(get_num_threads(), len(chosen)) if self.thread_safe else 1
        waiting = iter(chosen[teams:])
        stop = threading.Event()

        def pieces(part: int) -> Iterator[Piece]:
            for piece in self.readers[part]():
                if stop.is_set():
                    return
                meter.advance(piece.values.size)
                yield piece

        def run(first: int) -> Result:
            with one_thread() if teams > 1 else nullcontext():
                result = work(first, pieces(first))
                for part in waiting:
                    if not stop.is_set():
                        result = merge(result, work(part, pieces(part)))
            return result

        result, *others = map_in_threads(run, chosen[:teams], stop)
        for other in others:
            result = merge(result, other)
        return result


def pieces_of(
    lane: Hashable, weighted_by: str | None, values: Any, *others: Any
) -> Iterator[Piece]:
    """Split a chunk among its groups, if it has keys. ``others`` are its weights and its keys."""
    if not others and (on_gpu := reachable_on_gpu(values)) is not None:
        with on_gpu.device:
            flat = on_gpu.reshape(-1)
        yield Piece(lane, flat)
        return
    values = on_host(values)
    weights = None
    if weighted_by:
        weights = on_host(others[0])
        others = others[1:]
        if weights.shape != values.shape:
            raise mismatched(weighted_by, weights.shape, values.shape)
    groups = find_groups(others) if others else None
    codes = on_host(groups.codes) if groups else None
    if groups and groups.codes.shape != values.shape:
        raise mismatched("by", groups.codes.shape, values.shape)
    if isinstance(values, np.ma.MaskedArray):
        shown = ~np.ma.getmaskarray(values)
        values = values.data[shown]
        weights, codes = (part if part is None else part[shown] for part in (weights, codes))
    values = np.asarray(values, keyed_dtype(values.dtype)).reshape(-1)
    if weighted_by:
        weights = np.ascontiguousarray(checked_weights(NUMPY, weights, weighted_by)).reshape(-1)
    if not groups:
        yield Piece(lane, values, weights)
        return
    values, sizes = by_group(values, codes, groups.size)
    weights = weights if weights is None else by_group(weights, codes, groups.size)[0]
    ends = sizes.cumsum()
    for group in np.flatnonzero(sizes).tolist():
        rows = slice(ends[group] - sizes[group], ends[group])
        label = tuple(key[group] for key in groups.keys)
        yield Piece(label, values[rows], weights if weights is None else weights[rows])


def by_group(values: NDArray, codes: Any, groups: int) -> tuple[NDArray, NDArray[np.int64]]:
    """Return the values of one group after another, each in its order, and the groups' sizes."""
    ordered = np.empty(values.size, values.dtype)
    sizes = cpu_kernel(values.dtype, False, values.size).group(values, codes, groups, ordered)
    return ordered[: sizes.sum()], sizes

"""A large batch, worked through in blocks of whole samples."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays.dispatch import on_host_if_free, to_device
from ..arrays.numpy_library import NUMPY
from ..kernels.prefixes import PrefixCounts
from ..runtime.types import Array
from .source import Query, Selection, Source, one_size

Index = tuple[slice, ...]
# Calls ``function(block's source, *arguments)`` for each block, given its arguments.
Runner = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Sequence[Any]]


def block_indices(
    shape: Sequence[int], size: int, grain: Sequence[int] | None = None
) -> list[Index]:
    """Return blocks of about ``size`` elements in C order, each side a multiple of the grain."""
    sides = list(grain or [1] * len(shape))
    for axis in reversed(range(len(shape))):
        grains = max(1, size // math.prod(sides))
        sides[axis] = max(1, min(shape[axis], sides[axis] * grains))
        if sides[axis] < shape[axis]:
            break
    cuts = [
        [slice(at, min(at + side, n)) for at in range(0, n, side)]
        for n, side in zip(shape, sides, strict=True)
    ]
    return list(itertools.product(*cuts))


class BlockedSource(Source):
    def __init__(
        self, batch: tuple[int, ...], dtype: Any, blocks: Sequence[Index], run: Runner
    ) -> None:
        super().__init__(NUMPY, batch, dtype)
        self._blocks = blocks
        self._run = run
        self._stretches: list[list[NDArray]] = []

    def select(self, query: Query) -> Selection:
        """Select in each block of whole samples, and join the answers."""
        arguments = [
            (self.absolute, query.part(block), number == 0)
            for number, block in enumerate(self._blocks)
        ]
        selections, stretches = zip(*self._run(_select, arguments), strict=True)
        self._stretches = stretches[0]
        values, totals, nans, sizes = zip(*selections, strict=True)
        selected = np.zeros((*self.batch, max(part.shape[-1] for part in values)), self.dtype)
        for block, part in zip(self._blocks, values, strict=True):
            selected[(*block, slice(part.shape[-1]))] = part
        total = self._joined(totals)
        if sizes[0] is None:
            return Selection(selected, one_size(total), self._joined(nans))
        return Selection(selected, total, self._joined(nans), self._joined(sizes))

    def count(self, cuts: Array, strict: Any, blocks: int = 0, squares_over: Any = None) -> Array:
        cuts = np.broadcast_to(to_device(cuts, NUMPY), (*self.batch, cuts.shape[-1]))
        arguments = [
            (self.absolute, cuts[block], strict, blocks, units)
            for block in self._blocks
            for units in [None if squares_over is None else squares_over[block]]
        ]
        return self._joined(self._run(_count, arguments))

    def count_prefixes(self, size: int, center: float) -> PrefixCounts:
        each = self._run(_count_prefixes, [(size, center)] * len(self._blocks))
        return PrefixCounts(*map(self._joined, zip(*each, strict=True)))

    def stretches(self) -> list[list[NDArray]]:
        return self._stretches

    def _joined(self, parts: Sequence[Any]) -> NDArray:
        trailing = np.shape(parts[0])[len(self.batch) :]
        joined = np.zeros((*self.batch, *trailing), np.asarray(parts[0]).dtype)
        for block, part in zip(self._blocks, parts, strict=True):
            joined[block] = part
        return joined


def _select(source: Source, absolute: bool, query: Query, first: bool) -> tuple[Selection, Any]:
    source.prepare()
    source.absolute = absolute
    stretches = [[run.copy() for run in runs] for runs in source.stretches()] if first else []
    return on_host_if_free(source.select(query)), stretches


def _count(source: Source, absolute: bool, *arguments: Any) -> Array:
    source.prepare()
    source.absolute = absolute
    return source.count(*arguments)


def _count_prefixes(source: Source, size: int, center: float) -> PrefixCounts:
    return on_host_if_free(source.count_prefixes(size, center))

"""Samples in any array library, answered by sorting them. This takes weights and groups too."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays.dispatch import to_device
from ..arrays.library import ArrayLibrary
from ..kernels.prefixes import PrefixCounts, count_by_sorting, stacked
from ..kernels.rows import block_bounds
from ..runtime.records import map_arrays
from ..runtime.types import Array
from .source import Query, Selection, Source, one_size, stretch_slices, stretches_of


class SortedSource(Source):
    """``values`` has the samples on its last axis; or with ``lengths``, one after another."""

    def __init__(
        self,
        library: ArrayLibrary,
        values: Array,
        weights: Array = None,
        lengths: NDArray[np.int64] | None = None,
    ) -> None:
        batch = tuple(values.shape[:-1]) if lengths is None else lengths.shape
        super().__init__(library, batch, values.dtype)
        self._values = values
        self._weights = weights
        self._ragged = lengths is not None
        self._lengths = np.full(batch, values.shape[-1]) if lengths is None else lengths
        self._starts = (np.cumsum(self._lengths) - self._lengths.ravel()).reshape(batch)
        self._longest = int(self._lengths.max(initial=0))
        self.traced = library.is_traced(values) or library.is_traced(weights)

    def of_absolute_values(self) -> "SortedSource":
        folded = super().of_absolute_values()
        vars(folded).pop("_sorted", None)
        return folded

    def select(self, query: Query) -> Selection:
        """Take the ranks from the sorted values; with weights, from their running sum."""
        xp = self.library.xp
        values, missing, weights = self._sorted
        if weights is None:
            total = one_size(self._lengths)
            nans = self._totals(xp.astype(missing, self._index))
            valid = total if self.library.is_traced(nans) else total - nans
            places = self.library.asarray(query.ranks(valid), self._index)
            return Selection(self._at(values, places), total, nans)
        running = self._running(xp.where(missing, xp.zeros_like(weights), weights))
        valid = self._last(running)
        ranks = to_device(query.ranks(valid), self.library, running.dtype)
        selected = self._at(values, self._bisect(running, ranks, False))
        nans = self._totals(xp.where(missing, weights, xp.zeros_like(weights)))
        size = self._totals(xp.astype(~missing & (weights > 0), self._index))
        return Selection(selected, valid + nans, nans, size)

    def count(self, cuts: Array, strict: Any, blocks: int = 0, squares_over: Any = None) -> Array:
        """Count or weigh the values below each cut: in all, or in each of some blocks."""
        library = self.library
        xp = self.library.xp
        cuts = library.work(cuts) if library.is_traced(cuts) else to_device(cuts, library)
        if blocks:
            lengths = np.diff(block_bounds(self._lengths, blocks))
            values, weights = map_arrays(
                lambda array: xp.reshape(array, (-1,)), (self._values, self._weights)
            )
            parts = SortedSource(library, values, weights, lengths)
            parts.absolute = self.absolute
            return parts.count(cuts[..., None, :], strict)
        values, missing, weights = self._sorted
        cuts = xp.where(xp.isnan(cuts), math.inf, cuts)
        places = self._bisect(library.work(values), cuts, strict)
        if weights is None:
            weights = xp.ones_like(missing, dtype=self._index)
        elif squares_over is not None:
            shares = 1 / to_device(squares_over, library)
            weights = (weights * self._for_each_value(shares)) ** 2
        running = self._running(xp.where(missing, xp.zeros_like(weights), weights))
        weight_below = self._at(running, places - 1)
        return self._counted(xp.where(places > 0, weight_below, xp.zeros_like(weight_below)))

    def count_prefixes(self, size: int, center: float) -> PrefixCounts:
        """Count by sorting: all at once, or sample by sample if their lengths differ."""
        library = self.library
        if not self._ragged:
            return count_by_sorting(library, self._values, self._weights, size, center)
        each = []
        for start, length in zip(
            self._starts.ravel().tolist(), self._lengths.ravel().tolist(), strict=True
        ):
            sample = slice(start, start + length)
            repeats = None if self._weights is None else self._weights[sample]
            each.append(count_by_sorting(library, self._values[sample], repeats, size, center))
        return stacked(library, each, self.batch)

    def stretches(self) -> list[list[NDArray]]:
        if self.traced or not self._lengths.size:
            return []
        if not self._ragged:
            return stretches_of(self.library, self._values)
        longest = self._lengths.argmax()
        start = int(self._starts.flat[longest])
        length = int(self._lengths.flat[longest])
        row = self._values[start : start + length]
        return [[self.library.to_host(row[part]) for part in stretch_slices(length)]]

    def size_hint(self) -> int | None:
        return self._longest if self._weights is None else None

    @functools.cached_property
    def _index(self) -> Any:
        return self.library.index_dtype

    @functools.cached_property
    def _owners(self) -> Array:
        """The sample of each value."""
        ends = self.library.asarray((self._starts + self._lengths).ravel(), self._index)
        return self.library.xp.searchsorted(ends, self._positions(), side="right")

    def _positions(self) -> Array:
        first = self.library.asarray(np.zeros(1, np.int64))
        ones = self.library.xp.broadcast_to(first + 1, (self._values.shape[-1],))
        return self.library.xp.cumulative_sum(ones) - 1

    @functools.cached_property
    def _sorted(self) -> tuple[Array, Array, Array]:
        """The values in order, with infinity for NaN; where those are; and the weights."""
        xp = self.library.xp
        values = xp.astype(self._values, self.dtype, copy=False)
        missing = xp.isnan(values)  # The standard does not say where NaN sorts.
        values = xp.where(missing, math.inf, xp.abs(values) if self.absolute else values)
        if self._weights is None and not self._ragged:
            valid = xp.count_nonzero(~missing, axis=-1, keepdims=True)
            return xp.sort(values, axis=-1), self._positions() >= valid, None
        order = xp.argsort(values, axis=-1, stable=False)
        if self._ragged:
            order = xp.take(order, xp.argsort(xp.take(self._owners, order), stable=True))
        values, missing, weights = (
            part if part is None else xp.take_along_axis(part, order, axis=-1)
            for part in (values, missing, self._weights)
        )
        return values, missing, weights

    def _for_each_value(self, each: Array) -> Array:
        xp = self.library.xp
        each = xp.broadcast_to(each, self.batch)
        return xp.take(xp.reshape(each, (-1,)), self._owners) if self._ragged else each[..., None]

    def _running(self, terms: Array) -> Array:
        """Return each sample's running sums."""
        xp = self.library.xp
        if not self._ragged:
            return xp.cumulative_sum(terms, axis=-1, dtype=terms.dtype)
        starts = self._for_each_value(self.library.asarray(self._starts, self._index))
        if xp.isdtype(terms.dtype, "integral"):
            running = xp.cumulative_sum(terms, include_initial=True, dtype=terms.dtype)
            return running[1:] - xp.take(running, starts)
        # By doubling, since a difference of totals would lose a light sample's precision.
        places = self._positions() - starts
        for step in (1 << bit for bit in range(max(0, self._longest - 1).bit_length())):
            terms = terms + xp.where(places >= step, xp.roll(terms, step), 0.0)
        return terms

    def _at(self, array: Array, places: Array) -> Array:
        """Index each sample. Places beyond its ends give some value."""
        library = self.library
        xp = self.library.xp
        last = library.asarray(np.maximum(self._lengths - 1, 0)[..., None], places.dtype)
        places = xp.maximum(xp.minimum(places, last), xp.zeros_like(last))
        starts = np.minimum(self._starts, math.prod(array.shape) - 1)[..., None]
        places = places + library.asarray(starts, places.dtype)
        flat = xp.take(xp.reshape(array, (-1,)), xp.reshape(places, (-1,)))
        return xp.reshape(flat, places.shape)

    def _last(self, running: Array) -> Array:
        last = self._at(running, self.library.asarray(self._lengths[..., None] - 1, self._index))
        return self._counted(last[..., 0]) * (self._lengths > 0)

    def _totals(self, terms: Array) -> Array:
        if self._ragged:
            return self._last(self._running(terms))
        return self._counted(self.library.xp.sum(terms, axis=-1, dtype=terms.dtype))

    def _counted(self, counts: Array) -> Array:
        if self.library.is_traced(counts):
            return counts
        on_host = self.library.to_host(counts)
        return on_host.astype(np.float64 if on_host.dtype.kind == "f" else np.int64)

    def _bisect(self, ordered: Array, targets: Array, strict: Any) -> Array:
        """Return how many of each sample's entries are at or below each of its targets."""
        library = self.library
        xp = self.library.xp
        strict = library.asarray(np.asarray(strict))
        if not self.batch:
            left, right = (xp.searchsorted(ordered, targets, side=s) for s in ("left", "right"))
            return xp.astype(xp.where(strict, left, right), self._index)
        lengths = library.asarray(self._lengths[..., None], self._index)
        position = xp.zeros_like(lengths)
        for bit in reversed(range(max(1, self._longest.bit_length()))):
            trial = position + (1 << bit)
            entries = self._at(ordered, trial - 1)
            passed = xp.where(strict, entries < targets, entries <= targets)
            position = xp.where(passed & (trial <= lengths), trial, position)
        return position

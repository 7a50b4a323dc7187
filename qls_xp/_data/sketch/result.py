"""`Sketch`: a mergeable summary of a sample, or a batch of them."""

import math
import numbers
from dataclasses import field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qls_backends import (
    NUMPY,
    STATIC,
    Array,
    ArrayLibrary,
    Cure,
    Data,
    Labels,
    PrefixCounts,
    Sizes,
    library_of,
    matched,
    merge_by_sorting,
    merge_on_host,
    no_counts,
    to_device,
)

from ..._common.checks import whole_number
from ..._common.saved import saved_as
from ..._diagnostics.status import any_if_concrete
from ..._distribution.piecewise_gpd import looked_up
from ..._present.batch import Batch, shape_of, size_of
from ..._present.document import Document, line
from ..._qls.levels import as_levels, ranks
from .cells import with_extremes
from .encoding import MOST_VALUES, SIZES, decode, encode

SIZE = 4096
NARROW_LIMIT = 2**31 - 1


class Bounds(NamedTuple):
    low: Array
    high: Array


saved_as("prefix counts")(PrefixCounts)


@saved_as("sketch")
class Sketch(Batch):
    """Exact counts of a sample's values in a few thousand cells. It goes wherever ``x`` does.

    Sketches add up to exactly the sketch of all their values. Groups are matched by key, and two
    sizes merge at the smaller. A sketch is a pytree of fixed shape, so a loop can carry it.

    Examples
    --------
    >>> hours = [qls.sketch(np.arange(start, start + 50)) for start in (1, 51)]
    >>> day = sum(hours)
    >>> day.n, qls.quantiles(day, [0.07, 0.5])
    (100, array([ 7., 50.]))
    """

    _state: PrefixCounts
    center: float = field(metadata=STATIC)

    @classmethod
    def empty(cls, size: int = SIZE, center: float = 0) -> "Sketch":
        """Return the sketch of no values, from which a loop can start."""
        return cls(no_counts(checked_size(size)), checked_center(center))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Sketch":
        """Return the sketch that `to_bytes` wrote. Damaged bytes raise ValueError."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(
                f"data must be bytes, got a {type(data).__name__}; for a file, use qls.load"
            )
        state, center, labels = decode(bytes(data))
        return cls(state, center, _labels=labels)

    def to_bytes(self) -> bytes:
        """Return a compact form, which depends only on the values, the size and the centre."""
        return encode(self._on_host(), self.center, self._labels)

    @property
    def size(self) -> int:
        """The most cells that it holds."""
        return int(self._state.counts.shape[-1])

    @property
    def n(self) -> Sizes:
        """How many values it counts, without the NaNs."""
        lib = library_of(self._state.counts)
        counts = self._checked(lib).counts
        with lib.scope():
            return size_of(lib, lib.xp.sum(counts, axis=-1, dtype=counts.dtype), shape_of(self))

    @property
    def min(self) -> Array:
        """The least value, exactly; or infinity if there is none."""
        return self._extreme(0)

    @property
    def max(self) -> Array:
        """The greatest value, exactly; or minus infinity if there is none."""
        return self._extreme(1)

    def bounds(self, p: Data) -> Bounds:
        """Return ``low`` and ``high``, which are sure to hold the exact quantile at each level.

        The levels come last, after the batch's axes, as in `quantiles`.
        """
        home = library_of(self._state.counts)
        lib, state = state_for_formulas(self)
        xp = lib.xp
        given = np.asarray(p, np.float64 if isinstance(p, list | tuple) else None)
        distinct, places = np.unique(given, return_inverse=True)
        with np.errstate(all="ignore"):
            low, high, counts = with_extremes(lib, state, self.center)
        passed = xp.cumulative_sum(counts, axis=-1, include_initial=True, dtype=counts.dtype)
        n = passed[..., -1]
        wanted = xp.take(
            lib.asarray(ranks(as_levels(distinct, "p"), n)), lib.asarray(places.ravel()), axis=-1
        )
        is_known = ((n > 0) & (state.tallies[..., 2] == 0))[..., None]
        ends = (
            xp.where(is_known, end, math.nan)
            for end in looked_up(lib, (low, high), passed[..., :-1], wanted)
        )
        with home.scope():
            shaped = (
                to_device(xp.reshape(end, (*shape_of(self), *given.shape)), home) for end in ends
            )
            return Bounds(*(home.output(end, end.dtype) for end in shaped))

    def __add__(self, other: "Sketch") -> "Sketch":
        """Merge, in the library of whichever sketch is not on the host."""
        if not isinstance(other, Sketch):
            return NotImplemented
        if self.center != other.center:
            raise ValueError(
                f"sketches with the centres {self.center:g} and {other.center:g} cannot be merged; "
                f"make both with one {Cure('center')}"
            )
        size = min(self.size, other.size)
        one, another, labels = self._beside(other)
        libraries = (library_of(state.counts) for state in (one, another))
        lib = next((library for library in libraries if library is not NUMPY), NUMPY)
        if lib is NUMPY:
            if np.count_nonzero(one.total + another.total > MOST_VALUES):
                raise ValueError(f"a sketch counts up to the limit of {MOST_VALUES:,} values")
            return Sketch(
                merge_on_host(_in(lib, one), _in(lib, another), size), self.center, _labels=labels
            )
        with lib.scope():
            merged = Sketch(
                merge_by_sorting(lib, _in(lib, one), _in(lib, another), size),
                self.center,
                _labels=labels,
            )
        merged._checked(lib)
        return merged

    def __radd__(self, other: int) -> "Sketch":
        """So that ``sum`` can start from zero."""
        return self if type(other) is int and other == 0 else NotImplemented

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sketch) and self.to_bytes() == other.to_bytes()

    def __hash__(self) -> int:
        return (
            id(self) if library_of(self._anchor).is_traced(self._anchor) else hash(self.to_bytes())
        )

    def _beside(self, other: "Sketch") -> tuple[PrefixCounts, PrefixCounts, Labels | None]:
        """Return the two states with their samples matched, and the labels of the sum."""
        for one, another in ((self, other), (other, self)):
            if another._is_blank() and (shape_of(one) or one._labels):
                return one._state, no_counts(another.size, shape_of(one)), one._labels
        ours = self._labels
        theirs = other._labels
        units = [labels and labels.unit for labels in (ours, theirs)]
        if units[0] != units[1]:
            named = " and ".join(str(unit or "no unit") for unit in units)
            raise ValueError(
                f"sketches in {named} cannot be merged; convert the values to one unit"
            )
        if not (shape_of(self) or shape_of(other)):
            return self._state, other._state, ours or theirs
        labels, places, other_places = matched(
            ours, shape_of(self), theirs, shape_of(other), "the two sketches", True
        )
        return self._rows(places), other._rows(other_places), labels

    def _rows(self, places: NDArray | None) -> PrefixCounts:
        """Return the samples at some flat positions, with an empty one for -1."""
        if places is None:
            return self._state
        lib = library_of(self._state.counts)
        xp = lib.xp
        count = math.prod(shape_of(self))
        with lib.scope():
            index = lib.asarray(np.where(places < 0, count, places).ravel())
            rows = []
            for part, blank in zip(self._state, _in(lib, no_counts(self.size, (1,))), strict=True):
                flat = xp.concat([xp.reshape(part, (count, *blank.shape[1:])), blank])
                rows.append(
                    xp.reshape(xp.take(flat, index, axis=0), (*places.shape, *blank.shape[1:]))
                )
        return PrefixCounts(*rows)

    def _is_blank(self) -> bool:
        """Whether it is known to be a lone sketch of nothing, which merges with any other."""
        state = self._state
        if shape_of(self) or self._labels or library_of(state.total) is not NUMPY:
            return False
        return not (state.total or state.tallies[2])

    def _checked(self, lib: ArrayLibrary) -> PrefixCounts:
        """Refuse counts that 32 bits could not hold. While tracing, they make the sample NaN."""
        state = self._state
        if lib.xp.iinfo(state.counts.dtype).bits > 32:
            return state
        with lib.scope():
            overflowed = state.total > 0.999 * NARROW_LIMIT
            if any_if_concrete(lib, overflowed):
                raise ValueError(
                    f"this sketch counts more values than the limit of about {NARROW_LIMIT:,} in "
                    "32-bit integers; enable jax_enable_x64, or merge on the host by to_bytes"
                )
            nans = lib.xp.where(overflowed, 1, state.tallies[..., 2])[..., None]
            return state._replace(
                counts=lib.xp.where(overflowed[..., None], 0, state.counts),
                tallies=lib.xp.concat([state.tallies[..., :2], nans], axis=-1),
            )

    def _on_host(self) -> PrefixCounts:
        return _in(NUMPY, self._checked(library_of(self._state.counts)))

    def _extreme(self, side: int) -> Array:
        extremes = self._state.extremes
        lib = library_of(extremes)
        with lib.scope():
            return lib.output(extremes[..., side], extremes.dtype)

    @property
    def _anchor(self) -> Array:
        return self._state.total

    @property
    def _held(self) -> Array:
        return self._state.counts

    def _check(self) -> None:
        decode(self.to_bytes())

    def _title(self) -> str:
        return f"sketch of up to {self.size:,} cells" + (
            f" about {self.center:g}" if self.center else ""
        )

    def _columns(self) -> dict[str, Array]:
        """Return each sample's size and extremes, and how its cells are used."""
        state = self._on_host()
        cells = np.count_nonzero(state.counts, axis=-1)
        return {
            "n": self.n,
            "min": self.min,
            "max": self.max,
            "cells": cells,
            "exact": state.shift == 0,
            "nan": state.tallies[..., 2],
        }

    def _document(self) -> Document:
        if not hasattr(self._anchor, "dtype") or library_of(self._anchor).is_traced(self._anchor):
            return [[line("sketch")]]
        return super()._document()


def state_for_formulas(sketch: Sketch) -> tuple[ArrayLibrary, PrefixCounts]:
    """A sketch is small, so unless it is traced it is worked on by the host."""
    lib = library_of(sketch._state.counts)
    return (
        (lib, sketch._checked(lib))
        if lib.is_traced(sketch._state.counts)
        else (NUMPY, sketch._on_host())
    )


def checked_size(size: int) -> int:
    size = whole_number("size", size, SIZES[1])
    if size < SIZES[0]:
        raise ValueError(f"size must be at least {SIZES[0]}, got {size}")
    return size


def checked_center(center: float) -> float:
    if not isinstance(center, numbers.Real) or not math.isfinite(center):
        raise TypeError(f"center must be one finite number, got {center!r}")
    return float(center) + 0.0


def _in(lib: ArrayLibrary, state: PrefixCounts) -> PrefixCounts:
    """Return counts in a library's widest types."""
    if lib is NUMPY and type(state.cells) is np.ndarray and state.cells.itemsize == 8:
        return state
    index = lib.index_dtype
    dtypes = None, index, index, None, index, None
    return PrefixCounts(
        *(to_device(part, lib, dtype) for part, dtype in zip(state, dtypes, strict=True))
    )

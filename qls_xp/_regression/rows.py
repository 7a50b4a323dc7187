"""The rows of a regression, a chunk at a time, wherever they are."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qls_backends import (
    NUMPY,
    Array,
    ArrayLibrary,
    Data,
    Namespace,
    aligned,
    as_array,
    first_device_library,
    is_streamed,
    library_of,
    side_by_side,
    to_device,
    unwrapped,
)

from .._common.checks import NanPolicy
from .._data.sample import NO_LIMITS, Sample, has_own_limits, options_of, tabulation_of
from .._diagnostics.status import any_if_concrete
from ..families._transform import Transform

CHUNK = 1 << 13  # Rows on the host, so that they stay in the cache.


class Chunk(NamedTuple):
    """A row with a missing cell has the weight zero. ``x`` and ``z`` start with the constant."""

    y: Array  # On the model's scale.
    x: Array
    z: Array
    weights: Array
    kinds: Array  # 1 if y is only a lower limit, and 2 if an upper one; None without limits.


class Rows:
    """The columns of a regression, matched by label. Iterating gives them a `Chunk` at a time."""

    def __init__(
        self, sample: Sample, x: Data, z: Data, transform: Transform, nan_policy: NanPolicy
    ) -> None:
        """Match the response, the covariates and the weights to each other, and check them."""
        table = tabulation_of(sample)
        if table.sketch is not None or table.edges is not None:
            raise ValueError("regress needs each row's y, which a sketch or a histogram has lost")
        if other := set(options_of(sample)) - {"weights", "counts", "censored"}:
            raise ValueError(f"regress takes weights, counts and censored, but not {other.pop()}")
        if has_own_limits(sample) or (sample.counts is not None and sample.weights is not None):
            raise ValueError("regress takes fixed limits only, and counts or weights but not both")
        y = sample.values
        weights = sample.weights if sample.counts is None else sample.counts
        blocks = [
            [aligned(y, covariate, name) for covariate in _columns(part)]
            for name, part in (("X", x), ("scale", z))
        ]
        self._columns = [y, *blocks[0], *blocks[1], *([] if weights is None else [weights])]
        self._counts = len(blocks[0]), len(blocks[1])
        self.sample = sample
        self._transform = transform
        self._nan_policy = nan_policy
        self.is_streamed = any(map(is_streamed, self._columns))
        self.lib: ArrayLibrary = NUMPY
        self.dtype: Any = np.float64
        self._held: list[Chunk] | None = None
        if not self.is_streamed:
            arrays = [unwrapped(column)[0] for column in self._columns]
            self.lib = first_device_library(*arrays)
            self.dtype = self.lib.result_dtype(self.lib.asarray(arrays[0]).dtype)
            if arrays[0].ndim != 1 or any(
                a.ndim not in (1, 2) or a.shape[0] != arrays[0].shape[0] for a in arrays
            ):
                shapes = ", ".join(str(tuple(array.shape)) for array in arrays)
                raise ValueError(
                    "y must be one column, and the covariates have a row for each value; got "
                    f"shapes {shapes}"
                )
            self._columns = [library_of(array).freely_sharded(array) for array in arrays]
        self.is_traced = any(library_of(column).is_traced(column) for column in self._columns)
        self._change: Callable[[Chunk], Chunk] = lambda chunk: chunk

    def __iter__(self) -> Iterator[Chunk]:
        """Yield the rows in chunks, reading a stream afresh each time."""
        if self._held is not None:
            return iter(self._held)
        parts = side_by_side(self._columns, "X") if self.is_streamed else [self._columns]
        step = CHUNK if self.lib is NUMPY else 1 << 62
        pieces = (
            [column[start : min(start + step, part[0].shape[0]), ...] for column in part]
            for part in parts
            for start in range(0, part[0].shape[0], step)
        )
        return (self._change(self._prepared(piece)) for piece in pieces)

    def changed_by(self, change: Callable[[Chunk], Chunk]) -> None:
        """Rows in memory are prepared once."""
        self._change = change
        self._held = None if self.is_streamed else list(self)

    def _prepared(self, columns: Sequence[Data]) -> Chunk:
        """Return a chunk on the model's scale, with the constant. A missing row has no weight."""
        lib = self.lib
        xp = self.lib.xp
        nx, nz = self._counts
        y, *rest = (to_device(as_array(column)[1], lib) for column in columns)
        ones = xp.ones_like(y[:, None])
        rest = [c if c.ndim == 2 else c[:, None] for c in rest]
        x, z = (side_by_columns(xp, [ones, *part]) for part in (rest[:nx], rest[nx : nx + nz]))
        weights = rest[-1][:, 0] if len(rest) > nx + nz else ones[:, 0]
        sums = xp.sum(x, axis=1) + xp.sum(z, axis=1)
        masks = [
            np.ma.getmaskarray(c).reshape(len(c), -1).any(axis=1) for c in columns if np.ma.isMA(c)
        ]
        if masks:  # Masked rows are dropped, whatever the policy.
            is_masked = lib.asarray(np.any(masks, axis=0))
            y, sums, weights = (
                xp.where(is_masked, fill, part)
                for fill, part in ((1.0, y), (0.0, sums), (0.0, weights))
            )
            x, z = (xp.where(is_masked[:, None] & xp.isnan(part), 0.0, part) for part in (x, z))
        if any_if_concrete(lib, xp.isinf(sums) | (weights < 0) | xp.isinf(weights)):
            raise ValueError(
                "the covariates and weights must be finite, and the weights zero or more"
            )
        if not lib.surely_none(is_missing := xp.isnan(y + 0 * (sums + weights))):
            if self._nan_policy == "raise" and any_if_concrete(lib, is_missing):
                raise ValueError('the data hold NaN or null; nan_policy="omit" drops those rows')
            weights = xp.where(is_missing, 0.0 if self._nan_policy == "omit" else math.nan, weights)
            y, x, z = (
                xp.where(is_missing, 1.0, y),
                *(xp.where(xp.isnan(part), 0.0, part) for part in (x, z)),
            )
        low, high = self.sample.censored or NO_LIMITS
        if "32" in str(self.dtype):  # A value that was set to a limit was rounded like the others.
            low = float(np.float32(low))
            high = float(np.float32(high))
        kinds = (
            lib.work((y >= high) & (high < math.inf)) + 2 * lib.work((y <= low) & (low > -math.inf))
            if self.sample.censored
            else None
        )
        return Chunk(self._transform.forward(lib, lib.clip(y, low, high)), x, z, weights, kinds)


def side_by_columns(xp: Namespace, parts: Sequence[Array]) -> Array:
    """Join matrices so that each column is contiguous, which makes work on rows twice as fast."""
    columns = [column for part in parts for column in xp.unstack(part, axis=1)]
    return xp.matrix_transpose(xp.stack(columns))


def _columns(covariates: Data) -> list[Data]:
    """A list of scans is a list of columns, and any other list a list of rows."""
    if covariates is None:
        return []
    is_listed = (
        isinstance(covariates, list | tuple) and covariates and all(map(is_streamed, covariates))
    )
    return list(covariates) if is_listed else [covariates]

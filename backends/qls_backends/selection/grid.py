"""The monotone map from values to cells. Its shape affects speed, never the answer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .keys import Keys, from_keys, key_limits

MAX_CELLS = 61440  # The kernel numbers cells, and some ties, in 16 bits.
MAX_PIECES = 8
# Each piece slows every pass, so n pieces are split only if their cells are this many
# times n fuller than cells of equal mass would be.
TOLERATED_CROWDING = 2.0


@dataclass(frozen=True)
class Grid:
    """``cell = floor(sum(clip((x - origin) * slope, 0, width)))``; NaN has the last cell."""

    pieces: NDArray[np.float64]  # Rows of origin, slope, width.
    cells: int

    def locate(self, x: Any, xp: Any = np) -> Any:
        """Return the cells of ``x``, rounding exactly as the kernels do."""
        x = xp.astype(x, xp.float32 if x.dtype == xp.float32 else xp.float64, copy=False)
        position: Any = 0.0
        with np.errstate(all="ignore"):
            for origin, slope, width in self.pieces.tolist():
                step = xp.clip((x - origin) * slope, 0.0, width)
                position = position + xp.astype(step, xp.float32, copy=False)
        return xp.astype(xp.where(xp.isnan(position), self.cells - 1.0, position), xp.int32)

    def cells_of_keys(self, keys: Keys, dtype: np.dtype) -> NDArray[np.int32]:
        return self.locate(from_keys(keys, dtype)) if keys.size else np.empty(0, np.int32)

    def key_ranges(self, cells: NDArray[np.intp], dtype: np.dtype) -> tuple[Keys, Keys]:
        """Return the lowest and the highest key of each cell, which must not be empty."""
        lowest, highest = key_limits(dtype)
        targets = np.concatenate([cells, cells + 1])
        low, high = np.full(targets.size, lowest), np.full(targets.size, highest)
        for _ in range(8 * dtype.itemsize):  # Bisect for the first key at or past each target.
            middle = low + (high - low) // 2
            reached = self.cells_of_keys(middle, dtype) >= targets
            low, high = (
                np.where(reached | (low == high), low, middle + 1),
                np.where(reached, middle, high),
            )
        starts, stops = np.split(low, 2)
        return starts, stops - (self.cells_of_keys(stops, dtype) > cells)


def fit_grid(sample: NDArray, cells: int) -> Grid:
    """Spread the cells over a sorted sample so that they hold about equal shares of it."""
    real = np.finfo(np.float32 if sample.dtype == np.float32 else np.float64)
    points = sample[np.isfinite(sample)].astype(np.float64)
    points = points[np.concatenate([[True], points[1:] != points[:-1]])[: points.size]]
    if points.size < 2:
        return Grid(np.array([[points[0] if points.size else 0.0, 1.0, cells - 2.0]]), cells)
    with np.errstate(all="ignore"):
        spans, costs = _split(points)
        widths = np.floor((cells - 2 - len(spans)) * costs / costs.sum()) + 1
        origins, ends = points[spans].T
        slopes = np.clip(widths / (ends - origins), real.tiny, real.max)
    return Grid(np.column_stack([origins, slopes.astype(real.dtype), widths]), cells)


def _split(points: NDArray[np.float64]) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Return the first and last point of each piece, and its claim on the cells.

    A point's cell holds ``density * length / width``. Summed over the points, that is least
    when a piece's width is proportional to its cost, ``sqrt(length * summed density)``.
    """
    count = points.size
    gaps = np.diff(points[:: max(1, count // 32)])
    if (points[-1] - points[0]) * (1 / gaps).sum() <= TOLERATED_CROWDING * gaps.size**2:
        return np.array([[0, count - 1]]), np.ones(1)  # The usual case, from a glance.
    reach = max(1, count // 128)
    unit = points / np.abs(points).max()
    padded = np.concatenate([np.full(reach, unit[0]), unit, np.full(reach, unit[-1])])
    density = 2 * reach / np.maximum(padded[2 * reach :] - padded[:count], 1e-100)

    def costs_from(start: int, stop: int) -> NDArray[np.float64]:
        """Costs of the pieces from ``start`` to each point up to ``stop``, in either direction."""
        along = np.arange(start, stop + 1) if start <= stop else np.arange(start, stop - 1, -1)
        return np.sqrt(np.abs(unit[along] - unit[start]) * np.cumsum(density[along]))

    pieces = {(0, count - 1): costs_from(0, count - 1)[-1]}
    while len(pieces) < MAX_PIECES:
        if (sum(pieces.values()) / count) ** 2 <= TOLERATED_CROWDING * len(pieces):
            break
        first, last = max(pieces, key=lambda span: pieces[span] - (span[1] - span[0]))
        if last - first < 3:
            break
        left, right = costs_from(first, last)[1:-2], costs_from(last, first)[::-1][2:-1]
        best = int(np.argmin(left + right))
        del pieces[first, last]
        pieces[first, first + best + 1], pieces[first + best + 2, last] = left[best], right[best]
    spans = sorted(pieces)
    # The floor keeps some cells for a piece whose cost underflowed.
    return np.array(spans), np.array([max(pieces[span], 1.0) for span in spans])

"""Counts the values beyond two fences, in one sweep of any source."""

import math

import numpy as np

from .grid import fit_grid
from .keys import key_limits, to_keys
from .plan import Plan, Source

CELLS = 4096


def count_outside(source: Source, low: float, high: float) -> tuple[int, int]:
    """Return how many values are below ``low``, and how many above ``high``."""
    dtype = source.sample()[0][0].dtype
    inside = np.array([_inward(low, dtype, 1), _inward(high, dtype, -1)], dtype)
    grid = fit_grid(inside, CELLS)
    first, last = grid.locate(inside)
    cells = np.arange(CELLS)
    is_open = ((cells <= first) | (cells >= last)) & (cells < CELLS - 1)
    lowest, highest = to_keys(inside)
    has_above = highest < key_limits(dtype)[1]
    edges = np.array([lowest, highest + np.uint64(has_above)], np.uint64)
    plan = Plan(grid, is_open, edges, np.zeros(3, bool), capacity=0)
    below, _, above = source.sweep({0: plan}, range(source.units))[0].buckets.tolist()
    return below, above if has_above else 0


def _inward(fence: float, dtype: np.dtype, direction: int) -> float:
    """Return the nearest value of ``dtype`` on the inner side of a fence."""
    if dtype.kind != "f":
        whole = math.ceil(fence) if direction > 0 else math.floor(fence)
        return min(max(whole, np.iinfo(dtype).min), np.iinfo(dtype).max)
    with np.errstate(over="ignore"):
        near = dtype.type(fence)
    outside = (float(near) - fence) * direction < 0
    return float(np.nextafter(near, dtype.type(direction * math.inf)) if outside else near)

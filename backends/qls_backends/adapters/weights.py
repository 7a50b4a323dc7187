"""Counts and sampling weights, checked wherever they are met."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays.library import ArrayLibrary
from ..runtime.cures import Cure
from ..runtime.types import Array

MAX_TOTAL = 2**62


class Weights(NamedTuple):
    column: Any  # An array, a scan, or the name of a column.
    name: str  # "counts" or "weights".


def checked_weights(library: ArrayLibrary, weights: Array, name: str) -> Array:
    """Return counts as integers, and other weights in the working precision."""
    xp = library.xp
    if isinstance(weights, np.ma.MaskedArray):
        weights = np.ma.filled(weights.astype(np.float64), math.nan)
    real = library.work(weights)
    integer = library.index_dtype
    if not library.is_traced(real) and 0 not in real.shape:
        lowest = float(xp.min(real))
        total = float(xp.sum(real))
        if not lowest >= 0:
            fault = "NaN or null" if math.isnan(lowest) else f"{lowest:g}"
            raise ValueError(f"{name} must be zero or more, but one is {fault}")
        if not math.isfinite(total):
            raise ValueError(f"{name} must be finite, and so must their sum")
        if name == "counts":
            check_total(total, min(MAX_TOTAL, int(xp.iinfo(integer).max)))
            if not xp.isdtype(weights.dtype, "integral") and bool(xp.any(real % 1 != 0)):
                raise ValueError(f"counts must be whole numbers; for others, use {Cure('weights')}")
    return xp.astype(weights, integer, copy=False) if name == "counts" else real


def check_total(total: float, limit: int = MAX_TOTAL) -> None:
    if total > limit:
        raise ValueError(f"counts add up to {total:.3g}, and the limit is {limit:,}")


def mismatched(name: str, shape: Any, wanted: Any) -> ValueError:
    return ValueError(
        f"{name} must have one entry for each value of x, which has shape {tuple(wanted)}, "
        f"but has shape {tuple(shape)}"
    )


def along_samples(xp: Any, each: Array, shape: Any, axes: tuple[int, ...], name: str) -> Array:
    """Broadcast what has the shape of x, or of one sample, to the shape of x."""
    if tuple(each.shape) == tuple(shape):
        return each
    if tuple(each.shape) != tuple(shape[axis] for axis in axes):
        raise mismatched(name, each.shape, shape)
    spread = tuple(size if axis in axes else 1 for axis, size in enumerate(shape))
    return xp.broadcast_to(xp.reshape(each, spread), tuple(shape))

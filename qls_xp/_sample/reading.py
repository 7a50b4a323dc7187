"""The only step that reads the data: order statistics, and what is known of them."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qls_backends import (
    Array,
    ArrayLibrary,
    Axis,
    Labels,
    Query,
    Source,
    library_of,
    map_arrays,
    moved,
)

from .._common.status import EMPTY, HAS_NAN, OK
from .frame import AS_DRAWN, Frame, Recording, columns
from .levels import Levels, ranks
from .ties import probe_ranks, tie_notes
from .windows import window_ranks

# A sum of weights that is this close to a level has reached it.
WEIGHT_TOLERANCE = 2.0**-36


class Layout(NamedTuple):
    """Where the samples lie in ``x``, and what to do about missing values."""

    axis: Axis = 0
    dim: Any = None
    by: Any = None
    nan_policy: str = "propagate"
    strategy: str = "auto"


class Wanted(NamedTuple):
    levels: Levels
    given: Levels | None = None  # Those that the user chose, which may not be moved.
    absolute: bool = False
    probes: str | None = None  # For ties that would mislead a "fit", or a "test".
    extremes: bool = False
    windows: bool = False


@dataclass
class Reading:
    """Quantiles of each sample, on the last axis, which are NaN where ``status`` is not OK."""

    lib: ArrayLibrary
    home: ArrayLibrary
    levels: Levels
    y: Array
    n: Any  # An int, or an array if samples may differ in size.
    status: Array
    frame: Frame
    source: Source | None = None
    labels: Labels | None = None
    recording: Recording = AS_DRAWN
    notes: list[str] = field(default_factory=list)
    is_sequence: bool = True  # Whether the order of the values can show dependence.
    total: Any = None  # The sum of the sampling weights.
    mass: tuple[Array, Array] | None = None  # A point mass, and its share.
    extremes: Array = None
    windows: Array = None
    # From low and high cuts to how many of the frame's values lie strictly beyond each.
    count_beyond: Callable[[Array, Array], tuple[Array, Array]] | None = None

    def at(self, levels: Levels) -> tuple[Array, Frame]:
        if levels is self.levels:
            return self.y, self.frame
        y = columns(self.lib, self.y, self.levels, levels)
        return y, self.frame.at(self.lib, self.levels, levels)

    def at_home(self, result: Any) -> Any:
        """Move a result to where the data are, if it was worked out elsewhere."""
        if self.home is self.lib:
            return result
        return map_arrays(lambda array: self.home.asarray(self.lib.to_host(array)), result)


def select(
    source: Source, wanted: Wanted, layout: Layout, ranks_for: Any = None, *operands: Array
) -> Reading:
    """Select at the levels; or at ``ranks_for(valid, *operands)``, if the levels have moved."""
    lib, k, omit = source.library, len(wanted.levels), layout.nan_policy == "omit"
    if source.traced and (wanted.probes or wanted.extremes):  # Nothing could be said of them.
        wanted = wanted._replace(probes=None, extremes=False)
    every_rank = functools.partial(_every_rank, wanted, ranks_for)
    query = Query(every_rank, operands, layout.strategy, omit, wanted.windows)
    values, n, nans, size = source.select(query)
    is_sound = type(n) is int and n > 0 and type(nans) is np.ndarray and not np.count_nonzero(nans)
    if is_sound:
        status = lib.asarray(nans)  # Zero is OK.
        n = np.full(nans.shape, n) if nans.ndim and omit else n
    else:
        n, status = _sizes_and_status(lib, n, nans, layout.nan_policy)
    windows, head = None, k + 2 * wanted.extremes + len(_probed(wanted))
    if wanted.windows:
        windows, values = values[..., head:], moved(values[..., :head], lib, source.dtype)
    if not is_sound and not lib.surely_none(status != OK):
        values = lib.xp.where(status[..., None] == OK, values, math.nan)
    y = values if head == k else values[..., :k]
    if wanted.windows:  # A view would keep them alive in the result.
        y = lib.xp.astype(y, y.dtype, copy=True)
    reading = Reading(
        lib, source.home, wanted.levels, y, n, status, Frame(n), source, source.labels
    )
    reading.windows = windows
    if is_weighted(n):
        reading.total, reading.n = n, size if np.ndim(size) or source.traced else int(size)
    if wanted.extremes:
        reading.extremes = values[..., k : k + 2]
    if wanted.probes:
        on_host = lib.to_host(values)
        own, probes = on_host[..., :k], on_host[..., k + 2 * wanted.extremes :]
        reading.notes = tie_notes(
            own, probes, _probed(wanted), wanted.levels, reading.n, wanted.probes
        )
    return reading


def is_weighted(total: Any) -> bool:
    return isinstance(total, float) or getattr(getattr(total, "dtype", None), "kind", "") == "f"


def level_ranks(levels: Levels, valid: Any) -> Array:
    """Return the ranks; or with sampling weights, the weights to be passed."""
    if not is_weighted(valid):
        return ranks(levels, valid)
    lib = library_of(valid)
    valid = lib.work(valid)[..., None]
    tolerance = max(WEIGHT_TOLERANCE, 4 * float(lib.xp.finfo(valid.dtype).eps))
    return valid * lib.work(np.array(levels) * (1 - tolerance))


@functools.lru_cache(maxsize=256)
def _probed(wanted: Wanted) -> np.ndarray:
    """Return the places of the levels that get a probe."""
    count = min(len(wanted.levels), {None: 0, "fit": 6, "test": 16}[wanted.probes])
    return np.linspace(0, len(wanted.levels) - 1, count).round().astype(np.intp)


def _every_rank(wanted: Wanted, ranks_for: Any, valid: Any, *operands: Array) -> Array:
    if type(valid) is int and ranks_for is None and not wanted.windows:
        return _every_rank_once(wanted, valid)
    if ranks_for is None and type(valid) is np.ndarray and valid.size > 1000 and not wanted.windows:
        sizes, places = np.unique(valid, return_inverse=True)  # Many samples have few sizes.
        return _with_others(wanted, level_ranks(wanted.levels, sizes), sizes)[places]
    own = ranks_for(valid, *operands) if ranks_for else level_ranks(wanted.levels, valid)
    return _with_others(wanted, own, valid)


@functools.lru_cache(maxsize=256)
def _every_rank_once(wanted: Wanted, valid: int) -> Array:
    return _with_others(wanted, ranks(wanted.levels, valid), valid)


def _with_others(wanted: Wanted, own: Array, valid: Any) -> Array:
    """After the levels' ranks come the extremes, the probes and the windows."""
    parts = [own]
    if wanted.extremes:
        last = valid * (1 - WEIGHT_TOLERANCE) if is_weighted(valid) else np.maximum(valid - 1, 0)
        parts.append(np.stack([np.zeros_like(last), last], axis=-1))
    if wanted.probes:
        parts.append(
            probe_ranks(own[..., _probed(wanted)], valid, len(wanted.levels), wanted.probes)
        )
    if wanted.windows:
        parts.append(window_ranks(wanted.levels, valid))
    if len(parts) == 1:
        return own
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return np.concatenate([np.broadcast_to(p, (*batch, p.shape[-1])) for p in parts], axis=-1)


def _sizes_and_status(lib: ArrayLibrary, total: Any, nans: Array, policy: str) -> tuple[Any, Array]:
    if lib.is_traced(nans):
        if policy != "propagate":
            raise ValueError(
                f"nan_policy={policy!r} needs to see the data, which are being traced; "
                'use "propagate" here, or drop the NaNs first'
            )
        return total, lib.xp.where(nans > 0, HAS_NAN, lib.xp.where(total == 0, EMPTY, OK))
    if policy == "raise" and nans.any():
        raise ValueError(f'x holds {nans.sum():,} NaN or null; nan_policy="omit" drops them')
    if policy == "omit":
        total, nans = total - nans, np.zeros_like(nans)
    codes = HAS_NAN * (nans > 0) + EMPTY * (total == 0)
    return total if nans.ndim else np.asarray(total).item(), lib.asarray(codes)

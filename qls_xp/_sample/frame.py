"""Every way of recording a sample comes down to levels, quantiles and one covariance."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qls_backends import Array, ArrayLibrary, moved

from .levels import Levels, leads, places_in


@dataclass(frozen=True)
class Recording:
    """What is the same for every sample of a batch, and known before any value is."""

    binned: bool = False  # The quantiles are bin edges, at their observed shares.
    has_spread: bool = False  # The frame has a covariance of its own.
    blocks: int = 0
    hole: bool = False  # The values between the frame's limits are unseen, and not those beyond.


AS_DRAWN = Recording()


class Frame(NamedTuple):
    """Where a sample's quantiles stand, and how noisy they are. All but ``n`` may be None.

    The estimated distribution function at the quantiles has the covariance
    ``spread' spread``, or by default ``p_i (1 - p_j) / n``. A level that could not be used
    repeats its neighbour, which gives it no weight.
    """

    n: Any
    p: Array = None  # If they are not the levels that were asked for.
    lead: Array = None  # Each rank less n p.
    spread: Array = None
    low: Array = None  # The limits of truncation, with a last axis of length one.
    high: Array = None
    under_hole: Array = None  # If they are those of a hole: the share of the sample below it.

    def on(self, lib: ArrayLibrary) -> "Frame":
        """Return it in a library's working precision."""
        return Frame(*(part if part is None else moved(part, lib) for part in self))

    def with_levels(self, lib: ArrayLibrary, levels: Levels) -> "Frame":
        """Fill in ``p`` and ``lead``, while ``n`` is still exact."""
        if self.p is not None:
            return self
        lead = moved(leads(levels, self.n), lib)
        return self._replace(
            p=lib.xp.broadcast_to(lib.work(np.array(levels)), lead.shape), lead=lead
        )

    def at(self, lib: ArrayLibrary, whole: Levels, some: Levels) -> "Frame":
        parts = {name: getattr(self, name) for name in ("p", "lead", "spread")}
        return self._replace(**{name: columns(lib, a, whole, some) for name, a in parts.items()})


def columns(lib: ArrayLibrary, array: Array, whole: Levels, some: Levels) -> Array:
    """Return the part of a last axis of levels that belongs to some of them."""
    if array is None or whole is some or whole == some:
        return array
    return lib.xp.take(array, lib.asarray(places_in(whole, some)), axis=-1)


def cell_shares(xp: Any, p: Array) -> Array:
    """Return the k + 1 gaps between 0, the levels and 1."""
    return xp.concat([p[..., :1], p[..., 1:] - p[..., :-1], 1 - p[..., -1:]], axis=-1)


def repeating(lib: ArrayLibrary, y: Array, frame: Frame, usable: Array) -> tuple[Array, Frame]:
    """Make each level that is not usable repeat the usable one before it, or else the first."""
    if lib.surely_none(~usable):
        return y, frame
    xp = lib.xp
    places = lib.asarray(np.arange(usable.shape[-1]))
    first = xp.min(xp.where(usable, places, places[-1]), axis=-1, keepdims=True)
    source = xp.where(usable, places, first)
    for step in (1 << bit for bit in range((usable.shape[-1] - 1).bit_length())):
        source = xp.maximum(source, xp.concat([source[..., :step], source[..., :-step]], axis=-1))

    def taken(array: Array, index: Array) -> Array:
        if array is None:
            return None
        array, index = xp.broadcast_arrays(array, index)
        return xp.take_along_axis(array, index, axis=-1)

    return taken(y, source), frame._replace(
        p=taken(frame.p, source),
        lead=taken(frame.lead, source),
        spread=taken(frame.spread, source[..., None, :]),
    )


def rises(xp: Any, values: Array) -> Array:
    """Return where each entry is above the one before it. The first is."""
    later = values[..., 1:] > values[..., :-1]
    return xp.concat([xp.ones_like(values[..., :1], dtype=later.dtype), later], axis=-1)


def design_effect(lib: ArrayLibrary, frame: Frame) -> Any:
    """Return how many times noisier the cells' shares are than those of independent values."""
    if frame.spread is None:
        return 1.0
    xp, shares, spread = lib.xp, cell_shares(lib.xp, frame.p), frame.spread
    cells = xp.concat(
        [spread[..., :1], spread[..., 1:] - spread[..., :-1], spread[..., -1:]], axis=-1
    )
    ratios = xp.sum(cells**2, axis=-2) / xp.where(shares > 0, shares, 1.0)
    used = xp.sum(xp.astype(shares > 0, shares.dtype), axis=-1)
    return frame.n * xp.sum(ratios, axis=-1) / (used - 1)


def smooth_effect(lib: ArrayLibrary, frame: Frame) -> Any:
    """The same for the distribution function, in which dependence shows far more."""
    if frame.spread is None:
        return 1.0
    variances = lib.xp.sum(frame.spread**2, axis=-2) / (frame.p * (1 - frame.p))
    return lib.clip(frame.n * lib.xp.mean(variances, axis=-1), 1.0)

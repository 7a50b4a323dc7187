"""A sketch's counts as a histogram, whose bins have gaps between them."""

from dataclasses import dataclass

import numpy as np

from qls_backends import Array, ArrayLibrary, Cure, PrefixCounts, cell_ends

from ..._diagnostics.diagnostic import Diagnostics, diagnose
from ..._distribution.piecewise_gpd import looked_up
from ...warnings import CoarseSketchWarning
from ..recording.binned import Bins

COARSE_SHARE = 0.02  # A cell that holds more of the sample is too coarse,
COARSE_ERRORS = 6.0  # if that is also so many standard errors of a share.


@dataclass
class SketchBins(Bins):
    """The least value, the occupied cells and the greatest value, in order, as (..., size + 2).

    Each extreme is a bin of its own, without width. So is every cell of an exact sketch.
    """

    low: Array
    high: Array
    points: Array  # One inside each bin, which stands for its values.
    counts: Array
    is_exact: Array  # (...)
    have_width = True
    are_fine = True

    def around(self, lib: ArrayLibrary, values: Array) -> tuple[Array, Array]:
        low, high = looked_up(lib, (self.low, self.high), self.points, values)
        is_inside = (low <= values) & (values <= high)
        return lib.xp.where(is_inside, low, values), lib.xp.where(is_inside, high, values)

    def every_bin(self, lib: ArrayLibrary) -> tuple[Array, Array]:
        return self.low, self.high

    def hold_exact_values(self, lib: ArrayLibrary) -> Array:
        return self.is_exact[..., None, None]


def with_extremes(
    lib: ArrayLibrary, state: PrefixCounts, center: float
) -> tuple[Array, Array, Array]:
    """Return the ends and the counts of `SketchBins`. The ends are sure to hold their values."""
    xp = lib.xp
    least = state.extremes[..., :1]
    greatest = state.extremes[..., 1:]
    low, high = cell_ends(lib, state.cells, state.shift[..., None])
    if center:  # Subtracting it has rounded, and adding it back does too.
        rounding = 2 * float(xp.finfo(low.dtype).eps) * lib.work(state.shift[..., None] > 0)
        low = low + center - rounding * (lib.clip(xp.abs(low), None, 1e30) + abs(center))
        high = high + center + rounding * (lib.clip(xp.abs(high), None, 1e30) + abs(center))
    low, high = (
        xp.where(state.counts > 0, lib.clip(end, least, greatest), greatest) for end in (low, high)
    )
    at_least = state.tallies[..., :1]
    at_greatest = xp.where(greatest > least, state.tallies[..., 1:2], 0)
    places = lib.asarray(np.arange(low.shape[-1]))
    last = xp.astype(xp.count_nonzero(state.counts, axis=-1, keepdims=True), places.dtype) - 1
    counts = (
        state.counts - xp.where(places == 0, at_least, 0) - xp.where(places == last, at_greatest, 0)
    )
    return (
        xp.concat([least, low, greatest], axis=-1),
        xp.concat([least, high, greatest], axis=-1),
        xp.concat([at_least, counts, at_greatest], axis=-1),
    )


def as_bins(lib: ArrayLibrary, state: PrefixCounts, center: float) -> SketchBins:
    """Return the bins, with the outer cells drawn in a little from the extremes."""
    xp = lib.xp
    with np.errstate(all="ignore"):
        low, high, counts = with_extremes(lib, state, center)
        limits = xp.finfo(low.dtype)
        sliver = 4 * float(limits.smallest_normal)
        high = xp.where((low == 0) & (high < sliver), 0.0, high)  # The cell of zero is zero.
        has_width = high > low
        up, down = (float(limits.eps) * xp.abs(end) + sliver for end in (low, high))
        low = xp.where(has_width & (low == low[..., :1]), xp.minimum(low + up, high), low)
        high = xp.where(has_width & (high == high[..., -1:]), xp.maximum(high - down, low), high)
        is_empty = low[..., :1] > low[..., -1:]
        low, high = (xp.where(is_empty, 0.0, end) for end in (low, high))
        return SketchBins(
            low,
            high,
            xp.where(has_width & ~is_empty, low / 2 + high / 2, low),
            counts,
            state.shift == 0,
        )


def coarse_cells(bins: SketchBins) -> Diagnostics:
    """Say if one cell holds so many values that the quantiles within it are in doubt."""
    n = np.maximum(bins.counts.sum(axis=-1), 1)
    shares = np.where(bins.high > bins.low, bins.counts, 0) / n[..., None]
    largest = shares.max(axis=-1)
    is_coarse = largest > np.maximum(COARSE_SHARE, COARSE_ERRORS * 0.5 / np.sqrt(n))
    if not is_coarse.any():
        return ()
    point = np.take_along_axis(bins.points, shares.argmax(axis=-1, keepdims=True), -1)[is_coarse][
        0, 0
    ]
    return diagnose(
        CoarseSketchWarning,
        is_coarse,
        f"one cell of the sketch holds {largest[is_coarse][0]:.0%} of the values, so the quantiles "
        f"there are rough and their intervals wide; sketch with "
        f"{Cure('center', float(f'{point:.4g}'))}, "
        f"near which the cells are finest, or with a larger {Cure('size')}",
    )

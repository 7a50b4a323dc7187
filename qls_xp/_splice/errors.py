"""Which suspects look like errors.

A gap alone proves nothing: slow requests and second modes leave one too, and to understate a risk
is the worse mistake. So suspects count as errors only if they are few, and are also a code for a
missing value, or a copy of the body moved by a power of ten, or hundreds of times too far out.
"""

import math

import numpy as np

from qls_backends import Array, ArrayLibrary

from .._distribution.piecewise_gpd import interpolated
from .gaps import Gaps
from .ladder import RUNGS, Ladder

FEW_SHARE = 0.05
FEW_COUNT = 2
LEAP = 200.0  # From the last rung before the gap to the first after it, measured from the median.
FEWEST_COPIED = 3
OUTER_SHARE = 0.15  # A spread runs from the median to the quantile with this share beyond.
_NINES = [10.0**power - step for power in range(2, 10) for step in (1, 0.1, 0.01)]
CODES = np.array([*_NINES, 32767, 32768, 65535, 2**31, 2**32, 1e20, 1e30, 9.96921e36, 3.4028235e38])


def look_like_errors(lib: ArrayLibrary, ladder: Ladder, gaps: Gaps, n: Array) -> Array:
    """Return whether each side's suspects are to be left out, as (..., 2, 1)."""
    xp = lib.xp
    n = n[..., None, None]
    median = ladder.y[..., :1]
    before = ladder.at(lib, gaps.rung).y
    after = ladder.at(lib, lib.clip(gaps.rung + 1, None, RUNGS - 1)).y
    are_few = (gaps.count > 0) & (gaps.count <= lib.clip(FEW_SHARE * n, FEW_COUNT))
    is_known = xp.any(xp.abs(xp.abs(after) / lib.work(CODES) - 1) < 1e-6, axis=-1, keepdims=True)
    is_code = is_known & (after == ladder.y[..., -1:])
    is_leap = after - median > LEAP * (before - median)
    return are_few & (is_code | is_leap | _are_a_copy(lib, ladder, gaps.count / n, gaps.count))


def _are_a_copy(lib: ArrayLibrary, ladder: Ladder, share: Array, count: Array) -> Array:
    """On a log scale, a copy has the body's spread, and lies a whole number of decades away."""
    xp = lib.xp
    logs = xp.log(ladder.y)  # NaN unless the values grow away from zero.

    def centre_and_spread(within: Array) -> tuple[Array, Array]:
        depths = -xp.log(within * lib.work([0.5, OUTER_SHARE]))
        values = interpolated(lib, ladder.depth, logs, depths)
        return values[..., :1], values[..., 1:] - values[..., :1]

    centre, spread = centre_and_spread(xp.ones_like(share))
    far_centre, far_spread = centre_and_spread(share)
    decades = (far_centre - centre) / math.log(10)
    miss = xp.abs(decades - xp.round(decades)) * math.log(10)
    noise = 1 / xp.sqrt(count)
    is_moved = (decades > 0.5) & (miss < spread * (0.1 + 4 * noise))
    is_alike = xp.abs(far_spread / spread - 1) < 0.15 + 4.5 * noise
    return (count >= FEWEST_COPIED) & is_moved & is_alike

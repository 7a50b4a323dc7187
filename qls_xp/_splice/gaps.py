"""Gaps: steps between rungs that the tail before them cannot explain.

The values beyond one are called *suspects*. They may be errors, or a second mode.
"""

import math
from typing import NamedTuple

import numpy as np

from qls_backends import Array, ArrayLibrary, bind

from .._common.saved import saved_as
from .._data.reader import Reader
from .._data.summary import Summary
from .._distribution.piecewise_gpd import looked_up
from .ladder import RUNGS, Ladder

# The rung where the tail's slope starts, and the first that a gap can follow.
QUARTILE = 5
FIRST = 7
# The slope is that of the last six rungs.
MEMORY = 2.08
LEAST_SLOPE = 0.05
# One step in 10,000 is so long by chance.
LEAST_STEP = math.log(3)
DEVIATIONS = 3.72
STEEPER = 3.0  # However large the sample, a real tail may steepen by so much.
CUTS = 33
_NEARNESS = np.exp(-np.abs(np.arange(CUTS)[:, None] - np.arange(CUTS)) / 1.5)


@saved_as("gaps")
class Gaps(NamedTuple):
    """Each has the axis of the two sides, and a last one of length one."""

    rung: Array  # The last before the gap, or the last of all.
    cut: Array  # In the gap, on the ladder's scale; or infinite.
    count: Array  # Of the values beyond it.


def find_gaps(reader: Reader, summary: Summary, ladder: Ladder) -> Gaps:
    """The data are read again only if the ladder shows a gap, to find where it is emptiest."""
    lib = summary.lib
    rung, cuts = lib.call(bind(first_gap, lib), ladder)
    if not lib.is_traced(rung) and not lib.xp.any(rung < RUNGS - 1):
        return Gaps(rung, cuts[..., :1], lib.xp.zeros_like(cuts[..., :1]))
    counts = lib.xp.stack(reader.beyond(summary, -cuts[..., 0, :], cuts[..., 1, :]), axis=-2)
    return Gaps(rung, *lib.call(bind(_emptiest, lib), cuts, counts))


def first_gap(lib: ArrayLibrary, ladder: Ladder) -> tuple[Array, Array]:
    """Return the last rung before each side's first gap, and cuts that span the gap.

    With L the log of the distance from the median, a step in L is a gap if it is over log 3, and
    longer than L's recent slope against depth makes likely.
    """
    xp = lib.xp
    rises, variances = ladder.steps(lib)
    places = lib.asarray(np.arange(RUNGS - 1))
    logs = xp.log(ladder.y - ladder.y[..., :1])
    depth = ladder.depth
    since = xp.maximum(depth - MEMORY, depth[..., QUARTILE : QUARTILE + 1])
    earlier, then = looked_up(lib, (logs, depth), depth, since)
    slope = lib.clip((logs - earlier) / (depth - then), LEAST_SLOPE)[..., :-1]
    ninth = (variances / (9 * rises**2))[..., 1:]  # Wilson and Hilferty's quantile of a gamma law.
    longest = (
        slope * rises[..., 1:] * lib.clip((1 - ninth + DEVIATIONS * xp.sqrt(ninth)) ** 3, STEEPER)
    )
    step = logs[..., 1:] - logs[..., :-1]
    is_gap = (
        (step > longest) & (step > LEAST_STEP) & (places >= FIRST) & xp.isfinite(earlier[..., :-1])
    )
    rung = xp.min(xp.where(is_gap, places, RUNGS - 1), axis=-1, keepdims=True)
    near, far = (
        xp.take_along_axis(logs, lib.clip(rung + up, None, RUNGS - 1), axis=-1) for up in (0, 1)
    )
    cuts = ladder.y[..., :1] + xp.exp(near + (far - near) * lib.work(np.linspace(0.01, 0.99, CUTS)))
    return rung, lib.without_gradient(xp.where(rung < RUNGS - 1, cuts, math.inf))


def _emptiest(lib: ArrayLibrary, cuts: Array, counts: Array) -> tuple[Array, Array]:
    """Return the cut that has the fewest values near it, and the count beyond it."""
    xp = lib.xp
    ends = lib.xp.ones_like(counts[..., :1])
    between = xp.concat([ends, counts[..., :-2] - counts[..., 2:], ends], axis=-1)
    place = xp.argmin(lib.product(between, lib.work(_NEARNESS)), axis=-1, keepdims=True)
    return xp.take_along_axis(cuts, place, axis=-1), xp.take_along_axis(counts, place, axis=-1)

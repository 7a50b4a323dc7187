"""The ladder: order statistics from the median out to each extreme, which are called its rungs.

The shares of the sample beyond them are 1/2, 0.45, ..., 1/10, and then about sqrt(2) apart. They
are the same for every n, so in a small sample the outer rungs share a rank.

Throughout this folder, an array has an axis for the two sides, the lower first, and then a last
one for the rungs or knots. The lower side is mirrored, so that values grow outward on both. The
*depth* of a value is its exponential score: minus the log of the share that lies beyond it.
"""

import functools
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qls_backends import Array, ArrayLibrary, bind

from .._common.saved import saved_as
from .._data.sampling_design import SamplingDesign
from .._data.summary import Summary
from .._qls.levels import Levels

_BODY = [Fraction(twentieths, 20) for twentieths in range(10, 2, -1)]
_PERIODS = [step * 10**power for power in range(9) for step in (10, 14, 20, 28, 40, 50, 70)]
SHARES = _BODY + [Fraction(1, period) for period in _PERIODS if period < 2**31]
LADDER = Levels([*reversed(SHARES), *(1 - share for share in SHARES[1:])])
RUNGS = len(SHARES)
SIGNS = np.array([[-1.0], [1.0]])  # Multiplies values to mirror them, or to undo that.
WIDEST_STEP = 2.0  # Between two levels of a refined ladder, in standard errors of their share.
REFINED_UP_TO = 1 << 22  # Selecting so many more levels would slow a larger sample's one pass.


@saved_as("ladder")
class Ladder(NamedTuple):
    """Each field is (..., 2, rungs)."""

    y: Array
    asked: Array  # The depth of the level.
    depth: Array  # That which the order statistic has on average.
    beyond: Array  # How many values lie further out. With weights, how many they are worth.
    effect: Array  # By how much dependence multiplies the depth's variance.

    def variance(self, lib: ArrayLibrary) -> Array:
        """Of each depth, for independent values."""
        return -lib.xp.expm1(-self.depth) / soft_count(self.beyond)

    def steps(self, lib: ArrayLibrary) -> tuple[Array, Array]:
        """Return the mean and the variance of each rise in depth, which are independent (Renyi)."""
        mean = lib.xp.concat(
            [self.depth[..., :1], self.depth[..., 1:] - self.depth[..., :-1]], axis=-1
        )
        return mean, -lib.xp.expm1(-lib.clip(mean, 0.0)) / soft_count(self.beyond)

    def at(self, lib: ArrayLibrary, rung: Array) -> "Ladder":
        return Ladder(*(lib.xp.take_along_axis(part, rung, axis=-1) for part in self))


def soft_count(m: Array) -> Array:
    """Return ``exp(digamma(m + 1))``, to 0.1%, in arithmetic that every library has."""
    return m + 0.5 + 1 / (24 * (m + 0.68))


def count(lib: ArrayLibrary, condition: Array) -> Array:
    return lib.xp.astype(lib.xp.count_nonzero(condition, axis=-1, keepdims=True), lib.index_dtype)


def on_both_sides(lib: ArrayLibrary, lower: Array, upper: Array) -> Array:
    """Fold arrays at levels symmetric about 1/2, from (..., k) to (..., 2, (k + 1) / 2)."""
    lower, upper = lib.xp.broadcast_arrays(lower, upper)
    middle = lower.shape[-1] // 2
    return lib.xp.stack(
        [lib.xp.flip(lower[..., : middle + 1], axis=-1), upper[..., middle:]], axis=-2
    )


@functools.cache
def _needed_from() -> dict[Fraction, float]:
    """Return the shares that halve the ladder's steps, and from which n each is needed."""
    sizes = dict.fromkeys(SHARES, 0.0)
    steps = list(pairwise(SHARES))
    while steps:
        inner, outer = steps.pop()
        middle = (inner + outer) / 2
        size = float(WIDEST_STEP**2 * middle * (1 - middle) / (inner - outer) ** 2)
        if size < REFINED_UP_TO / 16:
            sizes[middle] = size
            steps += [(inner, middle), (middle, outer)]
    return sizes


def refined_ladder(n: int) -> Levels:
    """Return the ladder with the levels between its rungs that samples of up to n values need.

    A quantile that is interpolated between them is then within the sample's own error.
    """
    return _refined(1 << max(0, n - 1).bit_length())


@functools.cache
def _refined(n: int) -> Levels:
    shares = sorted(share for share, size in _needed_from().items() if size < n)
    return Levels([*shares, *(1 - share for share in shares[-2::-1])])


@functools.cache
def sizes_needing(levels: Levels) -> NDArray[np.float64]:
    """Return from which n each level of a refined ladder is used."""
    return np.array([_needed_from()[min(level, 1 - level)] for level in levels.fractions])


@functools.cache
def _complements(levels: Levels) -> NDArray[np.float64]:
    return np.array([1 - level for level in levels.fractions], float)


def ladder_of(summary: Summary, levels: Levels = LADDER) -> Ladder:
    """Return the ladder of a summary, or a refined one."""
    lib = summary.lib
    y, sampling = summary.at(levels)
    sampling = sampling.with_levels(lib, levels).on(lib)
    return lib.call(bind(_ladder, lib, levels, summary.total is not None), y, sampling)


def _ladder(
    lib: ArrayLibrary, levels: Levels, is_weighted: bool, y: Array, sampling: SamplingDesign
) -> Ladder:
    """The order statistic with m of n values beyond it has the mean depth psi(n+1) - psi(m+1)."""
    xp = lib.xp
    limits = xp.finfo(lib.work_dtype)
    y = lib.work(y)
    y = xp.where(xp.isinf(y), xp.sign(y) * float(limits.max) ** 0.45, y)  # Only very far out.

    def sides(lower: Array, upper: Array) -> Array:
        return on_both_sides(lib, *xp.broadcast_arrays(lower, upper, y)[:2])

    n = lib.clip(sampling.n[..., None], 1.0)
    p = sampling.p
    lost = 64 * float(limits.eps)  # Single precision cannot tell 1 - p below this.
    q = xp.where(1 - p < lost, lib.clip(lib.work(_complements(levels)), None, lost), 1 - p)
    share = sides(p, q)
    values = sides(-y, y)
    worth = n if sampling.covariance.is_exact else p * q / sampling.covariance.variance(lib, p, n)
    worth = sides(worth, worth)  # The number of independent values that would be as precise.
    n = n[..., None]
    if is_weighted:  # The levels beyond the last value all stand where it first appears.
        is_inside = (values < values[..., -1:]) | (share[..., -1:] > 1e-6)
        least = xp.min(xp.where(is_inside, share, share[..., :1]), axis=-1, keepdims=True)
        depth = -xp.log(xp.where(is_inside, share, least / 2))
        beyond = xp.where(is_inside & (worth > 0), lib.clip(worth * share - 0.5, 0.0, n), 0.0)
        return Ladder(values, -xp.log(share), depth, beyond, xp.ones_like(depth))
    beyond = lib.clip(xp.round(2 * (n * share + sides(sampling.lead - 1, -sampling.lead))) / 2, 0.0)
    effect = xp.where(beyond >= 5, lib.clip(n / worth, 1.0), 1.0)
    return Ladder(
        values, -xp.log(share), xp.log(soft_count(n) / soft_count(beyond)), beyond, effect
    )

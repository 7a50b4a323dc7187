"""Order statistics from the median out to each extreme, at tail shares about sqrt(2) apart.

The levels are the same for every n, so any source and any observation can give them. In a small
sample the outer ones share a rank. Arrays here have an axis for the two sides, the lower first,
and then one for the rungs. The lower side is mirrored, so that both grow outward.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qls_backends import Array, ArrayLibrary, bind

from .._common.saved import saved_as
from .._data.sampling_design import SamplingDesign
from .._data.summary import Summary
from .._qls.levels import Levels

_BODY = [Fraction(twentieths, 20) for twentieths in range(10, 2, -1)]
_PERIODS = [step * 10**power for power in range(9) for step in (10, 14, 20, 28, 40, 50, 70)]
SHARES = _BODY + [Fraction(1, period) for period in _PERIODS if period < 2**31]
LADDER = Levels([*reversed(SHARES), *(1 - share for share in SHARES[1:])])
_ABOVE = np.array([1 - level for level in LADDER.fractions], float)
RUNGS = len(SHARES)
SIGNS = np.array([[-1.0], [1.0]])


@saved_as("ladder")
class Ladder(NamedTuple):
    """A depth is minus the log of a tail's share."""

    y: Array
    asked: Array  # The depth of the level.
    depth: Array  # That which the order statistic has on average.
    beyond: Array  # How many values lie further out. With weights, how many they are worth.
    effect: Array  # By how much dependence multiplies the depth's variance.

    def variance(self, lib: ArrayLibrary) -> Array:
        """Of each depth, for independent values."""
        return -lib.xp.expm1(-self.depth) / soft_count(self.beyond)

    def steps(self, lib: ArrayLibrary) -> tuple[Array, Array]:
        """Return the mean and the variance of each rise in depth. The rises are independent."""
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


def ladder_of(summary: Summary) -> Ladder:
    lib = summary.lib
    y, sampling = summary.at(LADDER)
    sampling = sampling.with_levels(lib, LADDER).on(lib)
    return lib.call(bind(_ladder, lib, summary.total is not None), y, sampling)


def _ladder(lib: ArrayLibrary, is_weighted: bool, y: Array, sampling: SamplingDesign) -> Ladder:
    xp = lib.xp
    y = lib.work(y)
    limits = lib.xp.finfo(lib.work_dtype)
    y = xp.where(xp.isinf(y), xp.sign(y) * float(limits.max) ** 0.45, y)  # Only very far out.

    def sides(lower: Array, upper: Array) -> Array:
        lower, upper, _ = xp.broadcast_arrays(lower, upper, y)
        return xp.stack([xp.flip(lower[..., :RUNGS], axis=-1), upper[..., RUNGS - 1 :]], axis=-2)

    n = lib.clip(sampling.n[..., None], 1.0)
    p = sampling.p
    exact = lib.work(_ABOVE)
    least = 64 * float(limits.eps)
    q = xp.where(1 - p < least, lib.clip(exact, None, least), 1 - p)  # Single precision loses it.
    share = sides(p, q)
    y_sides = sides(-y, y)
    worth = (
        p * q / sampling.covariance.variance(lib, p, n) if not sampling.covariance.is_exact else n
    )
    worth = sides(worth, worth)
    n = n[..., None]
    if is_weighted:  # The levels beyond the last value all stand where it first appears.
        is_inside = (y_sides < y_sides[..., -1:]) | (share[..., -1:] > 1e-6)
        least = xp.min(xp.where(is_inside, share, share[..., :1]), axis=-1, keepdims=True)
        depth = -xp.log(xp.where(is_inside, share, least / 2))
        beyond = xp.where(is_inside & (worth > 0), lib.clip(worth * share - 0.5, 0.0, n), 0.0)
        return Ladder(y_sides, -xp.log(share), depth, beyond, xp.ones_like(depth))
    beyond = lib.clip(xp.round(2 * (n * share + sides(sampling.lead - 1, -sampling.lead))) / 2, 0.0)
    effect = xp.where(beyond >= 5, lib.clip(n / worth, 1.0), 1.0)
    return Ladder(
        y_sides, -xp.log(share), xp.log(soft_count(n) / soft_count(beyond)), beyond, effect
    )

"""C, the covariance of the estimated distribution function at the quantiles.

``p`` are the levels and ``n`` is the size, with a last axis of length one.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from qls_backends import NUMPY, Array, ArrayLibrary, Record

from ..._common.saved import saved_as
from ..._qls.estimator import cell_shares, differences
from ..._qls.influence import cell_effects
from .draws import HUGE_SHAPE, Draws, NormalDraws, OrderDraws, SignDraws, StudentDraws


@saved_as("independent")
class EcdfCovariance(Record):
    """Of independent values of equal weight: ``C_ij = p_i (1 - p_j) / n``. It is never formed."""

    is_exact: ClassVar[bool] = True  # Whether the order statistics' law is known at any n.
    depends_on_fit: ClassVar[bool] = False  # Whether the null does.

    def variance(self, lib: ArrayLibrary, p: Array, n: Array) -> Array:
        return p * (1 - p) / n

    def terms(self, lib: ArrayLibrary, jumps: Array, p: Array, roots: Array, n: Array) -> Array:
        """Return how ``-shares @ jumps`` responds to each independent source of noise.

        The shape is (..., sources, m). ``roots`` are those of the cells' shares.
        """
        return cell_effects(lib.xp, jumps, p) * (roots / lib.xp.sqrt(n))[..., None]

    def with_shares(self, lib: ArrayLibrary, terms: Array, roots: Array, n: Array) -> Array:
        """Return the covariance of each share with what `terms` describes."""
        masses = terms * (roots / lib.xp.sqrt(n))[..., None]
        return lib.xp.cumulative_sum(masses, axis=-2)[..., :-1, :]

    def cell_effect(self, lib: ArrayLibrary, p: Array, n: Array) -> Array:
        """Return how many times noisier the cells' shares are than those of independent values."""
        return 1.0

    def smooth_effect(self, lib: ArrayLibrary, p: Array, n: Array) -> Array:
        """The same for the distribution function, in which dependence shows far more."""
        return 1.0

    def deviations(self, tail: float) -> float:
        """Return how many standard errors leave that probability beyond them."""
        return -float(NUMPY.special("ndtri", tail))

    def under_null(self, misfit: Callable[[], Array]) -> "EcdfCovariance":
        """Return the noise for a test. ``misfit`` gives the shares less the fitted ones."""
        return self

    def draws(self, lib: ArrayLibrary, p: Array, lead: Array, n: Array) -> Draws:
        xp = lib.xp
        gaps = xp.round(2 * (n * cell_shares(xp, p) + cell_shares(xp, lead))) / 2
        return OrderDraws(xp.where(gaps > 0, lib.clip(gaps, 1.0), 0.0), p, (lead - p) / (n + 1))


INDEPENDENT = EcdfCovariance()


@saved_as("measured")
class Measured(EcdfCovariance):
    """``C = spread' spread``, from weights or from the product-limit estimate."""

    spread: Array
    is_exact = False

    def variance(self, lib: ArrayLibrary, p: Array, n: Array) -> Array:
        return lib.xp.sum(self.spread**2, axis=-2)

    def terms(self, lib: ArrayLibrary, jumps: Array, p: Array, roots: Array, n: Array) -> Array:
        each = (jumps[..., None, :, column] for column in range(jumps.shape[-1]))
        return -lib.xp.concat([lib.dot(self.spread, jump) for jump in each], axis=-1)

    def with_shares(self, lib: ArrayLibrary, terms: Array, roots: Array, n: Array) -> Array:
        return lib.xp.sum(self.spread[..., None] * terms[..., None, :], axis=-3)

    def cell_effect(self, lib: ArrayLibrary, p: Array, n: Array) -> Array:
        xp = lib.xp
        shares = cell_shares(lib.xp, p)
        variances = xp.sum(differences(xp, self.spread) ** 2, axis=-2)
        ratios = n * variances / xp.where(shares > 0, shares, 1.0)
        return xp.sum(ratios, axis=-1) / (xp.sum(lib.work(shares > 0), axis=-1) - 1)

    def smooth_effect(self, lib: ArrayLibrary, p: Array, n: Array) -> Array:
        ratios = self.variance(lib, p, n) / INDEPENDENT.variance(lib, p, n)
        return lib.clip(lib.xp.mean(ratios, axis=-1), 1.0)

    def draws(self, lib: ArrayLibrary, p: Array, lead: Array, n: Array) -> Draws:
        return NormalDraws(np.full(self.spread.shape[-2], HUGE_SHAPE), p, self.spread)


@saved_as("in blocks")
class Blocked(Measured):
    """A row for each block. C is estimated from few of them, so errors follow Student's t."""

    depends_on_fit = True

    def deviations(self, tail: float) -> float:
        return -float(NUMPY.special("stdtrit", self.spread.shape[-2] - 1, tail))

    def under_null(self, misfit: Callable[[], Array]) -> EcdfCovariance:
        """The blocks' shares are taken from the fitted ones, so that they obey the null."""
        blocks = self.spread.shape[-2]
        return _Signed(self.spread * math.sqrt(1 - 1 / blocks) + misfit()[..., None, :] / blocks)

    def draws(self, lib: ArrayLibrary, p: Array, lead: Array, n: Array) -> Draws:
        blocks = self.spread.shape[-2]
        return StudentDraws(np.array([*[HUGE_SHAPE] * blocks, (blocks - 1) / 2]), p, self.spread)


class _Signed(Measured):
    def draws(self, lib: ArrayLibrary, p: Array, lead: Array, n: Array) -> Draws:
        return SignDraws(np.full(self.spread.shape[-2], HUGE_SHAPE), p, self.spread)

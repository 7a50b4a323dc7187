"""Replicates of the shares below the quantiles, that cost O(k) whatever n is.

Everything is carried as a deviation from its centre, which at n = 1e9 is near 1e-5 and would
otherwise be lost in float32. All are made from gamma draws, which every library can give.
"""

import math

from qls_backends import Array, ArrayLibrary, Record

from ..._qls.replicates import uniform_deviations

HUGE_SHAPE = 1e8  # A gamma draw of this shape is a normal one.


class Draws(Record):
    """Its arrays have the batch's axes, or none if all the samples share them."""

    gaps: Array  # The shapes of the gamma draws.
    p: Array

    def deviations(self, lib: ArrayLibrary, excess: Array) -> Array:
        """Return ``U - p`` at the levels, from ``Gamma(gaps) - gaps``."""
        raise NotImplementedError


class OrderDraws(Draws):
    """The exact law of the order statistics of independent values."""

    offsets: Array  # Their means, less the levels.

    def deviations(self, lib: ArrayLibrary, excess: Array) -> Array:
        return uniform_deviations(lib, excess, self.gaps, self.p + self.offsets) + self.offsets


class NormalDraws(Draws):
    spread: Array

    def deviations(self, lib: ArrayLibrary, excess: Array) -> Array:
        """They move the logit, so that U stays in (0, 1)."""
        xp = lib.xp
        p = self.p
        factors = self._factors(lib, excess)
        moves = lib.dot(factors[..., None, :], xp.matrix_transpose(self.spread))[..., 0]
        growth = xp.expm1(lib.clip(moves / (p * (1 - p)), -30.0, 30.0))
        return p * (1 - p) * growth / (1 + p * growth)

    def _factors(self, lib: ArrayLibrary, excess: Array) -> Array:
        return excess / math.sqrt(HUGE_SHAPE)


class StudentDraws(NormalDraws):
    """The last draw is the chi-square that makes the others Student's t."""

    def _factors(self, lib: ArrayLibrary, excess: Array) -> Array:
        normal = super()._factors(lib, excess[..., :-1])
        return normal / lib.xp.sqrt(1 + excess[..., -1:] / self.gaps[-1])


class SignDraws(NormalDraws):
    def _factors(self, lib: ArrayLibrary, excess: Array) -> Array:
        return lib.xp.sign(excess)

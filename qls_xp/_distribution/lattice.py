"""The law of whole numbers, from a continuous one that is rounded."""

from collections.abc import Callable

import numpy as np

from qls_backends import Array, ArrayLibrary

from . import measures
from .law import LOWER, Ends
from .wrappers import Wrapper

SUMMED = 64  # A mean is an exact sum over so many whole numbers on each side of the median.


class Lattice(Wrapper):
    """Rounds the law of each sample that ``is_whole``. Its density is then the probability."""

    is_whole: Array  # One or zero.

    def tail_probability(self, lib: ArrayLibrary, x: Array, side: int) -> Array:
        return self.law.tail_probability(lib, self._if_whole(lib, lib.xp.floor(x) + 0.5, x), side)

    def tail_quantile(self, lib: ArrayLibrary, q: Array, side: int) -> Array:
        return self._rounded(lib, self.law.tail_quantile(lib, q, side))

    def density(self, lib: ArrayLibrary, x: Array) -> Array:
        return self._if_whole(lib, measures.mass(lib, self, x), self.law.density(lib, x))

    def partial_expectation(self, lib: ArrayLibrary, start: Array, end: Array, side: int) -> Array:
        """Far from the median, rounding moves as much probability up as down."""
        xp = lib.xp
        median = xp.round(self.law.tail_quantile(lib, lib.work([0.5]), LOWER))
        steps = median + lib.work(np.arange(-SUMMED, SUMMED))
        lengths = lib.clip(steps + 1, start, end) - lib.clip(steps, start, end)
        lengths = xp.where(xp.isinf(start) & (start == end), 0.0, lengths)
        summed = xp.sum(
            lengths * self.law.tail_probability(lib, steps + 0.5, side), axis=-1, keepdims=True
        )
        first = lib.clip(median - SUMMED, start, end)
        last = lib.clip(median + SUMMED, start, end)
        integrated = self.law.partial_expectation(lib, first, last, side)
        correction = xp.where(first < last, summed - integrated, 0.0)
        whole = self.law.partial_expectation(lib, start, end, side)
        return whole + self._if_whole(lib, correction, xp.zeros_like(correction))

    def interval(
        self, lib: ArrayLibrary, p: Array, of_base: Callable[[Array], Ends], deviations: Array
    ) -> Ends:
        low, high = self.law.interval(lib, p, of_base, deviations)
        return self._rounded(lib, low), self._rounded(lib, high)

    def _rounded(self, lib: ArrayLibrary, x: Array) -> Array:
        slack = float(lib.xp.finfo(x.dtype).eps) ** 0.5
        return self._if_whole(lib, lib.xp.ceil(x - 0.5 - slack) + 0.0, x)

    def _if_whole(self, lib: ArrayLibrary, whole: Array, other: Array) -> Array:
        return lib.xp.where(self.is_whole > 0, whole, other)

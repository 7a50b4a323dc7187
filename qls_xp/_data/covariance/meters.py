"""Measuring the noise of weighted and of dependent samples, in one more pass.

A meter gives ``terms``: for each independent source of noise, what it adds to the share of the
sample below each cut. They are linear in the counts, so any observation can pass them on.
"""

import math
from collections.abc import Callable
from typing import ClassVar, Protocol

import numpy as np

from qls_backends import Array, ArrayLibrary, Cure, Source, library_of, to_device

from ..._diagnostics.diagnostic import Diagnostics, diagnose
from ..._diagnostics.status import known
from ...warnings import FewWeightsWarning, ShortBlocksWarning
from .ecdf import Blocked, Measured

FEW_EFFECTIVE = 100

# From cuts, and where a value equal to one does not count, to something on the cuts' axis.
Measure = Callable[[Array, Array], Array]


class CovarianceMeter(Protocol):
    @property
    def kind(self) -> type[Measured]: ...

    def terms(self, cuts: Array, strict: Array, p: Array = None) -> Array:
        """The shape is (..., sources, cuts). The last cut is infinite.

        ``p`` are the levels, if the other cuts are the whole sample's quantiles.
        """

    def diagnose(self, terms: Array, n: Array) -> Diagnostics: ...


def brownian(lib: ArrayLibrary, variances: Array) -> Array:
    """Return terms whose covariance at two cuts is the smaller of their variances."""
    xp = lib.xp
    ordered = lib.xp.sort(variances, axis=-1)
    steps = ordered - xp.concat([xp.zeros_like(ordered[..., :1]), ordered[..., :-1]], axis=-1)
    roots = xp.where(steps > 0, xp.sqrt(xp.where(steps > 0, steps, 1.0)), 0.0)
    return roots[..., None] * lib.work(variances[..., None, :] >= ordered[..., None])


class ByWeight:
    """``C = sum w^2 v v'``, with ``v = [x <= Y] - p``. ``squares`` sums the squared shares."""

    kind: ClassVar = Measured

    def __init__(self, lib: ArrayLibrary, squares: Measure) -> None:
        self._lib = lib
        self._squares = squares

    def terms(self, cuts: Array, strict: Array, p: Array = None) -> Array:
        return brownian(self._lib, to_device(self._squares(cuts, strict), self._lib))

    def diagnose(self, terms: Array, n: Array) -> Diagnostics:
        if self._lib.is_traced(terms):
            return ()
        effective = 1 / np.maximum(np.sum(self._lib.to_host(terms)[..., -1] ** 2, axis=-1), 1e-300)
        return diagnose(
            FewWeightsWarning,
            effective < np.maximum(np.minimum(FEW_EFFECTIVE, n / 4), n / 1000),
            f"a few weights carry the sample, which is worth only {effective.min():,.0f} equal "
            "ones, so the fit and its intervals rest on a few values; trim the largest weights",
        )


class ByBlock:
    """C is the covariance of consecutive blocks' shares, over their number."""

    kind: ClassVar = Blocked

    def __init__(self, source: Source, blocks: int) -> None:
        self._source = source
        self._blocks = blocks

    def terms(self, cuts: Array, strict: Array, p: Array = None) -> Array:
        lib = self._source.library
        blocks = self._blocks
        counts = to_device(self._source.count(cuts, strict, blocks), lib)
        sums = lib.xp.sum(counts, axis=-2, keepdims=True)
        total = lib.xp.where(sums[..., -1:] > 0, sums[..., -1:], 1.0)
        shares = counts / total
        return (shares - shares[..., -1:] * (sums / total)) * math.sqrt(blocks / (blocks - 1))

    def diagnose(self, terms: Array, n: Array) -> Diagnostics:
        return short_blocks(self._blocks, n, self._source.batch)


def short_blocks(blocks: int, n: Array, batch: tuple[int, ...]) -> Diagnostics:
    is_short = np.broadcast_to(known(library_of(n), n < 2 * blocks), batch)
    if not batch and is_short:
        raise ValueError(f"{Cure('blocks', blocks)} is too many for {n:,} values; ask for fewer")
    text = f"{Cure('blocks', blocks)} is too many to allow for any dependence; ask for fewer"
    return diagnose(ShortBlocksWarning, is_short, text)

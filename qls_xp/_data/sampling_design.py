"""Every way of recording a sample comes down to levels, quantiles, a law and one covariance."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from qls_backends import Array, ArrayLibrary, Namespace, Record, Sizes, map_arrays, to_device

from .._common.saved import saved_as
from .._diagnostics.status import CONSTANT, FEW_BINS
from .._distribution.wrappers import Restricted
from .._qls.levels import Levels, leads, places_in
from .covariance.ecdf import INDEPENDENT, EcdfCovariance


@saved_as("order statistics")
class QuantileKind(Record):
    """What the quantiles are. These are values of the sample, at chosen ranks."""

    are_values: ClassVar[bool] = True
    too_few: ClassVar[int] = CONSTANT  # The status if too few of them differ.

    def deviates(self, lib: ArrayLibrary, whitened: Array, roots: Array) -> Array:
        """Return the residuals of the cells as replicates of order statistics would have them."""
        return whitened


@saved_as("bin edges")
class Edges(QuantileKind):
    """Bin edges, at the shares observed below them."""

    are_values = False
    too_few = FEW_BINS

    def deviates(self, lib: ArrayLibrary, whitened: Array, roots: Array) -> Array:
        """Replicates fix the cells' counts and vary their probabilities, and bins do the opposite.

        The cube roots of the two ratios have nearly one law, even in a cell of few values.
        """
        ratios = 1 + whitened / roots
        return 3 * roots * (lib.xp.sign(ratios) * lib.xp.abs(ratios) ** (1 / 3) - 1)


@saved_as("frame", covariance="noise", truncation="unseen", quantile_kind="marks")
class SamplingDesign(NamedTuple):
    """Where a sample's quantiles stand, which law they follow, and how noisy they are.

    A level that could not be used repeats its neighbour, which gives it no weight.
    """

    n: Sizes
    p: Array = None  # If they are not the levels that were asked for.
    lead: Array = None  # Each rank less n p.
    covariance: EcdfCovariance = INDEPENDENT
    truncation: tuple[Restricted, ...] = ()  # What makes the family into the law of the quantiles.
    quantile_kind: QuantileKind = QuantileKind()

    @property
    def is_plain(self) -> bool:
        return self.p is None and not self.truncation

    def on(self, lib: ArrayLibrary) -> "SamplingDesign":
        """Return it in a library's working precision."""
        sampling = self if self.is_plain else map_arrays(lambda part: to_device(part, lib), self)
        return sampling._replace(n=to_device(self.n, lib))

    def with_levels(self, lib: ArrayLibrary, levels: Levels) -> "SamplingDesign":
        """Fill in ``p`` and ``lead``, while ``n`` is still exact."""
        if self.p is not None:
            return self
        lead = to_device(leads(levels, self.n), lib)
        p = lib.xp.broadcast_to(lib.work(np.array(levels)), lead.shape)
        return self._replace(p=p, lead=lead)

    def for_each(self, lib: ArrayLibrary, batch: tuple[int, ...]) -> "SamplingDesign":
        """Give the levels the batch's axes, as the other parts have, so that it can be indexed."""
        return self._along_levels(lambda a: lib.xp.broadcast_to(a, (*batch, a.shape[-1])), False)

    def at(self, lib: ArrayLibrary, whole: Levels, some: Levels) -> "SamplingDesign":
        return self._along_levels(lambda array: columns(lib, array, whole, some))

    def _along_levels(
        self, function: Callable[[Array], Array], covariance: bool = True
    ) -> "SamplingDesign":
        p, lead = map_arrays(function, (self.p, self.lead))
        covariance_part = map_arrays(function, self.covariance) if covariance else self.covariance
        return self._replace(p=p, lead=lead, covariance=covariance_part)


def columns(lib: ArrayLibrary, array: Array, whole: Levels, some: Levels) -> Array:
    """Return the part of a last axis of levels that belongs to some of them."""
    if whole is some or whole == some:
        return array
    return lib.xp.take(array, lib.asarray(places_in(whole, some)), axis=-1)


def repeating(
    lib: ArrayLibrary, y: Array, sampling: SamplingDesign, usable: Array
) -> tuple[Array, SamplingDesign]:
    """Make each level that is not usable repeat the usable one before it, or else the first."""
    if lib.surely_none(~usable):
        return y, sampling
    xp = lib.xp
    places = lib.asarray(np.arange(usable.shape[-1]))
    first = xp.min(xp.where(usable, places, places[-1]), axis=-1, keepdims=True)
    source = lib.running_maximum(xp.where(usable, places, first))

    def taken(array: Array) -> Array:
        index = source if array.ndim <= source.ndim else source[..., None, :]
        return xp.take_along_axis(*xp.broadcast_arrays(array, index), axis=-1)

    return taken(y), sampling._along_levels(taken)


def rises(xp: Namespace, values: Array) -> Array:
    """Return where each entry is above the one before it. The first is."""
    later = values[..., 1:] > values[..., :-1]
    return xp.concat([xp.ones_like(values[..., :1], dtype=later.dtype), later], axis=-1)

"""An observation says which levels and quantiles a sample shows, and which law they follow."""

import math
from itertools import pairwise

import numpy as np

from qls_backends import Array, Query, Sizes, Source, library_of, to_device

from ..._common.checks import NanPolicy
from ..covariance.meters import Measure
from ..selection import select
from ..summary import QuantileRequest, Summary


class Observation:
    """Each kind wraps another, and overrides what it changes. The innermost is `Exact`."""

    def __init__(self, inner: "Observation") -> None:
        self.inner = inner
        self.source: Source = inner.source
        self.lib = inner.source.library

    def summarise(self, request: QuantileRequest, query: Query) -> Summary:
        """The query's ranks are among the values that this observation describes."""
        return self.inner.summarise(request, query)

    def through(self, measure: Measure, cuts: Array, strict: Array) -> Array:
        """Apply a measure that is linear in the counts to the values that it describes."""
        return self.inner.through(measure, cuts, strict)

    def outward(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Move cuts outward to where it is known which values lie beyond them."""
        return self.inner.outward(low, high)

    def counts(
        self, cuts: list[Array], strict: list[bool], measure: Measure | None = None
    ) -> list[Array]:
        """Return the counts up to each array of cuts, and last of all the values."""
        flags, whole = self.joined([*cuts, math.inf], [*strict, False])
        measured = self.through(measure or self.source.count, whole, flags)
        ends = np.cumsum([0, *(np.shape(cut)[-1] if np.ndim(cut) else 1 for cut in cuts), 1])
        return [measured[..., start:end] for start, end in pairwise(ends)]

    def joined(self, cuts: list[Array], strict: list[Array]) -> tuple[Array, Array]:
        """Return flags and cuts for one pass. A cut may be a number, for all the samples."""
        parts = [self.for_each(cut) for cut in cuts]
        flags = [np.broadcast_to(s, part.shape[-1]) for s, part in zip(strict, parts, strict=True)]
        return np.concatenate(flags), self.lib.xp.concat(parts, axis=-1)

    def for_each(self, value: Array) -> Array:
        """Return a number or an array with the batch's axes, and one more."""
        lib = self.lib
        array = lib.work(value) if library_of(value).is_traced(value) else to_device(value, lib)
        return lib.xp.broadcast_to(array, (*self.source.batch, *(array.shape[-1:] or (1,))))


class Exact(Observation):
    """The values as they are. ``sizes`` replace the source's, if its weights are not the user's."""

    def __init__(self, source: Source, nan_policy: NanPolicy, sizes: Sizes = None) -> None:
        self.source = source
        self.lib = source.library
        self._nan_policy = nan_policy
        self._sizes = sizes

    def summarise(self, request: QuantileRequest, query: Query) -> Summary:
        summary = select(self.source, request, query, self._nan_policy)
        if self._sizes is None:
            return summary
        return summary._replace(n=self._sizes, sampling=summary.sampling._replace(n=self._sizes))

    def through(self, measure: Measure, cuts: Array, strict: Array) -> Array:
        return measure(cuts, strict)

    def outward(self, low: Array, high: Array) -> tuple[Array, Array]:
        return low, high

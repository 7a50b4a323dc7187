"""The values beyond two cuts are left out, as if they had never been in the sample."""

from functools import partial

from qls_backends import Array, Query, moved

from .._noise.meters import Measure
from .._summary.selection import between, is_weighted
from .._summary.summary import Summary, Wanted
from .observation import Observation


class Trimmed(Observation):
    def __init__(self, inner: Observation, low: Array, high: Array) -> None:
        super().__init__(inner)
        self._low, self._high = self.for_each(low), self.for_each(high)

    def summarise(self, wanted: Wanted, query: Query) -> Summary:
        below, upto, total = self.inner.counts([self._low, self._high], [True, False])
        ranks_for, operands = partial(between, query.ranks_for), (below, upto, *query.operands)
        summary = self.inner.summarise(
            wanted, query._replace(ranks_for=ranks_for, operands=operands)
        )
        n = (upto - below)[..., 0]
        if is_weighted(total):
            kept = moved(n, self.lib) / moved(total + (total == 0), self.lib)[..., 0]
            n = self.lib.xp.round(kept * moved(summary.n, self.lib))
        return summary._replace(frame=summary.frame._replace(n=n), probes=None)

    def through(self, measure: Measure, cuts: Array, strict: Array) -> Array:
        cuts = self.lib.clip(self.for_each(cuts), self._low, self._high)
        flags, whole = self.joined([self._low, cuts], [True, strict])
        found = self.inner.through(measure, whole, flags)
        return found[..., 1:] - found[..., :1]

"""The values beyond two cuts are left out, as if they had never been in the sample."""

from functools import partial

from qls_backends import Array, Query, to_device

from ..covariance.meters import Measure
from ..selection import between, is_weighted
from ..summary import QuantileRequest, Summary
from .observation import Observation


class Trimmed(Observation):
    def __init__(self, inner: Observation, low: Array, high: Array) -> None:
        super().__init__(inner)
        self._low, self._high = self.for_each(low), self.for_each(high)

    def summarise(self, request: QuantileRequest, query: Query) -> Summary:
        """Select among the values between the cuts, and give the summary their number."""
        below, upto, total = self.inner.counts([self._low, self._high], [True, False])
        ranks_for = partial(between, query.ranks_for)
        operands = (below, upto, *query.operands)
        summary = self.inner.summarise(
            request, query._replace(ranks_for=ranks_for, operands=operands)
        )
        n = (upto - below)[..., 0]
        if is_weighted(total):
            kept = to_device(n, self.lib) / to_device(total + (total == 0), self.lib)[..., 0]
            n = self.lib.xp.round(kept * to_device(summary.n, self.lib))
        return summary._replace(sampling=summary.sampling._replace(n=n), probes=None)

    def through(self, measure: Measure, cuts: Array, strict: Array) -> Array:
        cuts = self.lib.clip(self.for_each(cuts), self._low, self._high)
        flags, whole = self.joined([self._low, cuts], [True, strict])
        measured = self.inner.through(measure, whole, flags)
        return measured[..., 1:] - measured[..., :1]

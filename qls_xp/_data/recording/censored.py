"""Of a value at or beyond a limit, only that much is known."""

import math
from functools import partial

from qls_backends import Array, Query, to_device

from ..._diagnostics.status import CENSORED, any_if_concrete, flag
from ..._distribution.wrappers import Capped
from ..._qls.levels import leads
from ..sampling_design import columns, repeating
from ..selection import between, is_weighted
from ..summary import QuantileRequest, Summary
from .observation import Observation


class Censoring(Observation):
    """The default levels spread over the uncensored values. Given ones stay, or are refused.

    ``margins`` are the shares beside each limit that are known too poorly for default levels.
    Without them, the values were recorded as capped at the limits.
    """

    def __init__(
        self,
        inner: Observation,
        low: Array,
        high: Array,
        margins: tuple[Array, Array] | None = None,
    ) -> None:
        super().__init__(inner)
        self._law = Capped(self.for_each(low), self.for_each(high))
        self._margins = margins
        self._strict = [_is_open(low), not _is_open(high)]

    def known_range(self) -> tuple[Array, Array, Array]:
        """Return the counts below the uncensored values, up to their end, and of all."""
        below, upto, total = self.inner.counts([self._law.low, self._law.high], self._strict)
        if self._margins:
            below = below + self._margins[0] * total
            upto = upto - self._margins[1] * total
        return below, upto, total

    def summarise(self, request: QuantileRequest, query: Query) -> Summary:
        """Spread the levels over the uncensored share; or if the user gave them, check them."""
        lib = self.lib
        xp = self.lib.xp
        below, upto, total = self.known_range()
        first, middle, size = (to_device(part, lib) for part in (below, upto - below, total))
        first, middle = (part / xp.where(size > 0, size, 1.0) for part in (first, middle))
        if request.given:
            summary = self.inner.summarise(request, query)._replace(probes=None)
            y = summary.y
            sampling = summary.sampling.with_levels(lib, request.levels)
            is_beyond = (y <= self._law.low) & xp.isfinite(self._law.low)
            is_beyond = is_beyond | ((y >= self._law.high) & xp.isfinite(self._law.high))
            failed = xp.any(columns(lib, is_beyond, request.levels, request.given), axis=-1)
            y, sampling = repeating(lib, y, sampling.for_each(lib, summary.batch), ~is_beyond)
        else:
            ranks_for = partial(between, query.ranks_for)
            operands = (below, upto, *query.operands)
            within = query._replace(ranks_for=ranks_for, operands=operands)
            summary = self.inner.summarise(request, within)
            count = (upto - below)[..., 0]
            y = summary.y
            p = first + middle * lib.work(request.levels)
            failed = middle[..., 0] <= 0
            lead = 0 * p if is_weighted(total) else to_device(leads(request.levels, count), lib)
            sampling = summary.sampling._replace(p=p, lead=lead)
            summary = summary._replace(probes=summary.probes and summary.probes._replace(n=count))
        status = flag(lib, summary.status, failed, CENSORED)
        if not summary.batch and any_if_concrete(lib, status == CENSORED):
            raise _refusal(float(first[0]), float(middle[0]), request)
        y = xp.where(status[..., None] == CENSORED, math.nan, y)
        recorded = summary.recorded if self._margins else (*summary.recorded, self._law)
        return summary._replace(y=y, sampling=sampling, status=status, recorded=recorded)

    def outward(self, low: Array, high: Array) -> tuple[Array, Array]:
        xp = self.lib.xp
        law = self._law
        low = xp.where(low >= law.low, low, -math.inf)
        high = xp.where(high <= law.high, high, math.inf)
        return self.inner.outward(low, high)


def _is_open(limit: Array) -> bool:
    return isinstance(limit, float) and math.isinf(limit)


def _refusal(first: float, share: float, request: QuantileRequest) -> ValueError:
    if share <= 0 or not request.given:
        return ValueError("the limits in censored leave no value uncensored")
    return ValueError(
        f"the levels must lie in the uncensored range, from {first:.4g} to {first + share:.4g}, "
        "but "
        f"run from {request.given[0]:g} to {request.given[-1]:g}; move them, or leave them out"
    )

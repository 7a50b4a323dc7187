"""One value has a probability of its own, and the family describes the others."""

from functools import partial

from qls_backends import Array, Query, library_of, to_device

from ..._diagnostics.status import EMPTY, flag
from ..._distribution.wrappers import Holed, WithMass
from ..covariance.meters import Measure
from ..selection import around, is_weighted
from ..summary import QuantileRequest, Summary
from .binned import Bins
from .observation import Observation


class PointMass(Observation):
    """If the values are binned, the mass takes its whole bin, and leaves a hole in the family."""

    def __init__(self, inner: Observation, value: float, bins: Bins) -> None:
        super().__init__(inner)
        self._value = self.for_each(value)
        self._has_hole = bins.have_width
        self._ends = list(bins.around(self.lib, self._value))

    def summarise(self, request: QuantileRequest, query: Query) -> Summary:
        """Select among the other values, and add the mass's value and share to the summary."""
        lib = self.lib
        below, upto, total = self.inner.counts(self._ends, [True, False])
        ranks_for = partial(around, query.ranks_for)
        operands = (below, upto, total, *query.operands)
        summary = self.inner.summarise(
            request, query._replace(ranks_for=ranks_for, operands=operands)
        )
        others = total - (upto - below)
        under, rest, whole = (to_device(part, lib) for part in (below, others, total))
        share = 1 - rest / lib.xp.where(whole > 0, whole, 1.0)
        size = to_device(summary.n, lib)[..., None]
        mass = WithMass(self._value, share, lib.xp.sqrt(share * (1 - share) / lib.clip(size, 1.0)))
        n = lib.xp.round(size * (1 - share))[..., 0] if is_weighted(total) else others[..., 0]
        under = under / lib.xp.where(rest > 0, rest, 1.0)
        hole = (Holed(self._ends[0], self._ends[1], under),) if self._has_hole else ()
        return summary._replace(
            status=flag(lib, summary.status, rest[..., 0] <= 0, EMPTY),
            sampling=summary.sampling._replace(n=n, truncation=summary.sampling.truncation + hole),
            probes=summary.probes and summary.probes._replace(n=n),
            mass=mass,
            recorded=(*summary.recorded, *hole, mass),
        )

    def through(self, measure: Measure, cuts: Array, strict: Array) -> Array:
        flags, whole = self.joined([*self._ends, cuts], [True, False, strict])
        measured = self.inner.through(measure, whole, flags)
        lib = library_of(measured)
        at_mass = measured[..., 1:2] - measured[..., :1]
        is_past = (whole > self._value) | ((whole == self._value) & ~self.lib.asarray(flags))
        is_past = to_device(is_past[..., 2:], lib, lib.xp.bool)
        is_past = is_past if is_past.ndim == measured.ndim else is_past[..., None, :]
        return measured[..., 2:] - lib.xp.where(is_past, at_mass, lib.xp.zeros_like(at_mass))

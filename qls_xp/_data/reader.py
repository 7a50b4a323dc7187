"""From ``x``, plain or with a description of how it was recorded, to a summary."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import NDArray

from qls_backends import (
    NUMPY,
    Array,
    ArrayLibrary,
    Data,
    Sizes,
    Source,
    Weights,
    aligned_keys,
    as_array,
    library_of,
    open_source,
    split_columns,
    to_device,
)

from .._common.checks import one_of
from .._diagnostics.dependence import dependence
from .._diagnostics.diagnostic import Diagnostics
from .._diagnostics.patterns import piles_in
from .._diagnostics.status import EMPTY, any_if_concrete
from .._diagnostics.ties import piles, ties
from .._present.batch import anchor_of, labels_in
from ..families._family import ArrayFamily
from .counts import as_counts
from .covariance.meters import ByBlock, ByWeight, CovarianceMeter
from .own_limits import followed
from .recording.binned import Binning, Bins
from .recording.censored import Censoring
from .recording.observation import Exact, Observation
from .recording.point_mass import PointMass
from .recording.trimmed import Trimmed
from .recording.truncated import Truncation
from .sample import (
    NO_LIMITS,
    PLAIN,
    are_exact,
    as_its_class_observes,
    as_sample,
    as_stored,
    bins_of,
    has_own_limits,
    is_weighted,
    options_of,
    tabulation_of,
    values_to_read,
)
from .selection import query_for
from .sketch.cells import coarse_cells
from .summary import NAN_POLICIES, Layout, QuantileRequest, Summary

# The least share of a pile that is worth a word. A fit ignores what lies beyond its levels.
PILE_SHARES = {"fit": 0.04, "test": 0.02}
PLAIN_TABLE = tabulation_of(PLAIN)


class Reader:
    """The only holder of a source. Each of `summary` and `beyond` reads the data."""

    _is_trimmed = False
    _is_unbinned = False

    def __init__(self, x: Data, layout: Layout, absolute: bool = False) -> None:
        """Open the source, and wrap it in an observation for each way in which it was recorded."""
        one_of("nan_policy", layout.nan_policy, NAN_POLICIES)
        self.sample = sample = PLAIN if type(x) is np.ndarray else as_sample(x)
        self._table = PLAIN_TABLE if sample is PLAIN else tabulation_of(sample)
        if layout.by is not None and has_own_limits(sample):  # Their values lose their labels.
            layout = layout._replace(
                by=aligned_keys(sample.values, layout.by, layout.axis, layout.dim)
            )
        if self._table.sketch is not None:
            if layout.by is not None or layout.dim is not None:
                raise ValueError("a sketch has its samples already; give by or dim to qls.sketch")
            layout = layout._replace(axis=-1)
        self._layout = layout
        self._absolute = absolute
        self.meter: CovarianceMeter | None = None
        self._limits: tuple[Data, Data] = sample.truncated, sample.censored
        if sample is PLAIN:
            self._exact: Observation = Exact(self._opened(x), layout.nan_policy)
            self.observed: Observation = self._exact
        else:
            self._exact = self._product_limit() if has_own_limits(sample) else self._described()
            self.observed = self._limited(self._exact)

    @property
    def lib(self) -> ArrayLibrary:
        return self.observed.lib

    @property
    def bins(self) -> Bins:
        return bins_of(self.sample)

    def within(self, low: Array, high: Array) -> "Reader":
        """Return a reader that leaves out the values beyond each sample's cuts."""
        reader = copy.copy(self)
        reader._is_trimmed = True
        reader.observed = reader._limited(Trimmed(self._exact, low, high))
        return reader

    def unbinned(self) -> "Reader":
        """Return a reader whose quantiles stay inside their bins, and do not move to the edges.

        The values in a bin that has no end are then censored ones.
        """
        if self._is_unbinned or not self.bins.have_width:
            return self
        reader = copy.copy(self)
        reader._is_unbinned = True
        reader.observed = reader._limited(self._exact)
        return reader

    def unmetered(self) -> "Reader":
        """Return a reader that does not measure the covariance, which costs the square of k."""
        reader = copy.copy(self)
        reader.meter = None
        return reader

    def summary(self, request: QuantileRequest) -> Summary:
        """Select the quantiles that are asked for, with their covariance and the diagnostics."""
        source = self.observed.source
        sample = self.sample
        asked = request = (
            request._replace(probes=None, thorough=False, extremes=False)
            if source.traced
            else request
        )
        if sample is not PLAIN:
            request = request._replace(
                probes=None
                if is_weighted(sample) or bins_of(sample).have_width
                else request.probes,
                extremes=request.extremes or bool(sample.truncated and not source.traced),
                windows=request.windows and self._can_resample(),
                counts_next=False,  # Only plain values are counted from what is remembered.
            )
        summary = self.observed.summarise(request, query_for(request, self._layout))
        if sample is not PLAIN:
            name = "counts" if sample.weights is None else "weights"
            is_empty = summary.mass is None and not source.batch and name in options_of(sample)
            if is_empty and any_if_concrete(summary.lib, summary.status == EMPTY):
                raise ValueError(f"{name} are all zero, so there is no sample")
            summary = self.with_covariance(summary)
        diagnostics = self._diagnostics(summary, asked) if asked.probes else ()
        if self._table.cells and not source.traced:
            diagnostics += coarse_cells(self._table.cells)
        return (
            summary._replace(diagnostics=summary.diagnostics + diagnostics)
            if diagnostics
            else summary
        )

    def beyond(
        self, summary: Summary, low: Array, high: Array, partly: bool = False
    ) -> tuple[Array, Array]:
        """Return how many of the frame's values are known to lie strictly beyond each cut.

        With ``partly``, a count may be NaN if that spares reading the data.
        """
        lib = summary.lib
        cuts = self.observed.outward(low, high)
        source = self.observed.source
        counts = None
        if source.remembered and lib is NUMPY and not self._is_trimmed:
            counts = self.observed.counts([*cuts], [True, False], source.recall)
        if counts is None or (not partly and np.isnan(np.concatenate(counts)).any()):
            counts = self.observed.counts([*cuts], [True, False])
        below, upto, total = counts
        outside = to_device(below, lib), to_device(total - upto, lib)
        if summary.total is None:
            return outside
        each = to_device(summary.sampling.n, lib)[..., None] / to_device(total + (total == 0), lib)
        return lib.clip(outside[0] * each, 0.0), lib.clip(outside[1] * each, 0.0)

    def with_covariance(self, summary: Summary) -> Summary:
        """Measure the covariance of the shares below the quantiles, and that of a point mass."""
        if self.meter is None:
            return summary
        lib = summary.lib
        xp = summary.lib.xp
        sampling = summary.sampling
        mass = summary.mass
        sampling = sampling.with_levels(lib, summary.levels).for_each(lib, summary.batch)
        strict, cuts = self.observed.joined([lib.work(summary.y), math.inf], [False, False])
        p = None if mass or self._is_trimmed else sampling.p
        terms = self.observed.through(partial(self.meter.terms, p=p), cuts, strict)
        spread = terms[..., :-1] - sampling.p[..., None, :] * terms[..., -1:]
        if mass:
            spread = spread / (1 - mass.share[..., None])
            ends = [*self.bins.around(lib, mass.value), math.inf]
            strict, cuts = self.observed.joined(ends, [True, False, False])
            mass_terms = self.meter.terms(cuts, strict)
            mass_terms = mass_terms[..., 1] - mass_terms[..., 0] - mass.share * mass_terms[..., 2]
            mass = mass._replace(error=xp.sqrt(lib.dot(mass_terms, mass_terms)))
        sampling = sampling._replace(covariance=self.meter.kind(spread))
        diagnostics = summary.diagnostics + self.meter.diagnose(terms, summary.n)
        return summary._replace(sampling=sampling, mass=mass, diagnostics=diagnostics)

    def pilot(self, stretches: list[list[NDArray]]) -> NDArray:
        """Return some of the values whose recording is not described yet."""
        values = np.concatenate([np.empty(0), *(runs[-1].astype(np.float64) for runs in stretches)])
        values = np.abs(values) if self._absolute else values
        return values[np.isfinite(values) & are_exact(self.sample, values, self.observed.source)]

    def _diagnostics(self, summary: Summary, request: QuantileRequest) -> Diagnostics:
        """Look for the ties, piles and dependence that the sample was not said to have."""
        sample = self.sample
        source = self.observed.source
        purpose = str(request.probes)
        has_ties = summary.probes is not None and summary.probes.show_ties()
        if not (has_ties or request.thorough or sample.rounded) or has_own_limits(sample):
            return ()
        levels = request.probed or request.levels
        y = summary.probes.y if summary.probes else summary.lib.to_host(summary.at(levels)[0])
        stretches = source.stretches()
        diagnostics = cast(Diagnostics, ())
        observed = list[tuple[float, Array]]()
        values = self.pilot(stretches)
        is_sequence = sample.counts is None
        if has_ties and summary.probes:
            diagnostics, observed = ties(y, np.array(levels), summary.probes, purpose, values)
        if is_sequence and not summary.batch and y[0] < y[-1]:
            common = piles_in(values, PILE_SHARES[purpose])
            observed += [(value, np.True_) for value in common if y[0] <= value <= y[-1]]
        diagnostics += piles(dict(observed), y, values, summary.mass is not None)
        if request.thorough and is_sequence and not sample.blocks:
            diagnostics += dependence(stretches, int(np.min(summary.n, initial=2**62)))
        return diagnostics

    def _opened(
        self, x: Data, weights: Data = None, name: str = "weights", **where: Data
    ) -> Source:
        axis, dim, by, _, strategy = self._layout._replace(**where)
        weights = weights if weights is None else Weights(weights, name)
        source = open_source(x, axis, dim=dim, by=by, weights=weights, strategy=strategy)
        return source.of_absolute_values() if self._absolute else source

    def _described(self) -> Observation:
        """Open the values with their counts or weights, and choose what measures their noise."""
        sample = self.sample
        x = values_to_read(self.sample, self._layout, self._absolute)
        sizes = None
        counts = sample.counts
        weights = sample.weights
        if weights is None:
            source = self._opened(x, counts, "counts")
        elif (
            self._table.size is not None
        ):  # A histogram of rates, whose noise is that of so many values.
            source = self._opened(x, weights)
            self.meter = self._table.meter
            sizes = (
                np.broadcast_to(self._table.size, source.batch).copy()
                if source.batch
                else int(self._table.size)
            )
        elif counts is None:
            source = self._opened(x, weights)
            if not sample.blocks:
                self.meter = ByWeight(
                    source.library, partial(source.count, squares_over=_total(source))
                )
        else:
            source, sizes = self._weighted_repeats(x)
        if self._table.sketch is not None:
            source.labels = labels_in(self._table.sketch)
            if not source.traced:
                source.home = library_of(anchor_of(self._table.sketch))
        if sample.blocks:
            self.meter = ByBlock(source, sample.blocks)
        return Exact(source, self._layout.nan_policy, sizes)

    def _weighted_repeats(self, x: Data) -> tuple[Source, Sizes]:
        """Each row stands for several values of one weight."""
        columns = []
        for name in ("counts", "weights"):
            x, split, *_ = split_columns(x, Weights(getattr(self.sample, name), name), None)
            columns.append(as_array(split and split.column))
        (_, counts), (lib, weights) = columns
        sizes = _total(self._opened(x, counts, "counts"))
        counts = to_device(counts, lib)
        weights = lib.work(weights)
        weights = weights / lib.clip(lib.xp.max(counts * weights), 1e-300)
        largest = lib.clip(lib.xp.max(counts * weights**2), 1e-300)
        source = self._opened(x, counts * weights)
        squares = self._opened(x, counts * weights**2 / largest)
        lib = source.library
        scale = to_device(largest, lib) / to_device(_total(source), lib)[..., None] ** 2
        self.meter = ByWeight(lib, lambda *cuts: to_device(squares.count(*cuts), lib) * scale)
        return source, sizes if source.batch or source.traced else int(sizes)

    def _product_limit(self) -> Observation:
        """Observe values that have their own limits, weighted as Kaplan and Meier weight them."""
        sample = self.sample
        layout = self._layout
        plain = self._opened(sample.values)
        weighted = followed(sample, layout, plain.batch, self._absolute)
        source = self._opened(weighted.values, weighted.weights, axis=weighted.axes, dim=None)
        source.labels = plain.labels
        if not source.traced and plain.home is not NUMPY:
            source.home = plain.home
        self.meter = weighted.meter
        self._limits = (
            sample.truncated and (weighted.earliest, sample.truncated.high),
            weighted.censored,
        )
        return Exact(source, layout.nan_policy, weighted.sizes)

    def _limited(self, observed: Observation) -> Observation:
        """Wrap an observation in the truncation, point mass, censoring and bins, in that order."""
        sample = self.sample
        truncated, censored = self._limits
        stored = partial(as_stored, source=observed.source)
        if truncated:
            observed = Truncation(
                observed, stored(truncated[0]), stored(truncated[1]), bins_of(sample)
            )
        if sample.point_mass is not None:
            observed = PointMass(observed, stored(sample.point_mass), bins_of(sample))
        if self._is_unbinned and (ends := self.bins.finite_range) != NO_LIMITS:
            low, high = censored or NO_LIMITS
            margins = None if censored else (0.0, 0.0)
            censored = max(low, ends[0]), min(high, ends[1]), margins
        if censored:
            observed = Censoring(observed, *map(stored, censored))
        if self.bins.have_width and not self._is_unbinned:
            observed = Binning(observed, self.bins)
        return as_its_class_observes(sample, observed)

    def _can_resample(self) -> bool:
        """Only repeats can, and only if every rank that a bootstrap may need can be selected."""
        source = self.observed.source
        given = options_of(self.sample)
        if given != ["counts"] or self.bins.have_width or source.traced:
            return not given
        return bool(np.max(_total(source)) < 2**31)


def reader_for(x: Data, layout: Layout, families: Sequence[ArrayFamily]) -> Reader:
    """Open x as some families need it: as counts, as absolute values, or as it is."""
    if any(family.is_discrete for family in families):
        x = as_counts(x, layout)
    return Reader(x, layout, all(family.transform.absolute for family in families))


def _total(source: Source) -> Array:
    return source.count(np.array([math.inf]), np.False_)[..., 0]

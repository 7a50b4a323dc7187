"""Rounded and binned data: the quantiles are bin edges, at the shares observed below them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from qls_backends import NUMPY, Array, ArrayLibrary, Cure, Query, to_device

from ..._diagnostics.status import FEW_BINS, any_if_concrete, flag
from ..sampling_design import Edges, repeating, rises
from ..selection import around
from ..summary import QuantileRequest, Summary
from .observation import Observation

CROWDED = 0.9


class Bins:
    """What a recorded value stands for. Here it is itself."""

    have_width = False
    are_fine = False  # Whether the values can be taken to spread smoothly within a bin.

    @property
    def reach(self) -> float:
        """How far from a bin that holds nearly all the values another one may be believed."""
        return math.inf

    def around(self, lib: ArrayLibrary, values: Array) -> tuple[Array, Array]:
        return values, values

    @property
    def finite_range(self) -> tuple[float, float]:
        """Where the bins without an end begin, if there are any."""
        return -math.inf, math.inf

    def every_bin(self, lib: ArrayLibrary) -> tuple[Array, Array] | None:
        """Return the low and the high edges of all the bins, if they can be listed."""
        return None

    def hold_exact_values(self, lib: ArrayLibrary) -> Array:
        """Return whether the values are known exactly: for all the samples, or as (..., 1, 1)."""
        return not self.have_width

    def check(self, lib: ArrayLibrary, values: Array) -> None:
        """Refuse values that cannot have been recorded so."""


@dataclass
class Steps(Bins):
    step: float
    have_width = True

    @property
    def reach(self) -> float:
        return 30 * self.step

    def around(self, lib: ArrayLibrary, values: Array) -> tuple[Array, Array]:
        return values - self.step / 2, values + self.step / 2

    def check(self, lib: ArrayLibrary, values: Array) -> None:
        """Refuse values that are not a whole number of steps apart."""
        step = self.step
        xp = lib.xp
        precision = float(lib.xp.finfo(values.dtype).eps)
        steps = (lib.work(values) - lib.work(values[..., :1])) / step
        slack = (
            0.05 + 4 * precision * xp.max(xp.abs(lib.work(values)), axis=-1, keepdims=True) / step
        )
        if any_if_concrete(lib, off := xp.abs(steps - xp.round(steps)) > slack):
            *sample, place = np.argwhere(lib.to_host(off))[0]
            pair = to_device(values, NUMPY)[tuple(sample)][[0, place]]
            raise ValueError(
                f"x holds {pair[0]:.10g} and {pair[1]:.10g}, which are not a whole number of "
                f"steps of {Cure('rounded', step)} apart; correct the step"
            )


@dataclass
class Histogram(Bins):
    """Each value is some point inside its bin."""

    edges: NDArray
    have_width = True

    def around(self, lib: ArrayLibrary, values: Array) -> tuple[Array, Array]:
        xp = lib.xp
        edges = lib.work(self.edges)
        places = xp.searchsorted(edges[1:-1], xp.reshape(values, (-1,)), side="right")
        low, high = (xp.reshape(xp.take(edges, places + up), values.shape) for up in (0, 1))
        return low, high

    @property
    def finite_range(self) -> tuple[float, float]:
        edges = self.edges.tolist()
        low = edges[1] if edges[0] == -math.inf else -math.inf
        high = edges[-2] if edges[-1] == math.inf else math.inf
        return low, high

    def every_bin(self, lib: ArrayLibrary) -> tuple[Array, Array]:
        return lib.work(self.edges[:-1]), lib.work(self.edges[1:])


class Binning(Observation):
    def __init__(self, inner: Observation, bins: Bins) -> None:
        super().__init__(inner)
        self._bins = bins

    def summarise(self, request: QuantileRequest, query: Query) -> Summary:
        """Move each quantile to the edge of its bin whose share is nearer to the level."""
        lib = self.lib
        xp = self.lib.xp
        summary = self.inner.summarise(request, query)
        sampling = summary.sampling if summary.sampling.p is not None else None
        asked = sampling.p if sampling else lib.work(request.levels)
        self._bins.check(lib, summary.y)
        edges, shares = self.around(summary.y)
        if not request.given and any_if_concrete(lib, shares[1] - shares[0] > CROWDED):
            summary, asked = self._beside_the_fullest(request, query, summary, asked, edges, shares)
            edges, shares = self.around(summary.y)
        distances = [
            xp.where(
                (p > 0) & (p < 1 - 1e-12) & xp.isfinite(sum(self.inner.outward(y, y))),
                p - asked,
                math.inf,
            )
            for y, p in zip(edges, shares, strict=True)
        ]
        is_lower = xp.abs(distances[0]) <= xp.abs(distances[1])
        y, p, distance = (xp.where(is_lower, *pair) for pair in (edges, shares, distances))
        for part in summary.sampling.truncation:
            y, p = part.on_its_edge(lib, y, p)
        sampling = summary.sampling._replace(p=p, lead=xp.full_like(p, 0.5), quantile_kind=Edges())
        y, sampling = repeating(lib, y, sampling, rises(xp, p) & xp.isfinite(distance))
        status = flag(lib, summary.status, xp.all(xp.isinf(distance), axis=-1), FEW_BINS)
        y = xp.astype(xp.where(status[..., None] > 0, math.nan, y), summary.y.dtype)
        return summary._replace(y=y, sampling=sampling, status=status, extremes=None, probes=None)

    def _beside_the_fullest(
        self,
        request: QuantileRequest,
        query: Query,
        first: Summary,
        asked: Array,
        edges: Sequence[Array],
        shares: list[Array],
    ) -> tuple[Summary, Array]:
        """Where one bin holds nearly all, the default levels spread over the other values."""
        xp = self.lib.xp
        middle = len(request.levels) // 2
        start, end, low, high = (part[..., middle : middle + 1] for part in (*shares, *edges))
        is_crowded = (end - start > CROWDED) & (end - start < 1)
        if first.recorded:  # Those observations choose the ranks themselves.
            return first, asked
        counts = self.inner.counts([low, xp.where(is_crowded, high, low)], [True, True])
        within = query._replace(
            ranks_for=partial(around, query.ranks_for), operands=(*counts, *query.operands)
        )
        skipped = xp.where(is_crowded, end - start, 0.0)
        asked = asked * (1 - skipped)
        second = self.inner.summarise(request, within)
        # The levels now reach far out, so they must not follow outliers there.
        is_far = is_crowded & (xp.abs(second.y - low) > self._bins.reach)
        y = xp.where(is_far, first.y[..., middle : middle + 1], second.y)
        return second._replace(y=xp.sort(y, axis=-1)), xp.sort(
            xp.where(is_far, end, asked + xp.where(asked > start, skipped, 0.0)), axis=-1
        )

    def around(self, values: Array) -> tuple[tuple[Array, Array], list[Array]]:
        """Return the edges of each value's bin, and the shares below them."""
        lib = self.lib
        edges = self._bins.around(self.lib, self.lib.work(values))
        *counts, total = (
            to_device(part, lib) for part in self.inner.counts([*edges], [True, False])
        )
        return edges, [count / lib.xp.where(total > 0, total, 1.0) for count in counts]

    def outward(self, low: Array, high: Array) -> tuple[Array, Array]:
        around = self._bins.around
        return self.inner.outward(around(self.lib, low)[0], around(self.lib, high)[1])

"""Values beyond the limits were never recorded."""

import numpy as np

from qls_backends import NUMPY, Array, Cure, Query, to_device

from ..._distribution.wrappers import Truncated
from ..summary import QuantileRequest, Summary
from .binned import Bins
from .observation import Observation


class Truncation(Observation):
    def __init__(self, inner: Observation, low: Array, high: Array, bins: Bins) -> None:
        super().__init__(inner)
        self._law = Truncated(self.for_each(low), self.for_each(high))
        self._bins = bins

    def summarise(self, request: QuantileRequest, query: Query) -> Summary:
        summary = self.inner.summarise(request, query)
        if summary.extremes is not None:
            self._check(summary.extremes)
        sampling = summary.sampling._replace(truncation=(*summary.sampling.truncation, self._law))
        return summary._replace(sampling=sampling, recorded=(*summary.recorded, self._law))

    def _check(self, extremes: Array) -> None:
        """Refuse a value that the limits say could not have been recorded."""
        parts = self._law.low, self._law.high, extremes
        low, high, values = np.broadcast_arrays(*(to_device(part, NUMPY) for part in parts))
        starts, ends = self._bins.around(NUMPY, values)
        if (is_beyond := (ends < low) | (starts > high)).any():
            value, low, high = (part[is_beyond][0] for part in (values, low, high))
            raise ValueError(
                f"x holds {value:g}, which {Cure('truncated', (low, high))} "
                "says could not have been "
                "recorded; correct the limits, or drop such values"
            )
